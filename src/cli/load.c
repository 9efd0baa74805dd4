#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/file.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "cli/descriptors.h"
#include "cli/load_plan.h"
#include "load/checks.h"
#include "load/document.h"
#include "load/load.h"
#include "load/merge.h"
#include "load/report.h"
#include "load/summary.h"
#include "webpush/key.h"

enum {
    RECONNECT_MS = 100
};

static const pf_flag flags[] = {
    {"target", "URL", "Send here, with made-up keys; {n} stands for each push's number", NULL},
    {"subscriptions", "FILE", "Or send to these in turn (- for standard input)", NULL},
    {"receivers", "URL", "Or play browsers, and measure delivery: ws[s]://… or ntfy+http[s]://…", NULL},
    {"browsers", "N", "How many to play (default: 100)", NULL},
    {"offline", "SHARE", "This share of them goes offline, and comes back for what it missed", NULL},
    {"offline-for", "TIME", "For this long (default: until the last push has been sent)", NULL},
    {"find-capacity", NULL, "Search for the highest rate at which the thresholds hold", NULL},
    {"start-at", "TIME", "Get ready, and start at this RFC 3339 time", NULL},
    {"rate", "N", "Pushes a second (default: flat out)", NULL},
    {"duration", "TIME", "How long to measure (default: 10s)", NULL},
    {"requests", "N", "Stop after this many pushes", NULL},
    {"warmup", "TIME", "First send for this long without measuring", NULL},
    {"ramp", "TIME", "Move evenly to the rate, or to each step's, over this long", NULL},
    {"steps", "RATES", "Rates in turn: 100,200,400 or 100:30s,200:1m", NULL},
    {"drain", "TIME", "How long after the end pushes may still go, and then arrive (default: 10s)", NULL},
    {"connections", "N", "The most connections to each origin", NULL},
    {"streams", "N", "The most requests at once on an HTTP/2 connection", NULL},
    {"protocol", "NAME", "One of auto, http1 or http2", NULL},
    {"threads", "N", "Sending threads (default: one for each core)", "threads"},
    {"timeout", "TIME", "For each request (default: 30s)", "network.request_timeout"},
    {"max-attempts", "N", "Attempts for each push (default: 1)", "retry.max_attempts"},
    {"payload-size", "BYTES", "0 (no body) to 3993, or a weighted mix: 100:9,3000:1 (default: 256)", NULL},
    {"header", "TEXT", "Add \"Name: value\" to every request; may be repeated", NULL},
    {"ttl", "SECONDS", "The TTL header (default: 300)", NULL},
    {"urgency", "NAME", "One of very-low, low, normal or high", NULL},
    {"topic", "TOPIC", "The Topic header", NULL},
    {"encoding", "NAME", "Either aes128gcm (default) or aesgcm", NULL},
    {"json", NULL, "Print the result as JSON", NULL},
    {"report", "FILE", "Write an HTML page with charts", NULL},
    {"max-p99", "TIME", "Exit 1 if the 99th percentile is above this", NULL},
    {"max-error-rate", "SHARE", "Exit 1 if more than this is not accepted: 0.5% or 0.005", NULL},
    {"min-rate", "N", "Exit 1 if fewer were sent each second", NULL},
    {"max-delivery-p99", "TIME", "Exit 1 if the 99th percentile of delivery is above this", NULL},
    {"max-lost", "SHARE", "Exit 1 if more than this of the accepted never arrives", NULL},
    {"max-repeated", "SHARE", "Exit 1 if more than this arrives again", NULL},
    {"max-undecryptable", "SHARE", "Exit 1 if more than this arrives and does not decrypt", NULL},
    {"config", "FILE", "The configuration", NULL},
    {"vapid-key", "FILE", "The signing key (default: the configured one, or a new one)", "identities.default.key_file"},
    {"subject", "URI", "The contact in the token", "identities.default.subject"},
    {"ca-file", "FILE", "Also trust these certificates", "network.ca_file"},
    {"allow-private", NULL, "Let --subscriptions hold loopback and private addresses", "network.allow_private"},
    {"allow-public-services", NULL, "Allow Google's, Mozilla's, Apple's and Microsoft's hosts, and ntfy.sh", NULL},
    {0},
};

static pf_err find_audience(const pf_args *args, pf_audience **audience, pf_why *why)
{
    const char *target = pf_arg(args, "target");
    const char *file = pf_arg(args, "subscriptions");
    pf_err err = target ? pf_audience_invent(target, audience, why)
                 : file ? pf_audience_read(file, audience, why)
                        : PF_OK;

    if (err && target) {
        pf_why_prefix(why, "--target");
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
    /* The address policy guards against strangers' endpoints, and these are the operator's own. */
    if (!pf_arg(args, "subscriptions")) {
        settings->network.allow_private = settings->network.allow_http = true;
    }
    /* With nothing to retry, the base delay only spaces out attempts to reconnect. */
    if (!pf_arg(args, "max-attempts") || settings->retry.max_attempts == 1) {
        settings->retry =
            (pf_retry_settings){.max_attempts = 1, .base_delay_ms = RECONNECT_MS, .max_delay_ms = RECONNECT_MS};
    }
    settings->retry.outage_grace_ms = 0;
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

/* Empties `text`. */
static bool emit(const pf_args *args, pf_buf *text, int fd)
{
    bool written = pf_write_all(fd, pf_buf_str(text));

    if (!written) {
        pf_refuse(args, "cannot write the result: %s", strerror(errno));
    }
    pf_buf_deinit(text);
    return written;
}

static int conclude(const pf_args *args, const pf_load_result *result, int report_fd)
{
    bool json = pf_arg(args, "json");
    int text_fd = json ? STDERR_FILENO : STDOUT_FILENO;
    pf_buf out = {0};

    pf_load_write_text(result, &(pf_page){&out, pf_terminal_columns(text_fd)});
    bool written = emit(args, &out, text_fd);
    if (json) {
        pf_load_write_json(result, &out);
        written &= emit(args, &out, STDOUT_FILENO);
    }
    if (report_fd >= 0) {
        written &= ftruncate(report_fd, 0) == 0 || errno == EINVAL;
        pf_load_write_html(result, &out);
        written &= emit(args, &out, report_fd);
    }
    return written && pf_load_passed(result) ? PF_EXIT_OK : PF_EXIT_FAILED;
}

/* Real browsers bind their subscriptions to the sender's key, which only works if pushes carry its token. */
static void restrict_browsers(pf_config *config, pf_load_plan *plan)
{
    bool signs = !pf_header_find(plan->headers, plan->header_count, "authorization").ptr;

    for (size_t i = 0; i < config->dispatch.origin_count; i++) {
        signs &= config->dispatch.origins[i].vapid;
    }
    if (signs) {
        pf_base64url_encode(plan->browsers.service.vapid_key, pf_key_point(pf_config_default_identity(config)->key),
                            PF_P256_POINT_LEN);
    }
}

static pf_err test(pf_config *config, pf_load_plan *plan, pf_load_result **result, pf_why *why)
{
    const char *terminal = getenv("TERM");

    if (!plan->audience) {
        restrict_browsers(config, plan);
        pf_config_skip_proxy_for_loopback(config, plan->browsers.service.origin.host);
        if (plan->spec.message.topic[0]) {
            pf_log(PF_LOG_WARN, "a push that the service replaces because of --topic will count as lost");
        }
    } else if (pf_audience_origin_count(plan->audience) == 1) {
        pf_config_skip_proxy_for_loopback(config, pf_audience_origin(plan->audience, 0)->host);
    }
    plan->live = isatty(STDERR_FILENO) && terminal && strcmp(terminal, "dumb") != 0;
    plan->settings = &config->dispatch;
    plan->keyring = pf_keyring_new();
    pf_keyring_set(plan->keyring, config->identities, config->identity_count, config->vapid);
    pf_raise_descriptor_limit();

    pf_err err = pf_load_test(plan, result, why);
    pf_keyring_free(plan->keyring);
    return err;
}

/* NULL after reporting why there is no result. */
static pf_load_result *measure(const pf_args *args, int *report_fd)
{
    pf_load_plan plan = {0};
    pf_buf header_text = {0};
    pf_config *config = NULL;
    pf_audience *audience = NULL;
    pf_load_result *result = NULL;
    pf_why why;

    if (pf_read_load_plan(args, &plan, &header_text)) {
        bool ready = !configure(args, &config, &why) && !find_audience(args, &audience, &why) &&
                     !open_report(pf_arg(args, "report"), report_fd, &why);
        plan.audience = audience;
        if (!ready || test(config, &plan, &result, &why)) {
            pf_refuse(args, "%s", why.text);
        }
    }
    pf_audience_free(audience);
    pf_config_free(config);
    pf_buf_deinit(&header_text);
    return result;
}

static bool check_merge_words(const pf_args *args)
{
    if (strcmp(args->operands[0], "merge") != 0 || args->operand_count == 1) {
        pf_refuse(args, "the only operands are `merge FILE…`; a URL goes after --target or --receivers");
        return false;
    }
    for (size_t i = 0; i < args->given_count; i++) {
        const char *name = args->given[i].flag->name;
        bool fits = strcmp(name, "json") == 0 || strcmp(name, "report") == 0;
        for (pf_threshold which = 0; which < PF_THRESHOLD_COUNT; which++) {
            fits |= strcmp(name, pf_threshold_kinds[which].flag) == 0;
        }
        if (!fits) {
            pf_refuse(args, "merge takes --json, --report and thresholds, but not --%s", name);
            return false;
        }
    }
    return true;
}

/* Adds one to `parts`. */
static pf_err read_part(const char *path, pf_load_result **parts, size_t *count, pf_why *why)
{
    pf_buf text = {0};
    pf_err err = pf_file_read(path, PF_MAX_LOAD_DOCUMENT_LEN, &text, why);

    if (!err) {
        if (!(err = pf_load_read_json(pf_buf_str(&text), &parts[*count], why))) {
            err = pf_load_check_mergeable(parts, *count, parts[*count], why);
            ++*count;
        }
        if (err) {
            pf_why_prefix(why, "%s", path);
        }
    }
    pf_buf_deinit(&text);
    return err;
}

/* Like measure(). */
static pf_load_result *merge(const pf_args *args, int *report_fd)
{
    pf_load_result *parts[PF_MAX_WORDS];
    pf_load_result *sum = NULL;
    size_t count = 0;
    pf_why why;
    pf_err err = PF_OK;

    if (!check_merge_words(args)) {
        return NULL;
    }
    for (size_t i = 1; i < args->operand_count && !err; i++) {
        err = read_part(args->operands[i], parts, &count, &why);
    }
    if (err || open_report(pf_arg(args, "report"), report_fd, &why)) {
        pf_refuse(args, "%s", why.text);
    } else {
        sum = pf_load_merge(parts, count);
    }
    while (count > 0) {
        pf_load_result_free(parts[--count]);
    }
    if (sum && !pf_read_load_thresholds(args, sum->browsers.count > 0, &sum->thresholds)) {
        pf_load_result_free(sum);
        return NULL;
    }
    return sum;
}

static int run(const pf_args *args)
{
    int report_fd = -1;
    pf_load_result *result = args->operand_count > 0 ? merge(args, &report_fd) : measure(args, &report_fd);
    int status = result ? conclude(args, result, report_fd) : PF_EXIT_NOT_STARTED;

    if (report_fd >= 0) {
        close(report_fd);
    }
    pf_load_result_free(result);
    return status;
}

const pf_command pf_load_command = {
    .name = "load",
    .operands = "[merge FILE...]",
    .max_operands = PF_MAX_WORDS,
    .summary = "Load-test a push service with real encrypted, signed pushes",
    .description = "With a rate, pushes keep to a fixed schedule and latency counts from when each was due, so a\n"
                   "stalled service cannot hide. Ctrl-C ends the run and still reports. Exits 0 if pushes were\n"
                   "accepted and every threshold held, 1 if not, and 2 if the run could not start.\n\n"
                   "`load merge` makes one result of the --json results of several machines. It takes --json,\n"
                   "--report and the thresholds.",
    .flags = flags,
    .run = run,
};
