/* What all senders of a process share: the network, the keyring, each origin's limits, and how connections are divided
 * among them. Any thread. */
#ifndef PF_SENDER_CONTEXT_H
#define PF_SENDER_CONTEXT_H

#include "http_client/pool.h"
#include "sender/limit_table.h"

typedef struct {
    const pf_dispatch_settings *settings;
    pf_keyring *keyring;
    pf_network *network;
    pf_limit_table *limits;
    unsigned sender_count;
    size_t sockets_each;
} pf_sender_context;

/* Borrows `settings` and `keyring`. Senders are numbered from 0. */
PF_MUST_USE pf_err pf_sender_context_new(const pf_dispatch_settings *settings, pf_keyring *keyring,
                                         unsigned sender_count, pf_sender_context **context, pf_why *why);
void pf_sender_context_free(pf_sender_context *context);

/* How many senders may send to this origin, and the number of the `nth` of them. A cap of one connection leaves one. */
unsigned pf_origin_sender_count(const pf_origin_limits *origin, unsigned sender_count);
unsigned pf_origin_nth_sender(const pf_origin_limits *origin, unsigned sender_count, unsigned nth);

/* Fills in one sender's share of the origin's connections. */
void pf_origin_connection_caps(const pf_origin_limits *origin, unsigned sender_count, unsigned sender,
                               pf_pool_options *options);

#endif
