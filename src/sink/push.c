/* A push is judged, counted and delivered as soon as it has arrived; only its answer is delayed. So a sender that
 * gives up waiting and tries again delivers twice, as it would with a real service. */
#include "sink/push.h"

#include "base/base64.h"
#include "base/clock.h"
#include "sink/protocol.h"
#include "webpush/vapid.h"

enum {
    KEY_ID_OFFSET = PF_SALT_LEN + 4 + 1 /* RFC 8188 §2.1 */
};

typedef struct {
    pf_sink *sink;
    const pf_profile *profile;
    const pf_exchange *exchange;
    pf_str body;
    int64_t now_ms;
    pf_why *why; /* empty unless there is more to say than the kind of answer does */

    bool known;
    pf_mint_id id;
    const pf_verified_token *token; /* only if it is valid for this subscription */
    uint64_t ttl_s;
    pf_urgency urgency;
    pf_encoding encoding;
    pf_str topic;
} push;

static inline pf_str header(const push *self, const char *name)
{
    return pf_header_find(self->exchange->headers, self->exchange->header_count, name);
}

/* A header that may come only once. Repeated, it reads as empty, which none of these may be. */
static pf_str single_header(const push *self, pf_str name)
{
    pf_str value = {0};

    for (size_t i = 0; i < self->exchange->header_count; i++) {
        if (pf_str_eq(self->exchange->headers[i].name, name)) {
            value = value.ptr ? PF_STR("") : self->exchange->headers[i].value;
        }
    }
    return value;
}

static bool decode_param(pf_str list, const char *name, uint8_t *out, size_t size)
{
    pf_str text = list.ptr ? pf_header_param(list, name) : list;
    size_t len;

    return text.ptr && pf_base64_decode(text, out, size, &len) == PF_OK && len == size;
}

static pf_answer_kind check_credentials(push *self)
{
    pf_sink *sink = self->sink;
    pf_str authorization = header(self, "authorization");
    const pf_verified_token *token = NULL;

    pf_err err = PF_ENOTFOUND;
    if (authorization.ptr) {
        err = pf_tokens_check(&sink->tokens, authorization, header(self, "crypto-key"), &sink->origin,
                              self->now_ms / 1000, &token, self->why);
    }
    if (err == PF_ENOTFOUND) {
        self->why->text[0] = '\0';
        bool needed = self->id.restricted || self->profile->needs_vapid || sink->options.require_vapid;
        return needed ? PF_ANSWER_NO_CREDENTIALS : PF_ANSWER_ACCEPTED;
    }
    if (err != PF_OK || (self->profile->needs_public_subject && !token->has_public_subject)) {
        return PF_ANSWER_BAD_TOKEN;
    }
    if (self->id.restricted && memcmp(self->id.key_hash, token->key_hash, PF_KEY_HASH_LEN) != 0) {
        return PF_ANSWER_WRONG_KEY;
    }
    self->token = token;
    return PF_ANSWER_ACCEPTED;
}

static pf_answer_kind check_subscription(push *self, pf_str name)
{
    self->known = pf_mint_parse_id(self->sink->mint, name, &self->id);
    if (!self->known) {
        self->id = (pf_mint_id){0};
    }
    pf_answer_kind credentials = check_credentials(self);
    if (credentials != PF_ANSWER_ACCEPTED && self->profile->checks_token_before_expiry) {
        return credentials;
    }
    if (self->known ? pf_sink_has_ended(self->sink, &self->id.number) : !self->sink->options.no_decrypt) {
        self->why->text[0] = '\0';
        return self->known ? PF_ANSWER_GONE : PF_ANSWER_UNKNOWN;
    }
    return credentials;
}

/* RFC 8030 §5.2: a number too large to hold is not an error. */
static bool parse_ttl(pf_str text, uint64_t max_s, uint64_t *ttl_s)
{
    *ttl_s = 0;
    for (size_t i = 0; i < text.len; i++) {
        if (text.ptr[i] < '0' || text.ptr[i] > '9') {
            return false;
        }
        *ttl_s = MIN(*ttl_s * 10 + (uint64_t)(text.ptr[i] - '0'), max_s);
    }
    return text.len > 0;
}

static bool is_topic(pf_str topic, const pf_profile *profile)
{
    for (size_t i = 0; i < topic.len; i++) {
        char c = topic.ptr[i];
        if (!((c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '-' || c == '_')) {
            return false;
        }
    }
    return topic.len > 0 && topic.len <= PF_MAX_TOPIC_LEN && !(profile->decodes_topic && topic.len % 4 == 1);
}

static bool parse_urgency(pf_str text, pf_urgency *urgency)
{
    for (pf_urgency each = PF_URGENCY_VERY_LOW; each <= PF_URGENCY_HIGH; each++) {
        if (pf_str_iis(text, pf_urgency_name(each))) {
            *urgency = each;
            return true;
        }
    }
    return false;
}

static pf_answer_kind check_headers(push *self)
{
    const pf_profile *profile = self->profile;

    if (profile->needs_length && self->exchange->content_length < 0) {
        return PF_ANSWER_NO_LENGTH;
    }
    if (self->body.len > profile->max_body_len) {
        return PF_ANSWER_TOO_LARGE;
    }
    if (!parse_ttl(single_header(self, PF_STR("ttl")), profile->max_ttl_s, &self->ttl_s)) {
        return PF_ANSWER_BAD_TTL;
    }
    if (self->ttl_s == 0 && profile->needs_cache_policy_for_zero_ttl &&
        !pf_str_iis(header(self, "x-wns-cache-policy"), "no-cache")) {
        return PF_ANSWER_ZERO_TTL;
    }
    self->topic = single_header(self, PF_STR("topic"));
    if (self->topic.ptr && !is_topic(self->topic, profile)) {
        return PF_ANSWER_BAD_TOPIC;
    }
    pf_str urgency = single_header(self, PF_STR("urgency"));
    if (urgency.ptr && !parse_urgency(urgency, &self->urgency) && !profile->ignores_urgency) {
        return PF_ANSWER_BAD_URGENCY;
    }
    return PF_ANSWER_ACCEPTED;
}

/* The sender's half of the key agreement, which a push service can see without decrypting. */
static bool find_sender_key(const push *self, uint8_t key[PF_P256_POINT_LEN])
{
    if (self->encoding == PF_ENCODING_AESGCM) {
        return decode_param(header(self, "crypto-key"), "dh", key, PF_P256_POINT_LEN);
    }
    if (self->body.len < KEY_ID_OFFSET + PF_P256_POINT_LEN || self->body.ptr[KEY_ID_OFFSET - 1] != PF_P256_POINT_LEN) {
        return false;
    }
    memcpy(key, self->body.ptr + KEY_ID_OFFSET, PF_P256_POINT_LEN);
    return true;
}

static pf_answer_kind check_encryption(push *self)
{
    if (self->body.len == 0) {
        return PF_ANSWER_ACCEPTED;
    }
    pf_str name = header(self, "content-encoding");
    self->encoding = pf_str_iis(name, "aes128gcm") ? PF_ENCODING_AES128GCM
                     : pf_str_iis(name, "aesgcm")  ? PF_ENCODING_AESGCM
                                                   : PF_ENCODING_UNSET;
    if (self->encoding == PF_ENCODING_UNSET) {
        return self->profile->needs_encoding ? PF_ANSWER_BAD_ENCRYPTION : PF_ANSWER_ACCEPTED;
    }
    uint8_t key[PF_P256_POINT_LEN];
    if (self->token && find_sender_key(self, key) && memcmp(key, self->token->key, sizeof key) == 0) {
        pf_why_set(self->why, "the key that signed the token must not also be used for encryption");
        return PF_ANSWER_BAD_ENCRYPTION;
    }
    return PF_ANSWER_ACCEPTED;
}

static pf_answer judge(push *self, pf_str name)
{
    pf_answer_kind kind = check_subscription(self, name);
    if (kind == PF_ANSWER_ACCEPTED) {
        kind = check_headers(self);
    }
    if (kind == PF_ANSWER_ACCEPTED) {
        kind = check_encryption(self);
    }
    return pf_profile_answer(self->profile, kind);
}

static bool is_minted(const push *self)
{
    return self->known && self->id.number < PF_MINT_LIMIT;
}

/* For a push that deserves to be accepted. May change the answer. */
static pf_mishap draw_mishap(const push *self, pf_answer *answer)
{
    pf_sink *sink = self->sink;
    const pf_faults *faults = &sink->options.faults;

    bool limited = faults->rate_limit > 0 &&
                   (!faults->limits_one_key ||
                    (self->token && memcmp(self->token->key, faults->limited_key, PF_P256_POINT_LEN) == 0));

    if (pf_faults_throttle_device(faults, self->exchange->path, sink->options.seed) ||
        (limited && !pf_rate_gate_pass(&sink->gate, faults->rate_limit, pf_monotonic_us()))) {
        *answer = pf_profile_answer(self->profile, PF_ANSWER_THROTTLED);
        return PF_MISHAP_NONE;
    }
    pf_prng own = {sink->options.seed};
    own.state = pf_prng_next(&own) + self->id.number;
    pf_fault_share fault = pf_faults_draw(faults, pf_prng_unit(is_minted(self) ? &own : &sink->prng), &sink->prng);
    if (fault.mishap == PF_MISHAP_STATUS) {
        *answer = pf_profile_answer_for_code(self->profile, fault.code);
    }
    return fault.mishap;
}

static pf_err decrypt(const push *self, pf_buf *payload, pf_why *why)
{
    pf_mint_keys keys = pf_mint_get_keys(self->sink->mint, self->id.number);
    uint8_t salt[PF_SALT_LEN];
    uint8_t sender_key[PF_P256_POINT_LEN];
    pf_opening opening = {keys.private_key, keys.public_key, keys.auth, self->encoding, self->body, salt, sender_key};

    if (self->encoding == PF_ENCODING_UNSET) {
        return pf_fail(why, PF_EINVAL, "Content-Encoding is neither aes128gcm nor aesgcm");
    }
    if (self->encoding == PF_ENCODING_AESGCM &&
        !(decode_param(header(self, "encryption"), "salt", salt, sizeof salt) && find_sender_key(self, sender_key))) {
        return pf_fail(why, PF_EINVAL, "aesgcm needs a salt in Encryption and a dh in Crypto-Key");
    }
    return pf_ece_open(self->sink->ece, &opening, payload, why);
}

static void keep_content(const push *self, pf_kept_message *message)
{
    pf_sink *sink = self->sink;
    pf_why why;

    if (sink->options.no_decrypt || !is_minted(self)) {
        message->content_kind = PF_CONTENT_SEALED;
        pf_buf_add_str(&message->content, self->body);
    } else if (decrypt(self, &message->content, &why) == PF_OK) {
        message->content_kind = PF_CONTENT_DECRYPTED;
        sink->history.tally.counts.decrypted++;
        sink->last_plaintext.len = 0;
        pf_buf_add_str(&sink->last_plaintext, pf_buf_str(&message->content));
    } else {
        message->content_kind = PF_CONTENT_UNDECRYPTABLE;
        sink->history.tally.counts.undecryptable++;
        message->content.len = 0;
        pf_buf_add_text(&message->content, why.text);
    }
}

static void relay(const push *self, uint64_t id)
{
    pf_sink *sink = self->sink;
    pf_notification notification = {
        .channel = pf_relay_channel(sink->relay, self->id.number),
        .id = id,
        .body = self->body,
        .encoding = self->encoding ? pf_str_of(pf_encoding_name(self->encoding)) : header(self, "content-encoding"),
        .encryption = header(self, "encryption"),
        .crypto_key = header(self, "crypto-key"),
    };

    sink->scratch.len = 0;
    pf_protocol_write_notification(&notification, &sink->scratch);
    pf_relay_push relayed = {id, self->id.number, self->ttl_s, self->topic, pf_buf_str(&sink->scratch)};
    pf_relay_deliver(sink->relay, &relayed, pf_browsers_now_ms(sink->browsers));
}

/* Returns the message's id. */
static uint64_t deliver(const push *self)
{
    pf_history *history = &self->sink->history;
    pf_kept_message *message = pf_history_add_message(history);

    message->received_ms = self->now_ms;
    message->known = self->known;
    message->subscription = self->id.number;
    message->ttl_s = self->ttl_s;
    message->urgency = self->urgency;
    message->encoding = self->encoding;
    pf_str_copy(message->topic, sizeof message->topic, self->topic.ptr ? self->topic : PF_STR(""));
    pf_history_note_topic(history, message);
    if (self->body.len > 0) {
        keep_content(self, message);
    }
    if (is_minted(self)) {
        pf_history_note_delivery(history, self->id.number);
    } else if (pf_relay_owns(self->id.number)) {
        relay(self, message->id);
    }
    return message->id;
}

static void accept_push(const push *self, pf_sink_request *request)
{
    uint64_t id = request->mishap == PF_MISHAP_LOSE ? pf_history_skip_id(&self->sink->history) : deliver(self);

    pf_buf_add_text(&request->text, self->sink->origin.text);
    pf_buf_add_text(&request->text, "/message/");
    pf_buf_add_u64(&request->text, id);
    request->answer.location = pf_buf_str(&request->text);
    request->answer.ttl_s = self->ttl_s;
}

static void credit(pf_sender_tally *sender, bool accepted)
{
    sender->requests++;
    sender->accepted += accepted;
}

static void count(const push *self, bool accepted)
{
    pf_history *history = &self->sink->history;
    const pf_certificate_identity *peer = pf_exchange_peer(self->exchange);

    history->tally.counts.requests++;
    history->tally.counts.accepted += accepted;
    history->tally.http2_requests += self->exchange->http2;
    if (self->token) {
        credit(self->token->sender, accepted);
    }
    if (peer) {
        credit(pf_history_sender(history, "certificate", pf_str_of(peer->key_hash), pf_str_of(peer->contact)),
               accepted);
    }
    if (!self->token && !peer) {
        credit(&history->anonymous, accepted);
    }
}

void pf_sink_take_push(pf_sink_request *request)
{
    pf_sink *sink = request->sink;
    const pf_faults *faults = &sink->options.faults;
    pf_answer *answer = &request->answer;
    pf_why why;
    why.text[0] = '\0';
    push self = {
        .sink = sink,
        .profile = sink->options.profile,
        .exchange = request->exchange,
        .body = pf_buf_str(&request->body),
        .now_ms = pf_sink_now_ms(sink),
        .why = &why,
    };

    *answer = judge(&self, request->name);
    request->mishap = answer->kind == PF_ANSWER_ACCEPTED ? draw_mishap(&self, answer) : PF_MISHAP_NONE;
    bool answered = request->mishap == PF_MISHAP_NONE || request->mishap == PF_MISHAP_STATUS ||
                    request->mishap == PF_MISHAP_GOAWAY || request->mishap == PF_MISHAP_LOSE;
    bool accepted = answered && answer->kind == PF_ANSWER_ACCEPTED;

    count(&self, accepted);
    sink->history.tally.mishaps[request->mishap]++;
    sink->history.tally.codes[answer->code] += answered;
    if (accepted) {
        accept_push(&self, request);
    } else if (why.text[0]) {
        pf_buf_add_text(&request->text, why.text);
        answer->detail = pf_buf_text(&request->text);
    }
    if (faults->retry_after_s > 0 && (answer->kind == PF_ANSWER_THROTTLED || answer->kind == PF_ANSWER_UNAVAILABLE)) {
        answer->retry_after_s = faults->retry_after_s;
    }
    pf_delay_hold(&sink->delay, &request->delayed, &sink->prng);
}

void pf_sink_answer_push(pf_delayed *delayed)
{
    const pf_sink_request *request = PF_CONTAINER(delayed, pf_sink_request, delayed);
    const pf_sink *sink = request->sink;
    pf_exchange *exchange = request->exchange;

    switch (request->mishap) {
    case PF_MISHAP_RESET:
        pf_exchange_abort(exchange);
        return;
    case PF_MISHAP_REFUSE:
        pf_exchange_refuse(exchange);
        return;
    case PF_MISHAP_DROP:
        pf_exchange_reset_connection(exchange);
        return;
    case PF_MISHAP_STALL:
        return;
    case PF_MISHAP_GOAWAY:
        pf_exchange_retire_connection(exchange);
        break;
    default:
        break;
    }
    pf_answer answer = request->answer;
    char date[PF_TIME_TEXT_SIZE];
    if (sink->options.clock_offset_ms != 0) {
        answer.date = pf_str_of(pf_http_date_format(pf_sink_now_ms(sink), date));
    }
    pf_profile_respond(sink->options.profile, &answer, exchange);
}
