/* IP addresses, and which of them a stranger's URL may lead to. No I/O. */
#ifndef PF_NET_ADDRESS_H
#define PF_NET_ADDRESS_H

#include <netinet/in.h>

#include "base/str.h"

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} pf_address;

/* False if `host` is a name. Takes every spelling that a resolver would, such as "0x7f.1". No brackets. */
bool pf_address_parse(const char *host, pf_address *address);

const char *pf_address_format(const pf_address *address, char out[INET6_ADDRSTRLEN]);

/* An address, or one with the length of its prefix, as in "10.0.0.0/8". */
bool pf_network_parse(const char *text, pf_address *network, unsigned *bits);

/* Whether the two are of one family and share their first `bits` bits. */
bool pf_address_within(const pf_address *address, const pf_address *network, unsigned bits);

/* NULL for an ordinary public address. Otherwise what kind it is: "loopback", "private", … */
const char *pf_address_special(const pf_address *address);

/* "localhost" and the names under it, which always mean loopback (RFC 6761 §6.3). */
bool pf_host_is_localhost(const char *host);

#endif
