/* The three ways in which `send` runs a job. Each returns the exit status. */
#ifndef PF_CLI_SEND_H
#define PF_CLI_SEND_H

#include "cli/send_request.h"

int pf_send_here(const pf_send_request *request);
int pf_send_to_server(const pf_send_request *request);
int pf_send_dry_run(const pf_send_request *request);

#endif
