/* `send --server`: uploads the file as it is, follows the job, and prints its results. */
#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "cli/list_path.h"
#include "cli/progress.h"
#include "cli/remote.h"
#include "cli/send.h"

typedef struct {
    const pf_send_request *request;
    pf_err err;
    pf_why why;
} upload_source;

static ssize_t read_input(void *context, char *out, size_t size)
{
    upload_source *source = context;
    pf_str chunk;

    source->err = pf_send_read(source->request, out, size, &chunk, &source->why);
    return source->err ? -1 : (ssize_t)chunk.len;
}

static int print_scheduled(const pf_args *args, pf_remote *remote, const char *id)
{
    pf_buf path = {0};
    pf_why why;

    pf_log(PF_LOG_INFO, "scheduled job %s; follow it with pushfan jobs show %s --wait", id, id);
    pf_buf_printf(&path, "/v1/jobs/%s", id);
    pf_err err = pf_remote_print(remote, path.ptr, &why);
    if (err) {
        pf_refuse(args, "%s", why.text);
    }
    pf_buf_deinit(&path);
    return err ? PF_EXIT_FAILED : PF_EXIT_OK;
}

int pf_send_follow(const pf_send_request *request, pf_remote *remote, pf_remote_job *job, int64_t started_us)
{
    pf_why why;

    pf_send_check_rate(request, &job->tally);
    /* Even if some zones have started, the last may be a day away. */
    if (job->scheduled || request->spec.local.time_ms) {
        return print_scheduled(request->args, remote, job->id);
    }
    pf_log(PF_LOG_INFO, "started job %s", job->id);
    if (pf_remote_follow(remote, true, job, &why) ||
        pf_remote_print_results(remote, job->id, NULL, request->csv, &why)) {
        pf_refuse(request->args, "%s; the job is still on the server: see pushfan jobs show %s", why.text, job->id);
        return PF_EXIT_FAILED;
    }
    pf_summary_print(stderr, &job->tally, job->for_list, MAX((pf_monotonic_us() - started_us) / 1000, 1));
    return pf_summary_exit_status(&job->tally);
}

static int run_job(const pf_send_request *request, pf_remote *remote, const char *path, pf_buf *notes)
{
    const pf_args *args = request->args;
    upload_source source = {.request = request};
    int64_t started_us = pf_monotonic_us();
    char content_type[96];
    pf_remote_job job;
    pf_why why;

    snprintf(content_type, sizeof content_type, "application/octet-stream%s%s", request->charset ? "; charset=" : "",
             request->charset ? request->charset : "");
    pf_remote_call upload = {.path = path, .content_type = content_type, .read_body = read_input, .context = &source};
    pf_job_spec spec = request->spec;
    if (!pf_arg(args, "identity")) {
        spec.identity[0] = '\0'; /* the default depends on the API key */
    }
    if (pf_remote_submit(remote, &spec, &upload, &job, notes, &why)) {
        return source.err ? pf_refuse(args, "%s: %s", request->name, source.why.text) : pf_refuse(args, "%s", why.text);
    }
    int status = pf_send_follow(request, remote, &job, started_us);
    pf_summary_print_notes(stderr, pf_buf_str(notes));
    return status;
}

static int submit_and_follow(const pf_args *args, pf_remote *remote, const void *context)
{
    const pf_send_request *request = context;
    pf_buf path = {0};
    pf_buf notes = {0};

    (void)args;
    pf_buf_add_text(&path, "/subscriptions");
    pf_path_add_param(&path, "map", request->map);
    pf_path_add_param(&path, "include_opted_out", request->include_opted_out ? "true" : NULL);
    int status = run_job(request, remote, pf_buf_text(&path), &notes);
    pf_buf_deinit(&path);
    pf_buf_deinit(&notes);
    return status;
}

bool pf_send_check_server_flags(const pf_send_request *request)
{
    static const char *const local_flags[] = {"config", "subject", "allow-private", "threads"};
    const pf_args *args = request->args;

    if (pf_arg(args, "vapid-key")) {
        pf_refuse(args, "a server signs with its own keys: drop --vapid-key, and choose one with --identity");
        return false;
    }
    if (request->charset && strpbrk(request->charset, "\r\n\"; ")) {
        pf_refuse(args, "--charset takes a name such as windows-1252");
        return false;
    }
    for (size_t i = 0; i < PF_COUNT(local_flags); i++) {
        if (pf_arg(args, local_flags[i])) {
            pf_log(PF_LOG_WARN, "--%s has no effect with --server, which has its own configuration", local_flags[i]);
        }
    }
    return true;
}

int pf_send_to_server(const pf_send_request *request)
{
    return pf_send_check_server_flags(request) ? pf_remote_command(request->args, submit_and_follow, request)
                                               : PF_EXIT_NOT_STARTED;
}
