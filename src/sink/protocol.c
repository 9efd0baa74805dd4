#include "sink/protocol.h"

#include "base/base64.h"
#include "base/json.h"
#include "base/json_write.h"

enum {
    ACK_UNDECRYPTABLE = 101
};

static void begin_message(pf_buf *out, const char *type)
{
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "messageType", type);
}

static void end_reply(pf_buf *out, unsigned status)
{
    pf_json_uint(out, "status", status);
    pf_json_close(out, '}');
}

void pf_protocol_write_notification(const pf_notification *notification, pf_buf *out)
{
    const char *const names[] = {"encoding", "encryption", "crypto_key"};
    const pf_str values[] = {notification->encoding, notification->encryption, notification->crypto_key};
    char digits[PF_U64_DIGITS];

    begin_message(out, "notification");
    pf_json_text(out, "channelID", notification->channel);
    pf_json_str(out, "version", pf_str_from_u64(notification->id, digits));
    if (notification->body.len > 0) {
        pf_json_raw(out, "data", PF_STR("\""));
        pf_buf_add_base64url(out, notification->body.ptr, notification->body.len);
        pf_buf_add_char(out, '"');
        pf_json_open(out, "headers", '{');
        for (size_t i = 0; i < PF_COUNT(names); i++) {
            if (values[i].ptr) {
                pf_json_str(out, names[i], values[i]);
            }
        }
        pf_json_close(out, '}');
    }
    pf_json_close(out, '}');
}

/* A browser that is given a uaid other than its own learns from it that its subscriptions are gone. */
static pf_err hear_hello(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why)
{
    const char *uaid = pf_relay_begin_session(with->relay, with->session, pf_json_get_str(json, "uaid"));

    if (!uaid) {
        return pf_fail(why, PF_ETOOBIG, "too many browsers are connected");
    }
    begin_message(reply, "hello");
    pf_json_text(reply, "uaid", uaid);
    pf_json_bool(reply, "use_webpush", true);
    pf_json_raw(reply, "broadcasts", PF_STR("{}"));
    end_reply(reply, 200);
    return PF_OK;
}

static pf_err read_channel(const pf_json *json, pf_str *channel, pf_why *why)
{
    static const char shape[PF_CHANNEL_ID_LEN + 1] = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx";

    *channel = pf_json_get_str(json, "channelID");
    bool valid = channel->len == PF_CHANNEL_ID_LEN;
    for (size_t i = 0; valid && i < PF_CHANNEL_ID_LEN; i++) {
        char c = channel->ptr[i];
        valid = shape[i] == '-' ? c == '-' : (c >= '0' && c <= '9') || (c >= 'a' && c <= 'f');
    }
    return valid ? PF_OK : pf_fail(why, PF_EINVAL, "channelID must be a UUID, in lower case and with dashes");
}

static pf_err hear_register(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why)
{
    pf_str channel;
    pf_err err = read_channel(json, &channel, why);
    if (err) {
        return err;
    }
    pf_str key = pf_json_get_str(json, "key");
    pf_mint_id id = {0};
    pf_buf endpoint = {0};
    bool key_valid = !key.ptr || pf_mint_restrict(with->mint, &id, key, NULL) == PF_OK;

    id.number = key_valid ? pf_relay_subscribe(with->relay, with->session, channel) : 0;
    if (id.number) {
        pf_buf_printf(&endpoint, "%s/push/", with->origin);
        pf_mint_add_id(with->mint, &id, &endpoint);
    }
    begin_message(reply, "register");
    pf_json_str(reply, "channelID", channel);
    pf_json_str(reply, "pushEndpoint", pf_buf_str(&endpoint));
    end_reply(reply, id.number ? 200 : key_valid ? 500 : 400);
    pf_buf_deinit(&endpoint);
    return PF_OK;
}

static pf_err hear_unregister(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why)
{
    pf_str channel;
    pf_err err = read_channel(json, &channel, why);
    if (err) {
        return err;
    }
    pf_relay_unsubscribe(with->relay, pf_relay_find_channel(with->session, channel), with->now_ms);
    begin_message(reply, "unregister");
    pf_json_str(reply, "channelID", channel);
    end_reply(reply, 200);
    return PF_OK;
}

static pf_err hear_ack(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why)
{
    const pf_json *updates = pf_json_get(json, "updates");
    (void)reply;

    if (!updates || updates->type != PF_JSON_ARRAY) {
        return pf_fail(why, PF_EINVAL, "an ack needs a list of updates");
    }
    for (const pf_json *update = updates->first; update; update = update->next) {
        uint64_t id;
        double code;
        if (pf_str_to_u64(pf_json_get_str(update, "version"), &id)) {
            pf_relay_acknowledge(with->relay, with->session, id,
                                 pf_json_to_double(pf_json_get(update, "code"), &code) && code == ACK_UNDECRYPTABLE);
        }
    }
    return PF_OK;
}

static pf_err hear_ping(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why)
{
    (void)with, (void)json, (void)why;
    pf_buf_add_text(reply, "{}");
    return PF_OK;
}

static pf_err dispatch(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why)
{
    static const struct {
        const char *type;
        pf_err (*hear)(const pf_conversation *with, const pf_json *json, pf_buf *reply, pf_why *why);
    } handlers[] = {
        {"hello", hear_hello},
        {"register", hear_register},
        {"unregister", hear_unregister},
        {"ack", hear_ack},
        {"ping", hear_ping},
        {"nack", NULL},                /* a service worker failed, which is no business of ours */
        {"broadcast_subscribe", NULL}, /* there are no broadcasts here */
    };
    bool empty = json->type == PF_JSON_OBJECT && !json->first;
    pf_str type = empty ? PF_STR("ping") : pf_json_get_str(json, "messageType");

    if (pf_str_is(type, "hello") != !with->session->browser) {
        return pf_fail(why, PF_EINVAL, "hello must be the first message, and comes only once");
    }
    for (size_t i = 0; i < PF_COUNT(handlers); i++) {
        if (pf_str_is(type, handlers[i].type)) {
            return handlers[i].hear ? handlers[i].hear(with, json, reply, why) : PF_OK;
        }
    }
    return pf_fail(why, PF_EINVAL, "messageType is missing or unknown");
}

pf_err pf_protocol_hear(const pf_conversation *with, pf_str text, pf_buf *reply, pf_why *why)
{
    pf_json *json;

    if (pf_json_parse(text, &json, NULL) != PF_OK) {
        return pf_fail(why, PF_EINVAL, "a message must be JSON");
    }
    pf_err err = dispatch(with, json, reply, why);
    pf_json_free(json);
    return err;
}
