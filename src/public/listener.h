/* The public listener: what browsers call to subscribe, to unsubscribe and to report. It has a thread and a loop of its
 * own, and shares only the store and the keyring with the rest of the node. These calls are for the node's thread. */
#ifndef PF_PUBLIC_LISTENER_H
#define PF_PUBLIC_LISTENER_H

#include "config/config.h"
#include "public/counters.h"
#include "store/thread.h"

typedef struct pf_public pf_public;

/* All that it is given is borrowed until it is freed. */
PF_MUST_USE pf_err pf_public_start(const pf_config *config, pf_store_thread *store_thread, pf_keyring *keyring,
                                   pf_public **listener, pf_why *why);

/* The address bound, as "0.0.0.0:8040". */
const char *pf_public_address(const pf_public *listener);

/* They last until it is freed. */
const pf_public_counters *pf_public_counters_of(const pf_public *listener);

/* Has it read its certificate again, if it has one. */
void pf_public_reload(pf_public *listener);

/* Once. It stops listening, and finishes its writes. Then `on_stopped` runs on the loop of `reply_to`. */
void pf_public_stop(pf_public *listener, pf_mailbox *reply_to, void (*on_stopped)(void *context), void *context);

/* After `on_stopped`. Takes NULL. */
void pf_public_free(pf_public *listener);

#endif
