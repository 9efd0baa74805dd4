/* The commands. */
#ifndef PF_CLI_COMMANDS_H
#define PF_CLI_COMMANDS_H

#include "cli/args.h"

extern const pf_command pf_serve_command;
extern const pf_command pf_send_command;
extern const pf_command pf_jobs_command;
extern const pf_command pf_lists_command;
extern const pf_command pf_backup_command;
extern const pf_command pf_keygen_command;
extern const pf_command pf_check_config_command;
extern const pf_command pf_demo_command;
extern const pf_command pf_sink_command;
extern const pf_command pf_load_command;
extern const pf_command pf_client_cert_command;
extern const pf_command pf_posh_command;
extern const pf_command pf_health_command;
extern const pf_command pf_completion_command;
extern const pf_command pf_man_command;

#endif
