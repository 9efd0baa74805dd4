/* A client of the HTTP API, for `send --server`, `jobs` and `demo`. Each call runs the loop until it is answered. */
#ifndef PF_CLI_REMOTE_H
#define PF_CLI_REMOTE_H

#include "base/json.h"
#include "cli/args.h"
#include "http_client/fetch.h"
#include "store/job.h"

typedef struct pf_remote pf_remote;

/* What a server said of a job. */
typedef struct {
    char id[64];
    bool scheduled, finished, for_list;
    pf_tally tally;
} pf_remote_job;

typedef struct {
    const char *method;
    const char *path; /* with its query */
    pf_str body;
    const char *content_type;                                    /* or NULL */
    ssize_t (*read_body)(void *context, char *out, size_t size); /* see pf_fetch_options */
    void *context;
    bool patient; /* the answer may take as long as going through a list does */
} pf_remote_call;

/* `token` and `ca_file` may be NULL. */
PF_MUST_USE pf_err pf_remote_open(uv_loop_t *loop, const char *url, const char *token, const char *ca_file,
                                  pf_remote **remote, pf_why *why);

void pf_remote_close(pf_remote *remote);

/* clang-format off */
#define PF_SERVER_FLAGS \
    {"server", "URL", "The server (or set PUSHFAN_SERVER; default http://127.0.0.1:8030)", NULL}, \
    {"token-file", "FILE", "Its API token (or set PUSHFAN_TOKEN)", NULL}, \
    {"ca-file", "FILE", "Also trust these certificates", NULL}
/* clang-format on */

/* Runs `work` against the server that --server, --token-file, --ca-file and their variables name. */
int pf_remote_command(const pf_args *args, int (*work)(const pf_args *args, pf_remote *remote, const void *context),
                      const void *context);

/* PF_EIO if the server could not be reached or is not ready; otherwise `why` is the server's own explanation. */
PF_MUST_USE pf_err pf_remote_json(pf_remote *remote, const pf_remote_call *call, pf_json **reply, pf_why *why);

/* A call on a job with no body. `reply` may be NULL. */
PF_MUST_USE pf_err pf_remote_job_call(pf_remote *remote, const char *method, const char *id, const char *suffix,
                                      pf_json **reply, pf_why *why);

/* Any call on a job: the `path` is what follows the job's own. */
PF_MUST_USE pf_err pf_remote_call_job(pf_remote *remote, pf_remote_call call, const char *id, pf_json **reply,
                                      pf_why *why);

/* A member that is a whole number, or else 0. */
uint64_t pf_remote_count(const pf_json *object, const char *name);

void pf_remote_job_read(const pf_json *json, pf_remote_job *job);

/* Makes a draft, uploads `upload`'s body to it unless that is NULL, and starts it. On failure the draft is deleted.
 * `upload` needs a path only for a query. `notes`, if not NULL, gets the server's notes on it, one to a line. */
PF_MUST_USE pf_err pf_remote_submit(pf_remote *remote, const pf_job_spec *spec, const pf_remote_call *upload,
                                    pf_remote_job *job, pf_buf *notes, pf_why *why);

/* Runs the loop for a while. */
void pf_remote_rest(pf_remote *remote, uint64_t delay_ms);

/* Shows progress until the job has finished, riding out a restart of the server. With `cancel_on_interrupt`, the first
 * Ctrl-C cancels the job and the wait goes on. */
PF_MUST_USE pf_err pf_remote_follow(pf_remote *remote, bool cancel_on_interrupt, pf_remote_job *job, pf_why *why);

/* Copies the answer to a GET to standard output. */
PF_MUST_USE pf_err pf_remote_print(pf_remote *remote, const char *path, pf_why *why);

/* Copies a job's results to standard output. `status` names one or more, or NULL for all. */
PF_MUST_USE pf_err pf_remote_print_results(pf_remote *remote, const char *id, const char *status, bool csv,
                                           pf_why *why);

/* Reads --format. False after reporting a bad value. */
bool pf_arg_wants_csv(const pf_args *args, bool *csv);

#endif
