/* Rows are read leniently, but a job is not: a misspelt "payload" must not send an empty push to everyone. */
#include "intake/job_document.h"

#include <math.h>

#include "base/base64.h"
#include "base/clock.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "base/suggest.h"
#include "base/url.h"

typedef enum {
    MESSAGE,
    SUBSCRIPTIONS,
    AUDIENCE,
    NAME,
    IDENTITY,
    PRIORITY,
    SEND_AT,
    SEND_AT_LOCAL,
    TZ,
    RATE,
    WEBHOOK_URL,
    DRAFT,
    PAUSE_ON_TROUBLE,
    TRACK,
    DEDUPE,
    /* Within the message. */
    PAYLOAD,
    PAYLOAD_BASE64,
    NOTIFICATION,
    TRANSLATIONS,
    TTL,
    URGENCY,
    TOPIC,
    ENCODING,
    PAD_TO,
    MEMBER_COUNT,
} member;

enum {
    JOB_DEPTH = 1,
    MESSAGE_DEPTH = 2,
    MAX_QUOTED_LEN = 40,
};

#define BIT(n) (1U << (n))

static const struct {
    const char *name;
    unsigned types;
    const char *takes;
} members[MEMBER_COUNT] = {
    [MESSAGE] = {"message", BIT(PF_JSON_OBJECT), "an object, such as {\"payload\": \"Hello\"}"},
    [SUBSCRIPTIONS] = {"subscriptions", BIT(PF_JSON_ARRAY), "an array"},
    [AUDIENCE] = {"audience", BIT(PF_JSON_OBJECT), "an object, such as {\"list\": \"news\"}"},
    [NAME] = {"name", BIT(PF_JSON_STRING), "a string"},
    [IDENTITY] = {"identity", BIT(PF_JSON_STRING), "the name of an identity, as a string"},
    [PRIORITY] = {"priority", BIT(PF_JSON_STRING), "\"high\", \"normal\" or \"low\""},
    [SEND_AT] = {"send_at", BIT(PF_JSON_STRING) | BIT(PF_JSON_NUMBER),
                 "a time with its offset, such as \"2030-01-31T09:00:00Z\", or a number of seconds (not milliseconds) "
                 "since 1970"},
    [SEND_AT_LOCAL] = {"send_at_local", BIT(PF_JSON_STRING),
                       "a date and time without an offset, such as \"2030-01-31T09:00\""},
    [TZ] = {"tz", BIT(PF_JSON_STRING), "the name of a time zone, such as \"Europe/Vienna\""},
    [RATE] = {"rate", BIT(PF_JSON_NUMBER), "a number of messages a second, from 0.001 to 1000000000"},
    [WEBHOOK_URL] = {"webhook_url", BIT(PF_JSON_STRING), "a URL of at most 2048 bytes, as a string"},
    [DRAFT] = {"draft", BIT(PF_JSON_BOOL), "true or false"},
    [TRACK] = {"track", BIT(PF_JSON_BOOL), "true or false"},
    [PAUSE_ON_TROUBLE] = {"pause_on_trouble", BIT(PF_JSON_BOOL), "true or false"},
    [DEDUPE] = {"dedupe", BIT(PF_JSON_BOOL), "true or false"},
    [PAYLOAD] = {"payload", BIT(PF_JSON_STRING) | BIT(PF_JSON_OBJECT), "a string or an object"},
    [PAYLOAD_BASE64] = {"payload_base64", BIT(PF_JSON_STRING), "a string of base64"},
    [NOTIFICATION] = {"notification", BIT(PF_JSON_OBJECT), "an object, with at least title and navigate"},
    [TRANSLATIONS] = {"translations", BIT(PF_JSON_OBJECT), "an object, such as {\"de\": {\"title\": \"Hallo\"}}"},
    [TTL] = {"ttl", BIT(PF_JSON_NUMBER), "a number of seconds"},
    [URGENCY] = {"urgency", BIT(PF_JSON_STRING), "\"very-low\", \"low\", \"normal\" or \"high\""},
    [TOPIC] = {"topic", BIT(PF_JSON_STRING), "a string"},
    [ENCODING] = {"encoding", BIT(PF_JSON_STRING), "\"aes128gcm\" or \"aesgcm\""},
    [PAD_TO] = {"pad_to", BIT(PF_JSON_NUMBER), "a number of bytes"},
};

static pf_err refuse_value(member which, pf_why *why)
{
    return pf_fail(why, PF_EINVAL, "%s%s must be %s", which >= PAYLOAD ? "message." : "", members[which].name,
                   members[which].takes);
}

/* What other senders' libraries and services call things. */
static const pf_hint hints[] = {
    {"title body text icon image url alert contents headings",
     "put it in \"message\": {\"notification\": {\"title\": …, \"body\": …, \"navigate\": URL}}, or in your own "
     "\"payload\""},
    {"data content", "what the service worker gets is \"message\": {\"payload\": …}"},
    {"subscription endpoint keys subscribers recipients to tokens registration_ids devices",
     "give the browsers' subscriptions as an array, \"subscriptions\": [{\"endpoint\": …, \"keys\": …}]"},
    {"options headers", "ttl, urgency, topic and encoding go directly inside \"message\""},
    {"vapidDetails vapid vapid_private_key vapid_claims subject",
     "keys are in the server's configuration, and \"identity\" chooses one"},
    {"time_to_live expires expiration", "use \"ttl\" inside \"message\", in seconds"},
    {"collapse_key collapse_id", "use \"topic\" inside \"message\""},
    {"content_encoding", "use \"encoding\" inside \"message\""},
    {"send_after schedule scheduled_at deliver_at date time", "use \"send_at\""},
    {"local_time delivery_time_of_day delayed_option", "use \"send_at_local\""},
    {"timezone time_zone zone", "use \"tz\", with \"send_at_local\""},
    {"webhook callback callback_url", "use \"webhook_url\""},
    {"idempotency_key", "send it as the header Idempotency-Key"},
    {"map include_opted_out", "it is a parameter of the query, as in ?map=endpoint=COLUMN"},
    {0},
};

static void add_member_names(pf_buf *out, bool in_message)
{
    member end = in_message ? MEMBER_COUNT : PAYLOAD;

    for (member which = in_message ? PAYLOAD : MESSAGE; which < end; which++) {
        pf_buf_printf(out, "%s%s", members[which].name, which + 2 < end ? ", " : which + 1 < end ? " and " : "");
    }
}

static pf_err refuse_name(pf_str name, bool in_message, pf_why *why)
{
    pf_suggestion here = {.word = name};
    pf_suggestion elsewhere = {.word = name};
    const char *hint = pf_hint_find(hints, name);
    pf_buf text = {0};

    for (member which = MESSAGE; which < MEMBER_COUNT; which++) {
        pf_suggestion_consider((which >= PAYLOAD) == in_message ? &here : &elsewhere, members[which].name);
    }
    pf_buf_printf(&text, "the %s has no member \"", in_message ? "message" : "job");
    pf_buf_add_printable(&text, (pf_str){name.ptr, MIN(name.len, MAX_QUOTED_LEN)});
    if (elsewhere.best && !here.best && (!hint || pf_str_iis(name, elsewhere.best))) {
        pf_buf_printf(&text, "\"; did you mean \"%s\", %s \"message\"?", elsewhere.best,
                      in_message ? "outside" : "inside");
    } else if (hint) {
        pf_buf_printf(&text, "\"; %s", hint);
    } else if (here.best) {
        pf_buf_printf(&text, "\"; did you mean \"%s\"?", here.best);
    } else {
        pf_buf_add_text(&text, "\"; it takes ");
        add_member_names(&text, in_message);
    }
    pf_why_set(why, "%s", pf_buf_text(&text));
    pf_buf_deinit(&text);
    return PF_EINVAL;
}

static pf_err take_name(pf_job_document *document, pf_str name, pf_why *why)
{
    bool in_message = document->depth == MESSAGE_DEPTH;

    for (member which = in_message ? PAYLOAD : MESSAGE; which < (in_message ? MEMBER_COUNT : PAYLOAD); which++) {
        if (pf_str_is(name, members[which].name)) {
            if (document->named & BIT(which)) {
                return pf_fail(why, PF_EINVAL, "\"%s\" is given twice", members[which].name);
            }
            document->named |= BIT(which);
            document->member = which;
            return PF_OK;
        }
    }
    return refuse_name(name, in_message, why);
}

static bool parse_number(pf_str text, double min, double max, double *value)
{
    char copy[64];

    if (!pf_str_copy(copy, sizeof copy, text)) {
        return false;
    }
    *value = strtod(copy, NULL);
    return *value >= min && *value <= max;
}

static bool parse_time(pf_json_type type, pf_str text, int64_t *wall_ms)
{
    /* This is in the year 5138, and as milliseconds in 1973: a time in the wrong unit cannot pass. */
    const double max_seconds = 1e11;
    double seconds;

    if (type == PF_JSON_STRING) {
        return pf_rfc3339_parse(text, wall_ms) && *wall_ms >= 0;
    }
    if (!parse_number(text, 0, max_seconds, &seconds)) {
        return false;
    }
    *wall_ms = llround(seconds * 1000);
    return true;
}

static pf_err set_payload_base64(pf_message *message, pf_str text, pf_why *why)
{
    char bytes[PF_MAX_PAYLOAD_LEN];
    size_t len;
    pf_err err = pf_base64_decode(pf_str_trim(text), bytes, sizeof bytes, &len);

    if (err == PF_ETOOBIG) {
        return pf_fail(why, err, "payload_base64 holds %zu bytes, over the limit of %d", len, PF_MAX_PAYLOAD_LEN);
    }
    return err == PF_OK ? pf_message_set_payload(message, (pf_str){bytes, len}, why)
                        : refuse_value(PAYLOAD_BASE64, why);
}

static pf_err set_webhook_url(pf_job_spec *spec, pf_str url, pf_why *why)
{
    pf_origin origin;

    if (pf_url_parse(url, &origin, NULL, why) != PF_OK) {
        pf_why_prefix(why, "webhook_url");
        return PF_EINVAL;
    }
    return pf_str_copy(spec->webhook_url, sizeof spec->webhook_url, url) ? PF_OK : refuse_value(WEBHOOK_URL, why);
}

/* Python writes a whole number of seconds that came from a timedelta as 3600.0. */
static pf_str without_zero_fraction(pf_str number)
{
    number.len -= pf_str_iends(number, ".0") ? 2 : 0;
    return number;
}

static pf_err set_scalar(pf_job_spec *spec, member which, pf_json_type type, pf_str text, pf_why *why)
{
    bool good = true;

    switch (which) {
    case IDENTITY:
        good =
            text.len > 0 && !memchr(text.ptr, 0, text.len) && pf_str_copy(spec->identity, sizeof spec->identity, text);
        break;
    case SEND_AT:
        good = parse_time(type, text, &spec->send_at_ms);
        break;
    case SEND_AT_LOCAL:
        good = pf_local_time_parse(text, &spec->local.time_ms);
        break;
    case TZ:
        good =
            text.len > 0 && !memchr(text.ptr, 0, text.len) && pf_str_copy(spec->local.tz, sizeof spec->local.tz, text);
        break;
    case RATE:
        good = parse_number(text, 1e-3, 1e9, &spec->rate);
        break;
    case DEDUPE:
        spec->dedupe = pf_str_is(text, "true");
        break;
    case PAUSE_ON_TROUBLE:
        spec->pause_on_trouble = pf_str_is(text, "true");
        break;
    case TRACK:
        spec->track = pf_str_is(text, "true");
        break;
    case DRAFT:
        spec->draft = pf_str_is(text, "true");
        break;
    case NAME:
        return pf_job_spec_set_name(spec, text, why);
    case PRIORITY:
        return pf_priority_parse(text, &spec->priority, why);
    case WEBHOOK_URL:
        return set_webhook_url(spec, text, why);
    case PAYLOAD:
        return pf_message_set_payload(&spec->message, text, why);
    case PAYLOAD_BASE64:
        return set_payload_base64(&spec->message, text, why);
    case TTL:
        return pf_message_set_ttl(&spec->message, without_zero_fraction(text), why);
    case URGENCY:
        return pf_urgency_parse(text, &spec->message.urgency, why);
    case TOPIC:
        return pf_message_set_topic(&spec->message, text, why);
    case ENCODING:
        return pf_encoding_parse(text, &spec->message.encoding, why);
    default:
        return pf_message_set_pad_to(&spec->message, without_zero_fraction(text), why);
    }
    return good ? PF_OK : refuse_value(which, why);
}

/* The translations wait for the job's end, as the notification may follow them. */
static pf_err copy_object(pf_job_document *document, pf_json_type type, pf_str text, pf_why *why)
{
    member which = document->member;
    pf_buf *copy = which == TRANSLATIONS ? &document->translations : &document->payload;

    document->depth += type == PF_JSON_OBJECT || type == PF_JSON_ARRAY;
    document->depth -= type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END;
    pf_json_add_event(copy, type, text);
    if (copy->len > 16 * (size_t)PF_MAX_PAYLOAD_LEN) {
        return pf_fail(why, PF_ETOOBIG, "%s is far over the limit of %d bytes", members[which].name,
                       which == TRANSLATIONS ? PF_TRANSLATIONS_SIZE : PF_MAX_PAYLOAD_LEN);
    }
    if (document->depth > MESSAGE_DEPTH || which == TRANSLATIONS) {
        return PF_OK;
    }
    document->spec->is_notification = which == NOTIFICATION;
    return (which == NOTIFICATION ? pf_message_set_notification : pf_message_set_payload)(&document->spec->message,
                                                                                          pf_buf_str(copy), why);
}

static pf_err take_value(pf_job_document *document, pf_json_type type, pf_str text, pf_why *why)
{
    const uint32_t both_payloads = BIT(PAYLOAD) | BIT(PAYLOAD_BASE64);
    member which = document->member;

    if (type == PF_JSON_NULL) {
        return PF_OK;
    }
    if (!(members[which].types & BIT(type))) {
        return refuse_value(which, why);
    }
    document->given |= BIT(which);
    if ((document->given & both_payloads) == both_payloads) {
        return pf_fail(why, PF_EINVAL, "give payload or payload_base64, not both");
    }
    if (document->given & BIT(NOTIFICATION) && document->given & both_payloads) {
        return pf_fail(why, PF_EINVAL, "give a notification or a payload, not both");
    }
    if ((document->given & BIT(SUBSCRIPTIONS)) && (document->given & BIT(AUDIENCE))) {
        return pf_fail(why, PF_EINVAL, "give subscriptions or audience, not both");
    }
    if (type != PF_JSON_OBJECT && type != PF_JSON_ARRAY) {
        return set_scalar(document->spec, which, type, text, why);
    }
    if (which == AUDIENCE) {
        return pf_audience_document_event(&document->audience, type, text, &document->spec->audience, why);
    }
    if (which >= PAYLOAD) {
        return copy_object(document, type, text, why);
    }
    document->depth++;
    return PF_OK;
}

static pf_err settle_local_time(const pf_job_document *document, pf_why *why)
{
    pf_job_local_time *local = &document->spec->local;

    if (!local->time_ms) {
        return local->tz[0] ? pf_fail(why, PF_EINVAL, "tz is for send_at_local, which the job does not have") : PF_OK;
    }
    if (document->given & BIT(SEND_AT)) {
        return pf_fail(why, PF_EINVAL, "give send_at or send_at_local, not both");
    }
    if (!local->tz[0]) {
        pf_str_copy(local->tz, sizeof local->tz, PF_STR("UTC"));
    }
    return pf_zone_find_instant(pf_str_of(local->tz), local->time_ms, &local->tz_start_ms, why);
}

static pf_err check_complete(const pf_job_document *document, pf_why *why)
{
    if (!(document->given & BIT(MESSAGE))) {
        return pf_fail(why, PF_EINVAL,
                       "the job has no \"message\"; for a push without a payload, give \"message\": {}");
    }
    if (!(document->given & (BIT(SUBSCRIPTIONS) | BIT(AUDIENCE))) && !document->spec->draft) {
        return pf_fail(why, PF_EINVAL,
                       "the job has no \"subscriptions\"; to upload them later, give \"draft\": true; to send to a "
                       "list, give \"audience\"");
    }
    if ((document->given & BIT(AUDIENCE)) && !(document->given & BIT(IDENTITY))) {
        document->spec->identity[0] = '\0'; /* it will be the list's */
    }
    pf_err err = settle_local_time(document, why);
    if (!err && document->given & BIT(TRANSLATIONS)) {
        err = pf_job_spec_set_translations(document->spec, pf_buf_str(&document->translations), why);
    }
    return err;
}

pf_err pf_job_document_event(pf_job_document *document, pf_json_type type, pf_str text, pf_why *why)
{
    if (document->depth == 0) {
        document->depth = JOB_DEPTH;
        return type == PF_JSON_OBJECT
                   ? PF_OK
                   : pf_fail(why, PF_EINVAL, "a job is a JSON object with \"message\" and \"subscriptions\"");
    }
    if (document->audience.depth > 0) {
        return pf_audience_document_event(&document->audience, type, text, &document->spec->audience, why);
    }
    if (type != PF_JSON_NAME || document->depth > MESSAGE_DEPTH) {
        if (!pf_utf8_valid(text)) {
            return pf_fail(why, PF_EINVAL, "%s is not UTF-8; send UTF-8, or give charset= in Content-Type",
                           members[document->member].name);
        }
    }
    if (document->depth > MESSAGE_DEPTH) {
        return copy_object(document, type, text, why);
    }
    if (type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END) {
        return --document->depth == 0 ? check_complete(document, why) : PF_OK;
    }
    return type == PF_JSON_NAME ? take_name(document, text, why) : take_value(document, type, text, why);
}

bool pf_job_document_at_rows(const pf_job_document *document)
{
    return document->depth > JOB_DEPTH && document->member == SUBSCRIPTIONS;
}

void pf_job_document_deinit(pf_job_document *document)
{
    pf_buf_deinit(&document->payload);
    pf_buf_deinit(&document->translations);
    pf_audience_document_deinit(&document->audience);
}

void pf_job_document_write_message(pf_buf *out, const pf_job_spec *spec)
{
    const pf_message *message = &spec->message;

    pf_json_open(out, members[MESSAGE].name, '{');
    if (spec->is_notification) {
        pf_notification_write(out, members[NOTIFICATION].name, pf_message_payload(message));
    } else if (message->has_payload && pf_utf8_valid(pf_message_payload(message))) {
        pf_json_str(out, members[PAYLOAD].name, pf_message_payload(message));
    } else if (message->has_payload) {
        char encoded[PF_BASE64_SIZE(PF_MAX_PAYLOAD_LEN)];
        pf_base64_encode(encoded, message->payload, message->payload_len);
        pf_json_text(out, members[PAYLOAD_BASE64].name, encoded);
    }
    if (spec->translations[0]) {
        pf_json_raw(out, members[TRANSLATIONS].name, pf_str_of(spec->translations));
    }
    pf_json_uint(out, members[TTL].name, message->ttl_s);
    if (message->urgency != PF_URGENCY_UNSET) {
        pf_json_text(out, members[URGENCY].name, pf_urgency_name(message->urgency));
    }
    if (message->topic[0]) {
        pf_json_text(out, members[TOPIC].name, message->topic);
    }
    if (message->encoding != PF_ENCODING_UNSET) {
        pf_json_text(out, members[ENCODING].name, pf_encoding_name(message->encoding));
    }
    if (message->pad_to > 0) {
        pf_json_uint(out, members[PAD_TO].name, message->pad_to);
    }
    pf_json_close(out, '}');
}

void pf_job_document_write(pf_buf *out, const pf_job_spec *spec)
{
    pf_json_open(out, NULL, '{');
    pf_job_document_write_message(out, spec);
    if (spec->audience.list[0]) {
        pf_audience_document_write(out, &spec->audience);
    }
    if (spec->name[0]) {
        pf_json_text(out, members[NAME].name, spec->name);
    }
    if (spec->identity[0]) {
        pf_json_text(out, members[IDENTITY].name, spec->identity);
    }
    pf_json_text(out, members[PRIORITY].name, pf_priority_name(spec->priority));
    if (spec->send_at_ms != 0) {
        pf_json_time(out, members[SEND_AT].name, spec->send_at_ms);
    }
    if (spec->local.time_ms) {
        char text[PF_TIME_TEXT_SIZE];
        pf_json_text(out, members[SEND_AT_LOCAL].name, pf_local_time_format(spec->local.time_ms, text));
    }
    if (spec->local.tz[0]) {
        pf_json_text(out, members[TZ].name, spec->local.tz);
    }
    if (spec->rate > 0) {
        pf_json_double(out, members[RATE].name, spec->rate);
    }
    if (spec->webhook_url[0]) {
        pf_json_text(out, members[WEBHOOK_URL].name, spec->webhook_url);
    }
    if (spec->dedupe) {
        pf_json_bool(out, members[DEDUPE].name, true);
    }
    pf_json_bool(out, members[DRAFT].name, spec->draft);
    if (spec->track) {
        pf_json_bool(out, members[TRACK].name, true);
    }
    if (spec->pause_on_trouble) {
        pf_json_bool(out, members[PAUSE_ON_TROUBLE].name, true);
    }
    pf_json_close(out, '}');
}
