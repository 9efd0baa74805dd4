/* The three ways in which `send` runs a job. Each returns the exit status. */
#ifndef PF_CLI_SEND_H
#define PF_CLI_SEND_H

#include "cli/args.h"
#include "store/job.h"

enum {
    PF_READ_SIZE = 128 * 1024
};

typedef struct {
    const pf_args *args;
    pf_job_spec spec;
    int fd;
    const char *name;    /* of the input, for messages */
    const char *charset; /* or NULL */
    bool csv;
} pf_send_request;

/* Warns if its rate is too low for the rows that were read. */
void pf_send_check_rate(const pf_send_request *request, const pf_tally *tally);

int pf_send_here(const pf_send_request *request);
int pf_send_to_server(const pf_send_request *request);
int pf_send_dry_run(const pf_send_request *request);

/* Waits for the next piece of the input. It is empty at the end. */
PF_MUST_USE pf_err pf_send_read(const pf_send_request *request, char *buffer, size_t size, pf_str *chunk, pf_why *why);

#endif
