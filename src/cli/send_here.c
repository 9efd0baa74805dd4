/* `send` with no server: the same engine, over a scratch store.
 *
 * The whole input is stored before anything is sent, so a file that turns out to be unreadable sends nothing. Results
 * are then taken out of the store and printed as they come. Standard output is written from libuv's thread
 * pool, so that a stalled reader does not hold up Ctrl-C. */
#include <errno.h>
#include <signal.h>
#include <unistd.h>

#include "api/render.h"
#include "base/clock.h"
#include "base/file.h"
#include "cli/descriptors.h"
#include "cli/interrupt.h"
#include "cli/progress.h"
#include "cli/run_until.h"
#include "cli/send.h"
#include "intake/importer.h"
#include "scheduler/engine.h"

enum {
    BATCHES_PER_TAKE = 64,
    FIRST_POLL_MS = 2
};

typedef struct {
    const pf_send_request *request;
    uv_loop_t loop;
    pf_mailbox *mailbox;
    pf_store_thread *store_thread;
    pf_engine *engine;
    pf_progress progress;
    pf_job job;
    char job_id[PF_JOB_ID_SIZE];

    bool may_feed, imported;
    pf_err import_err;
    pf_why import_why;
    pf_reader_report report;

    pf_interrupt interrupt;
    uv_signal_t hangup;
    uv_timer_t timer;
    bool timer_fired, stopped;
    int output_errno;
    pf_task cancel;
    bool cancel_wanted, cancelling;

    /* Taken in one task, and then printed. */
    pf_task take;
    bool taken;
    int64_t taken_to_id; /* how far this pass through the batches has got */
    pf_batch *batches[BATCHES_PER_TAKE];
    size_t batch_count;
    uv_work_t work;
    bool printed;
    pf_buf out;
} local_run;

/* Reading. */

static void on_resume(void *context)
{
    ((local_run *)context)->may_feed = true;
}

static pf_err adopt(void *context, pf_store *store, const pf_upload *upload, pf_why *why)
{
    local_run *run = context;
    return pf_store_job_create(store, &run->request->spec, upload, NULL, &run->job, why);
}

static void on_imported(void *context, pf_err err, const pf_why *why)
{
    local_run *run = context;

    run->imported = run->may_feed = true;
    run->import_err = err;
    if (err) {
        run->import_why = *why;
    }
}

static pf_err import(local_run *run, pf_why *why)
{
    pf_importer *importer = pf_importer_new(&(pf_importer_options){
        .store_thread = run->store_thread,
        .mailbox = run->mailbox,
        .charset = run->request->charset,
        .map = run->request->map,
        .include_opted_out = run->request->include_opted_out,
        .needs_keys = run->request->spec.message.has_payload,
        .repeats = run->request->spec.dedupe ? PF_REPEATS_CANCEL : PF_REPEATS_IGNORE,
        .report = &run->report,
        .context = run,
        .on_resume = on_resume,
        .adopt = adopt,
        .on_done = on_imported,
    });
    char buffer[PF_READ_SIZE];
    pf_str chunk;
    pf_err err = PF_OK;

    while (!run->imported && !(err = pf_send_read(run->request, buffer, sizeof buffer, &chunk, why)) && chunk.len > 0) {
        run->may_feed = pf_importer_feed(importer, chunk);
        pf_progress_reading(&run->progress, pf_importer_rows(importer));
        pf_run_until(&run->loop, &run->may_feed);
    }
    if (err) {
        pf_importer_abort(importer);
    } else if (!run->imported) {
        pf_importer_finish(importer);
    }
    pf_run_until(&run->loop, &run->imported);
    pf_progress_clear(&run->progress);

    if (!err && run->import_err) {
        err = pf_fail(why, run->import_err, "%s", run->import_why.text);
    }
    if (err) {
        pf_why_prefix(why, "%s", err == PF_ESTORE ? "cannot keep the job in $TMPDIR" : run->request->name);
    }
    return err;
}

/* Following. */

static void on_stopped(void *context)
{
    ((local_run *)context)->stopped = true;
}

static pf_err cancel_job(pf_task *task, pf_store *store)
{
    local_run *run = PF_CONTAINER(task, local_run, cancel);
    pf_job job;
    return pf_store_job_cancel(store, run->job_id, &job, &task->why);
}

static void on_cancelled(pf_task *task)
{
    PF_CONTAINER(task, local_run, cancel)->cancelling = false;
}

static void request_cancel(local_run *run)
{
    run->cancel_wanted = true;
    if (!run->cancelling) {
        run->cancelling = true;
        run->cancel = (pf_task){.run = cancel_job, .done = on_cancelled, .reply_to = run->mailbox};
        pf_store_thread_post(run->store_thread, &run->cancel);
    }
}

static void on_interrupt(pf_interrupt *interrupt)
{
    local_run *run = PF_CONTAINER(interrupt, local_run, interrupt);

    if (interrupt->count == 1) {
        pf_log(PF_LOG_INFO, "cancelling; waiting for the pushes in flight (interrupt again to break them off)");
        request_cancel(run);
    } else {
        pf_engine_stop(run->engine, 0, run->mailbox, on_stopped, run);
    }
}

static void on_hangup(uv_signal_t *handle, int number)
{
    (void)number;
    request_cancel(PF_CONTAINER(handle, local_run, hangup));
}

/* The results may be going to a file, which outlives the terminal. Under nohup the job goes on. */
static void watch_hangup(local_run *run)
{
    struct sigaction inherited;

    uv_signal_init(&run->loop, &run->hangup);
    if (sigaction(SIGHUP, NULL, &inherited) == 0 && inherited.sa_handler != SIG_IGN) {
        uv_signal_start(&run->hangup, on_hangup, SIGHUP);
    }
}

static pf_err take_results(pf_task *task, pf_store *store)
{
    local_run *run = PF_CONTAINER(task, local_run, take);
    pf_err err = pf_store_job_get(store, run->job_id, &run->job, &task->why);
    size_t count = BATCHES_PER_TAKE;

    if (!err) {
        err = pf_store_take_results(store, run->job.seq, run->taken_to_id, run->batches, &count, &task->why);
    }
    run->batch_count = err ? 0 : count;
    return err;
}

static void on_taken(pf_task *task)
{
    PF_CONTAINER(task, local_run, take)->taken = true;
}

/* In the thread pool. */
static void print_batches(uv_work_t *work)
{
    local_run *run = PF_CONTAINER(work, local_run, work);

    for (size_t i = 0; i < run->batch_count; i++) {
        for (uint32_t row = 0; row < run->batches[i]->count; row++) {
            if (run->batches[i]->outcomes[row].status != PF_PENDING) {
                (run->request->csv ? pf_render_csv_result : pf_render_result)(&run->out, run->batches[i], row, false);
            }
        }
        if (run->out.len >= PF_READ_SIZE || i + 1 == run->batch_count) {
            if (!run->output_errno && !pf_write_all(STDOUT_FILENO, pf_buf_str(&run->out))) {
                run->output_errno = errno;
            }
            run->out.len = 0;
        }
    }
}

static void on_printed(uv_work_t *work, int status)
{
    (void)status;
    PF_CONTAINER(work, local_run, work)->printed = true;
}

/* Returns how many batches it printed, or -1 if the store failed. */
static ssize_t print_finished(local_run *run)
{
    run->taken = false;
    run->batch_count = 0;
    run->take = (pf_task){.run = take_results, .done = on_taken, .reply_to = run->mailbox};
    pf_store_thread_post(run->store_thread, &run->take);
    pf_run_until(&run->loop, &run->taken);

    if (!run->take.err && run->batch_count > 0) {
        if (isatty(STDOUT_FILENO)) {
            pf_progress_clear(&run->progress);
        }
        run->printed = false;
        uv_queue_work(&run->loop, &run->work, print_batches, on_printed);
        pf_run_until(&run->loop, &run->printed);
    }
    run->taken_to_id = run->take.err || run->batch_count == 0 ? 0 : run->batches[run->batch_count - 1]->id;
    for (size_t i = 0; i < run->batch_count; i++) {
        pf_batch_free(run->batches[i]);
    }
    return run->take.err ? -1 : (ssize_t)run->batch_count;
}

static void on_timer(uv_timer_t *timer)
{
    PF_CONTAINER(timer, local_run, timer)->timer_fired = true;
    uv_stop(timer->loop);
}

/* False if the user gave up on a failing store. */
static bool follow(local_run *run)
{
    for (uint64_t poll_ms = FIRST_POLL_MS;; poll_ms = MIN(poll_ms * 2, PF_PROGRESS_PERIOD_MS)) {
        bool whole_pass = run->taken_to_id == 0;
        ssize_t printed = print_finished(run);
        if (printed == 0 && whole_pass && run->job.finished_ms) {
            return true;
        }
        if (!pf_store_thread_healthy(run->store_thread)) {
            if (run->interrupt.count > 1) {
                return false;
            }
            pf_log_repeated(PF_LOG_WARN, "scratch",
                            "waiting for room in $TMPDIR or /var/tmp; no result is lost meanwhile");
        }
        /* What cannot be reported is not sent. */
        if ((run->output_errno || run->cancel_wanted) && run->job.state == PF_JOB_RUNNING) {
            request_cancel(run);
        }
        pf_log_tick();
        pf_progress_sending(&run->progress, &run->job.tally);
        if (printed < 0 || (printed == 0 && !run->job.finished_ms)) {
            run->timer_fired = false;
            uv_update_time(&run->loop);
            uv_timer_start(&run->timer, on_timer, poll_ms, 0);
            pf_run_until(&run->loop, &run->timer_fired);
        }
    }
}

static int dispatch(local_run *run)
{
    pf_why why;
    if (import(run, &why)) {
        return pf_refuse(run->request->args, "%s", why.text);
    }
    pf_send_check_rate(run->request, &run->job.tally);
    memcpy(run->job_id, run->job.id, sizeof run->job_id);
    if (run->request->csv) {
        pf_render_csv_header(&run->out, false);
    }
    pf_interrupt_init(&run->interrupt, &run->loop, on_interrupt);
    watch_hangup(run);
    bool finished = follow(run);
    uv_close((uv_handle_t *)&run->hangup, NULL);
    pf_interrupt_close(&run->interrupt);
    if (!pf_write_all(STDOUT_FILENO, pf_buf_str(&run->out))) {
        run->output_errno = errno;
    }

    pf_progress_clear(&run->progress);
    pf_log_flush();
    if (!finished) {
        pf_refuse(run->request->args, "gave up on the scratch file; rows that have no result may have been sent");
        return PF_EXIT_FAILED;
    }
    pf_summary_print(stderr, &run->job.tally, false, MAX((pf_monotonic_us() - run->progress.started_us) / 1000, 1));
    pf_summary_print_notes(stderr, pf_buf_str(&run->report.notes));
    if (run->output_errno) {
        pf_refuse(run->request->args, "cannot write the results: %s", strerror(run->output_errno));
        return PF_EXIT_FAILED;
    }
    return pf_summary_exit_status(&run->job.tally);
}

static int run_engine(const pf_send_request *request, const pf_config *config, pf_keyring *keyring)
{
    local_run run = {.request = request};
    pf_store_options scratch = {.url = "sqlite"};
    pf_why why;

    pf_progress_init(&run.progress);
    if (pf_store_thread_start(&scratch, &run.store_thread, &why)) {
        return pf_refuse(request->args, "%s", why.text);
    }
    if (pf_engine_start(&config->dispatch, keyring, run.store_thread, &run.engine, &why)) {
        pf_store_thread_stop(run.store_thread);
        return pf_refuse(request->args, "%s", why.text);
    }
    uv_loop_init(&run.loop);
    uv_timer_init(&run.loop, &run.timer);
    run.mailbox = pf_mailbox_new(&run.loop);

    int status = dispatch(&run);

    pf_engine_stop(run.engine, 0, run.mailbox, on_stopped, &run);
    pf_run_until(&run.loop, &run.stopped);
    pf_engine_free(run.engine);
    pf_store_thread_stop(run.store_thread);
    pf_mailbox_close(run.mailbox);
    uv_close((uv_handle_t *)&run.timer, NULL);
    uv_run(&run.loop, UV_RUN_DEFAULT);
    uv_loop_close(&run.loop);
    pf_buf_deinit(&run.out);
    pf_buf_deinit(&run.report.notes);
    return status;
}

/* A key is never made here: subscriptions work only with the key they were made for. */
static pf_err load_keys(const char *identity, pf_config *config, pf_keyring *keyring, pf_why *why)
{
    pf_err err = pf_config_default_identity(config)->key ? PF_OK : pf_config_use_stored_key(config, false, why);
    if (err && err != PF_ENOTFOUND) {
        return err;
    }
    pf_config_fill_keyring(config, keyring);
    if (pf_keyring_has(keyring, pf_str_of(identity))) {
        return PF_OK;
    }
    if (strcmp(identity, PF_DEFAULT_IDENTITY) != 0) {
        return pf_fail(why, PF_ENOTFOUND, "identity: \"%s\" is not in the configuration", identity);
    }
    for (size_t i = 0; i < config->dispatch.origin_count; i++) {
        if (!config->dispatch.origins[i].vapid) {
            return PF_OK; /* rows for other origins will be invalid, and say why */
        }
    }
    return pf_fail(why, PF_ENOTFOUND,
                   "no VAPID key: give --vapid-key FILE with the key that the subscriptions were made for "
                   "(pushfan keygen makes a new one)");
}

int pf_send_here(const pf_send_request *request)
{
    pf_config *config;
    pf_why why;

    if (pf_args_config(request->args, &config, &why)) {
        return pf_refuse(request->args, "%s", why.text);
    }
    pf_log_configure(config->log_level, config->log_format == PF_LOG_JSON ? PF_LOG_JSON : PF_LOG_TEXT);
    pf_config_log_warnings(config);
    if (!config->outage_grace_chosen) {
        config->dispatch.retry.outage_grace_ms = 0; /* somebody is waiting for this command to end */
    }
    pf_raise_descriptor_limit();

    pf_keyring *keyring = pf_keyring_new();
    int status = load_keys(request->spec.identity, config, keyring, &why) ? pf_refuse(request->args, "%s", why.text)
                                                                          : run_engine(request, config, keyring);
    pf_keyring_free(keyring);
    pf_config_free(config);
    return status;
}
