#include <inttypes.h>
#include <unistd.h>

#include "api/query.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "cli/job_table.h"
#include "cli/progress.h"
#include "cli/remote.h"

enum {
    DEFAULT_LIMIT = 20,
    PAGE_SIZE = 100
};

/* People get words, and programs get JSON. */
static bool wants_json(const pf_args *args)
{
    return pf_arg(args, "json") || !isatty(STDOUT_FILENO);
}

static int fail(const pf_args *args, const pf_why *why)
{
    pf_refuse(args, "%s", why->text);
    return PF_EXIT_FAILED;
}

static void print_json(const pf_json *json)
{
    pf_buf text = {0};
    pf_json_tree(&text, NULL, json);
    puts(pf_buf_text(&text));
    pf_buf_deinit(&text);
}

static void print_job(const pf_args *args, const pf_json *json)
{
    pf_remote_job job;

    if (wants_json(args)) {
        print_json(json);
        return;
    }
    pf_remote_job_read(json, &job);
    pf_job_table_print_heading(json);
    pf_summary_print(stdout, &job.tally, job.for_list, 0);
    pf_job_table_print_notes(json);
}

static int list(const pf_args *args, pf_remote *remote, const void *context)
{
    const char *state_name = pf_arg(args, "state");
    uint64_t left = DEFAULT_LIMIT;
    pf_job_state state;
    char cursor[64] = "";
    pf_why why;

    (void)context;
    if (!pf_arg_uint(args, "limit", 1, UINT32_MAX, &left)) {
        return PF_EXIT_NOT_STARTED;
    }
    if (state_name && !pf_job_state_parse(pf_str_of(state_name), &state)) {
        return pf_refuse(args, "--state takes draft, scheduled, running, paused, done or cancelled");
    }
    do {
        char path[160];
        pf_json *page = NULL;
        snprintf(path, sizeof path, "/v1/jobs?limit=%" PRIu64 "%s%s%s%s", MIN(left, PAGE_SIZE),
                 state_name ? "&state=" : "", state_name ? pf_job_state_name(state) : "", cursor[0] ? "&cursor=" : "",
                 cursor);
        if (pf_remote_json(remote, &(pf_remote_call){.method = "GET", .path = path}, &page, &why)) {
            return fail(args, &why);
        }
        const pf_json *jobs = pf_json_get(page, "jobs");
        if (!wants_json(args)) {
            pf_job_table_print(jobs, !cursor[0]);
        }
        for (const pf_json *job = jobs ? jobs->first : NULL; job && left > 0; job = job->next, left--) {
            if (wants_json(args)) {
                print_json(job);
            }
        }
        pf_str_copy(cursor, sizeof cursor, pf_json_get_str(page, "next_cursor"));
        pf_json_free(page);
    } while (left > 0 && cursor[0]);
    return PF_EXIT_OK;
}

static pf_err wait_if_asked(const pf_args *args, pf_remote *remote, const char *id, pf_remote_job *job, pf_why *why)
{
    pf_str_copy(job->id, sizeof job->id, pf_str_of(id));
    return pf_arg(args, "wait") ? pf_remote_follow(remote, false, job, why) : PF_OK;
}

/* `context` is the job's id. */
static int show(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_remote_job job = {0};
    pf_json *reply = NULL;
    pf_why why;

    if (wait_if_asked(args, remote, context, &job, &why) ||
        pf_remote_job_call(remote, "GET", job.id, "", &reply, &why)) {
        return fail(args, &why);
    }
    print_job(args, reply);
    pf_json_free(reply);
    return pf_arg(args, "wait") ? pf_summary_exit_status(&job.tally) : PF_EXIT_OK;
}

/* Reads --status into `names`, which stays empty without it. False after reporting a bad value. */
static bool read_statuses(const pf_args *args, pf_buf *names)
{
    const char *given = pf_arg(args, "status");
    unsigned statuses = 0;

    if (given && !pf_statuses_parse(pf_str_of(given), &statuses)) {
        pf_refuse(args, "--status takes pending, accepted, gone, invalid, rejected, failed, expired or cancelled, or "
                        "several with commas between them");
        return false;
    }
    pf_statuses_format(statuses, names);
    return true;
}

static int results(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_remote_job job = {0};
    pf_buf statuses = {0};
    bool csv;
    pf_why why;

    (void)context;
    if (!pf_arg_wants_csv(args, &csv) || !read_statuses(args, &statuses)) {
        return PF_EXIT_NOT_STARTED;
    }
    bool failed = wait_if_asked(args, remote, args->operands[0], &job, &why) ||
                  pf_remote_print_results(remote, job.id, statuses.len ? pf_buf_text(&statuses) : NULL, csv, &why);
    pf_buf_deinit(&statuses);
    return failed ? fail(args, &why) : PF_EXIT_OK;
}

/* `context` is what follows the job's path, such as "/cancel". */
static int act(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_json *reply = NULL;
    pf_why why;

    if (pf_remote_job_call(remote, "POST", args->operands[0], context, &reply, &why)) {
        return fail(args, &why);
    }
    print_job(args, reply);
    pf_json_free(reply);
    return PF_EXIT_OK;
}

static int erase(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_why why;

    (void)context;
    return pf_remote_job_call(remote, "DELETE", args->operands[0], "", NULL, &why) ? fail(args, &why) : PF_EXIT_OK;
}

static int resume_origin(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_buf body = {0};
    pf_json *reply = NULL;
    pf_why why;

    (void)context;
    pf_json_open(&body, NULL, '{');
    pf_json_text(&body, "origin", args->operands[0]);
    pf_json_close(&body, '}');
    pf_remote_call call = {
        .method = "POST", .path = "/v1/origins/resume", .body = pf_buf_str(&body), .content_type = "application/json"};
    pf_err err = pf_remote_json(remote, &call, &reply, &why);
    pf_buf_deinit(&body);
    pf_json_free(reply);
    return err ? fail(args, &why) : PF_EXIT_OK;
}

static int retry(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_buf statuses = {0};
    pf_buf body = {0};
    pf_json *reply = NULL;
    pf_remote_job job;
    pf_why why;

    (void)context;
    if (!read_statuses(args, &statuses)) {
        return PF_EXIT_NOT_STARTED;
    }
    pf_json_open(&body, NULL, '{');
    pf_json_text(&body, "status", statuses.len ? pf_buf_text(&statuses) : NULL);
    pf_json_close(&body, '}');
    pf_remote_call call = {
        .method = "POST", .path = "/retry", .body = pf_buf_str(&body), .content_type = "application/json"};
    pf_err err = pf_remote_call_job(remote, call, args->operands[0], &reply, &why);
    pf_buf_deinit(&statuses);
    pf_buf_deinit(&body);
    if (err) {
        return fail(args, &why);
    }
    pf_remote_job_read(reply, &job);
    if (!pf_arg(args, "wait")) {
        print_job(args, reply);
    }
    pf_json_free(reply);
    return pf_arg(args, "wait") ? show(args, remote, job.id) : PF_EXIT_OK;
}

static int run_list(const pf_args *args)
{
    return pf_remote_command(args, list, NULL);
}

static int run_show(const pf_args *args)
{
    return pf_remote_command(args, show, args->operands[0]);
}

static int run_results(const pf_args *args)
{
    return pf_remote_command(args, results, NULL);
}

static int run_cancel(const pf_args *args)
{
    return pf_remote_command(args, act, "/cancel");
}

static int run_start(const pf_args *args)
{
    return pf_remote_command(args, act, "/start");
}

static int run_pause(const pf_args *args)
{
    return pf_remote_command(args, act, "/pause");
}

static int run_resume(const pf_args *args)
{
    return pf_remote_command(args, act, "/resume");
}

static int run_resume_origin(const pf_args *args)
{
    return pf_remote_command(args, resume_origin, NULL);
}

static int run_retry(const pf_args *args)
{
    return pf_remote_command(args, retry, NULL);
}

static int run_delete(const pf_args *args)
{
    return pf_remote_command(args, erase, NULL);
}

/* clang-format off */
#define JSON_FLAG {"json", NULL, "Print JSON on a terminal too", NULL}
#define WAIT_FLAG {"wait", NULL, "First show progress until the job has finished", NULL}
/* clang-format on */

static const pf_flag list_flags[] = {
    {"limit", "N", "How many (default 20)", NULL},
    {"state", "STATE", "Only draft, scheduled, running, paused, done or cancelled ones", NULL},
    JSON_FLAG,
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag show_flags[] = {WAIT_FLAG, JSON_FLAG, PF_SERVER_FLAGS, {0}};
static const pf_flag results_flags[] = {
    {"status", "STATUS", "Only rows with this status, such as gone or failed,expired", NULL},
    {"format", "FORMAT", "Either ndjson (default) or csv", NULL},
    WAIT_FLAG,
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag action_flags[] = {JSON_FLAG, PF_SERVER_FLAGS, {0}};

static const pf_flag retry_flags[] = {
    {"status", "STATUS", "The rows to send to (default failed,expired)", NULL},
    WAIT_FLAG,
    JSON_FLAG,
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag server_flags[] = {PF_SERVER_FLAGS, {0}};

#define TAKES_ID .operands = "ID", .min_operands = 1, .max_operands = 1

static const pf_command *const subcommands[] = {
    &(pf_command){.name = "list", .summary = "List jobs, newest first", .flags = list_flags, .run = run_list},
    &(pf_command){.name = "show", TAKES_ID, .summary = "Show one job", .flags = show_flags, .run = run_show},
    &(pf_command){
        .name = "results", TAKES_ID, .summary = "Print a job's results", .flags = results_flags, .run = run_results},
    &(pf_command){
        .name = "cancel", TAKES_ID, .summary = "Cancel a job's unsent rows", .flags = action_flags, .run = run_cancel},
    &(pf_command){.name = "start", TAKES_ID, .summary = "Start a draft", .flags = action_flags, .run = run_start},
    &(pf_command){.name = "pause",
                  TAKES_ID,
                  .summary = "Stop sending a job for now; its TTL runs on",
                  .flags = action_flags,
                  .run = run_pause},
    &(pf_command){
        .name = "resume", TAKES_ID, .summary = "Go on with a paused job", .flags = action_flags, .run = run_resume},
    &(pf_command){.name = "resume-origin",
                  .operands = "ORIGIN",
                  .min_operands = 1,
                  .max_operands = 1,
                  .summary = "Lift a push service's pauses and learnt limits",
                  .flags = server_flags,
                  .run = run_resume_origin},
    &(pf_command){.name = "retry",
                  TAKES_ID,
                  .summary = "Send a finished job again, to the rows that it missed",
                  .flags = retry_flags,
                  .run = run_retry},
    &(pf_command){.name = "delete",
                  TAKES_ID,
                  .summary = "Stop a job, and erase it and its results",
                  .flags = server_flags,
                  .run = run_delete},
    NULL,
};

const pf_command pf_jobs_command = {
    .name = "jobs",
    .summary = "Work with the jobs on a running server",
    .subcommands = subcommands,
};
