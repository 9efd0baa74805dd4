/* The paths of a list's routes, with filters from the command line. */
#ifndef PF_CLI_LIST_PATH_H
#define PF_CLI_LIST_PATH_H

#include "cli/args.h"

/* Adds "/v1/lists/NAME" and `suffix`. False after reporting a bad name. */
bool pf_list_path(const pf_args *args, const char *name, const char *suffix, pf_buf *path);

/* Adds a query parameter, unless `value` is NULL. */
void pf_path_add_param(pf_buf *path, const char *name, const char *value);

#endif
