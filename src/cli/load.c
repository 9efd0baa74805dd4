#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/file.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "cli/descriptors.h"
#include "load/load.h"

enum {
    DEFAULT_PAYLOAD_LEN = 256,
    DEFAULT_TTL_S = 300,
    DEFAULT_DRAIN_MS = 10000,
    RECONNECT_MS = 100,
};

static const pf_flag flags[] = {
    {"target", "URL", "Send here, with made-up keys; {n} stands for each push's number", NULL},
    {"subscriptions", "FILE", "Or send to these in turn (- for standard input)", NULL},
    {"rate", "N", "Pushes a second (default: flat out)", NULL},
    {"duration", "TIME", "How long to measure (default: 10s)", NULL},
    {"requests", "N", "Stop after this many pushes", NULL},
    {"warmup", "TIME", "First send for this long without measuring", NULL},
    {"ramp", "TIME", "Move evenly to the rate, or to each step's, over this long", NULL},
    {"steps", "RATES", "Rates in turn: 100,200,400 or 100:30s,200:1m", NULL},
    {"drain", "TIME", "How long after the end overdue pushes may still go (default: 10s)", NULL},
    {"connections", "N", "The most connections to each origin", NULL},
    {"streams", "N", "The most requests at once on an HTTP/2 connection", NULL},
    {"protocol", "NAME", "One of auto, http1 or http2", NULL},
    {"threads", "N", "Sending threads (default: one for each core)", "threads"},
    {"timeout", "TIME", "For each request (default: 30s)", "network.request_timeout"},
    {"max-attempts", "N", "Attempts for each push (default: 1)", "retry.max_attempts"},
    {"payload-size", "BYTES", "0 to 3993, before encryption; 0 sends no body (default: 256)", NULL},
    {"ttl", "SECONDS", "The TTL header (default: 300)", NULL},
    {"urgency", "NAME", "One of very-low, low, normal or high", NULL},
    {"topic", "TOPIC", "The Topic header", NULL},
    {"encoding", "NAME", "Either aes128gcm (default) or aesgcm", NULL},
    {"json", NULL, "Print the result as JSON", NULL},
    {"report", "FILE", "Write an HTML page with charts", NULL},
    {"max-p99", "TIME", "Exit 1 if the 99th percentile is above this", NULL},
    {"max-error-rate", "SHARE", "Exit 1 if more than this is not accepted: 0.5% or 0.005", NULL},
    {"min-rate", "N", "Exit 1 if fewer were sent each second", NULL},
    {"config", "FILE", "The configuration", NULL},
    {"vapid-key", "FILE", "The signing key (default: the configured one, or a new one)", "identities.default.key_file"},
    {"subject", "URI", "The contact in the token", "identities.default.subject"},
    {"ca-file", "FILE", "Also trust these certificates", "network.ca_file"},
    {"allow-private", NULL, "Let --subscriptions hold loopback and private addresses", "network.allow_private"},
    {"allow-public-services", NULL, "Allow Google's, Mozilla's, Apple's and Microsoft's hosts", NULL},
    {0},
};

static bool read_schedule(const pf_args *args, pf_schedule *schedule)
{
    pf_schedule_options options = {.steps = pf_arg(args, "steps")};
    pf_why why;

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

static bool read_message(const pf_args *args, pf_message *message)
{
    uint64_t len = DEFAULT_PAYLOAD_LEN;
    pf_why why;

    if (!pf_arg_uint(args, "payload-size", 0, PF_MAX_PAYLOAD_LEN, &len)) {
        return false;
    }
    message->has_payload = len > 0;
    message->payload_len = (uint16_t)len;
    memset(message->payload, 'x', len);
    message->ttl_s = DEFAULT_TTL_S;
    if (pf_args_message(args, message, &why)) {
        pf_refuse(args, "%s", why.text);
        return false;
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

static bool read_thresholds(const pf_args *args, pf_load_plan *plan)
{
    const char *share = pf_arg(args, "max-error-rate");
    int64_t max_p99_ms = -1;

    plan->max_error_rate = plan->min_rate = -1;
    if (share) {
        char *end;
        double number = strtod(share, &end);
        bool percent = strcmp(end, "%") == 0;
        plan->max_error_rate = percent ? number / 100 : number;
        /* A bare 1 is more likely meant as 1% than as a threshold that cannot fail. */
        if (end == share || (*end && !percent) || !(number >= 0 && (percent ? number <= 100 : number < 1))) {
            pf_refuse(args, "--max-error-rate takes a share such as 1%% or 0.01, not \"%s\"", share);
            return false;
        }
    }
    bool valid = pf_arg_duration(args, "max-p99", &max_p99_ms) &&
                 pf_arg_double(args, "min-rate", 0, PF_MAX_LOAD_RATE, &plan->min_rate);
    plan->max_p99_ms = (double)max_p99_ms;
    return valid;
}

static pf_err find_audience(const pf_args *args, pf_audience **audience, pf_why *why)
{
    const char *target = pf_arg(args, "target");
    const char *file = pf_arg(args, "subscriptions");

    if (!target == !file) {
        return pf_fail(why, PF_EINVAL, "give either --target URL or --subscriptions FILE");
    }
    pf_err err = target ? pf_audience_invent(target, audience, why) : pf_audience_read(file, audience, why);
    if (err && target) {
        pf_why_prefix(why, "--target");
    }
    const pf_origin *vendor = err || pf_arg(args, "allow-public-services") ? NULL : pf_audience_find_vendor(*audience);
    if (vendor) {
        return pf_fail(why, PF_EINVAL,
                       "%s is a public push service, where a load test can get your key or address blocked. "
                       "Try `pushfan sink`, or pass --allow-public-services if its operator has agreed",
                       vendor->host);
    }
    return err;
}

static pf_err configure(const pf_args *args, pf_config **config, pf_why *why)
{
    pf_err err = pf_args_config(args, config, why);
    if (err) {
        return err;
    }
    pf_dispatch_settings *settings = &(*config)->dispatch;
    pf_identity *identity = pf_config_default_identity(*config);

    pf_log_configure((*config)->log_level, PF_LOG_TEXT);
    pf_config_log_warnings(*config);
    /* The address policy guards against strangers' endpoints, and this one is the operator's own. */
    if (pf_arg(args, "target")) {
        settings->network.allow_private = settings->network.allow_http = true;
    }
    /* With nothing to retry, the base delay only spaces out attempts to reconnect. */
    if (!pf_arg(args, "max-attempts") || settings->retry.max_attempts == 1) {
        settings->retry = (pf_retry_settings){1, RECONNECT_MS, RECONNECT_MS};
    }
    return identity->key ? PF_OK : pf_key_generate(&identity->key, why);
}

/* Opened before the run, so that a bad path does not cost one, and emptied only after it. */
static pf_err open_report(const char *path, int *fd, pf_why *why)
{
    if (path && (*fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0666)) < 0) {
        return pf_fail(why, PF_EIO, "cannot write %s: %s", path, strerror(errno));
    }
    return PF_OK;
}

static bool emit(const pf_args *args, const pf_load_result *result, void (*render)(const pf_load_result *, pf_buf *),
                 int fd)
{
    pf_buf out = {0};

    render(result, &out);
    bool written = pf_write_all(fd, pf_buf_str(&out));
    if (!written) {
        pf_refuse(args, "cannot write the result: %s", strerror(errno));
    }
    pf_buf_deinit(&out);
    return written;
}

static int conclude(const pf_args *args, const pf_load_result *result, int report_fd)
{
    bool json = pf_arg(args, "json");
    bool written = emit(args, result, pf_load_write_text, json ? STDERR_FILENO : STDOUT_FILENO);

    if (json) {
        written &= emit(args, result, pf_load_write_json, STDOUT_FILENO);
    }
    if (report_fd >= 0) {
        written &=
            (ftruncate(report_fd, 0) == 0 || errno == EINVAL) && emit(args, result, pf_load_write_html, report_fd);
    }
    return written && pf_load_passed(result) ? PF_EXIT_OK : PF_EXIT_FAILED;
}

static int run(const pf_args *args)
{
    const char *terminal = getenv("TERM");
    pf_load_plan plan = {
        .drain_ms = DEFAULT_DRAIN_MS,
        .live = isatty(STDERR_FILENO) && terminal && strcmp(terminal, "dumb") != 0,
    };

    pf_job_spec_init(&plan.spec);
    if (!read_schedule(args, &plan.schedule) || !read_message(args, &plan.spec.message) ||
        !read_connections(args, &plan) || !read_thresholds(args, &plan) ||
        !pf_arg_duration(args, "drain", &plan.drain_ms)) {
        return PF_EXIT_NOT_STARTED;
    }

    pf_config *config = NULL;
    pf_audience *audience = NULL;
    pf_load_result *result = NULL;
    int report_fd = -1;
    pf_why why;
    pf_err err;

    plan.keyring = pf_keyring_new();
    if (!(err = configure(args, &config, &why)) && !(err = find_audience(args, &audience, &why)) &&
        !(err = open_report(pf_arg(args, "report"), &report_fd, &why))) {
        pf_keyring_set(plan.keyring, config->identities, config->identity_count, config->vapid);
        if (pf_audience_origin_count(audience) == 1) {
            pf_config_skip_proxy_for_loopback(config, pf_audience_origin(audience, 0)->host);
        }
        plan.audience = audience;
        plan.settings = &config->dispatch;
        pf_raise_descriptor_limit();
        err = pf_load_run(&plan, &result, &why);
    }
    int status = err ? pf_refuse(args, "%s", why.text) : conclude(args, result, report_fd);

    if (report_fd >= 0) {
        close(report_fd);
    }
    pf_load_result_free(result);
    pf_keyring_free(plan.keyring);
    pf_audience_free(audience);
    pf_config_free(config);
    return status;
}

const pf_command pf_load_command = {
    .name = "load",
    .summary = "Load-test a push service with real encrypted, signed pushes",
    .description = "With a rate, pushes keep to a fixed schedule and latency counts from when each was due, so a\n"
                   "stalled service cannot hide. Ctrl-C ends the run and still reports. Exits 0 if the service\n"
                   "answered and every threshold held, 1 if not, and 2 if the run could not start.",
    .flags = flags,
    .run = run,
};
