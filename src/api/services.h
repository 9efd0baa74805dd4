/* What the API is given by the node that runs it. */
#ifndef PF_API_SERVICES_H
#define PF_API_SERVICES_H

#include "config/config.h"
#include "public/counters.h"
#include "scheduler/engine.h"
#include "store/list_upkeep.h"
#include "store/list_writer.h"

typedef struct {
    bool enabled; /* there is a secret to sign with. Without one, what is due is left in the store */
    uint64_t delivered, retried, abandoned;
} pf_webhook_status;

/* The parts of a node that requests work with. */
typedef struct {
    uv_loop_t *loop;
    pf_mailbox *mailbox;
    const pf_config *config; /* as it was at the start */
    pf_store_thread *store_thread;
    pf_list_writer *list_writer;
    pf_list_upkeep *list_upkeep;
    pf_keyring *keyring;
    pf_engine *engine;
    const pf_webhook_status *webhooks;
    const pf_public_counters *public_listener; /* NULL if there is none */
} pf_services;

#endif
