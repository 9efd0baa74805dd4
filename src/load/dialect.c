#include "load/dialect.h"

#include <stdio.h>

#include "base/json_write.h"
#include "base/mem.h"
#include "base/random.h"
#include "webpush/vapid.h"

enum {
    ACK_DELIVERED = 100,
    ACK_UNDECRYPTABLE = 101,
};

/* Each "x" of the pattern becomes a random one of 16 or 32 `letters`. */
static void invent_name(pf_registration *registration, const char *pattern, const char *letters)
{
    uint8_t bytes[sizeof registration->name];

    pf_random_bytes(bytes, sizeof bytes);
    for (size_t i = 0; pattern[i]; i++) {
        registration->name[i] = (char)(pattern[i] == 'x' ? letters[bytes[i] % strlen(letters)] : pattern[i]);
    }
}

/* Mozilla's push protocol, as Firefox speaks it. */

static void mozilla_add_target(const pf_receiver_service *service, pf_registration *registration, pf_buf *out)
{
    (void)registration;
    pf_buf_add_text(out, service->target);
}

static void mozilla_add_greeting(const pf_registration *registration, pf_buf *out)
{
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "messageType", "hello");
    pf_json_raw(out, "broadcasts", PF_STR("{}"));
    pf_json_bool(out, "use_webpush", true);
    if (registration->endpoint) {
        pf_json_text(out, "uaid", registration->resume);
    }
    pf_json_close(out, '}');
}

static pf_err check_status(const pf_json *message, const char *what, pf_why *why)
{
    double status = 0;

    if (!pf_json_to_double(pf_json_get(message, "status"), &status) || status != 200) {
        return pf_fail(why, PF_EIO, "the service answered %s with status %g", what, status);
    }
    return PF_OK;
}

static pf_err mozilla_hear_hello(const pf_receiver_service *service, pf_registration *registration,
                                 const pf_json *message, pf_heard *heard, pf_buf *out, pf_why *why)
{
    pf_str uaid = pf_json_get_str(message, "uaid");
    bool forgotten = registration->endpoint && !pf_str_is(uaid, registration->resume);
    pf_err err = check_status(message, "hello", why);

    if (err) {
        return err;
    }
    if (forgotten) {
        return pf_fail(why, PF_ENOTFOUND, "the service has forgotten a browser, and so its subscription");
    }
    if (uaid.len == 0 || !pf_str_copy(registration->resume, sizeof registration->resume, uaid)) {
        return pf_fail(why, PF_EINVAL, "the service's hello has no usable uaid");
    }
    if (registration->endpoint) {
        heard->kind = PF_HEARD_READY;
        return PF_OK;
    }
    invent_name(registration, "xxxxxxxx-xxxx-4xxx-8xxx-xxxxxxxxxxxx", "0123456789abcdef");
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "messageType", "register");
    pf_json_text(out, "channelID", registration->name);
    if (service->vapid_key[0]) {
        pf_json_text(out, "key", service->vapid_key);
    }
    pf_json_close(out, '}');
    return PF_OK;
}

static pf_err mozilla_hear_register(pf_registration *registration, const pf_json *message, pf_heard *heard, pf_why *why)
{
    pf_str endpoint = pf_json_get_str(message, "pushEndpoint");
    pf_origin origin;
    pf_err err = check_status(message, "register", why);

    if (!err && (err = pf_url_parse(endpoint.ptr ? endpoint : PF_STR(""), &origin, NULL, why))) {
        pf_why_prefix(why, "the service's pushEndpoint");
    }
    if (!err) {
        registration->endpoint = pf_str_dup(endpoint);
        heard->kind = PF_HEARD_READY;
    }
    return err;
}

static pf_str find_param(const pf_json *headers, const char *header, const char *name)
{
    pf_str list = pf_json_get_str(headers, header);
    return list.ptr ? pf_header_param(list, name) : list;
}

static pf_err mozilla_hear(const pf_receiver_service *service, pf_registration *registration, const pf_json *message,
                           pf_heard *heard, pf_buf *out, pf_why *why)
{
    pf_str type = pf_json_get_str(message, "messageType");

    if (pf_str_is(type, "hello")) {
        return mozilla_hear_hello(service, registration, message, heard, out, why);
    }
    if (pf_str_is(type, "register") && !registration->endpoint) {
        return mozilla_hear_register(registration, message, heard, why);
    }
    if (pf_str_is(type, "notification")) {
        const pf_json *headers = pf_json_get(message, "headers");
        bool legacy = pf_str_iis(pf_json_get_str(headers, "encoding"), "aesgcm");
        *heard = (pf_heard){
            .kind = PF_HEARD_PUSH,
            .body = pf_json_get_str(message, "data"),
            .base64 = true,
            .encoding = legacy ? PF_ENCODING_AESGCM : PF_ENCODING_AES128GCM,
            .salt = find_param(headers, "encryption", "salt"),
            .sender_key = find_param(headers, "crypto_key", "dh"),
        };
    }
    return PF_OK;
}

static void mozilla_add_acknowledgement(const pf_json *message, bool decrypted, pf_buf *out)
{
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "messageType", "ack");
    pf_json_open(out, "updates", '[');
    pf_json_open(out, NULL, '{');
    pf_json_str(out, "channelID", pf_json_get_str(message, "channelID"));
    pf_json_str(out, "version", pf_json_get_str(message, "version"));
    pf_json_uint(out, "code", decrypted ? ACK_DELIVERED : ACK_UNDECRYPTABLE);
    pf_json_close(out, '}');
    pf_json_close(out, ']');
    pf_json_close(out, '}');
}

static const pf_dialect mozilla = {
    .subprotocol = "push-notification",
    .relays_headers = true,
    .add_target = mozilla_add_target,
    .add_greeting = mozilla_add_greeting,
    .hear = mozilla_hear,
    .add_acknowledgement = mozilla_add_acknowledgement,
};

/* ntfy, as a UnifiedPush distributor uses it. There is no registering or acknowledging: the subscriber makes up a
 * topic, and on its return asks for what followed the last message that it saw. */

static void add_topic_path(const pf_receiver_service *service, const pf_registration *registration, pf_buf *out)
{
    bool slash = pf_str_iends(pf_str_of(service->target), "/");
    pf_buf_printf(out, "%s%s%s", service->target, slash ? "" : "/", registration->name);
}

static void ntfy_add_target(const pf_receiver_service *service, pf_registration *registration, pf_buf *out)
{
    if (!registration->name[0]) {
        invent_name(registration, "upxxxxxxxxxxxx", "abcdefghijklmnopqrstuvwxyz234567");
    }
    add_topic_path(service, registration, out);
    pf_buf_add_text(out, "/ws");
    if (registration->endpoint) {
        pf_buf_printf(out, "?since=%s", registration->resume[0] ? registration->resume : "all");
    }
}

static bool is_ntfy_id(pf_str id)
{
    return id.len > 0 && strspn(id.ptr, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789") == id.len;
}

static pf_err ntfy_hear(const pf_receiver_service *service, pf_registration *registration, const pf_json *message,
                        pf_heard *heard, pf_buf *out, pf_why *why)
{
    pf_str event = pf_json_get_str(message, "event");
    pf_str id = pf_json_get_str(message, "id");
    (void)out, (void)why;

    if (pf_str_is(event, "open")) {
        heard->kind = PF_HEARD_READY;
        if (!registration->endpoint) {
            pf_buf endpoint = {0};
            pf_buf_add_text(&endpoint, service->origin.text);
            add_topic_path(service, registration, &endpoint);
            pf_buf_add_text(&endpoint, "?up=1");
            registration->endpoint = pf_str_dup(pf_buf_str(&endpoint));
            pf_buf_deinit(&endpoint);
        }
    } else if (pf_str_is(event, "message")) {
        heard->kind = PF_HEARD_PUSH;
        heard->body = pf_json_get_str(message, "message");
        heard->base64 = pf_str_is(pf_json_get_str(message, "encoding"), "base64");
        heard->encoding = PF_ENCODING_AES128GCM;
        if (is_ntfy_id(id)) {
            pf_str_copy(registration->resume, sizeof registration->resume, id);
        }
    }
    return PF_OK;
}

static const pf_dialect ntfy = {
    .advice = "ntfy does not say why: check the login, and its visitor-subscription-limit (30 unless set), "
              "visitor-request-limit-exempt-hosts and global-topic-limit",
    .add_target = ntfy_add_target,
    .hear = ntfy_hear,
};

pf_err pf_receiver_service_parse(pf_receiver_service *service, pf_str url, pf_why *why)
{
    static const struct {
        const char *prefix, *as_http;
        const pf_dialect *dialect;
    } schemes[] = {
        {"ws://", "http://", &mozilla},
        {"wss://", "https://", &mozilla},
        {"ntfy+http://", "http://", &ntfy},
        {"ntfy+https://", "https://", &ntfy},
    };
    size_t i = 0;

    while (i < PF_COUNT(schemes) && !pf_str_istarts(url, schemes[i].prefix)) {
        i++;
    }
    if (i == PF_COUNT(schemes)) {
        return pf_fail(why, PF_EINVAL,
                       "the URL starts with ws:// or wss:// for Mozilla's protocol, or with ntfy+http:// or "
                       "ntfy+https:// for ntfy");
    }
    pf_buf http = {0};
    pf_str target;
    pf_buf_add_text(&http, schemes[i].as_http);
    pf_buf_add_str(&http, pf_str_skip(url, strlen(schemes[i].prefix)));
    *service = (pf_receiver_service){.dialect = schemes[i].dialect};
    pf_err err = pf_url_parse(pf_buf_str(&http), &service->origin, &target, why);
    if (!err) {
        snprintf(service->target, sizeof service->target, "%s%.*s", pf_str_istarts(target, "/") ? "" : "/",
                 PF_STR_ARG(target));
    }
    if (!err && service->dialect == &ntfy && strchr(service->target, '?')) {
        err = pf_fail(why, PF_EINVAL, "ntfy's URL takes no query; give a login with --header");
    }
    pf_buf_deinit(&http);
    return err;
}
