#include "sink/profile.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/json_write.h"
#include "base/mem.h"

#define DAYS(count) (UINT64_C(86400) * (count))

typedef struct {
    unsigned code; /* 0 for the RFCs' */
    const char *text;
    unsigned number; /* Mozilla's errno */
    unsigned retry_after_s;
} phrase;

typedef struct {
    pf_header headers[8];
    size_t header_count;
    pf_buf body;
} reply;

struct pf_wording {
    void (*compose)(const pf_answer *answer, const phrase *words, reply *out);
    phrase phrases[PF_ANSWER_COUNT];
};

static void add_header(reply *out, const char *name, pf_str value)
{
    if (value.ptr) {
        out->headers[out->header_count++] = (pf_header){pf_str_of(name), value};
    }
}

static void compose_problem(const pf_answer *answer, const phrase *words, reply *out)
{
    if (answer->kind != PF_ANSWER_ACCEPTED) {
        add_header(out, "content-type", PF_STR("application/problem+json"));
        pf_problem_write(&out->body, answer->code, answer->detail ? answer->detail : words->text);
    }
}

static void compose_fcm(const pf_answer *answer, const phrase *words, reply *out)
{
    if (answer->kind != PF_ANSWER_ACCEPTED) {
        add_header(out, "content-type", PF_STR("text/plain; charset=utf-8"));
        pf_buf_printf(&out->body, "%s\n", words->text ? words->text : pf_server_status_text(answer->code));
    }
}

static void compose_mozilla(const pf_answer *answer, const phrase *words, reply *out)
{
    if (answer->kind == PF_ANSWER_ACCEPTED || answer->kind == PF_ANSWER_UNKNOWN) {
        return;
    }
    if (answer->kind == PF_ANSWER_GONE) {
        add_header(out, "cache-control", PF_STR("max-age=86400"));
    }
    add_header(out, "content-type", PF_STR("application/json"));
    pf_json_open(&out->body, NULL, '{');
    pf_json_uint(&out->body, "code", answer->code);
    if (words->number) {
        pf_json_uint(&out->body, "errno", words->number);
    } else {
        pf_json_null(&out->body, "errno");
    }
    pf_json_text(&out->body, "error", pf_server_status_text(answer->code));
    pf_json_text(&out->body, "message", words->text ? words->text : pf_server_status_text(answer->code));
    pf_json_text(&out->body, "more_info", "");
    pf_json_close(&out->body, '}');
}

static void compose_apple(const pf_answer *answer, const phrase *words, reply *out)
{
    (void)answer;
    add_header(out, "apns-id", PF_STR("00000000-0000-4000-8000-000000000000"));
    if (words->text) {
        add_header(out, "content-type", PF_STR("application/json"));
        pf_buf_printf(&out->body, "{\"reason\":\"%s\"}", words->text);
    }
}

static void compose_wns(const pf_answer *answer, const phrase *words, reply *out)
{
    pf_str status = answer->kind == PF_ANSWER_ACCEPTED    ? PF_STR("received")
                    : answer->kind == PF_ANSWER_THROTTLED ? PF_STR("appthrottled")
                                                          : PF_STR("dropped");
    add_header(out, "x-wns-status", status);
    add_header(out, "x-wns-notificationstatus", status);
    add_header(out, "x-wns-error-description", pf_str_of(words->text));
}

/* clang-format off */
static const struct pf_wording rfc = {compose_problem, {
    [PF_ANSWER_ACCEPTED] = {.code = 201},
    [PF_ANSWER_UNKNOWN] = {.code = 404, .text = "there is no such subscription"},
    [PF_ANSWER_GONE] = {.code = 410, .text = "the subscription has ended"},
    [PF_ANSWER_NO_CREDENTIALS] = {.code = 401, .text = "this subscription needs vapid credentials"},
    [PF_ANSWER_BAD_TOKEN] = {.code = 403, .text = "the token is invalid"},
    [PF_ANSWER_WRONG_KEY] = {.code = 403, .text = "key mismatch: the subscription is restricted to another VAPID key"},
    [PF_ANSWER_NO_LENGTH] = {.code = 411, .text = "Content-Length is required"},
    [PF_ANSWER_TOO_LARGE] = {.code = 413, .text = "the body is over 4096 bytes"},
    [PF_ANSWER_BAD_TTL] = {.code = 400, .text = "there must be one TTL, a whole number of seconds"},
    [PF_ANSWER_ZERO_TTL] = {.code = 400, .text = "TTL must not be 0"},
    [PF_ANSWER_BAD_TOPIC] = {.code = 400, .text = "there may be one Topic, of 1 to 32 base64url characters"},
    [PF_ANSWER_BAD_URGENCY] = {.code = 400, .text = "there may be one Urgency: very-low, low, normal or high"},
    [PF_ANSWER_BAD_ENCRYPTION] = {.code = 400, .text = "the body is not properly encrypted"},
    [PF_ANSWER_THROTTLED] = {.code = 429, .text = "too many pushes", .retry_after_s = 1},
    [PF_ANSWER_INTERNAL] = {.code = 500, .text = "a simulated fault"},
    [PF_ANSWER_UNAVAILABLE] = {.code = 503, .text = "a simulated outage"},
    [PF_ANSWER_OTHER] = {.text = "a simulated fault"},
}};

static const struct pf_wording fcm = {compose_fcm, {
    [PF_ANSWER_UNKNOWN] = {.text = "a valid push subscription endpoint is required"},
    [PF_ANSWER_GONE] = {.text = "push subscription has unsubscribed or expired."},
    [PF_ANSWER_NO_CREDENTIALS] = {.text = "an Authorization header is required"},
    [PF_ANSWER_BAD_TOKEN] = {.text = "invalid JWT provided"},
    [PF_ANSWER_WRONG_KEY] = {.text = "the VAPID credentials do not correspond to those of the subscription"},
    [PF_ANSWER_TOO_LARGE] = {.code = 400, .text = "the request must be less than 4096 bytes"},
    [PF_ANSWER_INTERNAL] = {.text = "transient internal error"},
}};

static const struct pf_wording mozilla = {compose_mozilla, {
    [PF_ANSWER_GONE] = {.text = "No such subscription", .number = 106},
    [PF_ANSWER_NO_CREDENTIALS] = {.text = "Missing VAPID public key", .number = 109},
    [PF_ANSWER_BAD_TOKEN] = {.code = 401, .text = "Invalid VAPID token", .number = 109},
    [PF_ANSWER_WRONG_KEY] = {.code = 401, .text = "VAPID public key mismatch", .number = 109},
    [PF_ANSWER_TOO_LARGE] = {.text = "Payload too large", .number = 104},
    [PF_ANSWER_BAD_TTL] = {.text = "Missing TTL value", .number = 111},
    [PF_ANSWER_BAD_TOPIC] = {.text = "Invalid Topic", .number = 113},
    [PF_ANSWER_BAD_ENCRYPTION] = {.text = "Invalid encryption headers", .number = 110},
    [PF_ANSWER_UNAVAILABLE] = {.number = 201, .retry_after_s = 120},
}};

static const struct pf_wording apple = {compose_apple, {
    [PF_ANSWER_UNKNOWN] = {.code = 400, .text = "BadWebPushToken"},
    [PF_ANSWER_GONE] = {.text = "Unregistered"},
    [PF_ANSWER_NO_CREDENTIALS] = {.code = 403, .text = "BadJwtToken"},
    [PF_ANSWER_BAD_TOKEN] = {.text = "BadJwtToken"},
    [PF_ANSWER_WRONG_KEY] = {.code = 400, .text = "VapidPkHashMismatch"},
    [PF_ANSWER_TOO_LARGE] = {.text = "PayloadTooLarge"},
    [PF_ANSWER_BAD_TTL] = {.text = "BadTtl"},
    [PF_ANSWER_BAD_TOPIC] = {.text = "BadWebPushTopic"},
    [PF_ANSWER_BAD_URGENCY] = {.text = "BadUrgency"},
    [PF_ANSWER_BAD_ENCRYPTION] = {.text = "BadWebPushRequest"},
    [PF_ANSWER_THROTTLED] = {.text = "TooManyRequests"},
    [PF_ANSWER_INTERNAL] = {.text = "InternalServerError"},
    [PF_ANSWER_UNAVAILABLE] = {.text = "ServiceUnavailable"},
}};

static const struct pf_wording wns = {compose_wns, {
    [PF_ANSWER_NO_CREDENTIALS] = {.text = "JWT Authentication Failed"},
    [PF_ANSWER_BAD_TOKEN] = {.code = 401, .text = "JWT Authentication Failed"},
    [PF_ANSWER_WRONG_KEY] = {.code = 401, .text = "The public key used to sign JWT is not that of the channel"},
    [PF_ANSWER_ZERO_TTL] = {.text = "Ttl value conflicts with X-WNS-Cache-Policy"},
    [PF_ANSWER_THROTTLED] = {.code = 406, .retry_after_s = 900},
}};

static const pf_profile profiles[] = {
    {.name = "rfc", .wording = &rfc, .max_body_len = 4096, .max_ttl_s = DAYS(28)},
    {.name = "fcm", .wording = &fcm, .max_body_len = 4096, .max_ttl_s = DAYS(28), .max_streams = 100,
     .needs_vapid = true, .needs_length = true},
    {.name = "mozilla", .wording = &mozilla, .max_body_len = 5630, .max_ttl_s = DAYS(30),
     .needs_encoding = true, .ignores_urgency = true, .checks_token_before_expiry = true},
    {.name = "apple", .wording = &apple, .max_body_len = 4096, .max_ttl_s = DAYS(30), .needs_vapid = true,
     .needs_public_subject = true, .needs_encoding = true, .decodes_topic = true, .checks_token_before_expiry = true},
    {.name = "wns", .wording = &wns, .max_body_len = 5000, .max_ttl_s = DAYS(28), .http1_only = true,
     .needs_vapid = true, .needs_length = true, .needs_cache_policy_for_zero_ttl = true},
};
/* clang-format on */

const pf_profile *pf_profile_find(const char *name)
{
    for (size_t i = 0; i < PF_COUNT(profiles); i++) {
        if (pf_str_iis(pf_str_of(name), profiles[i].name)) {
            return &profiles[i];
        }
    }
    return NULL;
}

pf_answer pf_profile_answer(const pf_profile *profile, pf_answer_kind kind)
{
    const phrase *words = &profile->wording->phrases[kind];

    return (pf_answer){
        .kind = kind,
        .code = words->code ? words->code : rfc.phrases[kind].code,
        .retry_after_s = words->retry_after_s,
    };
}

pf_answer pf_profile_answer_for_code(const pf_profile *profile, unsigned code)
{
    for (pf_answer_kind kind = PF_ANSWER_UNKNOWN; kind < PF_ANSWER_OTHER && code != 400; kind++) {
        if (rfc.phrases[kind].code == code) {
            return pf_profile_answer(profile, kind);
        }
    }
    return (pf_answer){.kind = PF_ANSWER_OTHER, .code = code};
}

void pf_profile_respond(const pf_profile *profile, const pf_answer *answer, pf_exchange *exchange)
{
    reply out = {0};
    char seconds[24];

    add_header(&out, "date", answer->date);
    if (answer->kind == PF_ANSWER_ACCEPTED) {
        snprintf(seconds, sizeof seconds, "%" PRIu64, answer->ttl_s);
        add_header(&out, "location", answer->location);
        add_header(&out, "ttl", pf_str_of(seconds));
    } else if (answer->retry_after_s > 0) {
        snprintf(seconds, sizeof seconds, "%" PRIu64, answer->retry_after_s);
        add_header(&out, "retry-after", pf_str_of(seconds));
    }
    if (answer->code == 401) {
        add_header(&out, "www-authenticate", PF_STR("vapid"));
    }
    profile->wording->compose(answer, &profile->wording->phrases[answer->kind], &out);
    pf_exchange_respond(exchange, answer->code, out.headers, out.header_count, pf_buf_str(&out.body));
    pf_buf_deinit(&out.body);
}
