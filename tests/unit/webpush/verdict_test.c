#include "webpush/verdict.h"

#include "base/buf.h"
#include "base/mem.h"
#include "support/suite.h"
#include "webpush/message.h"

#define TOKEN "dHIoDxE7Hdg:APA91bH1Zj0kNa-QZ_x9"
#define NOON "Sun, 01 Mar 2026 12:00:00 GMT"
#define NOON_MS INT64_C(1772366400000)
#define MOZILLA(code, number, message) \
    "{\"code\":" #code ",\"errno\": " #number ",\"error\":\"Error\",\"message\":\"" message \
    "\",\"more_info\":\"http://x\"}"
#define APPLE(reason) "{\"reason\":\"" reason "\"}"

typedef struct {
    unsigned code;
    const char *body;    /* for WNS, its two headers: "status|description" */
    const char *outcome; /* "status reason" */
} example;

static const example fcm[] = {
    {201, "", "accepted"},
    {400, "binary data passed in the request must be less than 4096 bytes.\n", "rejected too_large"},
    {400, "bad request", "rejected bad_request"},
    {400, "<HTML><TITLE>InvalidTtlParameter</TITLE>", "rejected bad_request"},
    {400, "<HTML><TITLE>UnauthorizedRegistration</TITLE>", "rejected auth"},
    {401, "authorization header must be specified", "rejected auth"},
    {403, "the VAPID credentials do not correspond to the credentials used", "rejected key_mismatch"},
    {403, "MismatchSenderId", "rejected key_mismatch"},
    {403, "exp claim in the token MUST NOT be more than 24 hours", "rejected auth"},
    {403, "aud claim in the token must include the origin", "rejected auth"},
    {403, "invalid JWT provided in the crypto-key header", "rejected auth"},
    {403, "permission denied: invalid push subscription endpoint", "rejected auth"},
    {404, "A valid push subscription endpoint should be specified", "gone not_found"},
    {410, "push subscription has unsubscribed or expired.", "gone unsubscribed"},
    {411, "", "rejected bad_request"},
    {429, "", "pending throttled"},
    {500, "permanent internal error encountered, do not retry", "rejected permanent_error"},
    {500, "transient internal error encountered", "pending server_error"},
    {502, "", "pending server_error"},
    {503, "", "pending server_error"},
};

static const example mozilla[] = {
    {200, "", "accepted"},
    {202, "", "accepted"},
    {400, MOZILLA(400, 110, "Unknown Content-Encoding"), "rejected bad_request"},
    {400, MOZILLA(400, 111, "Missing TTL"), "rejected bad_request"},
    {400, MOZILLA(400, 113, "Bad topic"), "rejected bad_request"},
    {400, MOZILLA(400, 114, "Negative TTL"), "rejected bad_request"},
    {400, MOZILLA(400, 106, "Invalid app id"), "rejected permanent_error"},
    {401, MOZILLA(401, 109, "VAPID public key mismatch"), "rejected key_mismatch"},
    {401, MOZILLA(401, 109, "Missing VAPID public key"), "rejected auth"},
    {404, "", "gone not_found"},
    {410, MOZILLA(410, 103, "No user"), "gone unsubscribed"},
    {410, MOZILLA(410, 105, "User was deleted"), "gone unsubscribed"},
    {410, MOZILLA(410, 106, "No such subscription"), "gone unsubscribed"},
    {413, MOZILLA(413, 104, "Too large"), "rejected too_large"},
    {500, MOZILLA(500, null, "General error"), "pending server_error"},
    {502, MOZILLA(502, 902, "FCM upstream error: RESOURCE_EXHAUSTED"), "pending throttled"},
    {502, MOZILLA(502, 901, "Bridge authentication error"), "pending server_error"},
    {503, MOZILLA(503, 201, "Overloaded"), "pending server_error"},
};

static const example apple[] = {
    {400, APPLE("BadTtl"), "rejected bad_request"},
    {400, APPLE("BadUrgency"), "rejected bad_request"},
    {400, APPLE("BadWebPushRequest"), "rejected bad_request"},
    {400, APPLE("BadWebPushTopic"), "rejected bad_request"},
    {400, APPLE("VapidPkHashMismatch"), "rejected key_mismatch"},
    {403, APPLE("VapidPkHashMismatch"), "rejected key_mismatch"},
    {400, APPLE("BadWebPushToken"), "gone not_found"},
    {403, APPLE("BadJwtToken"), "rejected auth"},
    {400, APPLE("BadAuthorizationHeader"), "rejected auth"},
    {400, APPLE("BadVapidPublicKey"), "rejected auth"},
    {404, APPLE("BadPath"), "rejected bad_endpoint"},
    {405, APPLE("MethodNotAllowed"), "rejected bad_request"},
    {413, APPLE("PayloadTooLarge"), "rejected too_large"},
    {410, APPLE("Unregistered"), "gone unsubscribed"},
    {410, APPLE("ExpiredToken"), "gone unsubscribed"},
    {429, APPLE("TooManyRequests"), "pending throttled"},
    {500, APPLE("InternalServerError"), "pending server_error"},
    {503, APPLE("ServiceUnavailable"), "pending server_error"},
    {503, APPLE("Shutdown"), "pending server_error"},
    {400, APPLE("IdleTimeout"), "pending connection_lost"},
};

static const example wns[] = {
    {201, "Received", "accepted"},
    {200, "something new", "accepted"},
    {200, "dropped", "rejected dropped"},
    {200, "channelthrottled", "pending throttled"},
    {400, "dropped|Ttl value conflicts with X-WNS-Cache-Policy.", "rejected bad_request"},
    {401, "dropped|Malformed Crypto-Key header", "rejected bad_request"},
    {401, "|No token signing keys", "rejected bad_request"},
    {401, "dropped|The public key used to sign JWT does not match", "rejected key_mismatch"},
    {401, "dropped|JWT Authentication Failed", "rejected auth"},
    {401, "", "rejected auth"},
    {403, "", "rejected auth"},
    {404, "dropped", "gone not_found"},
    {410, "dropped|Channel expired", "gone unsubscribed"},
    {410, "dropped|Domain Blocked", "rejected sender_blocked"},
    {410, "|The sending domain has been blocked", "rejected sender_blocked"},
    {406, "appthrottled", "pending throttled"},
    {406, "", "pending throttled"},
    {429, "", "pending throttled"},
    {413, "", "rejected too_large"},
    {503, "", "pending server_error"},
};

static const example others[] = {
    {200, "{\"id\":\"a\",\"message\":\"dropped\"}", "accepted"},
    {507, "{\"code\":50701,\"http\":507,\"error\":\"no subscriber\"}", "pending server_error"},
    {429, "{\"code\":42908,\"http\":429,\"error\":\"daily limit\"}", "pending throttled"},
    {403, "{\"code\":40301,\"http\":403,\"error\":\"forbidden\"}", "rejected auth"},
    {301, "", "rejected redirect"},
    {307, "", "rejected redirect"},
    {408, "", "pending timeout"},
    {414, "", "rejected bad_endpoint"},
    {101, "", "pending protocol"},
    {600, "", "pending protocol"},
};

static const struct {
    pf_service service;
    const example *examples;
    size_t count;
} services[] = {
    {PF_SERVICE_FCM, fcm, PF_COUNT(fcm)},         {PF_SERVICE_MOZILLA, mozilla, PF_COUNT(mozilla)},
    {PF_SERVICE_APPLE, apple, PF_COUNT(apple)},   {PF_SERVICE_WNS, wns, PF_COUNT(wns)},
    {PF_SERVICE_OTHER, others, PF_COUNT(others)},
};

static pf_service_reply reply_of(unsigned code, const char *body)
{
    return (pf_service_reply){
        .code = code, .body = pf_str_of(body), .endpoint = PF_STR("https://a.example/wp/" TOKEN), .now_ms = NOON_MS};
}

static pf_verdict judge(const pf_service_reply *reply)
{
    pf_verdict verdict;

    memset(&verdict, 'x', sizeof verdict);
    pf_verdict_of(reply, &verdict);
    return verdict;
}

static pf_service_reply reply_from(const example *row, pf_service service, unsigned code)
{
    pf_service_reply reply = reply_of(code, row->body);

    if (service == PF_SERVICE_WNS && reply.body.len > 0) {
        reply.wns_error = reply.body;
        reply.wns_status = pf_str_cut(&reply.wns_error, '|');
        reply.body = PF_STR("");
    }
    reply.service = service;
    return reply;
}

START_TEST(known_reply_gets_its_outcome_from_the_service_or_a_self_hosted_copy)
{
    for (size_t i = 0; i < services[_i].count * 2; i++) {
        const example *row = &services[_i].examples[i / 2];
        pf_service_reply reply = reply_from(row, services[_i].service, row->code);
        reply.service = i % 2 ? PF_SERVICE_OTHER : reply.service;
        pf_verdict verdict = judge(&reply);
        pf_str expected = pf_str_of(row->outcome);
        pf_str status = pf_str_cut(&expected, ' ');

        ck_assert_msg(pf_str_is(status, pf_status_name(verdict.status)) &&
                          pf_str_is(expected, pf_reason_name(verdict.reason)),
                      "row %zu is not %s", i / 2, row->outcome);
        ck_assert(verdict.status != PF_ACCEPTED || (verdict.detail[0] == '\0' && verdict.retry_after_ms == 0));
    }
}
END_TEST

START_TEST(no_words_make_an_auth_or_server_fault_gone)
{
    static const unsigned codes[] = {200, 302, 401, 403, 429, 500, 502, 503, 507};

    for (size_t i = 0; i < services[_i].count * PF_COUNT(codes); i++) {
        const example *row = &services[_i].examples[i / PF_COUNT(codes)];
        pf_service_reply reply = reply_from(row, services[_i].service, codes[i % PF_COUNT(codes)]);
        ck_assert_int_ne(judge(&reply).status, PF_GONE);
    }
}
END_TEST

START_TEST(service_is_known_by_whole_labels_of_its_host)
{
    ck_assert_int_eq(pf_service_of("fcm.googleapis.com"), PF_SERVICE_FCM);
    ck_assert_int_eq(pf_service_of("jmt17.google.com"), PF_SERVICE_FCM);
    ck_assert_int_eq(pf_service_of("updates.push.services.mozilla.com"), PF_SERVICE_MOZILLA);
    ck_assert_int_eq(pf_service_of("web.push.apple.com."), PF_SERVICE_APPLE);
    ck_assert_int_eq(pf_service_of("wns2-par02p.notify.windows.com"), PF_SERVICE_WNS);
    ck_assert_int_eq(pf_service_of("permanently-removed.invalid"), PF_SERVICE_PLACEHOLDER);
    ck_assert_int_eq(pf_service_of("fcm.googleapis.com.example"), PF_SERVICE_OTHER);
    ck_assert_int_eq(pf_service_of("a.notinvalid"), PF_SERVICE_OTHER);
}
END_TEST

static const struct {
    const char *retry_after, *date;
    pf_service service;
    int64_t wait_s;
} waits[] = {
    {" 120 ", NULL, PF_SERVICE_OTHER, 120},
    {"99999999999999999999999", NULL, PF_SERVICE_OTHER, PF_MAX_TTL_S},
    {"172800", NULL, PF_SERVICE_OTHER, 172800},
    {"-5", NULL, PF_SERVICE_OTHER, 0},
    {"Sun, 01 Mar 2026 12:01:30 GMT", NULL, PF_SERVICE_OTHER, 90},
    {"Sun, 01 Mar 2026 12:01:30 GMT", "Sun, 01 Mar 2026 11:59:59 GMT", PF_SERVICE_OTHER, 90},
    {"Sun, 01 Mar 2026 11:00:10 GMT", "Sun, 01 Mar 2026 11:00:00 GMT", PF_SERVICE_OTHER, 10},
    {"Sun, 01 Mar 2026 11:00:00 GMT", NULL, PF_SERVICE_OTHER, 0},
    {"Fri, 31 Dec 9999 23:59:59 GMT", NULL, PF_SERVICE_OTHER, PF_MAX_TTL_S},
    {NULL, NULL, PF_SERVICE_OTHER, 0},
    {NULL, NULL, PF_SERVICE_FCM, 60},
    {"soon", NULL, PF_SERVICE_FCM, 60},
    {"0", NULL, PF_SERVICE_FCM, 0},
};

START_TEST(retry_after_is_obeyed_however_long)
{
    pf_service_reply reply = reply_of(429, "");

    reply.service = waits[_i].service;
    reply.retry_after = pf_str_of(waits[_i].retry_after);
    reply.date = pf_str_of(waits[_i].date);
    ck_assert_int_eq(judge(&reply).retry_after_ms, waits[_i].wait_s * 1000);
}
END_TEST

static void check_detail(const pf_service_reply *reply, const char *expected)
{
    pf_verdict verdict = judge(reply);
    ck_assert_str_eq(verdict.detail, expected);
}

static const char *const details[][2] = {
    {NULL, ""},
    {" two\r\nlines\x1b\xff\xc2\x9b é\n", "two lines é"},
    {MOZILLA(410, 106, "No such \\\"subscription\\\""), "No such \"subscription\" (errno 106)"},
    {"{\"errno\":109,\"message\":\"Expired\",\"more_info\":\"cut sh", "Expired (errno 109)"},
    {APPLE("BadTtl"), "BadTtl"},
    {"{\"code\":40301,\"http\":403,\"error\":\"forbidden\"}", "forbidden (code 40301)"},
    {"{\"error\":{\"code\":400,\"message\":\"Nested\"}}", "Nested"},
    {"{\"odd\": true}", "{\"odd\": true}"},
    {"<html><style>p{x:y}</style>\n<h1>Bad <b>Gateway</b></h1><p cla", "Bad Gateway"},
    {"Cannot POST /wp/" TOKEN, "Cannot POST [hidden]"},
    {"no APA91bH1Z... here", "no [hidden] here"},
    {"url=%2Fwp%2FdHIoDxE7Hdg%3AAPA91b failed", "[hidden] failed"},
    {"{\"message\":\"bad \\/wp\\/\\u0064HIoDxE7\"}", "bad [hidden]"},
    {"bad t=eyJ0eXAiOiJKV1QiLCJhbGciOiJFUzI1NiJ9.eyJhdWQi", "bad [hidden]"},
};

START_TEST(detail_has_the_service_words_on_one_line_without_secrets)
{
    pf_service_reply reply = reply_of(400, details[_i][0]);
    check_detail(&reply, details[_i][1]);
}
END_TEST

START_TEST(short_path_and_wns_headers_are_treated_alike)
{
    pf_service_reply reply = reply_of(400, "");

    reply.endpoint = PF_STR("https://a.example/p/7");
    reply.wns_status = PF_STR("dropped");
    reply.wns_error = PF_STR("No channel </p/7>.");
    check_detail(&reply, "No channel [hidden] (X-WNS-Status: dropped)");
}
END_TEST

START_TEST(auth_fault_mentions_a_clock_that_is_off)
{
    pf_service_reply reply = reply_of(403, APPLE("BadJwtToken"));

    reply.date = PF_STR(NOON);
    reply.now_ms = NOON_MS + 29000;
    check_detail(&reply, "BadJwtToken");
    reply.now_ms = NOON_MS + 7200000;
    check_detail(&reply, "BadJwtToken; this machine's clock is 2h00m ahead of the push service's");
    reply.now_ms = NOON_MS - 300000;
    reply.body = PF_STR("");
    check_detail(&reply, "this machine's clock is 5m00s behind the push service's");
    reply.code = 410;
    check_detail(&reply, "");
}
END_TEST

START_TEST(endpoint_of_column_length_earns_a_hint_that_long_words_cannot_displace)
{
    char endpoint[501] = "https://a.example/";
    pf_buf body = {0};

    memset(endpoint + 18, 'q', sizeof endpoint - 18);
    while (body.len < 5000) {
        pf_buf_add_text(&body, "€");
    }
    pf_service_reply reply = reply_of(404, pf_buf_text(&body));
    for (size_t len = 250; len <= sizeof endpoint; len++) {
        reply.endpoint = (pf_str){endpoint, len};
        pf_verdict verdict = judge(&reply);
        ck_assert_int_eq(strstr(verdict.detail, "column probably cut it short") != NULL,
                         len == 191 || len == 255 || len == 300 || len == 500);
        ck_assert(pf_utf8_valid(pf_str_of(verdict.detail)) && pf_str_istarts(pf_str_of(verdict.detail), "€€"));
    }
    pf_buf_deinit(&body);
}
END_TEST

START_TEST(a_refusal_of_an_old_gcm_endpoint_is_not_blamed_on_the_key)
{
    pf_service_reply reply = {.service = PF_SERVICE_FCM,
                              .endpoint = PF_STR("https://android.googleapis.com/gcm/send/a")};
    pf_verdict verdict;

    for (reply.code = 400; reply.code <= 404; reply.code++) {
        pf_verdict_of(&reply, &verdict);
        ck_assert_int_eq(verdict.status, reply.code == 404 ? PF_GONE : PF_REJECTED);
        ck_assert_int_eq(verdict.reason, reply.code == 404 ? PF_REASON_NOT_FOUND : PF_REASON_OLD_GCM);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, known_reply_gets_its_outcome_from_the_service_or_a_self_hosted_copy, 0,
                        PF_COUNT(services));
    tcase_add_loop_test(tests, no_words_make_an_auth_or_server_fault_gone, 0, PF_COUNT(services));
    tcase_add_test(tests, service_is_known_by_whole_labels_of_its_host);
    tcase_add_loop_test(tests, retry_after_is_obeyed_however_long, 0, PF_COUNT(waits));
    tcase_add_loop_test(tests, detail_has_the_service_words_on_one_line_without_secrets, 0, PF_COUNT(details));
    tcase_add_test(tests, short_path_and_wns_headers_are_treated_alike);
    tcase_add_test(tests, auth_fault_mentions_a_clock_that_is_off);
    tcase_add_test(tests, endpoint_of_column_length_earns_a_hint_that_long_words_cannot_displace);
    tcase_add_test(tests, a_refusal_of_an_old_gcm_endpoint_is_not_blamed_on_the_key);
}
