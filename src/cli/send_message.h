/* What `send` says: a payload, or a notification and its translations. */
#ifndef PF_CLI_SEND_MESSAGE_H
#define PF_CLI_SEND_MESSAGE_H

#include "cli/args.h"
#include "store/job.h"

PF_MUST_USE pf_err pf_send_read_message(const pf_args *args, pf_job_spec *spec, pf_why *why);

#endif
