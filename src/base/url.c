#include "base/url.h"

#include <arpa/inet.h>

#include <idn2.h>

#include "base/mem.h"

enum {
    MAX_NAME_LEN = 253,
    MAX_LABEL_LEN = 63
};

static bool is_digit(char c)
{
    return c >= '0' && c <= '9';
}

static bool is_visible_ascii(char c)
{
    return c > ' ' && c < 0x7f;
}

/* Every row's endpoint comes through here, so it takes eight bytes at a time. */
static size_t visible_prefix_len(pf_str text)
{
    const uint64_t ones = 0x0101010101010101;
    size_t len = 0;

    for (; text.len - len >= 8; len += 8) {
        uint64_t word;
        memcpy(&word, text.ptr + len, sizeof word);
        if (((word - ones * '!') | (word + ones) | word) & ones * 0x80) {
            break;
        }
    }
    while (len < text.len && is_visible_ascii(text.ptr[len])) {
        len++;
    }
    return len;
}

/* Names the character that starts `rest`, and how it most likely got there. */
static const char *describe_stray(pf_str rest)
{
    uint8_t c = (uint8_t)rest.ptr[0];

    if (pf_str_istarts(rest, "\xe2\x80\xa6")) {
        return "an ellipsis: it was probably copied from a console that shortened it";
    }
    if (c == '\r' || c == '\n') {
        return "a line break: it may have been wrapped, or joined to the next line";
    }
    if (c == ' ' || c == '\t' || pf_str_istarts(rest, "\xc2\xa0")) {
        return "a space: it may have been decoded once too often, or joined to another field";
    }
    if (c < 0x80) {
        return "a control character";
    }
    return "a character outside ASCII: it may have been decoded once too often, or read in the wrong encoding";
}

/* As in browsers, a host whose last label is a number is an IPv4 address, or nothing. */
static bool ends_in_number(pf_str name)
{
    const char *dot = memrchr(name.ptr, '.', name.len);
    pf_str label = dot ? pf_str_skip(name, (size_t)(dot + 1 - name.ptr)) : name;

    if (!is_digit(label.ptr[0])) {
        return false;
    }
    if (pf_str_istarts(label, "0x")) {
        return strspn(label.ptr + 2, "0123456789abcdef") == label.len - 2;
    }
    return strspn(label.ptr, "0123456789") == label.len;
}

static pf_err parse_ascii_host(pf_str text, char host[PF_HOST_SIZE], pf_why *why)
{
    pf_str name = {host, text.len - pf_str_iends(text, ".")};
    size_t label_len = 0;

    if (name.len == 0) {
        return pf_fail(why, PF_EINVAL, "the host is missing");
    }
    if (name.len > MAX_NAME_LEN) {
        return pf_fail(why, PF_EINVAL, "the host is longer than %d characters", MAX_NAME_LEN);
    }
    for (size_t i = 0; i < text.len; i++) {
        char c = text.ptr[i];
        if (c >= 'A' && c <= 'Z') {
            c = (char)(c - 'A' + 'a');
        }
        if (!(c >= 'a' && c <= 'z') && !is_digit(c) && c != '-' && c != '_' && c != '.') {
            return is_visible_ascii(c)
                       ? pf_fail(why, PF_EINVAL, "the host contains \"%c\"", c)
                       : pf_fail(why, PF_EINVAL, "the host contains %s", describe_stray(pf_str_skip(text, i)));
        }
        if (c == '.' ? label_len == 0 : label_len == MAX_LABEL_LEN) {
            return pf_fail(why, PF_EINVAL, "each dotted part of the host must have 1 to %d characters", MAX_LABEL_LEN);
        }
        label_len = c == '.' ? 0 : label_len + 1;
        host[i] = c;
    }
    host[text.len] = '\0';

    if (ends_in_number(name)) {
        /* inet_aton() knows the decimal, octal, hexadecimal and short spellings, so that none can pass as a name. */
        struct in_addr address;
        host[name.len] = '\0';
        if (!inet_aton(host, &address)) {
            return pf_fail(why, PF_EINVAL, "the host ends in a number, but is not an IPv4 address");
        }
        inet_ntop(AF_INET, &address, host, PF_HOST_SIZE);
    }
    return PF_OK;
}

static pf_err parse_international_host(pf_str text, char host[PF_HOST_SIZE], pf_why *why)
{
    const char *ellipsis = memmem(text.ptr, text.len, "\xe2\x80\xa6", 3);
    char copy[4 * PF_HOST_SIZE];
    uint8_t *ascii = NULL;

    if (ellipsis) {
        return pf_fail(why, PF_EINVAL, "the host contains %s", describe_stray((pf_str){ellipsis, 3}));
    }
    if (!pf_str_copy(copy, sizeof copy, text) || strlen(copy) != text.len || !pf_utf8_valid(text)) {
        return pf_fail(why, PF_EINVAL, "the host is not a name in UTF-8");
    }
    int result = idn2_lookup_u8((const uint8_t *)copy, &ascii, IDN2_NFC_INPUT | IDN2_NONTRANSITIONAL);
    if (result != IDN2_OK) {
        return pf_fail(why, PF_EINVAL, "the host is not a valid international name: %s", idn2_strerror(result));
    }
    /* The mapping can yield anything, full-width digits that spell an address included. */
    pf_err err = parse_ascii_host(pf_str_of((const char *)ascii), host, why);
    idn2_free(ascii);
    return err;
}

static pf_err parse_ipv6_host(pf_str bracketed, char host[PF_HOST_SIZE], pf_why *why)
{
    struct in6_addr address;

    if (!pf_str_iends(bracketed, "]") || visible_prefix_len(bracketed) != bracketed.len ||
        !pf_str_copy(host, PF_HOST_SIZE, (pf_str){bracketed.ptr + 1, bracketed.len - 2}) ||
        inet_pton(AF_INET6, host, &address) != 1) {
        return pf_fail(why, PF_EINVAL, "the host in brackets is not an IPv6 address");
    }
    inet_ntop(AF_INET6, &address, host, PF_HOST_SIZE);
    return PF_OK;
}

static pf_err parse_host(pf_str text, char host[PF_HOST_SIZE], pf_why *why)
{
    if (text.len > 0 && text.ptr[0] == '[') {
        return parse_ipv6_host(text, host, why);
    }
    if (text.len > 0 && memchr(text.ptr, ':', text.len)) {
        return pf_fail(why, PF_EINVAL, "the host contains \":\"; an IPv6 address goes in brackets, as in [::1]:443");
    }
    for (size_t i = visible_prefix_len(text); i < text.len; i++) {
        if (text.ptr[i] & 0x80) {
            return parse_international_host(text, host, why);
        }
    }
    return parse_ascii_host(text, host, why);
}

/* Takes ":port" off the end of `authority`, and gives what followed the colon; or absent. */
static pf_str take_port(pf_str *authority)
{
    for (size_t end = authority->len; end > 0 && authority->ptr[end - 1] != ']'; end--) {
        if (authority->ptr[end - 1] == ':') {
            pf_str port = pf_str_skip(*authority, end);
            authority->len = end - 1;
            return port;
        }
    }
    return (pf_str){0};
}

static pf_err parse_port(pf_str text, unsigned lowest, uint16_t *port, pf_why *why)
{
    uint64_t number;

    if (!pf_str_to_u64(text, &number) || number < lowest || number > UINT16_MAX) {
        return pf_fail(why, PF_EINVAL, "the port must be a number from %u to 65535", lowest);
    }
    *port = (uint16_t)number;
    return PF_OK;
}

static const char *scheme_of(const pf_origin *origin)
{
    return origin->tls ? "https://" : "http://";
}

static uint16_t default_port(const pf_origin *origin)
{
    return origin->tls ? 443 : 80;
}

static void serialise(pf_origin *origin)
{
    bool ipv6 = strchr(origin->host, ':') != NULL;
    char *end = stpcpy(origin->text, scheme_of(origin));

    end = stpcpy(end, ipv6 ? "[" : "");
    end = stpcpy(end, origin->host);
    end = stpcpy(end, ipv6 ? "]" : "");
    if (origin->port != default_port(origin)) {
        char room[PF_U64_DIGITS];
        *end++ = ':';
        pf_str_copy(end, sizeof "65535", pf_str_from_u64(origin->port, room));
    }
}

static pf_err explain_missing_scheme(pf_str url, pf_why *why)
{
    const char *hint = "";
    const char *slash = memchr(url.ptr, '/', url.len);

    if (pf_str_icontains(url, "APA91") && !slash) {
        hint = "; this looks like a bare FCM token, where the whole endpoint is needed";
    } else if (pf_str_istarts(url, "https:\\/")) {
        hint = "; its slashes are still escaped for JSON";
    } else if (pf_str_istarts(url, "https%3a")) {
        hint = "; it is still percent-encoded";
    } else if (url.ptr[0] == '"' || url.ptr[0] == '\'' || url.ptr[0] == '<') {
        hint = "; it is still in quotes";
    } else if (url.ptr[0] == '{') {
        hint = "; this looks like a whole subscription in JSON";
    } else if (!is_visible_ascii(url.ptr[0])) {
        hint = "; a space or an invisible character comes first";
    } else if (!slash && url.len >= 64) {
        hint = "; this looks like a bare device token, where the whole endpoint is needed";
    }
    return pf_fail(why, PF_EINVAL, "the URL must start with https://%s", hint);
}

/* What lies between the scheme's "://" and the path, query or fragment. */
static pf_str authority_of(pf_str url)
{
    pf_str rest =
        pf_str_skip(url, MIN(url.len, url.len > 4 && url.ptr[4] == ':' ? strlen("http://") : strlen("https://")));
    size_t len = 0;

    while (len < rest.len && rest.ptr[len] != '/' && rest.ptr[len] != '?' && rest.ptr[len] != '#') {
        len++;
    }
    return (pf_str){rest.ptr, len};
}

static pf_str after(pf_str url, pf_str part)
{
    return pf_str_skip(url, (size_t)(part.ptr - url.ptr) + part.len);
}

static pf_err parse_authority(pf_str authority, pf_origin *origin, pf_why *why)
{
    if (memchr(authority.ptr, '@', authority.len)) {
        return pf_fail(why, PF_EINVAL, "the URL must not hold a user name or password");
    }
    pf_str port = take_port(&authority);
    origin->port = default_port(origin);

    pf_err err = parse_host(authority, origin->host, why);
    if (!err && port.len > 0) {
        err = parse_port(port, 1, &origin->port, why);
    }
    if (!err) {
        serialise(origin);
    }
    return err;
}

pf_err pf_url_parse(pf_str url, pf_origin *origin, pf_str *target, pf_why *why)
{
    if (url.len == 0) {
        return pf_fail(why, PF_EINVAL, "the URL is empty");
    }
    if (url.len > PF_MAX_URL_LEN) {
        return pf_fail(why, PF_EINVAL, "the URL is longer than %d bytes", PF_MAX_URL_LEN);
    }
    origin->tls = pf_str_istarts(url, "https://");
    if (!origin->tls && !pf_str_istarts(url, "http://")) {
        return explain_missing_scheme(url, why);
    }
    pf_str authority = authority_of(url);
    pf_err err = parse_authority(authority, origin, why);
    if (err) {
        return err;
    }
    pf_str rest = after(url, authority);
    size_t visible_len = visible_prefix_len(rest);
    if (visible_len < rest.len) {
        return pf_fail(why, PF_EINVAL, "the URL contains %s", describe_stray(pf_str_skip(rest, visible_len)));
    }
    if (target) {
        *target = pf_str_cut(&rest, '#');
    }
    return PF_OK;
}

pf_str pf_url_target(pf_str url)
{
    pf_str rest = after(url, authority_of(url));
    return pf_str_cut(&rest, '#');
}

bool pf_url_is_under(pf_str url, const pf_origin *origin)
{
    size_t len = strlen(origin->text);

    return len > 0 && url.len > len && url.len <= PF_MAX_URL_LEN && url.ptr[len] == '/' &&
           memcmp(url.ptr, origin->text, len) == 0 && visible_prefix_len(pf_str_skip(url, len)) == url.len - len;
}

bool pf_url_seems_cut(pf_str url)
{
    return url.len == 191 || url.len == 255 || url.len == 300 || url.len == 500;
}

pf_str pf_origin_authority(const pf_origin *origin)
{
    return pf_str_of(origin->text + strlen(scheme_of(origin)));
}

void pf_origin_add_unicode(const pf_origin *origin, pf_buf *out)
{
    char *unicode = NULL;

    /* ToUnicode never fails: a label that does not decode stays as it is (RFC 3490 §4.2). */
    if (strstr(origin->host, "xn--") && idn2_to_unicode_8z8z(origin->host, &unicode, 0) == IDN2_OK) {
        const char *port = pf_origin_authority(origin).ptr + strlen(origin->host);
        pf_buf_printf(out, "%s%s%s", scheme_of(origin), unicode, port);
        idn2_free(unicode);
    } else {
        pf_buf_add_text(out, origin->text);
    }
}

pf_err pf_host_port_parse(pf_str text, char host[PF_HOST_SIZE], uint16_t *port, pf_why *why)
{
    pf_str digits = take_port(&text);

    if (!digits.ptr) {
        return pf_fail(why, PF_EINVAL, "expected HOST:PORT, such as 127.0.0.1:8030 or [::1]:8030");
    }
    if (pf_str_icontains(text, "://") || pf_str_istarts(digits, "//")) {
        return pf_fail(why, PF_EINVAL, "expected HOST:PORT, such as 127.0.0.1:8030, and not a URL");
    }
    host[0] = '\0';
    pf_err err = text.len > 0 ? parse_host(text, host, why) : PF_OK;
    return err ? err : parse_port(digits, 0, port, why);
}

static pf_str without_final_dot(const char *name)
{
    pf_str str = pf_str_of(name);
    str.len -= pf_str_iends(str, ".");
    return str;
}

bool pf_host_matches(const char *host, const char *pattern)
{
    pf_str name = without_final_dot(host);
    bool wildcard = strncmp(pattern, "*.", 2) == 0;
    char wanted[PF_HOST_SIZE];

    if (!pf_str_copy(wanted, sizeof wanted, without_final_dot(pattern + wildcard)) || !wanted[0]) {
        return false;
    }
    return wildcard ? name.len > strlen(wanted) && pf_str_iends(name, wanted) : pf_str_iis(name, wanted);
}

static int hex_value(char c)
{
    int folded = c | 0x20;
    return is_digit(c) ? c - '0' : folded >= 'a' && folded <= 'f' ? folded - 'a' + 10 : -1;
}

void pf_url_decode(pf_str text, pf_buf *out)
{
    for (size_t i = 0; i < text.len; i++) {
        char c = text.ptr[i];
        if (c == '%' && text.len - i > 2 && hex_value(text.ptr[i + 1]) >= 0 && hex_value(text.ptr[i + 2]) >= 0) {
            c = (char)(hex_value(text.ptr[i + 1]) * 16 + hex_value(text.ptr[i + 2]));
            i += 2;
        }
        pf_buf_add_char(out, c);
    }
}
