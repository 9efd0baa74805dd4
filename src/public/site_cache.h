/* The settings of every list that has sites, at most a second old. They are read together, so that no number of
 * requests, for lists that exist or not, costs the store more than two readings a second. For one loop's thread. */
#ifndef PF_PUBLIC_SITE_CACHE_H
#define PF_PUBLIC_SITE_CACHE_H

#include "store/lists.h"
#include "store/thread.h"

typedef struct {
    char name[PF_LIST_NAME_SIZE];
    char identity[PF_IDENTITY_SIZE];
    char public_key[PF_BASE64_SIZE(PF_P256_POINT_LEN)]; /* empty if this node has no such identity */
    char *sites, *public_tags;                          /* with commas */
} pf_public_list;

typedef struct pf_site_waiter {
    pf_list link; /* remove it to stop waiting */
    void (*on_ready)(struct pf_site_waiter *waiter);
} pf_site_waiter;

typedef struct pf_site_cache pf_site_cache;

pf_site_cache *pf_site_cache_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox,
                                 pf_keyring *keyring);
bool pf_site_cache_idle(const pf_site_cache *cache);
void pf_site_cache_free(pf_site_cache *cache); /* once it is idle */

/* True if it can be asked now. Otherwise `on_ready` follows. */
bool pf_site_cache_ready(pf_site_cache *cache, pf_site_waiter *waiter);

/* The list lasts for this turn of the loop. PF_ENOTFOUND, or PF_ESTORE if the last reading failed. */
PF_MUST_USE pf_err pf_site_cache_find(const pf_site_cache *cache, const char *name, const pf_public_list **list);

#endif
