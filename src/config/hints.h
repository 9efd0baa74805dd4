/* Advice for the settings that people bring from other tools. */
#ifndef PF_CONFIG_HINTS_H
#define PF_CONFIG_HINTS_H

#include "base/str.h"

/* Each gives what to set instead of a name that is not known, or NULL. A variable comes without its PUSHFAN_. */
const char *pf_key_hint(pf_str key);
const char *pf_variable_hint(pf_str variable);

#endif
