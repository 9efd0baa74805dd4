/* Every key. */
#ifndef PF_CONFIG_SCHEMA_H
#define PF_CONFIG_SCHEMA_H

#include "config/field.h"

/* The section that holds everything. */
extern const pf_field pf_schema;

#endif
