#include "load/browser.h"

#include "base/clock.h"
#include "base/map.h"
#include "base/random.h"
#include "webpush/key.h"

static const pf_receiver_service *service_of(const pf_browser *self)
{
    return &self->shared->plan->browsers.service;
}

void pf_browser_init(pf_browser *browser, pf_browser_shared *shared)
{
    pf_key *key;

    browser->shared = shared;
    pf_random_bytes(browser->auth, sizeof browser->auth);
    pf_random_bytes(browser->private_key, sizeof browser->private_key);
    browser->private_key[0] = (browser->private_key[0] & 0x7f) | 0x01; /* above zero and below the group's order */
    if (pf_key_from_scalar(browser->private_key, &key, NULL) != PF_OK) {
        abort();
    }
    memcpy(browser->public_key, pf_key_point(key), sizeof browser->public_key);
    pf_key_free(key);
}

void pf_browser_deinit(pf_browser *browser)
{
    free(browser->registration.endpoint);
}

void pf_browser_disconnect(pf_browser *browser)
{
    if (browser->dial) {
        pf_dial_cancel(browser->dial);
    }
    if (browser->websocket) {
        pf_websocket_close(browser->websocket, PF_CLOSE_GOING_AWAY, "");
    }
    browser->dial = NULL;
    browser->websocket = NULL;
    browser->shaking_hands = false;
}

static void on_end(void *context, const char *cause)
{
    pf_browser *self = context;
    const char *advice = self->shaking_hands ? service_of(self)->dialect->advice : NULL;
    pf_why why;

    pf_why_set(&why, "%s%s%s", cause, advice ? ". " : "", advice ? advice : "");
    pf_browser_disconnect(self);
    self->shared->on_disconnected(self, why.text);
}

static void send_out(pf_browser *self)
{
    pf_buf *out = &self->shared->out;

    if (out->len > 0) {
        pf_websocket_send(self->websocket, pf_buf_str(out));
    }
    out->len = 0;
}

static bool decode(pf_str text, uint8_t *out, size_t size)
{
    size_t len;
    return text.ptr && pf_base64_decode(text, out, size, &len) == PF_OK && len == size;
}

/* Into the shared `payload`. */
static bool decrypt(const pf_browser *self, const pf_heard *push)
{
    pf_browser_shared *shared = self->shared;
    uint8_t salt[PF_SALT_LEN];
    uint8_t sender_key[PF_P256_POINT_LEN];
    pf_opening opening = {self->private_key, self->public_key, self->auth, push->encoding, push->body, salt,
                          sender_key};

    if (push->body.len == 0) {
        return false;
    }
    if (push->base64) {
        char *room = pf_buf_reserve(&shared->body, push->body.len);
        opening.body.ptr = room;
        if (pf_base64_decode(push->body, room, push->body.len, &opening.body.len) != PF_OK) {
            return false;
        }
    }
    if (push->encoding == PF_ENCODING_AESGCM &&
        !(decode(push->salt, salt, sizeof salt) && decode(push->sender_key, sender_key, sizeof sender_key))) {
        return false;
    }
    shared->payload.len = 0;
    return pf_ece_open(shared->ece, &opening, &shared->payload, NULL) == PF_OK;
}

static void take_push(pf_browser *self, const pf_heard *push, pf_str text, const pf_json *message, int64_t now_us)
{
    pf_browser_shared *shared = self->shared;
    const pf_dialect *dialect = service_of(self)->dialect;
    bool decrypted = decrypt(self, push);

    if (decrypted) {
        pf_arrivals_receive(shared->arrivals, pf_buf_str(&shared->payload), &self->absence, now_us);
    } else {
        pf_arrivals_reject(shared->arrivals, pf_hash(text), now_us);
    }
    if (dialect->add_acknowledgement) {
        dialect->add_acknowledgement(message, decrypted, &shared->out);
    }
}

static void on_message(void *context, pf_str text)
{
    pf_browser *self = context;
    const pf_receiver_service *service = service_of(self);
    int64_t now_us = pf_monotonic_us();
    pf_heard heard = {0};
    pf_json *message;
    pf_why why;

    if (pf_json_parse(text, &message, NULL) != PF_OK) {
        on_end(self, "the service sent a message that is not JSON");
        return;
    }
    self->shared->out.len = 0;
    if (service->dialect->hear(service, &self->registration, message, &heard, &self->shared->out, &why) != PF_OK) {
        on_end(self, why.text);
    } else {
        if (heard.kind == PF_HEARD_PUSH) {
            take_push(self, &heard, text, message, now_us);
        }
        send_out(self);
        if (heard.kind == PF_HEARD_READY) {
            self->shared->on_ready(self);
        }
    }
    pf_json_free(message);
}

static void on_open(void *context)
{
    pf_browser *self = context;
    const pf_dialect *dialect = service_of(self)->dialect;

    self->shaking_hands = false;
    if (dialect->add_greeting) {
        self->shared->out.len = 0;
        dialect->add_greeting(&self->registration, &self->shared->out);
        send_out(self);
    }
}

static void on_dialled(void *context, const pf_dial_result *result)
{
    static const pf_websocket_events events = {on_open, on_message, on_end};
    pf_browser *self = context;
    const pf_load_plan *plan = self->shared->plan;
    const pf_receiver_service *service = service_of(self);
    pf_buf *target = &self->shared->out;

    self->dial = NULL;
    if (result->fault != PF_FAULT_NONE) {
        on_end(self, result->text);
        return;
    }
    target->len = 0;
    service->dialect->add_target(service, &self->registration, target);
    pf_handshake_request request = {
        pf_origin_authority(&service->origin),
        pf_buf_str(target),
        service->dialect->subprotocol,
        plan->headers,
        plan->header_count,
    };
    self->shaking_hands = true;
    self->websocket = pf_websocket_connect(result->sock, &request, &events, self);
}

void pf_browser_connect(pf_browser *browser, unsigned rotation)
{
    pf_dial_options options = {
        .origin = &service_of(browser)->origin,
        .purpose = PF_DIAL_FETCH,
        .rotation = rotation,
        .context = browser,
        .on_done = on_dialled,
    };
    browser->dial = pf_dial_start(browser->shared->client, &options);
}
