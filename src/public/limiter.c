#include "public/limiter.h"

#include "base/map.h"
#include "base/mem.h"
#include "base/url.h"

enum {
    CELLS = 1 << 16,
    MAX_HOPS = 16,
};

struct pf_limiter {
    double cost_ms, burst_ms;
    double paid_until_ms[2][CELLS];
};

pf_limiter *pf_limiter_new(double rate, unsigned burst_s)
{
    pf_limiter *limiter = PF_NEW(pf_limiter);
    limiter->cost_ms = rate > 0 ? 1000 / rate : 0;
    limiter->burst_ms = MAX(1000.0 * burst_s, limiter->cost_ms);
    return limiter;
}

unsigned pf_limiter_take(pf_limiter *limiter, pf_str key, uint64_t now_ms)
{
    uint64_t hash = pf_hash(key);
    double *first = &limiter->paid_until_ms[0][hash % CELLS];
    double *second = &limiter->paid_until_ms[1][hash / CELLS % CELLS];
    double now = (double)now_ms;
    double owed_ms = MAX(MIN(*first, *second) - now, 0) + limiter->cost_ms;

    if (owed_ms > limiter->burst_ms) {
        return (unsigned)((owed_ms - limiter->burst_ms) / 1000) + 1;
    }
    *first = MAX(*first, now + owed_ms);
    *second = MAX(*second, now + owed_ms);
    return 0;
}

/* Some proxies add the port. An IPv4 client of a socket for both families appears inside an IPv6 address. */
static bool parse_hop(pf_str text, pf_address *address)
{
    char host[PF_HOST_SIZE];
    uint16_t port;

    if (!(pf_str_copy(host, sizeof host, text) && pf_address_parse(host, address)) &&
        (pf_host_port_parse(text, host, &port, NULL) || !pf_address_parse(host, address))) {
        return false;
    }
    if (address->any.sa_family == AF_INET6 && IN6_IS_ADDR_V4MAPPED(&address->v6.sin6_addr)) {
        struct sockaddr_in v4 = {.sin_family = AF_INET};
        memcpy(&v4.sin_addr, address->v6.sin6_addr.s6_addr + 12, sizeof v4.sin_addr);
        address->v4 = v4;
    }
    return true;
}

static bool is_among(const pf_address *address, char *const *networks, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        pf_address network;
        unsigned bits;
        if (pf_network_parse(networks[i], &network, &bits) && pf_address_within(address, &network, bits)) {
            return true;
        }
    }
    return false;
}

/* Takes the last item off a list with commas. `rest` is absent after the first. */
static pf_str cut_last(pf_str *rest)
{
    size_t start = rest->len;
    while (start > 0 && rest->ptr[start - 1] != ',') {
        start--;
    }
    pf_str last = pf_str_trim(pf_str_skip(*rest, start));
    *rest = start > 0 ? (pf_str){rest->ptr, start - 1} : (pf_str){0};
    return last;
}

static void follow_proxies(pf_address *client, const pf_header *headers, size_t header_count, char *const *proxies,
                           size_t proxy_count)
{
    unsigned hops = 0;
    for (size_t i = header_count; i-- > 0;) {
        pf_str rest = pf_str_is(headers[i].name, "x-forwarded-for") ? headers[i].value : (pf_str){0};
        while (rest.ptr) {
            pf_address before;
            if (++hops > MAX_HOPS || !is_among(client, proxies, proxy_count) || !parse_hop(cut_last(&rest), &before)) {
                return;
            }
            *client = before;
        }
    }
}

pf_client_key pf_client_key_of(const char *peer, const pf_header *headers, size_t header_count, char *const *proxies,
                               size_t proxy_count)
{
    pf_client_key key = {0};
    pf_address client;

    if (!parse_hop(pf_str_of(peer), &client)) {
        return key;
    }
    follow_proxies(&client, headers, header_count, proxies, proxy_count);
    bool v4 = client.any.sa_family == AF_INET;
    key.len = v4 ? sizeof client.v4.sin_addr : sizeof key.bytes;
    memcpy(key.bytes, v4 ? (const void *)&client.v4.sin_addr : &client.v6.sin6_addr, key.len);
    return key;
}

pf_client_key pf_client_key_of_peer(const char *peer, char *const *proxies, size_t proxy_count)
{
    pf_address address;
    bool is_proxy = parse_hop(pf_str_of(peer), &address) && is_among(&address, proxies, proxy_count);
    return is_proxy ? (pf_client_key){0} : pf_client_key_of(peer, NULL, 0, NULL, 0);
}
