/* What the sender of a request may do. A grant never changes, so any thread may read it, and a request keeps its own
 * through a reload. References are counted on the loop thread only. */
#ifndef PF_API_GRANT_H
#define PF_API_GRANT_H

#include "config/config.h"

typedef struct {
    unsigned references;
    char *name;        /* of the API key; NULL for full access */
    unsigned scopes;   /* of pf_scope */
    char **identities; /* none for all */
    size_t identity_count;
} pf_grant;

/* Copies all of `key` but its token. NULL gives full access. */
pf_grant *pf_grant_new(const pf_api_key_settings *key);
pf_grant *pf_grant_ref(pf_grant *grant);
void pf_grant_unref(pf_grant *grant); /* takes NULL */

bool pf_grant_allows(const pf_grant *grant, pf_str identity);

/* The identity of a job or a list that names none: the key's own if it has exactly one, and otherwise the default. */
const char *pf_grant_default_identity(const pf_grant *grant);

#endif
