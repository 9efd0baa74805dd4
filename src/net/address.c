#include "net/address.h"

#include <arpa/inet.h>

#include "base/mem.h"
#include "base/url.h"

typedef struct {
    uint8_t prefix[16];
    unsigned bits;
    const char *kind;
} range;

/* What IANA's special-purpose registries mark as not globally reachable, and multicast. */
static const range special_v4[] = {
    {{0}, 8, "unspecified"},
    {{10}, 8, "private"},
    {{100, 64}, 10, "carrier-grade NAT"},
    {{127}, 8, "loopback"},
    {{168, 63, 129, 16}, 32, "cloud platform"}, /* public by the registry, but in Azure it is the machine's host */
    {{169, 254}, 16, "link-local"},
    {{172, 16}, 12, "private"},
    {{192, 0, 0}, 24, "reserved"},
    {{192, 0, 2}, 24, "documentation"},
    {{192, 88, 99}, 24, "reserved"},
    {{192, 168}, 16, "private"},
    {{198, 18}, 15, "benchmarking"},
    {{198, 51, 100}, 24, "documentation"},
    {{203, 0, 113}, 24, "documentation"},
    {{224}, 4, "multicast"},
    {{240}, 4, "reserved"},
};

/* The first match counts. Only 2000::/3 is global unicast, so the last three rows refuse everything else. */
static const range special_v6[] = {
    {{0}, 128, "unspecified"},
    {{[15] = 1}, 128, "loopback"},
    {{0x20, 0x01}, 23, "reserved"}, /* includes Teredo */
    {{0x20, 0x01, 0x0d, 0xb8}, 32, "documentation"},
    {{0x3f, 0xff}, 20, "documentation"},
    {{0xfc}, 7, "private"},
    {{0xfe, 0x80}, 10, "link-local"},
    {{0xff}, 8, "multicast"},
    {{0x00}, 3, "reserved"},
    {{0x40}, 2, "reserved"},
    {{0x80}, 1, "reserved"},
};

/* Each is followed by an IPv4 address, which is where the packets end up. */
static const range carriers_of_v4[] = {
    {{[10] = 0xff, 0xff}, 96, "IPv4-mapped"},
    {{0x00, 0x64, 0xff, 0x9b}, 96, "NAT64"},
    {{0x20, 0x02}, 16, "6to4"},
};

static bool same_prefix(const uint8_t *a, const uint8_t *b, unsigned bits)
{
    unsigned whole = bits / 8;
    unsigned rest = bits % 8;
    return memcmp(a, b, whole) == 0 && (rest == 0 || (a[whole] ^ b[whole]) >> (8 - rest) == 0);
}

static const range *find_range(const range *ranges, size_t count, const uint8_t *bytes)
{
    for (size_t i = 0; i < count; i++) {
        if (same_prefix(bytes, ranges[i].prefix, ranges[i].bits)) {
            return &ranges[i];
        }
    }
    return NULL;
}

static const uint8_t *bytes_of(const pf_address *address)
{
    return address->any.sa_family == AF_INET ? (const uint8_t *)&address->v4.sin_addr : address->v6.sin6_addr.s6_addr;
}

bool pf_address_parse(const char *host, pf_address *address)
{
    memset(address, 0, sizeof *address);
    if (strchr(host, ':')) {
        address->v6.sin6_family = AF_INET6;
        return inet_pton(AF_INET6, host, &address->v6.sin6_addr) == 1;
    }
    pf_str text = pf_str_of(host);
    if (pf_str_iends(text, ".")) {
        text.len--;
    }
    char undotted[PF_HOST_SIZE];
    address->v4.sin_family = AF_INET;
    return pf_str_copy(undotted, sizeof undotted, text) && inet_aton(undotted, &address->v4.sin_addr) != 0;
}

const char *pf_address_format(const pf_address *address, char out[INET6_ADDRSTRLEN])
{
    inet_ntop(address->any.sa_family, bytes_of(address), out, INET6_ADDRSTRLEN);
    return out;
}

bool pf_network_parse(const char *text, pf_address *network, unsigned *bits)
{
    char host[INET6_ADDRSTRLEN];
    pf_str length = pf_str_of(text);

    if (!pf_str_copy(host, sizeof host, pf_str_cut(&length, '/')) || !pf_address_parse(host, network)) {
        return false;
    }
    uint64_t max_bits = network->any.sa_family == AF_INET ? 32 : 128;
    uint64_t given = max_bits;
    if (length.ptr && (!pf_str_to_u64(length, &given) || given > max_bits)) {
        return false;
    }
    *bits = (unsigned)given;
    return true;
}

bool pf_address_within(const pf_address *address, const pf_address *network, unsigned bits)
{
    unsigned max_bits = address->any.sa_family == AF_INET ? 32 : 128;
    return address->any.sa_family == network->any.sa_family &&
           same_prefix(bytes_of(address), bytes_of(network), MIN(bits, max_bits));
}

const char *pf_address_special(const pf_address *address)
{
    const uint8_t *bytes = bytes_of(address);
    bool v6 = address->any.sa_family == AF_INET6;

    const range *carrier = v6 ? find_range(carriers_of_v4, PF_COUNT(carriers_of_v4), bytes) : NULL;
    if (carrier) {
        bytes += carrier->bits / 8;
        v6 = false;
    }
    const range *found =
        v6 ? find_range(special_v6, PF_COUNT(special_v6), bytes) : find_range(special_v4, PF_COUNT(special_v4), bytes);
    return found ? found->kind : NULL;
}

bool pf_host_is_localhost(const char *host)
{
    return pf_host_matches(host, "localhost") || pf_host_matches(host, "*.localhost");
}
