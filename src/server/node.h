/* The whole server as one object: the store, the keys, the engine, the two listeners and the webhooks.
 * It lives on the caller's loop, and every call is for that loop's thread. */
#ifndef PF_SERVER_NODE_H
#define PF_SERVER_NODE_H

#include <uv.h>

#include "config/config.h"

typedef struct pf_node pf_node;

/* Opens the store, which may block, then listens and starts sending. A default identity with no key is given the one in
 * the data folder, which is made if need be unless the store is shared.
 * `config` is borrowed until the loop has run out. After a failure, too, the loop must be run, to close handles. */
PF_MUST_USE pf_err pf_node_start(uv_loop_t *loop, pf_config *config, pf_node **node, pf_why *why);

/* "http://127.0.0.1:8030", with the port that was bound. */
const char *pf_node_url(const pf_node *node);

/* Takes over `fresh`, and adopts its identities, API tokens, webhook secret and log settings; certificates are read
 * again. If any of it is bad, nothing changes. The outcome is logged, possibly on a later loop turn. */
void pf_node_reload(pf_node *node, pf_config *fresh);

/* Refuses new jobs, and gives pushes, webhooks and requests in flight `grace_ms` to end. Then the node is freed and
 * `on_stopped`, unless NULL, runs on a later loop turn. Calling it again before that can only shorten the grace. */
void pf_node_stop(pf_node *node, int64_t grace_ms, void (*on_stopped)(void *context), void *context);

#endif
