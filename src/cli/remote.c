#include "cli/remote.h"

#include <errno.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/mem.h"
#include "cli/interrupt.h"
#include "cli/progress.h"
#include "cli/run_until.h"
#include "intake/job_document.h"

enum {
    CONNECT_TIMEOUT_MS = 10000,
    SILENCE_TIMEOUT_MS = 120000,
    PATIENT_TIMEOUT_MS = 3600000,
    MAX_REPLY_LEN = 16 << 20,
    MAX_TOKEN_LEN = 4096,
    OUTAGE_PATIENCE_US = 60000000,
    MAX_POLL_MS = 250,
};

#define DEFAULT_SERVER "http://127.0.0.1:8030"

struct pf_remote {
    uv_loop_t *loop;
    pf_network_settings settings;
    pf_network *network;
    pf_client *client;
    char *url;
    pf_buf authorization;
    uv_timer_t timer;
    pf_interrupt interrupt;
    bool done;

    /* The call under way. */
    const pf_remote_call *call;
    pf_json **reply;
    int output_errno;
    pf_err err;
    pf_why *why;
};

pf_err pf_remote_open(uv_loop_t *loop, const char *url, const char *token, const char *ca_file, pf_remote **out,
                      pf_why *why)
{
    pf_buf base = {0};
    pf_origin origin;

    pf_buf_printf(&base, "%s%s", strstr(url, "://") ? "" : "http://", url);
    base.len -= pf_str_iends(pf_buf_str(&base), "/");
    pf_err err = pf_url_parse(pf_buf_str(&base), &origin, NULL, why);
    if (err) {
        pf_why_prefix(why, "--server");
        pf_buf_deinit(&base);
        return err;
    }
    pf_remote *remote = PF_NEW(pf_remote);
    remote->loop = loop;
    remote->url = pf_buf_text(&base);
    /* The user named this server, so the address policy for strangers' endpoints does not apply. */
    remote->settings = (pf_network_settings){
        .ca_file = pf_strdup(ca_file),
        .allow_private = true,
        .allow_http = true,
        .connect_timeout_ms = CONNECT_TIMEOUT_MS,
        .request_timeout_ms = PATIENT_TIMEOUT_MS,
        .idle_timeout_ms = SILENCE_TIMEOUT_MS,
    };
    if (token) {
        pf_buf_printf(&remote->authorization, "Bearer %s", token);
    }
    uv_timer_init(loop, &remote->timer);
    remote->timer.data = remote;

    if ((err = pf_network_new(&remote->settings, NULL, 0, &remote->network, why)) ||
        (err = pf_client_new(loop, remote->network, 4, &remote->client, why))) {
        pf_remote_close(remote);
        return err;
    }
    *out = remote;
    return PF_OK;
}

static void on_closed(uv_handle_t *timer)
{
    ((pf_remote *)timer->data)->done = true;
}

static void run_until_done(pf_remote *remote)
{
    remote->done = false;
    pf_run_until(remote->loop, &remote->done);
}

void pf_remote_close(pf_remote *remote)
{
    if (remote->client) {
        pf_client_close(remote->client);
    }
    uv_close((uv_handle_t *)&remote->timer, on_closed);
    run_until_done(remote);
    if (remote->network) {
        pf_network_free(remote->network);
    }
    pf_buf_wipe(&remote->authorization);
    free(remote->settings.ca_file);
    free(remote->url);
    free(remote);
}

/* As in the configuration, an empty variable counts as unset. */
static const char *flag_or_variable(const pf_args *args, const char *flag, const char *variable)
{
    const char *value = getenv(variable);
    return pf_arg(args, flag) ? pf_arg(args, flag) : value && *value ? value : NULL;
}

static pf_err read_token(const pf_args *args, pf_buf *token, pf_why *why)
{
    const char *path = flag_or_variable(args, "token-file", "PUSHFAN_TOKEN_FILE");
    pf_err err = path ? pf_file_read(path, MAX_TOKEN_LEN, token, why) : PF_OK;

    if (!path) {
        pf_buf_add_str(token, pf_str_of(getenv("PUSHFAN_TOKEN")));
    }
    pf_str text = pf_str_trim(pf_buf_str(token));
    for (size_t i = 0; !err && i < text.len; i++) {
        if (text.ptr[i] <= ' ' || text.ptr[i] > '~') {
            err = pf_fail(why, PF_EINVAL, "the API token must be one word of printable ASCII");
        }
    }
    pf_buf_consume(token, token->len ? (size_t)(text.ptr - token->ptr) : 0);
    token->len = text.len;
    return err;
}

int pf_remote_command(const pf_args *args, int (*work)(const pf_args *args, pf_remote *remote, const void *context),
                      const void *context)
{
    const char *url = flag_or_variable(args, "server", "PUSHFAN_SERVER");
    pf_buf token = {0};
    pf_remote *remote;
    uv_loop_t loop;
    pf_why why;
    int status;

    uv_loop_init(&loop);
    if (read_token(args, &token, &why) ||
        pf_remote_open(&loop, url ? url : DEFAULT_SERVER, token.len ? pf_buf_text(&token) : NULL,
                       pf_arg(args, "ca-file"), &remote, &why)) {
        status = pf_refuse(args, "%s", why.text);
    } else {
        status = work(args, remote, context);
        pf_remote_close(remote);
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    uv_loop_close(&loop);
    pf_buf_wipe(&token);
    return status;
}

/* Calls. */

static pf_err explain_refusal(const pf_remote *remote, const pf_reply *reply)
{
    pf_json *problem = NULL;
    pf_str detail = pf_json_parse(reply->body, &problem, NULL) ? (pf_str){0} : pf_json_get_str(problem, "detail");

    pf_why_set(remote->why, "%s answered %u%s%.*s%s", remote->url, reply->code, detail.ptr ? ": " : "",
               PF_STR_ARG(detail), reply->code == 401 ? " (set PUSHFAN_TOKEN, or give --token-file)" : "");
    pf_json_free(problem);
    return reply->code >= 500 ? PF_EIO : reply->code == 404 ? PF_ENOTFOUND : PF_EINVAL;
}

static void on_done(void *context, const pf_reply *reply)
{
    pf_remote *remote = context;

    if (remote->output_errno) {
        remote->err = pf_fail(remote->why, PF_EINVAL, "cannot write the results: %s", strerror(remote->output_errno));
    } else if (reply->fault) {
        remote->err = pf_fail(remote->why, PF_EIO, "%s: %s", remote->url, reply->fault_text);
    } else if (reply->code / 100 != 2) {
        remote->err = explain_refusal(remote, reply);
    } else if (remote->reply && pf_json_parse(reply->body, remote->reply, NULL)) {
        remote->err = pf_fail(remote->why, PF_EINVAL, "%s did not answer with JSON; is it pushfan?", remote->url);
    }
    remote->done = true;
    uv_stop(remote->loop);
}

static ssize_t on_read_body(void *context, char *out, size_t size)
{
    const pf_remote_call *call = ((pf_remote *)context)->call;
    return call->read_body(call->context, out, size);
}

static bool on_results(void *context, pf_str chunk)
{
    pf_remote *remote = context;
    remote->output_errno = pf_write_all(STDOUT_FILENO, chunk) ? 0 : errno;
    return remote->output_errno == 0;
}

static pf_err perform(pf_remote *remote, const pf_remote_call *call, bool (*on_body)(void *, pf_str), pf_json **reply,
                      pf_why *why)
{
    pf_header headers[2];
    size_t count = 0;
    pf_buf url = {0};

    if (remote->authorization.len > 0) {
        headers[count++] = (pf_header){PF_STR("authorization"), pf_buf_str(&remote->authorization)};
    }
    if (call->content_type) {
        headers[count++] = (pf_header){PF_STR("content-type"), pf_str_of(call->content_type)};
    }
    pf_buf_printf(&url, "%s%s", remote->url, call->path);
    remote->call = call;
    remote->reply = reply;
    remote->why = why;
    remote->err = PF_OK;
    uv_update_time(remote->loop);
    pf_fetch_start(remote->client, &(pf_fetch_options){
                                       .method = call->method,
                                       .url = url.ptr,
                                       .headers = headers,
                                       .header_count = count,
                                       .body = call->body,
                                       .timeout_ms = call->patient ? PATIENT_TIMEOUT_MS : SILENCE_TIMEOUT_MS,
                                       .max_body_len = MAX_REPLY_LEN,
                                       .context = remote,
                                       .read_body = call->read_body ? on_read_body : NULL,
                                       .on_body = on_body,
                                       .on_done = on_done,
                                   });
    run_until_done(remote);
    pf_buf_deinit(&url);
    return remote->err;
}

pf_err pf_remote_json(pf_remote *remote, const pf_remote_call *call, pf_json **reply, pf_why *why)
{
    return perform(remote, call, NULL, reply, why);
}

pf_err pf_remote_print(pf_remote *remote, const char *path, pf_why *why)
{
    return perform(remote, &(pf_remote_call){.method = "GET", .path = path}, on_results, NULL, why);
}

static pf_err job_path(const char *id, const char *suffix, pf_buf *path, pf_why *why)
{
    if (!id[0] || id[strspn(id, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_")]) {
        return pf_fail(why, PF_EINVAL, "\"%s\" is not a job's id", id);
    }
    pf_buf_printf(path, "/v1/jobs/%s%s", id, suffix);
    return PF_OK;
}

static pf_err call_job(pf_remote *remote, pf_remote_call call, const char *id, bool (*on_body)(void *, pf_str),
                       pf_json **reply, pf_why *why)
{
    pf_buf path = {0};
    pf_err err = job_path(id, call.path, &path, why);

    if (!err) {
        call.path = path.ptr;
        err = perform(remote, &call, on_body, reply, why);
    }
    pf_buf_deinit(&path);
    return err;
}

pf_err pf_remote_call_job(pf_remote *remote, pf_remote_call call, const char *id, pf_json **reply, pf_why *why)
{
    return call_job(remote, call, id, NULL, reply, why);
}

pf_err pf_remote_job_call(pf_remote *remote, const char *method, const char *id, const char *suffix, pf_json **reply,
                          pf_why *why)
{
    return call_job(remote, (pf_remote_call){.method = method, .path = suffix}, id, NULL, reply, why);
}

pf_err pf_remote_print_results(pf_remote *remote, const char *id, const char *status, bool csv, pf_why *why)
{
    char suffix[128];
    snprintf(suffix, sizeof suffix, "/results?format=%s%s%s", csv ? "csv" : "ndjson", status ? "&status=" : "",
             status ? status : "");
    return call_job(remote, (pf_remote_call){.method = "GET", .path = suffix}, id, on_results, NULL, why);
}

/* Jobs. */

uint64_t pf_remote_count(const pf_json *object, const char *name)
{
    const pf_json *number = pf_json_get(object, name);
    uint64_t count;
    return number && pf_str_to_u64(number->text, &count) ? count : 0;
}

void pf_remote_job_read(const pf_json *json, pf_remote_job *job)
{
    *job = (pf_remote_job){.finished = pf_json_get_str(json, "finished_at").ptr != NULL};
    job->scheduled = pf_str_is(pf_json_get_str(json, "state"), "scheduled");
    job->for_list = pf_json_get_str(pf_json_get(json, "audience"), "list").ptr != NULL;
    pf_str_copy(job->id, sizeof job->id, pf_json_get_str(json, "id"));
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        job->tally.rows[status][PF_REASON_NONE] = pf_remote_count(pf_json_get(json, "counts"), pf_status_name(status));
    }
    /* Rows whose reason this version does not know stay counted under none. */
    const pf_json *reasons = pf_json_get(json, "reasons");
    for (const pf_json *entry = reasons ? reasons->first : NULL; entry; entry = entry->next) {
        pf_status status;
        for (pf_reason reason = PF_REASON_NONE + 1; reason < PF_REASON_COUNT; reason++) {
            if (pf_str_is(pf_json_get_str(entry, "reason"), pf_reason_name(reason)) &&
                pf_status_parse(pf_json_get_str(entry, "status"), &status)) {
                uint64_t *rows = job->tally.rows[status];
                rows[reason] = MIN(pf_remote_count(entry, "count"), rows[PF_REASON_NONE]);
                rows[PF_REASON_NONE] -= rows[reason];
            }
        }
    }
}

static pf_err update_job(pf_remote *remote, const char *method, const char *suffix, pf_remote_job *job, pf_why *why)
{
    pf_json *reply = NULL;
    pf_err err = pf_remote_job_call(remote, method, job->id, suffix, &reply, why);

    if (!err) {
        pf_remote_job_read(reply, job);
    }
    pf_json_free(reply);
    return err;
}

pf_err pf_remote_submit(pf_remote *remote, const pf_job_spec *spec, const pf_remote_call *upload, pf_remote_job *job,
                        pf_buf *notes, pf_why *why)
{
    pf_job_spec draft = *spec;
    pf_buf document = {0};
    pf_json *reply = NULL;

    draft.draft = true;
    pf_job_document_write(&document, &draft);
    pf_remote_call call = {
        .method = "POST", .path = "/v1/jobs", .body = pf_buf_str(&document), .content_type = "application/json"};
    pf_err err = pf_remote_json(remote, &call, &reply, why);
    pf_remote_job_read(reply, job);
    pf_json_free(reply);
    pf_buf_deinit(&document);
    if (err) {
        return err;
    }

    reply = NULL;
    if (upload) {
        call = *upload;
        call.method = "POST";
        call.path = call.path ? call.path : "/subscriptions";
        err = call_job(remote, call, job->id, NULL, &reply, why);
    }
    const pf_json *said = pf_json_get(reply, "notes");
    for (const pf_json *note = said && notes ? said->first : NULL; note; note = note->next) {
        pf_buf_printf(notes, "%s\n", note->text.ptr);
    }
    pf_json_free(reply);
    if (err) {
        if (pf_remote_job_call(remote, "DELETE", job->id, "", NULL, NULL)) {
            /* The draft will expire by itself. */
        }
    } else if ((err = update_job(remote, "POST", "/start", job, why))) {
        pf_why_prefix(why, "job %s may or may not have started", job->id);
    }
    return err;
}

static void on_timer(uv_timer_t *timer)
{
    ((pf_remote *)timer->data)->done = true;
    uv_stop(timer->loop);
}

void pf_remote_rest(pf_remote *remote, uint64_t delay_ms)
{
    uv_timer_start(&remote->timer, on_timer, delay_ms, 0);
    run_until_done(remote);
}

static pf_err poll_until_finished(pf_remote *remote, pf_progress *progress, pf_remote_job *job, pf_why *why)
{
    int64_t answered_us = pf_monotonic_us();
    bool cancelled = false;

    for (uint64_t delay_ms = 5; !job->finished; delay_ms = MIN(delay_ms * 2, MAX_POLL_MS)) {
        pf_progress_sending(progress, &job->tally);
        pf_remote_rest(remote, delay_ms);

        bool cancel = remote->interrupt.count > 0 && !cancelled;
        pf_err err = update_job(remote, cancel ? "POST" : "GET", cancel ? "/cancel" : "", job, why);
        if (!err) {
            answered_us = pf_monotonic_us();
            cancelled |= cancel;
        } else if (err != PF_EIO || pf_monotonic_us() - answered_us > OUTAGE_PATIENCE_US) {
            return err;
        }
        if (remote->interrupt.count > 1) {
            return pf_fail(why, PF_EIO, "interrupted");
        }
    }
    return PF_OK;
}

pf_err pf_remote_follow(pf_remote *remote, bool cancel_on_interrupt, pf_remote_job *job, pf_why *why)
{
    pf_progress progress;

    pf_progress_init(&progress);
    if (cancel_on_interrupt) {
        pf_interrupt_init(&remote->interrupt, remote->loop, NULL);
    }
    pf_err err = poll_until_finished(remote, &progress, job, why);
    if (cancel_on_interrupt) {
        pf_interrupt_close(&remote->interrupt);
        uv_run(remote->loop, UV_RUN_NOWAIT);
    }
    pf_progress_clear(&progress);
    return err;
}

bool pf_arg_wants_csv(const pf_args *args, bool *csv)
{
    const char *format = pf_arg(args, "format");

    *csv = pf_str_is(pf_str_of(format), "csv");
    if (format && !*csv && strcmp(format, "ndjson") != 0) {
        pf_refuse(args, "--format takes ndjson or csv, not \"%s\"", format);
        return false;
    }
    return true;
}
