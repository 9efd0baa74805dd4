/* Absolute http and https URLs, split into an origin and a request target.
 *
 * This is deliberately not a general URL parser: those normalise, and an endpoint's path and query must reach the
 * service byte for byte. What cannot be sent as it stands is refused. */
#ifndef PF_BASE_URL_H
#define PF_BASE_URL_H

#include "base/buf.h"

enum {
    PF_HOST_SIZE = 256,
    PF_ORIGIN_SIZE = PF_HOST_SIZE + 16,
    PF_MAX_URL_LEN = 4096
};

typedef struct {
    bool tls;
    uint16_t port;
    char host[PF_HOST_SIZE]; /* lower case, A-labels, no brackets; an address is in its usual form */
    char
        text[PF_ORIGIN_SIZE]; /* "https://host", with a port only if it is not the default: equal origins, equal text */
} pf_origin;

/* PF_EINVAL names the fault and never quotes the path or query. User names and passwords are refused.
 * `*target`, if wanted, is as pf_url_target() gives it. */
PF_MUST_USE pf_err pf_url_parse(pf_str url, pf_origin *origin, pf_str *target, pf_why *why);

/* Whether `url` parses, and starts with the text of `origin`. Much cheaper than parsing it. */
bool pf_url_is_under(pf_str url, const pf_origin *origin);

/* The path and query of a URL that parsed, without any fragment. Cheap.
 * It is empty or starts with "?" when the URL has no path; a request then needs a "/" in front. */
pf_str pf_url_target(pf_str url);

/* Whether its length is a common width of a database column, which has then probably cut it short. */
bool pf_url_seems_cut(pf_str url);

/* "host" or "host:port", for Host and :authority. Points into `origin`. */
pf_str pf_origin_authority(const pf_origin *origin);

/* Adds the Unicode serialisation of RFC 6454 §6.1, which is a VAPID token's audience. */
void pf_origin_add_unicode(const pf_origin *origin, pf_buf *out);

/* "host:port" or "[v6]:port", as in `listen` and `connect_to`. Port 0 is allowed; ":port" gives an empty host. */
PF_MUST_USE pf_err pf_host_port_parse(pf_str text, char host[PF_HOST_SIZE], uint16_t *port, pf_why *why);

/* Whether `host` is `pattern`, or lies under it if the pattern starts with "*.". Ignores case and a final dot. */
bool pf_host_matches(const char *host, const char *pattern);

/* Adds `text` with its %XX escapes undone. Broken escapes are kept as they are. */
void pf_url_decode(pf_str text, pf_buf *out);

#endif
