#include "http_client/proxy.h"

#include "base/base64.h"
#include "base/mem.h"
#include "http_client/client.h"
#include "net/address.h"

enum {
    MAX_REPLY_LEN = 16 * 1024
};

static void encode_credentials(pf_str userinfo, pf_buf *out)
{
    pf_buf plain = {0};
    pf_buf_reserve(&plain, userinfo.len + 1);
    pf_url_decode(userinfo, &plain);
    if (!memchr(userinfo.ptr, ':', userinfo.len)) {
        pf_buf_add_char(&plain, ':');
    }
    char *encoded = pf_buf_reserve(out, PF_BASE64_SIZE(plain.len));
    out->len = pf_base64_encode(encoded, plain.ptr, plain.len);
    pf_buf_wipe(&plain);
}

pf_err pf_proxy_init(pf_proxy *proxy, pf_str url, pf_why *why)
{
    *proxy = (pf_proxy){0};
    if (pf_str_istarts(url, "http://")) {
        url = pf_str_skip(url, strlen("http://"));
    } else if (pf_str_icontains(url, "://")) {
        return pf_fail(why, PF_EINVAL, "only http:// proxies are supported");
    }
    const char *at = url.len > 0 ? memrchr(url.ptr, '@', url.len) : NULL;
    size_t skipped = at ? (size_t)(at + 1 - url.ptr) : 0;

    pf_buf plain_url = {0};
    pf_buf_add_text(&plain_url, "http://");
    pf_buf_add(&plain_url, url.ptr + skipped, url.len - skipped);
    pf_err err = pf_url_parse(pf_buf_str(&plain_url), &proxy->origin, NULL, why);
    pf_buf_deinit(&plain_url);

    if (err == PF_OK && at) {
        encode_credentials((pf_str){url.ptr, skipped - 1}, &proxy->credentials);
    }
    return err;
}

void pf_proxy_deinit(pf_proxy *proxy)
{
    pf_buf_wipe(&proxy->credentials);
}

static bool entry_covers(pf_str entry, const char *host, uint16_t port)
{
    uint64_t bits = 128;
    pf_str name = pf_str_cut(&entry, '/');
    if (entry.ptr && (!pf_str_to_u64(entry, &bits) || bits > 128)) {
        return false;
    }

    /* Several colons and no brackets make an IPv6 address, not a port. */
    pf_str suffix = {0};
    if (pf_str_istarts(name, "[")) {
        suffix = pf_str_skip(name, 1);
        name = pf_str_cut(&suffix, ']');
        pf_str_cut(&suffix, ':');
    } else if (memchr(name.ptr, ':', name.len) == memrchr(name.ptr, ':', name.len)) {
        suffix = name;
        name = pf_str_cut(&suffix, ':');
    }
    uint64_t wanted_port = port;
    if (suffix.ptr && (!pf_str_to_u64(suffix, &wanted_port) || wanted_port != port)) {
        return false;
    }
    if (pf_str_is(name, "*")) {
        return true;
    }

    while (pf_str_istarts(name, "*") || pf_str_istarts(name, ".")) {
        name = pf_str_skip(name, 1);
    }
    char pattern[2 + PF_HOST_SIZE] = "*.";
    char *domain = pattern + 2;
    if (name.len == 0 || !pf_str_copy(domain, PF_HOST_SIZE, name)) {
        return false;
    }
    pf_address address;
    pf_address network;
    if (pf_address_parse(host, &address)) {
        return pf_address_parse(domain, &network) && pf_address_within(&address, &network, (unsigned)bits);
    }
    return pf_host_matches(host, domain) || pf_host_matches(host, pattern);
}

bool pf_proxy_bypassed(const char *no_proxy, const char *host, uint16_t port)
{
    for (const char *next = no_proxy; next && *next;) {
        size_t len = strcspn(next, ", \t");
        if (len > 0 && entry_covers((pf_str){next, len}, host, port)) {
            return true;
        }
        next += MAX(len, 1);
    }
    return false;
}

void pf_proxy_add_request(const pf_proxy *proxy, const char *host, uint16_t port, pf_buf *out)
{
    const char *left = strchr(host, ':') ? "[" : "";
    const char *right = *left ? "]" : "";
    pf_buf_printf(out, "CONNECT %s%s%s:%u HTTP/1.1\r\n", left, host, right, port);
    pf_buf_printf(out, "Host: %s%s%s:%u\r\n", left, host, right, port);
    pf_buf_add_text(out, "User-Agent: " PF_USER_AGENT "\r\n");
    if (proxy->credentials.len > 0) {
        pf_buf_printf(out, "Proxy-Authorization: Basic %.*s\r\n", PF_STR_ARG(pf_buf_str(&proxy->credentials)));
    }
    pf_buf_add_text(out, "\r\n");
}

static int on_headers_complete(llhttp_t *parser)
{
    /* 2 tells llhttp that another protocol follows, so that it stops here. */
    return parser->status_code >= 200 ? 2 : 0;
}

void pf_tunnel_init(pf_tunnel *tunnel)
{
    static const llhttp_settings_t settings = {.on_headers_complete = on_headers_complete};

    *tunnel = (pf_tunnel){0};
    llhttp_init(&tunnel->parser, HTTP_RESPONSE, &settings);
}

pf_err pf_tunnel_feed(pf_tunnel *tunnel, pf_str *input, pf_why *why)
{
    llhttp_errno_t result = llhttp_execute(&tunnel->parser, input->ptr, input->len);
    if (result != HPE_OK && result != HPE_PAUSED_UPGRADE) {
        return pf_fail(why, PF_EINVAL, "the proxy's reply is not HTTP");
    }
    size_t taken = result == HPE_OK ? input->len : (size_t)(llhttp_get_error_pos(&tunnel->parser) - input->ptr);
    *input = pf_str_skip(*input, taken);
    tunnel->len += taken;
    if (tunnel->len > MAX_REPLY_LEN) {
        return pf_fail(why, PF_ETOOBIG, "the proxy's reply is too long");
    }
    if (result == HPE_OK) {
        return PF_OK;
    }

    unsigned code = tunnel->parser.status_code;
    if (code == 407) {
        return pf_fail(why, PF_EINVAL, "the proxy answered 407; check the user name and password in its URL");
    }
    if (code / 100 != 2) {
        return pf_fail(why, PF_EINVAL, "the proxy answered %u to CONNECT", code);
    }
    tunnel->open = true;
    return PF_OK;
}
