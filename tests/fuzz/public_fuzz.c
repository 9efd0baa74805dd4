/* All that the public listener parses, and the payloads that tracking rewrites. */
#include <assert.h>
#include <openssl/hmac.h>

#include "fuzz.h"
#include "public/limiter.h"
#include "public/registration.h"
#include "public/user_token.h"
#include "tracking/tracker.h"

#define SECRET "0123456789abcdef"
#define JOB "01ARZ3NDEKTSV4RRFFQ69G5FAV"

static const pf_config config = {.dispatch.tracking = {"https://example.com/push", SECRET}};

static void try_as_body(pf_str input)
{
    pf_registration given = {0};
    pf_why why;

    /* PostgreSQL would fail everybody's transaction over text that is not UTF-8. */
    if (pf_registration_read(&given, input, &config, "news", 0, &why) == 0) {
        assert(given.origin.tls && pf_utf8_valid(given.subscription.endpoint) &&
               pf_utf8_valid(pf_buf_str(&given.tags)));
        assert(given.user.len == 0);
    }
    pf_registration_deinit(&given);
}

/* Signed here, since no fuzzer would get past the signature. */
static void try_as_claims(pf_str input)
{
    pf_buf token = {0};
    pf_buf user = {0};
    pf_buf tags = {0};
    uint8_t mac[32];
    pf_why why;

    pf_buf_add_text(&token, "eyJhbGciOiJIUzI1NiJ9.");
    pf_buf_add_base64url(&token, input.ptr, input.len);
    HMAC(EVP_sha256(), SECRET, sizeof SECRET - 1, (const uint8_t *)token.ptr, token.len, mac, NULL);
    pf_buf_add_char(&token, '.');
    pf_buf_add_base64url(&token, mac, sizeof mac);
    if (pf_user_token_read(pf_buf_str(&token), SECRET, "news", 0, &user, &tags, &why) == PF_OK) {
        assert(user.len > 0 && pf_utf8_valid(pf_buf_str(&user)) && pf_utf8_valid(pf_buf_str(&tags)));
    }
    pf_buf_deinit(&token);
    pf_buf_deinit(&user);
    pf_buf_deinit(&tags);
}

static void try_as_payload(pf_str input)
{
    pf_tracker *tracker = pf_tracker_new(&config.dispatch.tracking, JOB);
    pf_str payload = pf_tracker_payload(tracker, input, true, 77);

    if (payload.ptr != input.ptr) {
        pf_json *tree = NULL;
        pf_receipt receipt;
        pf_buf destination = {0};
        pf_err err = pf_json_parse(payload, &tree, NULL);
        assert(!err && payload.len <= PF_MAX_PAYLOAD_LEN);
        pf_str link = pf_json_get_str(pf_json_get(tree, "notification"), "navigate");
        link = pf_str_skip(link, strlen(config.dispatch.tracking.url) + strlen(PF_CLICK_PATH));
        bool good = pf_link_read(SECRET, link, &receipt, &destination);
        assert(good && receipt.index == 77 && !strpbrk(pf_buf_text(&destination), "\r\n "));
        pf_buf_deinit(&destination);
        pf_json_free(tree);
    }
    pf_tracker_free(tracker);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str input = {(const char *)data, size};
    char *proxies[] = {(char[]){"127.0.0.0/8"}};
    pf_receipt receipt;
    pf_buf destination = {0};

    try_as_body(input);
    try_as_claims(input);
    try_as_payload(input);
    pf_client_key key = pf_client_key_of("127.0.0.1", &(pf_header){PF_STR("x-forwarded-for"), input}, 1, proxies, 1);
    bool forged = pf_link_read(SECRET, input, &receipt, &destination);
    assert(key.len > 0 && !forged);
    pf_buf_deinit(&destination);
    return 0;
}
