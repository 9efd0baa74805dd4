#include "cli/load_plan.h"

#include <math.h>

#include "base/clock.h"
#include "base/mem.h"
#include "config/headers.h"
#include "load/arrivals.h"

#define DEFAULT_PAYLOAD_SIZE "256"

enum {
    DEFAULT_TTL_S = 300,
    DEFAULT_DRAIN_MS = 10000,
    DEFAULT_BROWSERS = 100,
    MAX_BROWSERS = 1000000,
    MAX_LATE_START_MS = 60000, /* any later, and the zone or the date is more likely wrong */
    SEARCH_FIRST_RATE = 100,
    SEARCH_TRIAL_MS = 5000,
    SEARCH_WARMUP_MS = 1000,
};

static bool check_combination(const pf_args *args)
{
    static const char *const needs[][2] = {
        {"browsers", "receivers"}, {"offline", "receivers"}, {"offline-for", "offline"}};
    static const char *const not_in_search[] = {"steps", "requests", "ramp", "offline"};

    if (!!pf_arg(args, "target") + !!pf_arg(args, "subscriptions") + !!pf_arg(args, "receivers") != 1) {
        pf_refuse(args, "give either --target URL, --subscriptions FILE or --receivers URL");
        return false;
    }
    for (size_t i = 0; i < PF_COUNT(needs); i++) {
        if (pf_arg(args, needs[i][0]) && !pf_arg(args, needs[i][1])) {
            pf_refuse(args, "--%s needs --%s", needs[i][0], needs[i][1]);
            return false;
        }
    }
    for (size_t i = 0; i < PF_COUNT(not_in_search); i++) {
        if (pf_arg(args, not_in_search[i]) && pf_arg(args, "find-capacity")) {
            pf_refuse(args, "--find-capacity cannot go with --%s", not_in_search[i]);
            return false;
        }
    }
    return true;
}

static bool read_schedule(const pf_args *args, pf_schedule *schedule)
{
    pf_schedule_options options = {.steps = pf_arg(args, "steps")};
    pf_why why;

    if (pf_arg(args, "find-capacity")) {
        options = (pf_schedule_options){
            .rate = SEARCH_FIRST_RATE, .duration_ms = SEARCH_TRIAL_MS, .warmup_ms = SEARCH_WARMUP_MS};
    }
    if (!pf_arg_double(args, "rate", PF_MIN_LOAD_RATE, PF_MAX_LOAD_RATE, &options.rate) ||
        !pf_arg_uint(args, "requests", 1, UINT64_C(1000000000000), &options.requests) ||
        !pf_arg_duration(args, "duration", &options.duration_ms) ||
        !pf_arg_duration(args, "warmup", &options.warmup_ms) || !pf_arg_duration(args, "ramp", &options.ramp_ms)) {
        return false;
    }
    if (pf_arg(args, "duration") && options.duration_ms == 0) {
        pf_refuse(args, "--duration must be at least 1ms");
        return false;
    }
    pf_err err = pf_schedule_init(schedule, &options, &why);
    if (err) {
        pf_refuse(args, "%s", why.text);
    }
    return !err;
}

static bool read_start(const pf_args *args, int64_t *start_at_ms)
{
    const char *text = pf_arg(args, "start-at");
    int64_t now_ms = pf_wall_ms();
    char now[PF_TIME_TEXT_SIZE];

    if (text && (!pf_rfc3339_parse(pf_str_of(text), start_at_ms) || *start_at_ms < now_ms - MAX_LATE_START_MS)) {
        pf_refuse(args, "--start-at takes a time that is still to come, with its zone; it is now %s",
                  pf_rfc3339_format(now_ms, now));
        return false;
    }
    return true;
}

static bool read_message(const pf_args *args, pf_load_plan *plan)
{
    const char *sizes = pf_arg(args, "payload-size");
    pf_why why;

    if (pf_sizes_parse(&plan->sizes, pf_str_of(sizes ? sizes : DEFAULT_PAYLOAD_SIZE), &why)) {
        pf_refuse(args, "--payload-size %s", why.text);
        return false;
    }
    pf_job_spec_init(&plan->spec);
    plan->spec.message.ttl_s = DEFAULT_TTL_S;
    if (pf_args_message(args, &plan->spec.message, &why)) {
        pf_refuse(args, "%s", why.text);
        return false;
    }
    return true;
}

/* A value may be a secret, so no message quotes one. */
static pf_err add_header(pf_load_plan *plan, char *text, pf_why *why)
{
    char *colon = strchr(text, ':');

    if (!colon) {
        return pf_fail(why, PF_EINVAL, "takes \"Name: value\"");
    }
    if (plan->header_count == PF_MAX_ORIGIN_HEADERS) {
        return pf_fail(why, PF_ETOOBIG, "can be given at most %d times", PF_MAX_ORIGIN_HEADERS);
    }
    *colon = '\0';
    pf_header header = {pf_str_of(text), pf_str_trim(pf_str_of(colon + 1))};
    pf_err err = pf_config_check_header_name(text, why);
    if (err) {
        return err;
    }
    if ((err = pf_config_check_header(&header, why))) {
        pf_why_prefix(why, "%s", text);
        return err;
    }
    if (pf_header_find(plan->headers, plan->header_count, text).ptr) {
        return pf_fail(why, PF_EINVAL, "%s is given twice", text);
    }
    plan->headers[plan->header_count++] = header;
    return PF_OK;
}

static bool read_headers(const pf_args *args, pf_load_plan *plan, pf_buf *room)
{
    const char *text;
    pf_why why;

    for (size_t i = 0; (text = pf_arg_nth(args, "header", i)); i++) {
        pf_buf_add(room, text, strlen(text) + 1);
    }
    for (size_t at = 0, len; at < room->len; at += len + 1) {
        len = strlen(room->ptr + at);
        if (add_header(plan, room->ptr + at, &why)) {
            pf_refuse(args, "--header: %s", why.text);
            return false;
        }
    }
    return true;
}

static bool read_connections(const pf_args *args, pf_load_plan *plan)
{
    static const char *const protocols[][3] = {
        [PF_PROTOCOL_AUTO] = {"auto", "auto", "auto"},
        [PF_PROTOCOL_HTTP1] = {"http1", "h1", "http/1.1"},
        [PF_PROTOCOL_HTTP2] = {"http2", "h2", "http/2"},
    };
    pf_str protocol = pf_str_of(pf_arg(args, "protocol"));
    uint64_t connections = 0;
    uint64_t streams = 0;

    if (!pf_arg_uint(args, "connections", 1, 100000, &connections) ||
        !pf_arg_uint(args, "streams", 1, 100000, &streams)) {
        return false;
    }
    plan->connections = (unsigned)connections;
    plan->streams = (unsigned)streams;
    for (size_t i = 0; i < PF_COUNT(protocols); i++) {
        for (size_t j = 0; j < PF_COUNT(protocols[i]); j++) {
            if (!protocol.ptr || pf_str_iis(protocol, protocols[i][j])) {
                plan->protocol = (pf_protocol)i;
                return true;
            }
        }
    }
    pf_refuse(args, "--protocol takes auto, http1 or http2, not \"%s\"", protocol.ptr);
    return false;
}

static bool read_share(const pf_args *args, const char *flag, double *share)
{
    const char *text = pf_arg(args, flag);
    if (!text) {
        return true;
    }
    char *end;
    double number = strtod(text, &end);
    bool percent = strcmp(end, "%") == 0;

    *share = percent ? number / 100 : number;
    /* A bare 1 is more likely meant as 1% than as everything. */
    if (end == text || (*end && !percent) || !(number >= 0 && (percent ? number <= 100 : number < 1))) {
        pf_refuse(args, "--%s takes a share such as 1%% or 0.01, not \"%s\"", flag, text);
        return false;
    }
    return true;
}

static bool read_limit(const pf_args *args, const pf_threshold_kind *kind, double *limit)
{
    int64_t ms = 0;

    if (kind->unit == PF_UNIT_SHARE) {
        return read_share(args, kind->flag, limit);
    }
    if (kind->unit == PF_UNIT_RATE) {
        return pf_arg_double(args, kind->flag, 0, PF_MAX_LOAD_RATE, limit);
    }
    bool valid = pf_arg_duration(args, kind->flag, &ms);
    *limit = (double)ms;
    return valid;
}

bool pf_read_load_thresholds(const pf_args *args, bool has_browsers, pf_thresholds *thresholds)
{
    for (pf_threshold which = 0; which < PF_THRESHOLD_COUNT; which++) {
        const pf_threshold_kind *kind = &pf_threshold_kinds[which];
        bool measured = has_browsers || which < PF_MAX_DELIVERY_P99;
        double limit = pf_arg(args, "find-capacity") && measured ? kind->search_default : -1;

        if (pf_arg(args, kind->flag) && !measured) {
            pf_refuse(args, "--%s needs a run with --receivers", kind->flag);
            return false;
        }
        if (pf_arg(args, kind->flag) && !read_limit(args, kind, &limit)) {
            return false;
        }
        if (limit >= 0) {
            pf_threshold_set(thresholds, which, limit);
        }
    }
    return true;
}

/* Why these browsers cannot be used, or NULL. */
static const char *find_browser_conflict(const pf_args *args, const pf_load_plan *plan)
{
    if (plan->sizes.smallest < PF_STAMP_LEN) {
        return "--receivers needs a --payload-size of at least 16, to tell the pushes apart";
    }
    if (plan->spec.message.encoding == PF_ENCODING_AESGCM && !plan->browsers.service.dialect->relays_headers) {
        return "ntfy does not pass on the headers that --encoding aesgcm needs";
    }
    if (pf_arg(args, "offline-for") && plan->browsers.offline_ms == 0) {
        return "--offline-for must be at least 1ms";
    }
    return NULL;
}

static bool read_browsers(const pf_args *args, pf_load_plan *plan)
{
    pf_browser_plan *browsers = &plan->browsers;
    uint64_t count = DEFAULT_BROWSERS;
    double offline = 0;
    pf_why why;

    if (!pf_arg(args, "receivers")) {
        return true;
    }
    if (pf_receiver_service_parse(&browsers->service, pf_str_of(pf_arg(args, "receivers")), &why)) {
        pf_refuse(args, "--receivers: %s", why.text);
        return false;
    }
    if (!pf_arg_uint(args, "browsers", 1, MAX_BROWSERS, &count) || !read_share(args, "offline", &offline) ||
        !pf_arg_duration(args, "offline-for", &browsers->offline_ms)) {
        return false;
    }
    browsers->count = count;
    browsers->offline = offline > 0 ? (size_t)fmax(round(offline * (double)count), 1) : 0;

    const char *conflict = find_browser_conflict(args, plan);
    if (conflict) {
        pf_refuse(args, "%s", conflict);
    }
    return !conflict;
}

bool pf_read_load_plan(const pf_args *args, pf_load_plan *plan, pf_buf *header_text)
{
    plan->drain_ms = DEFAULT_DRAIN_MS;
    plan->find_capacity = pf_arg(args, "find-capacity");
    plan->allow_public_services = pf_arg(args, "allow-public-services");
    return check_combination(args) && read_schedule(args, &plan->schedule) && read_start(args, &plan->start_at_ms) &&
           read_message(args, plan) && read_headers(args, plan, header_text) && read_connections(args, plan) &&
           read_browsers(args, plan) && pf_read_load_thresholds(args, plan->browsers.count > 0, &plan->thresholds) &&
           pf_arg_duration(args, "drain", &plan->drain_ms);
}
