/* How a configuration is put together.
 *
 * One table of fields (schema.c) describes every key. The file, each variable and each flag become a tree, and the
 * table guides merging those into one (layers.c, variables.c). The table then guides reading that tree into a
 * pf_config (field.c, and a file for each table), with defaults read from text just as users' values are.
 *
 * Any value may be a misplaced secret, so errors give its place and what is expected, and quote only keys and paths. */
#ifndef PF_CONFIG_LOADER_H
#define PF_CONFIG_LOADER_H

#include "config/config.h"
#include "config/tree.h"

typedef struct {
    pf_config *config;
    pf_arena *arena;
    pf_tree *root; /* the layers merged so far */
    pf_why *why;
} pf_loader;

PF_PRINTF(2, 3) void pf_loader_warn(pf_loader *loader, const char *format, ...);

/* Reads a small text file in any encoding that it marks, as UTF-8. The caller wipes `out`. */
PF_MUST_USE pf_err pf_config_read_text(const char *path, pf_buf *out, pf_why *why);

#endif
