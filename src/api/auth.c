#include "api/auth.h"

#include <arpa/inet.h>
#include <openssl/crypto.h>
#include <openssl/sha.h>

#include "base/mem.h"

typedef struct {
    uint8_t bytes[SHA256_DIGEST_LENGTH];
} token_digest;

struct pf_guard {
    token_digest *tokens;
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

pf_guard *pf_guard_new(const pf_api_settings *settings)
{
    pf_guard *guard = PF_NEW(pf_guard);
    guard->token_count = settings->token_count;
    guard->tokens = pf_alloc(guard->token_count, sizeof *guard->tokens);
    for (size_t i = 0; i < guard->token_count; i++) {
        guard->tokens[i] = digest_of(pf_str_of(settings->tokens[i]));
    }
    guard->host_count = settings->allowed_host_count;
    guard->hosts = pf_alloc(guard->host_count, sizeof *guard->hosts);
    for (size_t i = 0; i < guard->host_count; i++) {
        guard->hosts[i] = pf_strdup(settings->allowed_hosts[i]);
    }
    return guard;
}

void pf_guard_free(pf_guard *guard)
{
    for (size_t i = 0; i < guard->host_count; i++) {
        free(guard->hosts[i]);
    }
    free(guard->hosts);
    free(guard->tokens);
    free(guard);
}

/* Digests are compared, and all of them, so that the time taken tells nothing of any token's length or contents. */
static pf_access judge_token(const pf_guard *guard, pf_str authorization)
{
    if (!pf_str_iis(pf_str_cut(&authorization, ' '), "bearer") || !authorization.ptr) {
        return PF_ACCESS_NO_TOKEN;
    }
    token_digest shown = digest_of(pf_str_trim(authorization));
    unsigned matches = 0;
    for (size_t i = 0; i < guard->token_count; i++) {
        matches |= CRYPTO_memcmp(&shown, &guard->tokens[i], sizeof shown) == 0;
    }
    return matches ? PF_ACCESS_GRANTED : PF_ACCESS_WRONG_TOKEN;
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

static bool is_our_host(const pf_guard *guard, pf_str authority)
{
    pf_buf url = {0};
    pf_origin origin;
    pf_str target;

    pf_buf_add_text(&url, "http://");
    pf_buf_add_str(&url, authority);
    bool parsed = pf_url_parse(pf_buf_str(&url), &origin, &target, NULL) == PF_OK && target.len == 0;
    pf_buf_deinit(&url);

    bool ours = parsed && is_loopback(origin.host);
    for (size_t i = 0; parsed && !ours && i < guard->host_count; i++) {
        ours = pf_host_matches(origin.host, guard->hosts[i]) || pf_str_iis(authority, guard->hosts[i]);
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

pf_access pf_guard_judge(const pf_guard *guard, pf_str authority, const pf_header *headers, size_t count)
{
    if (guard->token_count > 0) {
        return judge_token(guard, pf_header_find(headers, count, "authorization"));
    }
    /* An HTTP/1.0 client may name no host. A browser always does. */
    if (authority.len > 0 && !is_our_host(guard, authority)) {
        return PF_ACCESS_FOREIGN_HOST;
    }
    return is_cross_site(authority, headers, count) ? PF_ACCESS_CROSS_SITE : PF_ACCESS_GRANTED;
}
