/* What `send` was asked to do: the job, and the input that has its subscriptions. */
#ifndef PF_CLI_SEND_REQUEST_H
#define PF_CLI_SEND_REQUEST_H

#include "cli/args.h"
#include "store/job.h"

enum {
    PF_READ_SIZE = 128 * 1024
};

typedef struct {
    const pf_args *args;
    pf_job_spec spec;
    pf_buf users;        /* of its audience */
    int fd;              /* -1 for a list */
    const char *name;    /* of the input, for messages */
    const char *charset; /* or NULL */
    char *map;           /* every --map, joined; or NULL */
    bool include_opted_out;
    bool csv;
} pf_send_request;

/* Reads the flags, opens the input, and warns of likely mistakes. False after reporting why it cannot. */
bool pf_send_request_init(pf_send_request *request, const pf_args *args);
void pf_send_request_deinit(pf_send_request *request);

/* Waits for the next piece of the input. It is empty at the end. */
PF_MUST_USE pf_err pf_send_read(const pf_send_request *request, char *buffer, size_t size, pf_str *chunk, pf_why *why);

/* Warns if its rate is too low for the rows that were read. */
void pf_send_check_rate(const pf_send_request *request, const pf_tally *tally);

#endif
