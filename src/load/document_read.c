/* Reads on past a fault, and reports the first. Figures that follow from others, such as rates, are not read. */
#include <math.h>

#include "base/clock.h"
#include "base/json.h"
#include "base/mem.h"
#include "load/document.h"

/* Over a million a second for a year, and 35 years. */
#define MAX_COUNT (UINT64_C(1) << 45)
#define MAX_US (UINT64_C(1) << 50)

typedef struct {
    pf_load_result *result;
    const char *fault; /* the first member that was missing or wrong */
} reader;

static bool require(reader *self, bool condition, const char *name)
{
    self->fault = self->fault || condition ? self->fault : name;
    return condition;
}

static uint64_t whole(reader *self, const pf_json *value, const char *name, uint64_t max)
{
    uint64_t number = 0;
    bool valid = value && value->type == PF_JSON_NUMBER && pf_str_to_u64(value->text, &number) && number <= max;

    return require(self, valid, name) ? number : 0;
}

static uint64_t count_in(reader *self, const pf_json *object, const char *name)
{
    return whole(self, pf_json_get(object, name), name, MAX_COUNT);
}

static int64_t time_in(reader *self, const pf_json *object, const char *name)
{
    return (int64_t)whole(self, pf_json_get(object, name), name, MAX_US);
}

/* NaN if it is null or absent. */
static double number_in(reader *self, const pf_json *object, const char *name, double max)
{
    const pf_json *value = pf_json_get(object, name);
    double number = NAN;

    if (value && value->type != PF_JSON_NULL &&
        !require(self, pf_json_to_double(value, &number) && number >= 0 && number <= max, name)) {
        return NAN;
    }
    return number;
}

static bool flag_in(const pf_json *object, const char *name)
{
    const pf_json *value = pf_json_get(object, name);
    return value && pf_str_is(value->text, "true");
}

static void copy_text(char *out, size_t size, const pf_json *object, const char *name)
{
    pf_str text = pf_json_get_str(object, name);
    pf_str_copy(out, size, text.ptr ? text : PF_STR(""));
}

/* The first member or element, or NULL. */
static const pf_json *first_in(reader *self, const pf_json *object, const char *name, pf_json_type type)
{
    const pf_json *value = pf_json_get(object, name);
    return require(self, value && value->type == type, name) && value ? value->first : NULL;
}

static void read_histogram(reader *self, const pf_json *object, const char *name, pf_latency *latency)
{
    const pf_json *histogram = pf_json_get(object, name);

    require(self, histogram != NULL, name);
    for (const pf_json *pair = first_in(self, histogram, "buckets", PF_JSON_ARRAY); pair; pair = pair->next) {
        uint64_t us = whole(self, pair->first, "buckets", MAX_US);
        uint64_t count = whole(self, pair->first ? pair->first->next : NULL, "buckets", MAX_COUNT - latency->count);
        pf_latency_add(latency, (int64_t)us, count);
    }
    latency->min_us = time_in(self, histogram, "min_us");
    latency->max_us = time_in(self, histogram, "max_us");
    latency->sum_us = number_in(self, histogram, "sum_us", (double)MAX_US * (double)MAX_COUNT);
}

static void read_counts(reader *self, const pf_json *object, bool point, pf_load_counts *counts)
{
    const pf_json *delivery = pf_json_get(object, "delivery");

    counts->sent = count_in(self, object, "sent");
    counts->accepted = count_in(self, object, "accepted");
    counts->errors = count_in(self, object, "errors");
    read_histogram(self, object, "histogram", &counts->latency);
    if (self->result->browsers.count > 0) {
        counts->delivery.received = count_in(self, delivery, "received");
        counts->delivery.repeated = count_in(self, delivery, "repeated");
        counts->delivery.undecryptable = count_in(self, delivery, "undecryptable");
        counts->delivery.lost = point ? 0 : count_in(self, delivery, "lost");
        read_histogram(self, object, "delivery_histogram", &counts->delivery.latency);
    }
}

/* One from a later version counts as "other". */
static size_t cause_named(pf_str name)
{
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        if (pf_str_is(name, pf_load_cause_name(cause))) {
            return cause;
        }
    }
    return PF_REASON_NONE;
}

static void read_tally(reader *self, const pf_json *object, pf_load_tally *tally)
{
    read_counts(self, object, false, &tally->counts);
    for (const pf_json *each = first_in(self, object, "codes", PF_JSON_OBJECT); each; each = each->next) {
        uint64_t code;
        if (require(self, pf_str_to_u64(each->name, &code) && code < PF_LOAD_CODES, "codes")) {
            tally->codes[code] = whole(self, each, "codes", MAX_COUNT);
        }
    }
    for (const pf_json *each = first_in(self, object, "reasons", PF_JSON_OBJECT); each; each = each->next) {
        uint64_t *count = &tally->causes[cause_named(each->name)];
        *count += whole(self, each, "reasons", MAX_COUNT - *count);
    }
    tally->set_rate = number_in(self, object, "set_rate", PF_MAX_LOAD_RATE * PF_LOAD_MAX_RUNS);
    tally->from_us = time_in(self, object, "from_us");
    tally->to_us = time_in(self, object, "to_us");
    tally->accepted_to_us = time_in(self, object, "accepted_to_us");
    tally->last_ended_us = time_in(self, object, "ended_us");
    require(self, tally->from_us <= tally->to_us && tally->to_us <= tally->accepted_to_us, "to_us");
}

static void read_steps(reader *self, const pf_json *root)
{
    pf_load_result *result = self->result;

    if (pf_json_get(root, "warmup")) {
        read_tally(self, pf_json_get(root, "warmup"), &result->steps[0]);
    }
    result->step_count = 1;
    for (const pf_json *step = first_in(self, root, "steps", PF_JSON_ARRAY);
         step && require(self, result->step_count <= PF_MAX_STEPS, "steps"); step = step->next) {
        read_tally(self, step, &result->steps[result->step_count++]);
    }
    require(self, result->step_count > 1, "steps");
}

static void read_timeline(reader *self, const pf_json *root)
{
    pf_load_timeline *timeline = &self->result->timeline;
    int64_t reached_us = 0;

    timeline->interval_us = time_in(self, root, "timeline_interval_us");
    require(self, timeline->interval_us > 0, "timeline_interval_us");
    for (const pf_json *each = first_in(self, root, "timeline", PF_JSON_ARRAY);
         each && require(self, timeline->count < PF_LOAD_POINTS, "timeline") && !self->fault; each = each->next) {
        pf_load_point *point = timeline->points[timeline->count++] = PF_NEW(pf_load_point);
        point->from_us = time_in(self, each, "from_us");
        point->to_us = time_in(self, each, "to_us");
        point->set_rate = number_in(self, each, "set_rate", PF_MAX_LOAD_RATE * PF_LOAD_MAX_RUNS);
        read_counts(self, each, true, &point->counts);
        require(self, reached_us <= point->from_us && point->from_us <= point->to_us, "timeline");
        reached_us = point->to_us;
    }
}

static void read_browsers(reader *self, const pf_json *object)
{
    pf_load_browsers *browsers = &self->result->browsers;

    browsers->count = count_in(self, object, "count");
    browsers->offline = count_in(self, object, "offline");
    browsers->disconnections = count_in(self, object, "disconnections");
    browsers->busy_share = fmax(number_in(self, object, "busy_share", 1), 0);
    copy_text(browsers->trouble, sizeof browsers->trouble, object, "detail");
    read_histogram(self, object, "drain_histogram", &browsers->drain);
}

static void read_circumstances(reader *self, const pf_json *root)
{
    pf_load_result *result = self->result;
    pf_str started = pf_json_get_str(root, "started_at");

    copy_text(result->target, sizeof result->target, root, "target");
    copy_text(result->plan, sizeof result->plan, root, "plan");
    copy_text(result->payloads, sizeof result->payloads, root, "payloads");
    copy_text(result->protocol, sizeof result->protocol, root, "protocol");
    copy_text(result->crypto, sizeof result->crypto, root, "crypto");
    result->paced = flag_in(root, "paced");
    result->interrupted = flag_in(root, "interrupted");
    result->stopped_early = flag_in(root, "stopped_early");
    require(self, started.ptr && pf_rfc3339_parse(started, &result->started_ms), "started_at");
    result->peak_connections = count_in(self, root, "connections");
    result->connections_opened = count_in(self, root, "connections_opened");
    result->threads = count_in(self, root, "threads");
    for (const pf_json *id = first_in(self, root, "runs", PF_JSON_ARRAY);
         id && require(self, result->run_count < PF_LOAD_MAX_RUNS, "runs"); id = id->next) {
        require(self, pf_str_to_u64(id->text, &result->ids[result->run_count++]), "runs");
    }
    require(self, result->run_count > 0, "runs");
    for (pf_load_limit limit = 0; limit < PF_LIMIT_COUNT; limit++) {
        result->limited_us[limit] = time_in(self, pf_json_get(root, "limited_us"), pf_load_limit_name(limit));
    }
    for (size_t cause = 0; cause < PF_CAUSE_COUNT; cause++) {
        copy_text(result->details[cause], PF_DETAIL_SIZE, pf_json_get(root, "details"), pf_load_cause_name(cause));
    }
    for (pf_threshold which = 0; which < PF_THRESHOLD_COUNT; which++) {
        double limit = number_in(self, pf_json_get(root, "thresholds"), pf_threshold_kinds[which].name, (double)MAX_US);
        if (!isnan(limit)) {
            pf_threshold_set(&result->thresholds, which, limit);
        }
    }
}

static pf_err read_result(const pf_json *root, pf_load_result *result, pf_why *why)
{
    reader self = {.result = result};
    double format;

    if (!pf_json_to_double(pf_json_get(root, "format"), &format)) {
        return pf_fail(why, PF_EINVAL,
                       pf_json_get(root, "latency_ms") ? "is from pushfan 0.1.0, whose results have no histograms"
                                                       : "is not a result of `pushfan load --json`");
    }
    if (format != PF_LOAD_DOCUMENT_FORMAT) {
        return pf_fail(why, PF_EINVAL, "is from a later version of pushfan");
    }
    if (pf_json_get(root, "capacity")) {
        return pf_fail(why, PF_EINVAL, "is from --find-capacity, whose trials do not line up with another machine's");
    }
    read_circumstances(&self, root);
    if (pf_json_get(root, "browsers")) {
        read_browsers(&self, pf_json_get(root, "browsers"));
    }
    read_tally(&self, root, &result->total);
    read_steps(&self, root);
    read_timeline(&self, root);
    return self.fault ? pf_fail(why, PF_EINVAL, "is damaged: \"%s\" is missing or wrong", self.fault) : PF_OK;
}

pf_err pf_load_read_json(pf_str text, pf_load_result **result, pf_why *why)
{
    pf_json *root;
    pf_err err = pf_json_parse(text, &root, why);

    if (err) {
        pf_why_prefix(why, "is not a result of `pushfan load --json`");
        return err;
    }
    pf_load_result *read = PF_NEW(pf_load_result);
    err = read_result(root, read, why);
    pf_json_free(root);
    if (err) {
        pf_load_result_free(read);
        return err;
    }
    *result = read;
    return PF_OK;
}
