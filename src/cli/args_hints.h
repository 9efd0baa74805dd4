/* Advice for the commands and flags that people bring from other tools, npm's web-push above all. */
#ifndef PF_CLI_ARGS_HINTS_H
#define PF_CLI_ARGS_HINTS_H

#include "cli/args.h"

/* Each gives what to do instead of `word`, which the current command does not know; or NULL. */
const char *pf_command_hint(const pf_args *args, pf_str word);
const char *pf_flag_hint(const pf_args *args, pf_str word);

#endif
