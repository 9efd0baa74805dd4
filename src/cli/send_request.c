#include "cli/send_request.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "cli/remote.h"
#include "cli/send_message.h"
#include "intake/audience_document.h"

pf_err pf_send_read(const pf_send_request *request, char *buffer, size_t size, pf_str *chunk, pf_why *why)
{
    for (;;) {
        ssize_t got = read(request->fd, buffer, size);
        if (got >= 0) {
            *chunk = (pf_str){buffer, (size_t)got};
            return PF_OK;
        }
        if (errno == EAGAIN) {
            poll(&(struct pollfd){.fd = request->fd, .events = POLLIN}, 1, -1);
        } else if (errno != EINTR) {
            return pf_fail(why, PF_EIO, "%s", strerror(errno));
        }
    }
}

static pf_err read_spec(const pf_args *args, pf_job_spec *spec, pf_why *why)
{
    pf_err err = pf_send_read_message(args, spec, why);
    pf_str value;

    if (!err) {
        err = pf_args_message(args, &spec->message, why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "priority"))).ptr) {
        err = pf_priority_parse(value, &spec->priority, why);
    }
    if (!err) {
        err = pf_job_spec_set_name(spec, pf_str_of(pf_arg(args, "name")), why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "identity"))).ptr &&
        !pf_str_copy(spec->identity, sizeof spec->identity, value)) {
        err = pf_fail(why, PF_EINVAL, "identity: a name has at most %d characters", PF_IDENTITY_SIZE - 1);
    }
    return err;
}

static pf_err read_send_at(const pf_args *args, pf_job_spec *spec, pf_why *why)
{
    const char *time = pf_arg(args, "send-at");

    if (time && (!pf_rfc3339_parse(pf_str_of(time), &spec->send_at_ms) || spec->send_at_ms <= 0)) {
        return pf_fail(why, PF_EINVAL, "--send-at takes a time with its offset, such as 2030-01-31T09:00:00Z");
    }
    if (time && !pf_arg(args, "server")) {
        return pf_fail(why, PF_EINVAL, "--send-at needs --server, which keeps the job until then");
    }
    return PF_OK;
}

/* The zone is the server's to check, by its own data. */
static pf_err read_local_time(const pf_args *args, pf_job_local_time *local, pf_why *why)
{
    const char *time = pf_arg(args, "send-at-local");
    const char *zone = pf_arg(args, "tz");

    if (!time) {
        return zone ? pf_fail(why, PF_EINVAL, "--tz needs --send-at-local") : PF_OK;
    }
    if (pf_arg(args, "send-at")) {
        return pf_fail(why, PF_EINVAL, "give --send-at or --send-at-local, not both");
    }
    if (!pf_local_time_parse(pf_str_of(time), &local->time_ms)) {
        return pf_fail(why, PF_EINVAL, "--send-at-local takes a time without an offset, such as 2030-01-31T09:00");
    }
    if (zone && (!zone[0] || !pf_str_copy(local->tz, sizeof local->tz, pf_str_of(zone)))) {
        return pf_fail(why, PF_EINVAL, "--tz takes the name of a time zone, such as Europe/Vienna");
    }
    return pf_arg(args, "server")
               ? PF_OK
               : pf_fail(why, PF_EINVAL, "--send-at-local needs --server, which keeps the job until then");
}

static pf_err read_audience(const pf_args *args, pf_job_audience *audience, pf_why *why)
{
    static const char *const members[][2] = {
        {"list", "list"}, {"user", "users"}, {"tags", "tags"}, {"seen-within", "seen_within"}};
    static const char *const file_flags[] = {"charset", "map", "include-opted-out"};

    for (size_t i = 0; i < PF_COUNT(members); i++) {
        const char *flag = members[i][0];
        for (size_t nth = 0; pf_arg_nth(args, flag, nth); nth++) {
            if (!pf_arg(args, "list")) {
                return pf_fail(why, PF_EINVAL, "--%s needs --list", flag);
            }
            if (nth > 0 && strcmp(flag, "user") != 0) {
                return pf_fail(why, PF_EINVAL, "--%s may be given only once", flag);
            }
            if (pf_audience_set(audience, members[i][1], pf_str_of(pf_arg_nth(args, flag, nth)), why)) {
                pf_why_prefix(why, "--%s", flag);
                return PF_EINVAL;
            }
        }
    }
    for (size_t i = 0; audience->list[0] && i < PF_COUNT(file_flags); i++) {
        if (pf_arg(args, file_flags[i])) {
            return pf_fail(why, PF_EINVAL, "--%s is for a file, and --list has none", file_flags[i]);
        }
    }
    return PF_OK;
}

static pf_err open_input(const pf_args *args, pf_send_request *request, pf_why *why)
{
    const char *path = args->operand_count > 0 ? args->operands[0] : NULL;

    if (pf_arg(args, "track") && !pf_arg(args, "server") && !pf_arg(args, "list")) {
        return pf_fail(why, PF_EINVAL, "--track needs --server or --list, since a server receives the reports");
    }
    if (pf_arg(args, "list")) {
        return path ? pf_fail(why, PF_EINVAL, "give a file or --list, not both") : PF_OK;
    }
    if (!path && isatty(STDIN_FILENO)) {
        return pf_fail(why, PF_EINVAL, "name a file of subscriptions, or pipe one in; see %s --help", args->path);
    }
    if (!path || strcmp(path, "-") == 0) {
        request->name = "standard input";
        request->fd = STDIN_FILENO;
        return PF_OK;
    }
    request->name = path;
    request->fd = open(path, O_RDONLY | O_CLOEXEC);
    return request->fd >= 0 ? PF_OK : pf_fail(why, PF_EIO, "cannot read %s: %s", path, strerror(errno));
}

void pf_send_check_rate(const pf_send_request *request, const pf_tally *tally)
{
    const char *warning = pf_rate_warning(&request->spec, tally);
    if (warning) {
        pf_log(PF_LOG_WARN, "%s", warning);
    }
}

static void warn(const pf_send_request *request)
{
    const pf_args *args = request->args;
    pf_str payload = pf_message_payload(&request->spec.message);
    const char *warnings[PF_MAX_WARNINGS];
    size_t count = pf_message_warnings(&request->spec.message, warnings);
    const char *late = pf_send_at_warning(&request->spec, pf_wall_ms());

    for (size_t i = 0; i < count; i++) {
        pf_log(PF_LOG_WARN, "%s", warnings[i]);
    }
    if (late) {
        pf_log(PF_LOG_WARN, "%s", late);
    }
    /* UTF-16 without a byte-order mark can pass for UTF-8, but for its zeros. */
    if (!pf_utf8_valid(payload) || (payload.len > 0 && memchr(payload.ptr, 0, payload.len))) {
        pf_log(PF_LOG_WARN, "The payload is not UTF-8 text. It is sent as it is, but browsers read text and JSON as "
                            "UTF-8: unless it is meant to be binary, save it as that.");
    }
    if (pf_str_of(getenv("PUSHFAN_SERVER")).len > 0 && !pf_arg(args, "server") && !pf_arg(args, "dry-run") &&
        !pf_arg(args, "list")) {
        pf_log(PF_LOG_WARN, "PUSHFAN_SERVER is set, but without --server this job is sent from here: "
                            "to hand it over, add --server \"$PUSHFAN_SERVER\".");
    }
}

bool pf_send_request_init(pf_send_request *request, const pf_args *args)
{
    pf_why why;

    *request = (pf_send_request){
        .args = args,
        .fd = -1,
        .charset = pf_arg(args, "charset"),
        .include_opted_out = pf_arg(args, "include-opted-out"),
    };
    pf_job_spec_init(&request->spec);
    request->spec.pause_on_trouble = pf_arg(args, "pause-on-trouble");
    if (request->spec.pause_on_trouble && !pf_arg(args, "server")) {
        pf_refuse(args, "--pause-on-trouble needs --server, where a paused job can be resumed");
        return false;
    }
    request->spec.dedupe = pf_arg(args, "dedupe");
    request->spec.track = pf_arg(args, "track");
    request->spec.audience.users = &request->users;
    if (!pf_arg_double(args, "rate", 0.001, 1e9, &request->spec.rate) || !pf_arg_wants_csv(args, &request->csv)) {
        return false;
    }
    if (read_spec(args, &request->spec, &why) || read_send_at(args, &request->spec, &why) ||
        read_local_time(args, &request->spec.local, &why) || read_audience(args, &request->spec.audience, &why) ||
        open_input(args, request, &why)) {
        pf_buf_deinit(&request->users);
        pf_refuse(args, "%s", why.text);
        return false;
    }
    request->map = pf_arg_joined(args, "map");
    warn(request);
    return true;
}

void pf_send_request_deinit(pf_send_request *request)
{
    if (request->fd >= 0) {
        close(request->fd);
    }
    pf_buf_deinit(&request->users);
    free(request->map);
}
