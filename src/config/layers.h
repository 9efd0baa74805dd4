/* Laying one source of settings over `loader->root`. */
#ifndef PF_CONFIG_LAYERS_H
#define PF_CONFIG_LAYERS_H

#include "config/loader.h"

PF_MUST_USE pf_err pf_layer_merge(pf_loader *loader, pf_tree *tree);
PF_MUST_USE pf_err pf_layer_set(pf_loader *loader, const char *const *path, size_t depth, pf_tree *value);

#endif
