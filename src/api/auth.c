#include "api/auth.h"

#include <arpa/inet.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>

#include "base/mem.h"

typedef struct {
    uint8_t bytes[SHA256_DIGEST_LENGTH];
} token_digest;

typedef struct {
    token_digest digest;
    pf_grant *grant;
} known_token;

struct pf_auth {
    pf_grant *full_access;
    known_token *tokens;
    size_t token_count;
    char **hosts;
    size_t host_count;
};

static token_digest digest_of(pf_str token)
{
    token_digest digest;
    pf_must(SHA256((const uint8_t *)token.ptr, token.len, digest.bytes));
    return digest;
}

pf_auth *pf_auth_new(const pf_api_settings *settings)
{
    pf_auth *auth = PF_NEW(pf_auth);
    auth->full_access = pf_grant_new(NULL);
    auth->token_count = settings->token_count + settings->key_count;
    auth->tokens = pf_alloc(auth->token_count, sizeof *auth->tokens);
    for (size_t i = 0; i < settings->token_count; i++) {
        auth->tokens[i] = (known_token){digest_of(pf_str_of(settings->tokens[i])), pf_grant_ref(auth->full_access)};
    }
    for (size_t i = 0; i < settings->key_count; i++) {
        const pf_api_key_settings *key = &settings->keys[i];
        auth->tokens[settings->token_count + i] = (known_token){digest_of(pf_str_of(key->token)), pf_grant_new(key)};
    }
    auth->host_count = settings->allowed_host_count;
    auth->hosts = pf_alloc(auth->host_count, sizeof *auth->hosts);
    for (size_t i = 0; i < auth->host_count; i++) {
        auth->hosts[i] = pf_strdup(settings->allowed_hosts[i]);
    }
    return auth;
}

void pf_auth_free(pf_auth *auth)
{
    for (size_t i = 0; i < auth->host_count; i++) {
        free(auth->hosts[i]);
    }
    for (size_t i = 0; i < auth->token_count; i++) {
        pf_grant_unref(auth->tokens[i].grant);
    }
    pf_grant_unref(auth->full_access);
    free(auth->hosts);
    free(auth->tokens);
    free(auth);
}

/* Digests are compared, and all of them, so that the time taken tells nothing of any token's length or contents. */
static pf_access check_token(const pf_auth *auth, pf_str authorization, pf_grant **grant)
{
    if (!pf_str_iis(pf_str_cut(&authorization, ' '), "bearer") || !authorization.ptr) {
        return PF_ACCESS_NO_TOKEN;
    }
    token_digest shown = digest_of(pf_str_trim(authorization));
    for (size_t i = 0; i < auth->token_count; i++) {
        if (CRYPTO_memcmp(&shown, &auth->tokens[i].digest, sizeof shown) == 0) {
            *grant = auth->tokens[i].grant;
        }
    }
    return *grant ? PF_ACCESS_GRANTED : PF_ACCESS_WRONG_TOKEN;
}

static bool is_loopback(const char *host)
{
    struct in_addr v4;
    struct in6_addr v6;

    if (inet_pton(AF_INET, host, &v4) == 1) {
        return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET;
    }
    if (inet_pton(AF_INET6, host, &v6) == 1) {
        return IN6_IS_ADDR_LOOPBACK(&v6);
    }
    return pf_host_matches(host, "localhost") || pf_host_matches(host, "*.localhost");
}

static bool is_our_host(const pf_auth *auth, pf_str authority)
{
    pf_buf url = {0};
    pf_origin origin;
    pf_str target;

    pf_buf_add_text(&url, "http://");
    pf_buf_add_str(&url, authority);
    bool parsed = pf_url_parse(pf_buf_str(&url), &origin, &target, NULL) == PF_OK && target.len == 0;
    pf_buf_deinit(&url);

    bool ours = parsed && is_loopback(origin.host);
    for (size_t i = 0; parsed && !ours && i < auth->host_count; i++) {
        ours = pf_host_matches(origin.host, auth->hosts[i]) || pf_str_iis(authority, auth->hosts[i]);
    }
    return ours;
}

/* A page cannot set either header. Browsers too old for the first send the second with every request that can change
 * anything, and other clients send neither. */
static bool is_cross_site(pf_str authority, const pf_header *headers, size_t count)
{
    pf_str site = pf_header_find(headers, count, "sec-fetch-site");
    if (site.ptr) {
        return !pf_str_is(site, "same-origin") && !pf_str_is(site, "none");
    }
    pf_str origin = pf_header_find(headers, count, "origin");
    if (!origin.ptr) {
        return false;
    }
    size_t scheme_len = pf_str_istarts(origin, "https://") ? 8 : pf_str_istarts(origin, "http://") ? 7 : 0;
    return scheme_len == 0 || !pf_str_eq(pf_str_skip(origin, scheme_len), authority);
}

pf_access pf_auth_check(const pf_auth *auth, pf_str authority, const pf_header *headers, size_t count, pf_grant **grant)
{
    *grant = NULL;
    if (auth->token_count > 0) {
        return check_token(auth, pf_header_find(headers, count, "authorization"), grant);
    }
    /* An HTTP/1.0 client may name no host. A browser always does. */
    if (authority.len > 0 && !is_our_host(auth, authority)) {
        return PF_ACCESS_FOREIGN_HOST;
    }
    if (is_cross_site(authority, headers, count)) {
        return PF_ACCESS_CROSS_SITE;
    }
    *grant = auth->full_access;
    return PF_ACCESS_GRANTED;
}
