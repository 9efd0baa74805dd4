#include "store/job.h"

#include "base/json.h"
#include "base/log.h"
#include "base/mem.h"

static const char *const priority_names[PF_PRIORITY_COUNT] = {"high", "normal", "low"};
static const char *const state_names[] = {"draft", "scheduled", "running", "done", "cancelled", "paused"};
static const char too_slow[] =
    "At this rate the ttl runs out before every row is sent, and the rest expire: raise one of the two.";

/* Less than this may be a slow queue or a wrong clock; more is usually a wrong offset or date. */
static const int64_t long_past_ms = 10 * 60 * 1000L;

void pf_job_spec_init(pf_job_spec *spec)
{
    *spec = (pf_job_spec){.identity = PF_DEFAULT_IDENTITY, .priority = PF_PRIORITY_NORMAL};
    pf_message_init(&spec->message);
}

pf_err pf_job_spec_set_name(pf_job_spec *spec, pf_str name, pf_why *why)
{
    size_t chars = 0;
    for (pf_str rest = name; rest.len > 0; chars++) {
        size_t len = pf_utf8_char_len(rest);
        if (len == 0 || (uint8_t)rest.ptr[0] < ' ' || rest.ptr[0] == 0x7f || chars == PF_MAX_JOB_NAME_CHARS) {
            return pf_fail(why, PF_EINVAL, "name must be one line of text, of at most %d characters",
                           PF_MAX_JOB_NAME_CHARS);
        }
        rest = pf_str_skip(rest, len);
    }
    pf_str_copy(spec->name, sizeof spec->name, name);
    return PF_OK;
}

pf_err pf_job_spec_set_translations(pf_job_spec *spec, pf_str overrides, pf_why *why)
{
    pf_translations *translations;
    pf_json *tree = NULL;
    pf_buf compact = {0};

    if (!spec->is_notification) {
        return pf_fail(why, PF_EINVAL, "translations need a notification, whose members they override");
    }
    pf_err err = pf_translations_new(pf_message_payload(&spec->message), overrides, &translations, why);
    if (!err && !(err = pf_json_parse(overrides, &tree, why))) {
        pf_json_tree(&compact, NULL, tree);
        if (!pf_str_copy(spec->translations, sizeof spec->translations, pf_buf_str(&compact))) {
            err = pf_fail(why, PF_ETOOBIG, "translations are over the limit of %d KiB in all",
                          PF_TRANSLATIONS_SIZE / 1024);
        }
    }
    pf_translations_free(translations);
    pf_json_free(tree);
    pf_buf_deinit(&compact);
    return err;
}

pf_translations *pf_job_spec_translations(const pf_job_spec *spec)
{
    pf_translations *translations = NULL;

    if (spec->translations[0] &&
        pf_translations_new(pf_message_payload(&spec->message), pf_str_of(spec->translations), &translations, NULL)) {
        pf_log(PF_LOG_ERROR, "a job's stored translations are damaged, so its rows get the untranslated notification");
    }
    return translations;
}

uint64_t pf_tally_count(const pf_tally *tally, pf_status status)
{
    uint64_t count = 0;
    for (size_t reason = 0; reason < PF_REASON_COUNT; reason++) {
        count += tally->rows[status][reason];
    }
    return count;
}

void pf_tally_add(pf_tally *tally, const pf_tally *more)
{
    for (size_t status = 0; status < PF_STATUS_COUNT; status++) {
        for (size_t reason = 0; reason < PF_REASON_COUNT; reason++) {
            tally->rows[status][reason] += more->rows[status][reason];
        }
    }
}

int64_t pf_job_spec_earliest_ms(const pf_job_spec *spec)
{
    return spec->local.time_ms ? spec->local.time_ms - PF_MAX_ZONE_LEAD_MS : spec->send_at_ms;
}

int64_t pf_job_held_until_ms(const pf_job *job, int64_t now_ms)
{
    int64_t start_ms = job->spec.local.time_ms ? job->started_ms : job->spec.send_at_ms;
    return start_ms > now_ms ? start_ms : 0;
}

int64_t pf_job_batch_expires_ms(const pf_job *job, int64_t start_ms)
{
    uint32_t ttl_s = job->spec.message.ttl_s;
    return ttl_s > 0 && job->started_ms > 0 ? MAX(job->started_ms, start_ms) + (int64_t)ttl_s * 1000 : 0;
}

int64_t pf_job_expires_ms(const pf_job *job)
{
    return pf_job_batch_expires_ms(job, 0);
}

const char *pf_send_at_warning(const pf_job_spec *spec, int64_t created_ms)
{
    return spec->send_at_ms > 0 && created_ms - spec->send_at_ms > long_past_ms
               ? "send_at is long past, so the job is sent at once: check its date and its offset from UTC."
               : NULL;
}

const char *pf_local_time_warning(const pf_job_spec *spec, int64_t created_ms)
{
    return spec->local.time_ms && !spec->retry_of[0] && created_ms - spec->local.tz_start_ms > long_past_ms
               ? "send_at_local is long past in the job's tz. Rows in zones where it has passed are sent at once."
               : NULL;
}

/* Zones that overlap share the rate, so every run of them must fit between its first start and its last expiry. */
const char *pf_zones_rate_warning(const pf_job *job)
{
    const pf_job_zone *zones = job->notes.zones;
    uint32_t ttl_s = job->spec.message.ttl_s;

    for (size_t first = 0; job->spec.rate > 0 && ttl_s > 0 && first < job->notes.zone_count; first++) {
        uint64_t rows = 0;
        for (size_t last = first; last < job->notes.zone_count; last++) {
            double window_s = (double)(zones[last].start_ms - zones[first].start_ms) / 1000 + ttl_s;
            rows += zones[last].pending;
            if ((double)rows > 1 + job->spec.rate * window_s) {
                return too_slow;
            }
        }
    }
    return NULL;
}

const char *pf_rate_warning(const pf_job_spec *spec, const pf_tally *tally)
{
    /* A TTL of 0 never runs out here. */
    double window_rows = spec->rate * spec->message.ttl_s;
    if (!(window_rows > 0) || spec->local.time_ms) {
        return NULL;
    }
    uint64_t rows = 0;
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        rows += status == PF_INVALID ? 0 : pf_tally_count(tally, status);
    }
    rows -= tally->rows[PF_CANCELLED][PF_REASON_OPTED_OUT] + tally->rows[PF_CANCELLED][PF_REASON_DUPLICATE];
    /* The first row goes at once. */
    return (double)rows > 1 + window_rows ? too_slow : NULL;
}

const char *pf_priority_name(pf_priority priority)
{
    return priority_names[priority];
}

pf_err pf_priority_parse(pf_str name, pf_priority *priority, pf_why *why)
{
    for (size_t i = 0; i < PF_COUNT(priority_names); i++) {
        if (pf_str_iis(name, priority_names[i])) {
            *priority = (pf_priority)i;
            return PF_OK;
        }
    }
    return pf_fail(why, PF_EINVAL, "priority must be high, normal or low");
}

const char *pf_job_advice(bool for_list, pf_status status, pf_reason reason)
{
    if (for_list && status == PF_GONE) {
        return "The list prunes these by itself after the job, unless they are new or their service seems to be at "
               "fault.";
    }
    return pf_outcome_advice(status, reason);
}

const char *pf_job_state_name(pf_job_state state)
{
    return state_names[state];
}

bool pf_job_state_parse(pf_str name, pf_job_state *state)
{
    for (size_t i = 0; i < PF_COUNT(state_names); i++) {
        if (pf_str_iis(name, state_names[i])) {
            *state = (pf_job_state)i;
            return true;
        }
    }
    return false;
}

pf_err pf_list_name_check(pf_str name, pf_why *why)
{
    bool good = name.len > 0 && name.len < PF_LIST_NAME_SIZE;
    for (size_t i = 0; good && i < name.len; i++) {
        char c = name.ptr[i];
        good = (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') ||
               (i > 0 && (c == '-' || c == '_' || c == '.'));
    }
    return good ? PF_OK
                : pf_fail(why, PF_EINVAL,
                          "a list's name has 1 to %d letters, digits and - _ . and starts with a letter or a digit",
                          PF_LIST_NAME_SIZE - 1);
}
