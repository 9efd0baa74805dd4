#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/mem.h"
#include "base/url.h"
#include "cli/commands.h"
#include "cli/descriptors.h"
#include "cli/interrupt.h"
#include "sink/sink.h"

#define DEFAULT_LISTEN "127.0.0.1:8443"

enum {
    DEFAULT_KEEP = 1000,
    MAX_STREAMS = 1000000,
    OUTPUT_CHUNK = 256 * 1024,
};

static bool read_faults(const pf_args *args, pf_faults *faults)
{
    pf_why why;
    const char *list;
    for (size_t i = 0; (list = pf_arg_nth(args, "fault", i)); i++) {
        if (pf_faults_parse(faults, pf_str_of(list), &why) != PF_OK) {
            pf_refuse(args, "--fault: %s", why.text);
            return false;
        }
    }
    pf_str key = pf_str_of(pf_arg(args, "limited-key"));
    size_t key_len = 0;
    faults->limits_one_key = key.ptr != NULL;
    if (key.ptr && (pf_base64_decode(key, faults->limited_key, sizeof faults->limited_key, &key_len) != PF_OK ||
                    key_len != sizeof faults->limited_key || !pf_arg(args, "rate-limit"))) {
        pf_refuse(args, "--limited-key takes a VAPID public key in base64url, and goes with --rate-limit");
        return false;
    }
    int64_t retry_after_ms = 0;
    bool valid = pf_arg_duration(args, "latency", &faults->latency_ms) &&
                 pf_arg_duration(args, "jitter", &faults->jitter_ms) &&
                 pf_arg_duration(args, "retry-after", &retry_after_ms) &&
                 pf_arg_uint(args, "rate-limit", 1, UINT32_MAX, &faults->rate_limit) &&
                 pf_arg_uint(args, "goaway-after", 1, UINT32_MAX, &faults->goaway_after);
    faults->retry_after_s = (uint64_t)(retry_after_ms + 999) / 1000;
    return valid;
}

/* The reason that the flags cannot be used together, or NULL. */
static const char *find_conflict(const pf_args *args)
{
    static const char *const of_own_certificate[] = {"cert-out", "name"};
    static const char *const of_minting[] = {"first", "vapid", "endpoint-length"};

    if (!pf_arg(args, "cert") != !pf_arg(args, "key")) {
        return "--cert and --key go together";
    }
    if (pf_arg(args, "no-tls") && (pf_arg(args, "cert") || pf_arg(args, "ask-client-cert"))) {
        return "--no-tls cannot go with --cert or --ask-client-cert";
    }
    for (size_t i = 0; i < PF_COUNT(of_own_certificate); i++) {
        if (pf_arg(args, of_own_certificate[i]) && (pf_arg(args, "cert") || pf_arg(args, "no-tls"))) {
            return "--cert-out and --name are for the sink's own certificate, so cannot go with --cert or --no-tls";
        }
    }
    for (size_t i = 0; i < PF_COUNT(of_minting); i++) {
        if (pf_arg(args, of_minting[i]) && !pf_arg(args, "mint")) {
            return "--first, --vapid and --endpoint-length need --mint";
        }
    }
    return NULL;
}

static bool read_service(const pf_args *args, pf_sink_options *options)
{
    const char *profile = pf_arg(args, "profile");
    options->profile = pf_profile_find(profile ? profile : "rfc");
    if (!options->profile) {
        pf_refuse(args, "--profile must be rfc, fcm, mozilla, apple or wns");
        return false;
    }
    const char *now = pf_arg(args, "now");
    int64_t now_ms;
    if (now && !pf_rfc3339_parse(pf_str_of(now), &now_ms)) {
        pf_refuse(args, "--now must be a time such as 2016-01-23T00:00:00Z");
        return false;
    }
    options->clock_offset_ms = now ? now_ms - pf_wall_ms() : 0;

    pf_origin origin;
    pf_why why;
    if (options->origin && pf_url_parse(pf_str_of(options->origin), &origin, NULL, &why) != PF_OK) {
        pf_refuse(args, "--origin: %s", why.text);
        return false;
    }
    return true;
}

static bool read_options(const pf_args *args, const char **names, pf_sink_options *options)
{
    *options = (pf_sink_options){
        .listen = pf_arg(args, "listen") ? pf_arg(args, "listen") : DEFAULT_LISTEN,
        .browser_listen = pf_arg(args, "browser-listen"),
        .cert_file = pf_arg(args, "cert"),
        .key_file = pf_arg(args, "key"),
        .names = names,
        .plain = pf_arg(args, "no-tls"),
        .http1_only = pf_arg(args, "http1"),
        .ask_client_cert = pf_arg(args, "ask-client-cert"),
        .origin = pf_arg(args, "origin"),
        .require_vapid = pf_arg(args, "require-vapid"),
        .no_decrypt = pf_arg(args, "no-decrypt"),
        .track = pf_arg(args, "track"),
    };
    while (options->name_count < PF_MAX_WORDS &&
           (names[options->name_count] = pf_arg_nth(args, "name", options->name_count))) {
        options->name_count++;
    }
    uint64_t keep = DEFAULT_KEEP;
    uint64_t max_streams = 0;
    bool valid = pf_arg_uint(args, "seed", 0, UINT64_MAX, &options->seed) &&
                 pf_arg_uint(args, "keep", 1, PF_SINK_MAX_KEPT, &keep) &&
                 pf_arg_uint(args, "max-streams", 1, MAX_STREAMS, &max_streams) &&
                 pf_arg_duration(args, "redeliver-after", &options->redeliver_ms) && read_service(args, options) &&
                 read_faults(args, &options->faults);
    if (valid && pf_arg(args, "redeliver-after") && options->redeliver_ms == 0) {
        pf_refuse(args, "--redeliver-after must be at least 1ms");
        return false;
    }
    options->keep = keep;
    options->max_streams = (unsigned)max_streams;
    return valid;
}

static int print_subscriptions(const pf_args *args, pf_mint *mint, const pf_origin *origin)
{
    pf_mint_id id = {0};
    uint64_t count = 0;
    uint64_t endpoint_len = 0;
    pf_why why;

    if (!pf_arg_uint(args, "first", 0, PF_MINT_LIMIT - 1, &id.number) ||
        !pf_arg_uint(args, "mint", 0, PF_MINT_LIMIT - id.number, &count) ||
        !pf_arg_uint(args, "endpoint-length", 0, PF_MAX_URL_LEN, &endpoint_len)) {
        return PF_EXIT_NOT_STARTED;
    }
    if (pf_arg(args, "vapid") && pf_mint_restrict(mint, &id, pf_str_of(pf_arg(args, "vapid")), &why) != PF_OK) {
        return pf_refuse(args, "--%s", why.text);
    }

    pf_buf lines = {0};
    bool written = true;
    for (uint64_t end = id.number + count; id.number < end && written; id.number++) {
        pf_mint_add_subscription(mint, pf_str_of(origin->text), &id, endpoint_len, &lines);
        if (lines.len >= OUTPUT_CHUNK || id.number + 1 == end) {
            written = pf_write_all(STDOUT_FILENO, pf_buf_str(&lines));
            lines.len = 0;
        }
    }
    if (!written && errno != EPIPE) {
        pf_refuse(args, "cannot write the subscriptions: %s", strerror(errno));
    }
    pf_buf_deinit(&lines);
    return written ? PF_EXIT_OK : PF_EXIT_FAILED;
}

static int mint_only(const pf_args *args, const pf_sink_options *options)
{
    char url[PF_ORIGIN_SIZE];
    snprintf(url, sizeof url, "%s://%s", options->plain ? "http" : "https", options->listen);

    pf_origin origin;
    pf_why why;
    if (pf_url_parse(pf_str_of(options->origin ? options->origin : url), &origin, NULL, &why) != PF_OK) {
        return pf_refuse(args, "--listen does not make an origin (%s); give --origin", why.text);
    }
    pf_mint *mint = pf_mint_new(options->seed);
    int status = print_subscriptions(args, mint, &origin);
    pf_mint_free(mint);
    return status;
}

typedef struct {
    pf_sink *sink;
    pf_interrupt interrupt;
} running_sink;

static void on_interrupt(pf_interrupt *interrupt)
{
    running_sink *running = PF_CONTAINER(interrupt, running_sink, interrupt);
    pf_buf stats = {0};

    pf_sink_write_stats(running->sink, &stats);
    fwrite(stats.ptr, 1, stats.len, stdout);
    fflush(stdout); /* a second signal ends the process at once */
    pf_buf_deinit(&stats);

    pf_sink_close(running->sink, NULL, NULL);
    pf_interrupt_close(interrupt);
}

static int serve(const pf_args *args, const pf_sink_options *options)
{
    pf_raise_descriptor_limit();

    uv_loop_t *loop = pf_must(uv_default_loop());
    running_sink running;
    pf_why why;
    const char *cert_out = pf_arg(args, "cert-out");
    int status = PF_EXIT_OK;

    if (pf_sink_start(loop, options, &running.sink, &why) != PF_OK) {
        status = pf_refuse(args, "%s", why.text);
    } else if (cert_out && pf_file_replace(cert_out, pf_sink_certificate(running.sink), 0644, &why) != PF_OK) {
        status = pf_refuse(args, "%s", why.text);
        pf_sink_close(running.sink, NULL, NULL);
    } else {
        pf_interrupt_init(&running.interrupt, loop, on_interrupt);
        fprintf(stderr, "pushfan sink: browsers connect to %s\npushfan sink: listening on %s\n",
                pf_sink_browser_url(running.sink), pf_sink_origin(running.sink));
    }
    uv_run(loop, UV_RUN_DEFAULT);
    uv_loop_close(loop);
    return status;
}

static int run(const pf_args *args)
{
    const char *conflict = find_conflict(args);
    if (conflict) {
        return pf_refuse(args, "%s", conflict);
    }
    const char *names[PF_MAX_WORDS];
    pf_sink_options options;
    if (!read_options(args, names, &options)) {
        return PF_EXIT_NOT_STARTED;
    }
    return pf_arg(args, "mint") ? mint_only(args, &options) : serve(args, &options);
}

static const pf_flag flags[] = {
    {"listen", "ADDR", "Where to listen; port 0 picks a free one (default " DEFAULT_LISTEN ")", NULL},
    {"browser-listen", "ADDR", "Also take browsers here, without TLS", NULL},
    {"redeliver-after", "DURATION", "Send again what a browser has not acknowledged (default 30s)", NULL},
    {"cert", "FILE", "The certificate chain, in PEM (default: make one)", NULL},
    {"key", "FILE", "Its private key", NULL},
    {"cert-out", "FILE", "Write the certificate made, for a sender's --ca-file", NULL},
    {"name", "HOST", "Another host for that certificate; may be repeated", NULL},
    {"no-tls", NULL, "Speak plain HTTP", NULL},
    {"http1", NULL, "Do not offer HTTP/2", NULL},
    {"ask-client-cert", NULL, "Ask senders for a certificate; those without one are served too", NULL},
    {"origin", "URL", "The origin in endpoints and `aud` (default: the one each request names)", NULL},
    {"profile", "NAME", "Answer as rfc (default), fcm, mozilla, apple or wns", NULL},
    {"require-vapid", NULL, "Want a token even for unrestricted subscriptions", NULL},
    {"now", "TIME", "Start the sink's clock at this RFC 3339 time", NULL},
    {"no-decrypt", NULL, "Do not decrypt, and take pushes for any path under /push/", NULL},
    {"keep", "N", "How many of the latest messages can be read back (default 1000)", NULL},
    {"track", NULL, "Count distinct and repeated deliveries to minted subscriptions", NULL},
    {"seed", "N", "Decides the subscriptions' keys and the faults (default 0)", NULL},
    {"fault", "KIND=SHARE", "A status, reset, refuse, drop, stall, goaway, lose or throttled, as in 410=2%", NULL},
    {"latency", "DURATION", "Hold every answer back this long", NULL},
    {"jitter", "DURATION", "Hold each answer back up to this much longer", NULL},
    {"retry-after", "DURATION", "The Retry-After of 429 and 503", NULL},
    {"rate-limit", "N", "Throttle beyond N pushes a second", NULL},
    {"limited-key", "KEY", "With --rate-limit: throttle only this VAPID public key", NULL},
    {"max-streams", "N", "Streams on each HTTP/2 connection (default 1000)", NULL},
    {"goaway-after", "N", "End each connection after N requests", NULL},
    {"mint", "N", "Print N subscriptions as NDJSON and exit, without listening", NULL},
    {"first", "N", "With --mint: the first one's number (default 0)", NULL},
    {"vapid", "KEY", "With --mint: restrict them to this public key", NULL},
    {"endpoint-length", "N", "With --mint: pad endpoints to N bytes", NULL},
    {0},
};

const pf_command pf_sink_command = {
    .name = "sink",
    .summary = "Run a push service for tests",
    .description = "It checks pushes as RFC 8030 and RFC 8292 say, decrypts them, and can fail on purpose.\n"
                   "GET /subscriptions?count=N gives subscriptions, GET /messages what arrived, and GET /stats the\n"
                   "counts, which are also printed on SIGINT or SIGTERM. Firefox can use it as its push service:\n"
                   "it takes browsers by WebSocket at /.",
    .flags = flags,
    .run = run,
};
