/* Settings from the environment. */
#ifndef PF_CONFIG_VARIABLES_H
#define PF_CONFIG_VARIABLES_H

#include "config/loader.h"

/* Lays the PUSHFAN_* variables over `loader->root`. */
PF_MUST_USE pf_err pf_layer_add_variables(pf_loader *loader, char *const *environment);

/* The variable's value, or NULL if it is unset or empty. */
const char *pf_environment_get(char *const *environment, const char *name);

#endif
