/* The ways in which `send` runs a job. Each returns the exit status. */
#ifndef PF_CLI_SEND_H
#define PF_CLI_SEND_H

#include "cli/remote.h"
#include "cli/send_request.h"

int pf_send_here(const pf_send_request *request);
int pf_send_to_server(const pf_send_request *request);
int pf_send_to_list(const pf_send_request *request);
int pf_send_dry_run(const pf_send_request *request);

/* For both kinds of job on a server. The first is false after reporting a flag that cannot be used there. The second
 * waits for the job and prints its results; or prints the job itself, if it is scheduled for later. */
bool pf_send_check_server_flags(const pf_send_request *request);
int pf_send_follow(const pf_send_request *request, pf_remote *remote, pf_remote_job *job, int64_t started_us);

#endif
