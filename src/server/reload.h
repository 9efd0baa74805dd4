/* Putting a configuration's keys and secrets into force: at the start, and again while serving. */
#ifndef PF_SERVER_RELOAD_H
#define PF_SERVER_RELOAD_H

#include "api/api.h"
#include "server/webhooks.h"

/* Finds or makes the default key, checks the identities against other nodes', and fills the keyring. Blocks. */
PF_MUST_USE pf_err pf_identities_establish(const pf_services *services, pf_config *config, pf_why *why);

typedef struct pf_reloader pf_reloader;

pf_reloader *pf_reloader_new(const pf_services *services, pf_api *api, pf_webhooks *webhooks);

/* As pf_node_reload(). Of those submitted while one is in progress, only the last is applied. */
void pf_reloader_submit(pf_reloader *reloader, pf_config *fresh);

/* Drops what has not been applied. `on_stopped` may run before this returns. */
void pf_reloader_stop(pf_reloader *reloader, void (*on_stopped)(void *context), void *context);

/* After on_stopped. Takes NULL. */
void pf_reloader_free(pf_reloader *reloader);

#endif
