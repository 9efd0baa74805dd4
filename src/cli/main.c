#include <signal.h>

#include "cli/commands.h"

static const pf_command *const commands[] = {
    &pf_send_command,   &pf_serve_command,        &pf_jobs_command,   &pf_lists_command,
    &pf_keygen_command, &pf_check_config_command, &pf_backup_command, &pf_health_command,
    &pf_demo_command,   &pf_sink_command,         &pf_load_command,   &pf_client_cert_command,
    &pf_posh_command,   &pf_completion_command,   &pf_man_command,    NULL,
};

static const pf_command pushfan = {
    .name = "pushfan",
    .summary = "Send one Web Push message to many subscriptions, and report what became of each",
    .subcommands = commands,
};

int main(int argc, char **argv)
{
    /* A peer that hangs up is an error to handle, and so is a file that may not grow. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    return pf_command_main(&pushfan, argc, argv);
}
