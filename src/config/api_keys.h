/* The `api.keys` table. */
#ifndef PF_CONFIG_API_KEYS_H
#define PF_CONFIG_API_KEYS_H

#include "config/field.h"

extern const pf_type pf_api_keys_type, pf_scopes_type;

/* Once everything is read: each key's identities exist, and its token is its own. */
PF_MUST_USE pf_err pf_api_keys_check(pf_loader *loader);

#endif
