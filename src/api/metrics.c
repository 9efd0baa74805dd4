#include "api/metrics.h"

#include <stdio.h>

#include "webpush/verdict.h"

enum {
    LABELS_SIZE = PF_ORIGIN_SIZE + 64
};

/* One metric, whose samples must follow its description. */
typedef struct {
    pf_buf *out;
    const char *name;
} family;

static family describe(pf_buf *out, const char *name, const char *type, const char *help)
{
    pf_buf_printf(out, "# HELP pushfan_%s %s\n# TYPE pushfan_%s %s\n", name, help, name, type);
    return (family){out, name};
}

/* Label values need no escaping: they are our own names, or origins, which hold neither quote nor backslash. */
static const char *label(char out[LABELS_SIZE], const char *others, const char *name, const char *value)
{
    if (snprintf(out, LABELS_SIZE, "%s%s%s=\"%s\"", others, *others ? "," : "", name, value) >= LABELS_SIZE) {
        abort();
    }
    return out;
}

static void add_part(family metric, const char *suffix, const char *labels, double value)
{
    pf_buf_printf(metric.out, "pushfan_%s%s%s%s%s %.15g\n", metric.name, suffix, *labels ? "{" : "", labels,
                  *labels ? "}" : "", value);
}

static void add(family metric, const char *labels, double value)
{
    add_part(metric, "", labels, value);
}

static void add_histogram(family metric, const char *labels, const pf_histogram *histogram)
{
    char text[LABELS_SIZE];
    uint64_t count = 0;

    for (size_t i = 0; i < PF_LATENCY_BUCKETS; i++) {
        char bound[32] = "+Inf";
        if (i < PF_LATENCY_BUCKETS - 1) {
            snprintf(bound, sizeof bound, "%g", pf_latency_bounds_s[i]);
        }
        count += histogram->buckets[i];
        add_part(metric, "_bucket", label(text, labels, "le", bound), (double)count);
    }
    add_part(metric, "_sum", labels, histogram->sum_s);
    add_part(metric, "_count", labels, (double)count);
}

static void add_results(family metric, const char *labels, const pf_counters *counters)
{
    char text[LABELS_SIZE];
    for (pf_status status = PF_ACCEPTED; status < PF_STATUS_COUNT; status++) {
        add(metric, label(text, labels, "status", pf_status_name(status)), (double)counters->results[status]);
    }
}

static void add_node(pf_buf *out, const pf_snapshot *snapshot)
{
    char text[LABELS_SIZE];

    add(describe(out, "build_info", "gauge", "The version running."), label(text, "", "version", PF_VERSION), 1);
    add(describe(out, "crypto_backend_info", "gauge", "The key agreement back end in use."),
        label(text, "", "backend", pf_crypto_name(snapshot->engine.crypto)), 1);
    add(describe(out, "worker_threads", "gauge", "Threads that encrypt and send."), "", snapshot->engine.threads);
    add(describe(out, "ready", "gauge", "Whether new jobs are taken."), "", snapshot->ready);
    add(describe(out, "store_up", "gauge", "Whether the store is working."), "", snapshot->store_up);

    const pf_backlog *backlog = snapshot->backlog;
    if (backlog) {
        add(describe(out, "backlog_jobs", "gauge", "Running jobs in the store."), "", (double)backlog->jobs);
        add(describe(out, "backlog_rows", "gauge", "Pending rows in running jobs."), "", (double)backlog->rows);
        add(describe(out, "backlog_age_seconds", "gauge", "Time since the oldest running job started."), "",
            (double)backlog->oldest_age_ms / 1000);
    }
}

static void add_sending(pf_buf *out, const pf_snapshot *snapshot)
{
    const pf_counters *counters = &snapshot->engine.counters;
    size_t connections = 0;
    size_t in_flight = 0;

    for (size_t i = 0; i < snapshot->engine.origin_count; i++) {
        connections += snapshot->engine.origins[i].connections;
        in_flight += snapshot->engine.origins[i].in_flight;
    }
    add_results(describe(out, "results_total", "counter", "Rows that this node gave a final status."), "", counters);
    add(describe(out, "requests_total", "counter", "Requests to push services that have ended."), "",
        (double)counters->requests);
    add(describe(out, "retries_total", "counter", "Retries planned."), "", (double)counters->retries);
    family troubles = describe(out, "job_troubles_total", "counter",
                               "Times that an origin rejected all of a job's first pushes, or called them all gone.");
    add(troubles, "kind=\"rejected\"", (double)snapshot->engine.jobs_all_rejected);
    add(troubles, "kind=\"gone\"", (double)snapshot->engine.jobs_all_gone);
    add_histogram(describe(out, "request_duration_seconds", "histogram", "Time from sending a push to its reply."), "",
                  &counters->request_latency);
    add(describe(out, "requests_in_flight", "gauge", "Pushes awaiting a reply."), "", (double)in_flight);
    add(describe(out, "connections", "gauge", "Connections to push services."), "", (double)connections);
    add(describe(out, "connections_opened_total", "counter", "Connections made to push services."), "",
        (double)counters->connections_opened);
    add(describe(out, "origins", "gauge", "Origins that have a pool."), "", (double)snapshot->engine.origin_count);
    add(describe(out, "vapid_tokens_signed_total", "counter", "VAPID tokens signed."), "",
        (double)snapshot->tokens_signed);
}

static void add_serving(pf_buf *out, const pf_snapshot *snapshot)
{
    char text[LABELS_SIZE];

    add(describe(out, "jobs_submitted_total", "counter", "Jobs that this node took."), "",
        (double)snapshot->api->jobs_submitted);

    family metric = describe(out, "api_responses_total", "counter", "Responses of the API, by status code.");
    for (unsigned code = 0; code < PF_HTTP_CODE_LIMIT; code++) {
        /* An alert can only see the first 503 if the series was there before it. */
        if (snapshot->api->responses[code] > 0 || code == 503) {
            char digits[8];
            snprintf(digits, sizeof digits, "%u", code);
            add(metric, label(text, "", "code", digits), (double)snapshot->api->responses[code]);
        }
    }
    metric = describe(out, "webhook_attempts_total", "counter", "Attempts to deliver a webhook, by outcome.");
    add(metric, "outcome=\"delivered\"", (double)snapshot->webhooks->delivered);
    add(metric, "outcome=\"retried\"", (double)snapshot->webhooks->retried);
    add(metric, "outcome=\"abandoned\"", (double)snapshot->webhooks->abandoned);
}

static void add_public(pf_buf *out, const pf_public_counters *counters)
{
    static const char *const routes[PF_PUBLIC_ROUTE_COUNT] = {
        "other", "script", "list", "subscribe", "unsubscribe", "events", "click",
    };
    family metric = describe(out, "public_responses_total", "counter", "Responses of the public listener.");
    for (pf_public_route_kind route = 0; route < PF_PUBLIC_ROUTE_COUNT; route++) {
        for (unsigned code = 0; code < PF_PUBLIC_CODE_LIMIT; code++) {
            uint64_t count = counters->responses[route][code];
            if (count > 0 || (route == PF_PUBLIC_SUBSCRIBE && (code == 429 || code == 503))) {
                char labels[LABELS_SIZE];
                snprintf(labels, sizeof labels, "route=\"%s\",code=\"%u\"", routes[route], code);
                add(metric, labels, (double)count);
            }
        }
    }
    add(describe(out, "public_connections", "gauge", "Connections to the public listener."), "",
        (double)counters->server.connections);
    metric = describe(out, "public_refusals_total", "counter", "Clients turned away by a limit on connections.");
    add(metric, "limit=\"client_connections\"", (double)counters->server.refused_by_client);
    add(metric, "limit=\"max_connections\"", (double)counters->server.refused_when_full);
    add(describe(out, "public_reports_dropped_total", "counter",
                 "Reports of shown and clicked pushes that had no room."),
        "", (double)counters->reports_dropped);
    add(describe(out, "public_yielded_seconds_total", "counter",
                 "Time that the listener slept, to leave CPU for the rest."),
        "", (double)counters->yielded_us / 1e6);
}

static void add_lists(pf_buf *out, const pf_snapshot *snapshot)
{
    add(describe(out, "list_subscriptions_created_total", "counter", "Subscriptions that this node added to lists."),
        "", (double)snapshot->api->subscriptions_created);
    add(describe(out, "list_pruned_total", "counter", "Subscriptions that this node pruned."), "",
        (double)snapshot->list_upkeep.pruned);
    add(describe(out, "list_pruning_refused_total", "counter",
                 "Origins that called too much of a job gone to be believed."),
        "", (double)snapshot->list_upkeep.spared_origins);

    const pf_list_sizes *sizes = snapshot->lists;
    if (!sizes || sizes->count == 0) {
        return;
    }
    family metric = describe(out, "list_subscriptions", "gauge", "Subscriptions in the list, by state.");
    for (size_t i = 0; i < sizes->count; i++) {
        char list[LABELS_SIZE];
        char text[LABELS_SIZE];
        label(list, "", "list", sizes->lists[i].name);
        add(metric, label(text, list, "state", "active"), (double)sizes->lists[i].active);
        add(metric, label(text, list, "state", "gone"), (double)sizes->lists[i].gone);
    }
}

static bool take_label(pf_origin_labels *labels, const pf_origin_stats *stats)
{
    pf_origin origin;
    if (stats->configured) {
        return true;
    }
    if (pf_url_parse(pf_str_of(stats->origin), &origin, NULL, NULL)) {
        return false;
    }
    pf_service service = pf_service_of(origin.host);
    bool well_known = service != PF_SERVICE_OTHER && service != PF_SERVICE_PLACEHOLDER;
    /* A made-up name under a service's domain never gets a connection. */
    pf_label_set *set = well_known && stats->counters.connections_opened > 0 ? &labels->well_known : &labels->unknown;

    const pf_label_set *sets[] = {&labels->well_known, &labels->unknown};
    for (size_t s = 0; s < PF_COUNT(sets); s++) {
        for (size_t i = 0; i < sets[s]->count; i++) {
            if (strcmp(sets[s]->origins[i], stats->origin) == 0) {
                return true;
            }
        }
    }
    if (set->count == PF_LABELS_PER_KIND) {
        return false;
    }
    memcpy(set->origins[set->count++], stats->origin, PF_ORIGIN_SIZE);
    return true;
}

typedef struct {
    const pf_origin_stats *stats;
    char labels[LABELS_SIZE];
} series;

static void add_origin_gauges(pf_buf *out, const series *first, const series *end)
{
    family metric = describe(out, "origin_connections", "gauge", "Connections to the origin.");
    for (const series *s = first; s < end; s++) {
        add(metric, s->labels, (double)s->stats->connections);
    }
    metric = describe(out, "origin_requests_in_flight", "gauge", "Pushes awaiting the origin's reply.");
    for (const series *s = first; s < end; s++) {
        add(metric, s->labels, (double)s->stats->in_flight);
    }
    metric = describe(out, "origin_queued_rows", "gauge", "Rows in memory that are due for the origin.");
    for (const series *s = first; s < end; s++) {
        add(metric, s->labels, (double)s->stats->queued);
    }
}

static void add_origin_details(pf_buf *out, const series *first, const series *end)
{
    char text[LABELS_SIZE];

    family metric = describe(out, "origin_state", "gauge", "1 for the state that the origin is in.");
    for (const series *s = first; s < end; s++) {
        for (pf_origin_state state = PF_ORIGIN_UP; state <= PF_ORIGIN_DOWN; state++) {
            add(metric, label(text, s->labels, "state", pf_origin_state_name(state)), s->stats->state == state);
        }
    }
    metric = describe(out, "origin_rate_limit", "gauge", "Pushes a second allowed at present; 0 for no limit.");
    for (const series *s = first; s < end; s++) {
        add(metric, s->labels, s->stats->rate_limit);
    }
    metric = describe(out, "origin_results_total", "counter", "Rows that the origin's pool gave a final status.");
    for (const series *s = first; s < end; s++) {
        add_results(metric, s->labels, &s->stats->counters);
    }
    metric = describe(out, "origin_retries_total", "counter", "Retries planned for the origin.");
    for (const series *s = first; s < end; s++) {
        add(metric, s->labels, (double)s->stats->counters.retries);
    }
    metric = describe(out, "origin_request_duration_seconds", "histogram", "Time that the origin takes to reply.");
    for (const series *s = first; s < end; s++) {
        add_histogram(metric, s->labels, &s->stats->counters.request_latency);
    }
}

/* The rest are summed as "other", in gauges only: their counters would fall whenever one of their pools is freed. */
static void add_origins(pf_buf *out, const pf_stats *stats, pf_origin_labels *labels)
{
    pf_origin_stats other = {0};
    series *all = pf_realloc(NULL, stats->origin_count + 1, sizeof *all);
    series *end = all;

    for (size_t i = 0; i < stats->origin_count; i++) {
        const pf_origin_stats *origin = &stats->origins[i];
        if (take_label(labels, origin)) {
            end->stats = origin;
            label(end++->labels, "", "origin", origin->origin);
        } else {
            other.connections += origin->connections;
            other.in_flight += origin->in_flight;
            other.queued += origin->queued;
        }
    }
    *end = (series){&other, "origin=\"other\""};
    add_origin_gauges(out, all, end + 1);
    if (end > all) {
        add_origin_details(out, all, end);
    }
    free(all);
}

void pf_metrics_render(pf_buf *out, const pf_snapshot *snapshot, pf_origin_labels *labels)
{
    add_node(out, snapshot);
    add_sending(out, snapshot);
    add_serving(out, snapshot);
    if (snapshot->public_listener) {
        add_public(out, snapshot->public_listener);
    }
    add_lists(out, snapshot);
    add_origins(out, &snapshot->engine, labels);
}
