/* `demo`: the real server and the sink in one process, with a list that is sent to through the HTTP API. */
#include <errno.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "cli/interrupt.h"
#include "cli/progress.h"
#include "cli/remote.h"
#include "server/node.h"
#include "sink/sink.h"

enum {
    DEFAULT_COUNT = 5000,
    MAX_COUNT = 10000000,
    POLL_MS = 20,
    MAX_IDLE_POLLS = 500,
};

#define PAYLOAD "{\"title\":\"Hello from pushfan\"}"
#define FAULTS "410=2%,503=1%"
#define LIST "demo"

typedef struct {
    const pf_args *args;
    uv_loop_t loop;
    pf_interrupt interrupt; /* ends the upload, so that Ctrl-C leaves no folder behind */
    pf_buf folder;
    pf_sink *sink;
    pf_config *config;
    pf_node *node;
    uint64_t count, minted;
    pf_buf rows;           /* minted, and not yet uploaded */
    uint64_t active, gone; /* in the list, when last asked */
} demo;

static ssize_t read_rows(void *context, char *out, size_t size)
{
    demo *d = context;

    if (d->interrupt.count > 0) {
        return -1;
    }
    while (d->rows.len < size && d->minted < d->count) {
        pf_sink_mint(d->sink, d->minted++, &d->rows);
    }
    size_t len = MIN(size, d->rows.len);
    memcpy(out, pf_buf_str(&d->rows).ptr, len);
    pf_buf_consume(&d->rows, len);
    return (ssize_t)len;
}

static pf_err start_sink(demo *d, pf_why *why)
{
    pf_sink_options options = {.require_vapid = true};
    pf_err err = pf_faults_parse(&options.faults, PF_STR(FAULTS), why);
    return err ? err : pf_sink_start(&d->loop, &options, &d->sink, why);
}

/* The user's own configuration and environment have no say here. */
static pf_err start_server(demo *d, pf_why *why)
{
    pf_buf ca_file = {0};
    pf_buf_printf(&ca_file, "%s/sink.pem", d->folder.ptr);
    const pf_config_override settings[] = {
        {"demo", "listen", "127.0.0.1:0"},        {"demo", "data_dir", d->folder.ptr},
        {"demo", "network.ca_file", ca_file.ptr}, {"demo", "network.allow_private", "true"},
        {"demo", "retry.base_delay", "50ms"},     {"demo", "retry.max_attempts", "10"},
        {"demo", "lists.prune_min_age", "0"},     {"demo", "identities.default.subject", "mailto:demo@example.com"},
    };
    pf_config_source source = {NULL, (char *const[]){NULL}, settings, PF_COUNT(settings)};

    pf_err err = pf_file_create(ca_file.ptr, pf_sink_certificate(d->sink), 0600, why);
    if (!err && !(err = pf_config_load(&source, &d->config, why))) {
        err = pf_node_start(&d->loop, d->config, &d->node, why);
    }
    pf_buf_deinit(&ca_file);
    return err;
}

static pf_err fill_list(demo *d, pf_remote *remote, pf_why *why)
{
    pf_remote_call import = {.method = "POST",
                             .path = "/v1/lists/" LIST "/subscriptions",
                             .read_body = read_rows,
                             .context = d,
                             .patient = true};
    pf_err err = pf_remote_json(remote, &(pf_remote_call){.method = "PUT", .path = "/v1/lists/" LIST}, NULL, why);
    return err ? err : pf_remote_json(remote, &import, NULL, why);
}

static pf_err read_counts(demo *d, pf_remote *remote, pf_why *why)
{
    pf_json *list = NULL;
    pf_err err = pf_remote_json(remote, &(pf_remote_call){.method = "GET", .path = "/v1/lists/" LIST}, &list, why);
    d->active = pf_remote_count(pf_json_get(list, "counts"), "active");
    d->gone = pf_remote_count(pf_json_get(list, "counts"), "gone");
    pf_json_free(list);
    return err;
}

/* Pruning follows the job's end. It needs an acceptance, to show that the service works. */
static pf_err await_pruning(demo *d, pf_remote *remote, const pf_tally *tally, pf_why *why)
{
    uint64_t expected = pf_tally_count(tally, PF_ACCEPTED) > 0 ? pf_tally_count(tally, PF_GONE) : 0;
    pf_err err = read_counts(d, remote, why);

    for (unsigned idle = 0; !err && d->gone < expected && idle < MAX_IDLE_POLLS; idle++) {
        uint64_t before = d->gone;
        pf_remote_rest(remote, POLL_MS);
        err = read_counts(d, remote, why);
        idle = d->gone > before ? 0 : idle;
    }
    return err;
}

static pf_err run_job(demo *d, pf_remote_job *job, pf_why *why)
{
    pf_job_spec spec;
    pf_remote *remote;

    pf_job_spec_init(&spec);
    pf_str_copy(spec.audience.list, sizeof spec.audience.list, PF_STR(LIST));
    pf_err err = pf_message_set_payload(&spec.message, PF_STR(PAYLOAD), why);
    if (err || (err = pf_remote_open(&d->loop, pf_node_url(d->node), NULL, NULL, &remote, why))) {
        return err;
    }
    if (!(err = fill_list(d, remote, why)) && !(err = pf_remote_submit(remote, &spec, NULL, job, NULL, why)) &&
        !(err = pf_remote_follow(remote, true, job, why))) {
        err = await_pruning(d, remote, &job->tally, why);
    }
    pf_remote_close(remote);
    return err;
}

static int show(demo *d)
{
    char count[PF_COUNT_TEXT_SIZE];
    pf_remote_job job;
    pf_why why;

    if (start_sink(d, &why) || start_server(d, &why)) {
        return pf_refuse(d->args, "%s", why.text);
    }
    printf("The server is at %s, and a stand-in push service at %s.\n"
           "The service says that 2%% of subscriptions are gone, and fails 1%% of requests, which are retried.\n"
           "Importing %s subscriptions into a list, and sending to it.\n\n",
           pf_node_url(d->node), pf_sink_origin(d->sink), pf_count_text(d->count, count));
    fflush(stdout);
    if (run_job(d, &job, &why)) {
        pf_refuse(d->args, "%s", d->interrupt.count > 0 ? "interrupted" : why.text);
        return PF_EXIT_FAILED;
    }
    pf_summary_print(stdout, &job.tally, job.for_list, 0);

    pf_sink_counts seen = pf_sink_get_counts(d->sink);
    pf_str plaintext = pf_sink_last_plaintext(d->sink);
    printf("\nThe service checked each VAPID token and decrypted %s messages. The last reads: %.*s\n",
           pf_count_text(seen.decrypted, count), PF_STR_ARG(plaintext));
    if (seen.decrypted != pf_tally_count(&job.tally, PF_ACCEPTED) || !pf_str_is(plaintext, PAYLOAD)) {
        pf_refuse(d->args, "what the service decrypted is not what was reported as accepted");
        return PF_EXIT_FAILED;
    }
    printf("The list has pruned the %s that are gone, ", pf_count_text(d->gone, count));
    printf("so the next job would go to %s.\n", pf_count_text(d->active, count));
    puts("\nNext: pushfan send --help, or pushfan serve.");
    return pf_summary_exit_status(&job.tally);
}

static int run(const pf_args *args)
{
    demo d = {.args = args, .count = DEFAULT_COUNT};
    const char *parent = getenv("TMPDIR");

    if (!pf_arg_uint(args, "count", 1, MAX_COUNT, &d.count)) {
        return PF_EXIT_NOT_STARTED;
    }
    pf_buf_printf(&d.folder, "%s/pushfan-demo-XXXXXX", parent && *parent ? parent : "/tmp");
    if (!mkdtemp(d.folder.ptr)) {
        pf_refuse(args, "cannot create %s: %s; set TMPDIR to a writable folder", d.folder.ptr, strerror(errno));
        pf_buf_deinit(&d.folder);
        return PF_EXIT_NOT_STARTED;
    }
    pf_log_configure(PF_LOG_WARN, PF_LOG_TEXT);
    uv_loop_init(&d.loop);
    pf_interrupt_init(&d.interrupt, &d.loop, NULL);

    int status = show(&d);

    pf_interrupt_close(&d.interrupt);
    if (d.node) {
        pf_node_stop(d.node, 0, NULL, NULL);
    }
    if (d.sink) {
        pf_sink_close(d.sink, NULL, NULL);
    }
    uv_run(&d.loop, UV_RUN_DEFAULT);
    uv_loop_close(&d.loop);
    pf_config_free(d.config);
    pf_dir_remove(d.folder.ptr);
    pf_buf_deinit(&d.folder);
    pf_buf_deinit(&d.rows);
    return status;
}

static const pf_flag flags[] = {
    {"count", "N", "How many subscriptions (default 5000)", NULL},
    {0},
};

const pf_command pf_demo_command = {
    .name = "demo",
    .summary = "Send to a list, which then prunes itself, against a stand-in push service",
    .description = "Everything stays on loopback, and nothing is left behind.",
    .flags = flags,
    .run = run,
};
