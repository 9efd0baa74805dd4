/* A rate limit for each of any number of keys, in fixed memory, and the key of a client. No I/O.
 *
 * No key is stored, so a flood of new ones cannot push out one that is being limited. Each key has two cells, chosen by
 * a secret hash, and is judged by the less used; it suffers for others only if it shares both with busy ones. */
#ifndef PF_PUBLIC_LIMITER_H
#define PF_PUBLIC_LIMITER_H

#include "net/address.h"
#include "net/http.h"

typedef struct pf_limiter pf_limiter;

/* `rate` is for a second, or 0 for no limit. A key may use `burst_s` seconds' worth at once. Release with free(). */
pf_limiter *pf_limiter_new(double rate, unsigned burst_s);

/* 0 if it may go ahead, which is then counted. Otherwise the seconds until it may. */
unsigned pf_limiter_take(pf_limiter *limiter, pf_str key, uint64_t now_ms);

typedef struct {
    char bytes[8];
    size_t len;
} pf_client_key;

/* The client's IPv4 address, or the first half of its IPv6 one. X-Forwarded-For is read from its end, for as long as
 * whoever added to it is among `proxies`, which are addresses or networks. */
pf_client_key pf_client_key_of(const char *peer, const pf_header *headers, size_t header_count, char *const *proxies,
                               size_t proxy_count);

/* The same for a connection, before it has sent anything. It is empty for a proxy, which speaks for many. */
pf_client_key pf_client_key_of_peer(const char *peer, char *const *proxies, size_t proxy_count);

#endif
