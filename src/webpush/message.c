#include "webpush/message.h"

#include "base/json.h"
#include "base/mem.h"

enum {
    /* Mozilla's bridge to Android wraps the body in base64 and JSON, within 4096 bytes. */
    ANDROID_FIREFOX_MAX_LEN = 2912,
    ANDROID_FIREFOX_MAX_AESGCM_LEN = 2820,
    FCM_MAX_TTL_S = 28 * 86400,
};

static const char *const urgency_names[] = {
    [PF_URGENCY_VERY_LOW] = "very-low",
    [PF_URGENCY_LOW] = "low",
    [PF_URGENCY_NORMAL] = "normal",
    [PF_URGENCY_HIGH] = "high",
};

void pf_message_init(pf_message *message)
{
    *message = (pf_message){.ttl_s = PF_DEFAULT_TTL_S};
}

pf_str pf_message_payload(const pf_message *message)
{
    return message->has_payload ? (pf_str){message->payload, message->payload_len} : (pf_str){0};
}

pf_err pf_message_set_payload(pf_message *message, pf_str payload, pf_why *why)
{
    if (payload.len > PF_MAX_PAYLOAD_LEN) {
        return pf_fail(why, PF_ETOOBIG, "payload is %zu bytes, and a push can carry at most %d", payload.len,
                       PF_MAX_PAYLOAD_LEN);
    }
    message->has_payload = payload.ptr != NULL;
    message->payload_len = (uint16_t)payload.len;
    if (payload.ptr) {
        memmove(message->payload, payload.ptr, payload.len);
    }
    return PF_OK;
}

pf_err pf_message_set_ttl(pf_message *message, pf_str seconds, pf_why *why)
{
    uint64_t ttl_s;

    if (!pf_str_to_u64(seconds, &ttl_s) || ttl_s > PF_MAX_TTL_S) {
        return pf_fail(why, PF_EINVAL, "ttl must be a whole number of seconds, from 0 to %d", PF_MAX_TTL_S);
    }
    message->ttl_s = (uint32_t)ttl_s;
    return PF_OK;
}

static bool is_topic_char(char c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '-' || c == '_';
}

pf_err pf_message_set_topic(pf_message *message, pf_str topic, pf_why *why)
{
    for (size_t i = 0; i < topic.len; i++) {
        if (!is_topic_char(topic.ptr[i])) {
            return pf_fail(why, PF_EINVAL, "topic may hold only the letters A to Z and a to z, digits, - and _");
        }
    }
    if (topic.len > PF_MAX_TOPIC_LEN) {
        return pf_fail(why, PF_EINVAL, "topic is %zu characters, and may be at most %d", topic.len, PF_MAX_TOPIC_LEN);
    }
    pf_str_copy(message->topic, sizeof message->topic, topic);
    return PF_OK;
}

pf_err pf_message_set_pad_to(pf_message *message, pf_str length, pf_why *why)
{
    uint64_t pad_to;

    if (!pf_str_to_u64(length, &pad_to) || pad_to > PF_MAX_PAYLOAD_LEN) {
        return pf_fail(why, PF_EINVAL, "pad_to must be a whole number of bytes, from 0 to %d", PF_MAX_PAYLOAD_LEN);
    }
    message->pad_to = (uint16_t)pad_to;
    return PF_OK;
}

pf_err pf_urgency_parse(pf_str name, pf_urgency *urgency, pf_why *why)
{
    for (size_t i = PF_URGENCY_VERY_LOW; i < PF_COUNT(urgency_names); i++) {
        if (pf_str_iis(name, urgency_names[i])) {
            *urgency = (pf_urgency)i;
            return PF_OK;
        }
    }
    return pf_fail(why, PF_EINVAL, "urgency must be very-low, low, normal or high");
}

pf_err pf_encoding_parse(pf_str name, pf_encoding *encoding, pf_why *why)
{
    if (pf_str_iis(name, "aes128gcm")) {
        *encoding = PF_ENCODING_AES128GCM;
    } else if (pf_str_iis(name, "aesgcm")) {
        *encoding = PF_ENCODING_AESGCM;
    } else {
        return pf_fail(why, PF_EINVAL, "encoding must be aes128gcm or aesgcm");
    }
    return PF_OK;
}

const char *pf_urgency_name(pf_urgency urgency)
{
    return (size_t)urgency < PF_COUNT(urgency_names) ? urgency_names[urgency] : NULL;
}

const char *pf_encoding_name(pf_encoding encoding)
{
    return encoding == PF_ENCODING_AESGCM ? "aesgcm" : "aes128gcm";
}

static pf_err ignore_event(void *context, pf_json_type type, pf_str text)
{
    (void)context;
    (void)type;
    (void)text;
    return PF_OK;
}

/* Text may start with a bracket too, as "[urgent] Call me" does. */
static bool is_broken_json(pf_str payload)
{
    if (payload.len < 2 || (payload.ptr[0] != '{' && payload.ptr[0] != '[')) {
        return false;
    }
    char second = pf_str_trim(pf_str_skip(payload, 1)).ptr[0];
    if (second != '"' && second != '\'' && second != '{' && second != '\\' &&
        !(payload.ptr[0] == '{' && memchr(payload.ptr, ':', payload.len))) {
        return false;
    }
    pf_json_parser *parser = pf_json_parser_new(false, ignore_event, NULL);
    bool broken =
        pf_json_parser_feed(parser, payload, NULL) == PF_EINVAL || pf_json_parser_finish(parser, NULL) == PF_EINVAL;
    pf_json_parser_free(parser);
    return broken;
}

static bool names_file(pf_str payload)
{
    return payload.len > 1 && payload.ptr[0] == '@' && !memchr(payload.ptr, ' ', payload.len) &&
           pf_utf8_valid(payload) &&
           (memchr(payload.ptr, '.', payload.len) || memchr(payload.ptr, '/', payload.len) || pf_str_is(payload, "@-"));
}

size_t pf_message_warnings(const pf_message *message, const char *warnings[PF_MAX_WARNINGS])
{
    bool legacy = message->encoding == PF_ENCODING_AESGCM;
    size_t padded_len = MAX(message->payload_len, message->pad_to);
    size_t count = 0;

    pf_str payload = pf_str_trim(pf_message_payload(message));
    if (names_file(payload)) {
        warnings[count++] = "The payload looks like a file's name after @, and that name is what is sent: "
                            "for the file's contents, use --payload-file FILE.";
    } else if (is_broken_json(payload)) {
        warnings[count++] = "The payload starts as JSON but is not valid JSON, so event.data.json() will throw in the "
                            "service worker: check its quotes, which a shell may have removed.";
    }
    if (strlen(message->topic) % 4 == 1) {
        warnings[count++] = "Apple refuses a topic whose length is one more than a multiple of 4: "
                            "add or remove a character.";
    }
    if (!legacy && padded_len > ANDROID_FIREFOX_MAX_LEN) {
        warnings[count++] = "Firefox on Android cannot receive a payload over 2912 bytes, padding included.";
    }
    if (legacy && padded_len > ANDROID_FIREFOX_MAX_AESGCM_LEN) {
        warnings[count++] = "Firefox on Android cannot receive an aesgcm payload over 2820 bytes, padding included.";
    }
    if (legacy) {
        warnings[count++] =
            "Microsoft's push service is unreliable with aesgcm: use it only for the rows that need it.";
    }
    if (message->ttl_s > FCM_MAX_TTL_S) {
        warnings[count++] = "Push services keep a message for 28 to 30 days at most, and may refuse a longer ttl. "
                            "It is in seconds, not milliseconds.";
    }
    return count;
}
