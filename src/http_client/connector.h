/* From a host name to a connected TCP socket: the look-up, the address policy, and a race between the addresses in the
 * manner of RFC 8305. It has no deadline of its own. */
#ifndef PF_HTTP_CLIENT_CONNECTOR_H
#define PF_HTTP_CLIENT_CONNECTOR_H

#include "http_client/client.h"
#include "net/address.h"

typedef struct {
    const char *host; /* borrowed */
    uint16_t port;
    bool global_name; /* see resolver.h */
    bool public_only;
    unsigned rotation; /* successive values start with successive addresses */
    void *context;
    /* Gives the socket, or -1 and the fault. Never from inside a call. The connector is gone. */
    void (*on_done)(void *context, int fd, pf_fault fault, const char *text);
} pf_connector_options;

typedef struct pf_connector pf_connector;

pf_connector *pf_connector_start(pf_client *client, const pf_connector_options *options);
void pf_connector_cancel(pf_connector *connector);

bool pf_connector_resolving(const pf_connector *connector);

/* The addresses to try, in order: without the special ones if `public_only`, the families taking turns, and each
 * rotated. `plan` has room for `count`, which is at most PF_MAX_ADDRESSES. Returns how many there are. No I/O. */
size_t pf_connector_plan(const pf_address *found, size_t count, bool public_only, unsigned rotation, pf_address *plan);

/* The sentence for PF_FAULT_BLOCKED_ADDRESS. */
void pf_explain_blocked(pf_why *why, const char *host, const char *kind);

#endif
