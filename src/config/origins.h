/* The `origins` table. */
#ifndef PF_CONFIG_ORIGINS_H
#define PF_CONFIG_ORIGINS_H

#include "config/field.h"
#include "posh/verifier.h"

typedef struct {
    pf_route route;
    pf_posh_settings posh;
    pf_origin_settings settings;
} pf_origin_entry;

extern const pf_type pf_origins_type, pf_origin_type, pf_headers_type;

#endif
