#include "webpush/keyring.h"

#include <pthread.h>
#include <stdio.h>

#include "base/mem.h"
#include "support/suite.h"
#include "webpush/vapid.h"

#define NOW_MS INT64_C(1800000000000)
#define HOUR_MS INT64_C(3600000)

enum {
    THREADS = 8,
    ORIGINS = 20
};

static const pf_token_policy policy = {12 * HOUR_MS, HOUR_MS};
static pf_keyring *keyring;
static pf_identity identities[2];

static void set_up(void)
{
    identities[0] = (pf_identity){.name = "default", .subject = "mailto:ops@example.com"};
    identities[1] = (pf_identity){.name = "old"};
    assert_ok(pf_key_generate(&identities[0].key, NULL));
    assert_ok(pf_key_generate(&identities[1].key, NULL));
    keyring = pf_keyring_new();
    pf_keyring_set(keyring, identities, 2, policy);
}

static void tear_down(void)
{
    pf_key_free(identities[0].key);
    pf_key_free(identities[1].key);
    pf_keyring_free(keyring);
}

/* The token for https://pushN.example, or NULL. */
static pf_token *token_for(const char *identity, size_t n, int64_t now_ms)
{
    char url[64];
    pf_origin origin;
    pf_token *token = NULL;

    snprintf(url, sizeof url, "https://push%zu.example/x", n);
    bool got = pf_url_parse(pf_str_of(url), &origin, NULL, NULL) == PF_OK &&
               pf_keyring_token(keyring, pf_str_of(identity), &origin, now_ms, &token, NULL) == PF_OK;
    return got ? token : NULL;
}

/* How many tokens were signed to answer this request. */
static uint64_t cost_of(const char *identity, size_t n, int64_t now_ms)
{
    uint64_t before = pf_keyring_tokens_signed(keyring);
    pf_token *token = token_for(identity, n, now_ms);

    ck_assert(token && pf_token_current(token, now_ms));
    pf_token_unref(token);
    return pf_keyring_tokens_signed(keyring) - before;
}

START_TEST(both_header_forms_carry_the_same_valid_token)
{
    pf_token *token = token_for("default", 1, NOW_MS);
    pf_vapid_credentials current, legacy;
    pf_vapid_claims claims;
    char crypto_key[128];

    assert_str(token->public_key, pf_key_public(identities[0].key));
    snprintf(crypto_key, sizeof crypto_key, "p256ecdsa=%.*s", PF_STR_ARG(token->public_key));
    assert_ok(pf_vapid_parse(token->authorization, (pf_str){0}, &current, NULL));
    assert_ok(pf_vapid_parse(token->legacy_authorization, pf_str_of(crypto_key), &legacy, NULL));
    ck_assert(pf_str_eq(current.token, legacy.token));
    assert_ok(pf_vapid_verify(&current, PF_STR("https://push1.example"), NOW_MS / 1000, &claims, NULL));
    ck_assert_str_eq(claims.subject, "mailto:ops@example.com");
    ck_assert_int_eq(claims.expires_s * 1000, NOW_MS + 12 * HOUR_MS);
    ck_assert_int_eq(token->expires_ms, NOW_MS + 12 * HOUR_MS);
    pf_token_unref(token);
}
END_TEST

START_TEST(token_is_reused_until_it_is_due_for_renewal)
{
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS), 1);
    ck_assert_uint_eq(cost_of("default", 2, NOW_MS), 1);
    ck_assert_uint_eq(cost_of("old", 1, NOW_MS), 1);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS + 11 * HOUR_MS - 1), 0);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS + 11 * HOUR_MS), 1);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS + 12 * HOUR_MS), 0);
}
END_TEST

START_TEST(token_is_never_over_24_hours_ahead_even_if_the_clock_goes_back)
{
    pf_keyring_set(keyring, identities, 2, (pf_token_policy){24 * HOUR_MS, HOUR_MS});
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS), 1);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS - 1000), 0);
    for (int64_t now_ms = NOW_MS; now_ms > NOW_MS - 200000; now_ms -= 999) {
        pf_token *token = token_for("default", 1, now_ms);
        ck_assert_int_le(token->expires_ms, now_ms + 24 * HOUR_MS);
        pf_token_unref(token);
    }
}
END_TEST

START_TEST(policy_that_leaves_no_time_still_reuses_tokens)
{
    pf_keyring_set(keyring, identities, 2, (pf_token_policy){HOUR_MS, 2 * HOUR_MS});
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS), 1);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS + 1000), 0);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS + HOUR_MS - 1000), 1);
}
END_TEST

START_TEST(reload_keeps_only_the_tokens_of_unchanged_identities)
{
    pf_token *kept = token_for("default", 1, NOW_MS);
    pf_token *stale = token_for("old", 1, NOW_MS);

    identities[1].claims = "{\"team\":1}";
    pf_keyring_set(keyring, identities, 2, policy);
    ck_assert(pf_token_current(kept, NOW_MS) && !pf_token_current(stale, NOW_MS));
    ck_assert_uint_eq(cost_of("old", 1, NOW_MS), 1);

    pf_key_free(identities[0].key);
    assert_ok(pf_key_generate(&identities[0].key, NULL));
    pf_keyring_set(keyring, identities, 1, policy);
    ck_assert(!pf_token_current(kept, NOW_MS));
    ck_assert(pf_keyring_has(keyring, PF_STR("default")) && !pf_keyring_has(keyring, PF_STR("old")));
    pf_token_unref(kept);
    pf_token_unref(stale);
}
END_TEST

START_TEST(token_outlives_the_keyring)
{
    pf_token *token = token_for("default", 1, NOW_MS);

    pf_keyring_free(keyring);
    keyring = NULL;
    ck_assert(pf_str_istarts(token->authorization, "vapid t=eyJ") && !pf_token_current(token, NOW_MS));
    pf_token_unref(token);
}
END_TEST

static void on_identity(void *context, const pf_identity *identity)
{
    pf_buf_printf(context, "%s ", identity->name);
}

START_TEST(identity_without_a_key_is_unknown)
{
    pf_identity three[] = {identities[1], {.name = "keyless"}, identities[0]};
    pf_origin origin = {.tls = true, .host = "a", .text = "https://a"};
    pf_token *token;
    pf_buf names = {0};

    pf_keyring_set(keyring, three, 3, policy);
    pf_keyring_each(keyring, on_identity, &names);
    assert_str(pf_buf_str(&names), "old default ");
    ck_assert_int_eq(pf_keyring_token(keyring, PF_STR("keyless"), &origin, NOW_MS, &token, NULL), PF_ENOTFOUND);
    pf_buf_deinit(&names);
}
END_TEST

static pthread_barrier_t start;

static void *fetch_all(void *results)
{
    pf_token **tokens = results;

    pthread_barrier_wait(&start);
    for (size_t n = 0; n < ORIGINS; n++) {
        tokens[n] = token_for("default", n, NOW_MS);
    }
    return NULL;
}

static void race(pf_token *tokens[THREADS][ORIGINS], size_t reloads)
{
    pthread_t threads[THREADS];

    pthread_barrier_init(&start, NULL, THREADS + 1);
    for (size_t i = 0; i < THREADS; i++) {
        ck_assert_int_eq(pthread_create(&threads[i], NULL, fetch_all, tokens[i]), 0);
    }
    pthread_barrier_wait(&start);
    for (size_t i = 0; i < reloads; i++) {
        identities[0].claims = i % 2 ? "{}" : NULL;
        pf_keyring_set(keyring, identities, 2, policy);
        pf_token_unref(token_for("old", i, NOW_MS));
    }
    for (size_t i = 0; i < THREADS; i++) {
        pthread_join(threads[i], NULL);
    }
    pthread_barrier_destroy(&start);
}

START_TEST(racing_threads_share_one_token_for_each_origin)
{
    pf_token *tokens[THREADS][ORIGINS];

    race(tokens, 0);
    ck_assert_uint_eq(pf_keyring_tokens_signed(keyring), ORIGINS);
    for (size_t i = 0; i < THREADS; i++) {
        for (size_t n = 0; n < ORIGINS; n++) {
            ck_assert(tokens[i][n] && tokens[i][n] == tokens[0][n]);
            pf_token_unref(tokens[i][n]);
        }
    }
}
END_TEST

START_TEST(reloading_while_threads_sign_fails_none_of_them)
{
    pf_token *tokens[THREADS][ORIGINS];

    race(tokens, 50);
    pf_keyring_set(keyring, NULL, 0, policy);
    for (size_t i = 0; i < THREADS; i++) {
        for (size_t n = 0; n < ORIGINS; n++) {
            ck_assert(tokens[i][n] && !pf_token_current(tokens[i][n], NOW_MS));
            pf_token_unref(tokens[i][n]);
        }
    }
}
END_TEST

START_TEST(full_cache_drops_the_oldest_token_that_nobody_holds)
{
    pf_token *held = token_for("default", 0, NOW_MS);

    for (size_t n = 1; n <= PF_MAX_CACHED_TOKENS; n++) {
        pf_token_unref(token_for("default", n, NOW_MS));
    }
    ck_assert(pf_token_current(held, NOW_MS));
    ck_assert_uint_eq(cost_of("default", 2, NOW_MS), 0);
    ck_assert_uint_eq(cost_of("default", 1, NOW_MS), 1);
    pf_token_unref(held);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, both_header_forms_carry_the_same_valid_token);
    tcase_add_test(tests, token_is_reused_until_it_is_due_for_renewal);
    tcase_add_test(tests, token_is_never_over_24_hours_ahead_even_if_the_clock_goes_back);
    tcase_add_test(tests, policy_that_leaves_no_time_still_reuses_tokens);
    tcase_add_test(tests, reload_keeps_only_the_tokens_of_unchanged_identities);
    tcase_add_test(tests, token_outlives_the_keyring);
    tcase_add_test(tests, identity_without_a_key_is_unknown);
    tcase_add_test(tests, racing_threads_share_one_token_for_each_origin);
    tcase_add_test(tests, reloading_while_threads_sign_fails_none_of_them);
    tcase_add_test(tests, full_cache_drops_the_oldest_token_that_nobody_holds);
}
