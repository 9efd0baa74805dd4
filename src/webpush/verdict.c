/* A status alone misleads: FCM says 400 for "too large", WNS 406 for "slow down" and 410 for "your domain is banned".
 * So the first rule that fits both the status and the service's words decides.
 *
 * Rules go by words rather than by host wherever they can, so that self-hosted servers and relays are understood too.
 * `gone` makes callers delete a subscription, so no rule gives it for 401, 403 or 5xx, whatever the words. */
#include "webpush/verdict.h"

#include <stdio.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/url.h"
#include "webpush/message.h"
#include "webpush/reply_text.h"

enum {
    MAX_RETRY_AFTER_S = PF_MAX_TTL_S, /* no message can wait this long, so any longer is the same */
    FCM_THROTTLE_MS = 60000,
    /* Less than this may be only the reply's time on the way, and the Date's rounding. */
    NOTABLE_SKEW_MS = 30000,
    HINT_SIZE = 200,
};

typedef struct {
    unsigned lowest, highest;
    const char *words; /* in any case; or NULL for any reply */
    pf_status status;
    pf_reason reason;
    bool wns_only;
} rule;

#define GONE(name) .status = PF_GONE, .reason = PF_REASON_##name
#define REJECTED(name) .status = PF_REJECTED, .reason = PF_REASON_##name
#define RETRY(name) .status = PF_PENDING, .reason = PF_REASON_##name

static const rule rules[] = {
    /* FCM */
    {400, 400, "less than 4096 bytes", REJECTED(TOO_LARGE)},
    {400, 400, "UnauthorizedRegistration", REJECTED(AUTH)},
    {400, 403, "do not correspond", REJECTED(KEY_MISMATCH)},
    {400, 403, "does not correspond", REJECTED(KEY_MISMATCH)},
    {400, 403, "MismatchSenderId", REJECTED(KEY_MISMATCH)},
    {400, 403, "invalid push subscription endpoint", REJECTED(AUTH)},
    {500, 500, "permanent internal error", REJECTED(PERMANENT_ERROR)},

    /* Mozilla */
    {400, 400, "errno 106", REJECTED(PERMANENT_ERROR)},
    {401, 403, "key mismatch", REJECTED(KEY_MISMATCH)},
    {502, 502, "RESOURCE_EXHAUSTED", RETRY(THROTTLED)}, /* the quota of its bridge to Android */

    /* Apple, which does not say which status goes with which reason */
    {400, 499, "VapidPkHashMismatch", REJECTED(KEY_MISMATCH)},
    {400, 499, "BadJwtToken", REJECTED(AUTH)},
    {400, 499, "BadAuthorizationHeader", REJECTED(AUTH)},
    {400, 499, "BadVapidPublicKey", REJECTED(AUTH)},
    {400, 400, "BadWebPushToken", GONE(NOT_FOUND)},
    {400, 499, "BadPath", REJECTED(BAD_ENDPOINT)},
    {400, 499, "BadTtl", REJECTED(BAD_REQUEST)},
    {400, 499, "BadUrgency", REJECTED(BAD_REQUEST)},
    {400, 499, "BadWebPushRequest", REJECTED(BAD_REQUEST)},
    {400, 499, "BadWebPushTopic", REJECTED(BAD_REQUEST)},
    {400, 499, "PayloadTooLarge", REJECTED(TOO_LARGE)},
    {400, 499, "TooManyRequests", RETRY(THROTTLED)},
    {400, 599, "IdleTimeout", RETRY(CONNECTION_LOST)},

    /* WNS */
    {200, 299, "throttled", RETRY(THROTTLED), .wns_only = true},
    {200, 299, "dropped", REJECTED(DROPPED), .wns_only = true},
    {400, 403, "public key used to sign JWT", REJECTED(KEY_MISMATCH)},
    {400, 499, "crypto-key", REJECTED(BAD_REQUEST), .wns_only = true},
    {400, 499, "token signing keys", REJECTED(BAD_REQUEST), .wns_only = true},
    {400, 499, "domain blocked", REJECTED(SENDER_BLOCKED)},
    {410, 410, "blocked", REJECTED(SENDER_BLOCKED), .wns_only = true},
    {406, 406, NULL, RETRY(THROTTLED)}, /* we send no Accept header, so it can mean nothing else */

    /* Any service */
    {200, 299, NULL, .status = PF_ACCEPTED},
    {300, 399, NULL, REJECTED(REDIRECT)},
    {401, 401, NULL, REJECTED(AUTH)},
    {403, 403, NULL, REJECTED(AUTH)},
    {404, 404, NULL, GONE(NOT_FOUND)},
    {408, 408, NULL, RETRY(TIMEOUT)},
    {410, 410, NULL, GONE(UNSUBSCRIBED)},
    {413, 413, NULL, REJECTED(TOO_LARGE)},
    {414, 414, NULL, REJECTED(BAD_ENDPOINT)},
    {429, 429, NULL, RETRY(THROTTLED)},
    {400, 499, NULL, REJECTED(BAD_REQUEST)},
    {500, 599, NULL, RETRY(SERVER_ERROR)},
};

static const rule not_http = {RETRY(PROTOCOL)};

pf_service pf_service_of(const char *host)
{
    static const struct {
        const char *pattern;
        pf_service service;
    } hosts[] = {
        {"fcm.googleapis.com", PF_SERVICE_FCM},   {"android.googleapis.com", PF_SERVICE_FCM},
        {"jmt17.google.com", PF_SERVICE_FCM},     {"*.push.services.mozilla.com", PF_SERVICE_MOZILLA},
        {"*.mozaws.net", PF_SERVICE_MOZILLA},     {"*.push.apple.com", PF_SERVICE_APPLE},
        {"*.notify.windows.com", PF_SERVICE_WNS}, {"notify.windows.com", PF_SERVICE_WNS},
        {"*.invalid", PF_SERVICE_PLACEHOLDER},    {"invalid", PF_SERVICE_PLACEHOLDER},
    };

    for (size_t i = 0; i < PF_COUNT(hosts); i++) {
        if (pf_host_matches(host, hosts[i].pattern)) {
            return hosts[i].service;
        }
    }
    return PF_SERVICE_OTHER;
}

static const rule *find_rule(const pf_service_reply *reply, const pf_reply_text *words)
{
    bool wns = reply->service == PF_SERVICE_WNS || reply->wns_status.ptr || reply->wns_error.ptr;
    pf_str text = {words->text, words->len};

    for (const rule *row = rules; row < rules + PF_COUNT(rules); row++) {
        if (reply->code >= row->lowest && reply->code <= row->highest && (wns || !row->wns_only) &&
            (!row->words || pf_str_icontains(text, row->words))) {
            return row;
        }
    }
    return &not_http;
}

/* How far our clock is ahead of the service's, or 0 if that is unknown or slight. */
static int64_t clock_skew_ms(const pf_service_reply *reply)
{
    int64_t theirs_ms;

    if (!pf_http_date_parse(pf_str_trim(reply->date), &theirs_ms)) {
        return 0;
    }
    return llabs(reply->now_ms - theirs_ms) >= NOTABLE_SKEW_MS ? reply->now_ms - theirs_ms : 0;
}

static bool parse_seconds(pf_str text, int64_t *wait_ms)
{
    int64_t seconds = 0;

    for (size_t i = 0; i < text.len; i++) {
        if (text.ptr[i] < '0' || text.ptr[i] > '9') {
            return false;
        }
        seconds = MIN(seconds * 10 + (text.ptr[i] - '0'), MAX_RETRY_AFTER_S);
    }
    *wait_ms = seconds * 1000;
    return text.len > 0;
}

static int64_t retry_after_ms(const pf_service_reply *reply)
{
    pf_str text = pf_str_trim(reply->retry_after);
    int64_t value_ms;

    if (parse_seconds(text, &value_ms)) {
        return value_ms;
    }
    if (pf_http_date_parse(text, &value_ms)) {
        /* The date is by the service's clock. */
        int64_t wait_ms = value_ms - (reply->now_ms - clock_skew_ms(reply));
        return MAX(MIN(wait_ms, (int64_t)MAX_RETRY_AFTER_S * 1000), 0);
    }
    return reply->service == PF_SERVICE_FCM && reply->code == 429 ? FCM_THROTTLE_MS : 0;
}

/* Writes what we know and the service does not, each part after "; ". */
static size_t write_hints(const pf_service_reply *reply, pf_reason reason, char out[HINT_SIZE])
{
    int64_t skew_ms = reason == PF_REASON_AUTH ? clock_skew_ms(reply) : 0;
    char amount[PF_TIME_TEXT_SIZE];

    out[0] = '\0';
    if (skew_ms != 0) {
        snprintf(out, HINT_SIZE, "; this machine's clock is %s %s the push service's",
                 pf_duration_format(llabs(skew_ms), amount), skew_ms > 0 ? "ahead of" : "behind");
    }
    if (pf_url_seems_cut(reply->endpoint) && reason != PF_REASON_THROTTLED) {
        size_t len = strlen(out);
        snprintf(out + len, HINT_SIZE - len,
                 "; the endpoint is exactly %zu characters long, so a database column probably cut it short",
                 reply->endpoint.len);
    }
    return strlen(out);
}

static void write_detail(const pf_service_reply *reply, const pf_reply_text *words, pf_verdict *verdict)
{
    char hints[HINT_SIZE];
    size_t hints_len = write_hints(reply, verdict->reason, hints);
    size_t len = pf_reply_text_clean(words, reply->endpoint, verdict->detail, sizeof verdict->detail - hints_len);
    const char *tail = len == 0 && hints_len > 0 ? hints + strlen("; ") : hints;

    pf_str_copy(verdict->detail + len, sizeof verdict->detail - len, pf_str_of(tail));
}

void pf_verdict_of(const pf_service_reply *reply, pf_verdict *verdict)
{
    verdict->status = PF_ACCEPTED;
    verdict->reason = PF_REASON_NONE;
    verdict->retry_after_ms = 0;
    verdict->detail[0] = '\0';
    if (reply->code / 100 == 2 && (reply->wns_status.len == 0 || pf_str_iis(reply->wns_status, "received"))) {
        return;
    }

    pf_reply_text words;
    pf_reply_text_read(reply, &words);
    const rule *found = find_rule(reply, &words);

    verdict->status = found->status;
    verdict->reason = found->reason;
    if (found->status == PF_REJECTED && pf_str_istarts(reply->endpoint, "https://android.googleapis.com/gcm/send")) {
        verdict->reason = PF_REASON_OLD_GCM; /* its words blame the key or the request, and no change to those helps */
    }
    if (found->status == PF_PENDING) {
        verdict->retry_after_ms = retry_after_ms(reply);
    }
    if (found->status != PF_ACCEPTED) {
        write_detail(reply, &words, verdict);
    }
}
