/* The `identities` table. */
#ifndef PF_CONFIG_IDENTITIES_H
#define PF_CONFIG_IDENTITIES_H

#include "config/field.h"

extern const pf_type pf_identities_type, pf_key_type, pf_key_file_type, pf_claims_type;

#endif
