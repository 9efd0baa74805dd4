/* `send --list`: a job for an audience on a server, which is followed as one with a file is. */
#include "base/clock.h"
#include "cli/list_path.h"
#include "cli/remote.h"
#include "cli/send.h"

/* Adds the active subscriptions that the audience selects for `user`, which is NULL for anybody. */
static pf_err count_for(pf_remote *remote, const pf_job_audience *audience, const char *user, uint64_t *total,
                        pf_why *why)
{
    pf_buf path = {0};
    pf_json *reply = NULL;

    pf_buf_printf(&path, "/v1/lists/%s/count", audience->list);
    pf_path_add_param(&path, "user", user);
    pf_path_add_param(&path, "tags", audience->tags[0] ? audience->tags : NULL);
    pf_path_add_param(&path, "seen_within", audience->seen_within[0] ? audience->seen_within : NULL);
    pf_err err =
        pf_remote_json(remote, &(pf_remote_call){.method = "GET", .path = path.ptr, .patient = true}, &reply, why);
    *total += pf_remote_count(reply, "count");
    pf_json_free(reply);
    pf_buf_deinit(&path);
    return err;
}

static bool was_given_before(const pf_args *args, size_t nth)
{
    for (size_t i = 0; i < nth; i++) {
        if (strcmp(pf_arg_nth(args, "user", i), pf_arg_nth(args, "user", nth)) == 0) {
            return true;
        }
    }
    return false;
}

static int count_audience(const pf_args *args, pf_remote *remote, const void *context)
{
    const pf_job_audience *audience = &((const pf_send_request *)context)->spec.audience;
    char text[PF_COUNT_TEXT_SIZE];
    uint64_t total = 0;
    pf_why why;

    for (size_t i = 0; i == 0 || pf_arg_nth(args, "user", i); i++) {
        if (!was_given_before(args, i) && count_for(remote, audience, pf_arg_nth(args, "user", i), &total, &why)) {
            return pf_refuse(args, "%s", why.text);
        }
    }
    fprintf(stderr, "The audience has %s %s at present. Nothing was sent.\n", pf_count_text(total, text),
            total == 1 ? "subscription" : "subscriptions");
    return PF_EXIT_OK;
}

static int submit_and_follow(const pf_args *args, pf_remote *remote, const void *context)
{
    const pf_send_request *request = context;
    int64_t started_us = pf_monotonic_us();
    pf_job_spec spec = request->spec;
    pf_remote_job job;
    pf_why why;

    if (!pf_arg(args, "identity")) {
        spec.identity[0] = '\0'; /* it will be the list's */
    }
    if (pf_remote_submit(remote, &spec, NULL, &job, NULL, &why)) {
        return pf_refuse(args, "%s", why.text);
    }
    return pf_send_follow(request, remote, &job, started_us);
}

int pf_send_to_list(const pf_send_request *request)
{
    const pf_args *args = request->args;

    if (!pf_arg(args, "server")) {
        return pf_refuse(args, "lists are kept by a server: give --server URL");
    }
    return pf_send_check_server_flags(request)
               ? pf_remote_command(args, pf_arg(args, "dry-run") ? count_audience : submit_and_follow, request)
               : PF_EXIT_NOT_STARTED;
}
