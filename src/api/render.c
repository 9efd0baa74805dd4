#include "api/render.h"

#include <math.h>

#include "base/csv_cell.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "intake/job_document.h"

static void add_counts(pf_buf *out, const pf_tally *tally)
{
    pf_json_open(out, "counts", '{');
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        pf_json_uint(out, pf_status_name(status), pf_tally_count(tally, status));
    }
    pf_json_close(out, '}');
}

static void add_reasons(pf_buf *out, const pf_job *job)
{
    pf_json_open(out, "reasons", '[');
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        for (pf_reason reason = 0; reason < PF_REASON_COUNT; reason++) {
            uint64_t count = job->tally.rows[status][reason];
            if (count == 0 || (reason == PF_REASON_NONE && !pf_outcome_advice(status, reason))) {
                continue;
            }
            pf_json_open(out, NULL, '{');
            pf_json_text(out, "status", pf_status_name(status));
            pf_json_text(out, "reason", pf_reason_name(reason));
            pf_json_uint(out, "count", count);
            pf_json_text(out, "advice", pf_job_advice(job->spec.audience.list[0] != '\0', status, reason));
            pf_json_close(out, '}');
        }
    }
    pf_json_close(out, ']');
}

static void add_warnings(pf_buf *out, const pf_job *job)
{
    const char *warnings[PF_MAX_WARNINGS];
    size_t count = pf_message_warnings(&job->spec.message, warnings);
    pf_json_open(out, "warnings", '[');
    if (job->damaged) {
        pf_json_text(out, NULL, "the stored job is damaged: it is not sent, and what is shown here may be wrong");
    }
    for (size_t i = 0; i < count; i++) {
        pf_json_text(out, NULL, warnings[i]);
    }
    const char *of_timing[] = {
        pf_send_at_warning(&job->spec, job->created_ms),
        pf_local_time_warning(&job->spec, job->created_ms),
        pf_rate_warning(&job->spec, &job->tally),
        pf_zones_rate_warning(job),
    };
    for (size_t i = 0; i < PF_COUNT(of_timing); i++) {
        if (of_timing[i]) {
            pf_json_text(out, NULL, of_timing[i]);
        }
    }
    const pf_job_notes *notes = &job->notes;
    char text[PF_NOTE_TEXT_SIZE];
    for (size_t i = 0; i < notes->trouble_count; i++) {
        pf_json_text(out, NULL, pf_trouble_text(notes->troubles[i].origin, notes->troubles[i].status, text));
    }
    for (size_t i = 0; i < notes->wait_count; i++) {
        const pf_job_wait *wait = &notes->waits[i];
        if (pf_wait_warning(wait, notes->now_ms, pf_job_batch_expires_ms(job, wait->start_ms), text)) {
            pf_json_text(out, NULL, text);
        }
    }
    pf_json_close(out, ']');
}

static void add_waits(pf_buf *out, const pf_job_notes *notes)
{
    pf_json_open(out, "waiting", '[');
    for (const pf_job_wait *wait = notes->waits; wait < notes->waits + notes->wait_count; wait++) {
        pf_json_open(out, NULL, '{');
        pf_json_text(out, "origin", wait->origin);
        pf_json_text(out, "cause", pf_wait_cause_name(wait->cause));
        pf_json_uint(out, "rows", wait->rows);
        pf_json_double(out, "rate_limit", wait->rate > 0 ? wait->rate : NAN);
        pf_json_time(out, "paused_until", wait->until_ms);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
}

static void add_audience(pf_buf *out, const pf_job_audience *audience)
{
    if (!audience->list[0]) {
        pf_json_null(out, "audience");
        return;
    }
    pf_json_open(out, "audience", '{');
    pf_json_text(out, "list", audience->list);
    if (audience->by_user) {
        pf_json_int(out, "user_count", audience->user_count);
    }
    if (audience->tags[0]) {
        pf_json_text(out, "tags", audience->tags);
    }
    if (audience->seen_within[0]) {
        pf_json_text(out, "seen_within", audience->seen_within);
    }
    pf_json_close(out, '}');
}

static void add_local_time(pf_buf *out, const pf_job *job)
{
    const pf_job_local_time *local = &job->spec.local;
    char text[PF_TIME_TEXT_SIZE];

    pf_json_text(out, "send_at_local", local->time_ms ? pf_local_time_format(local->time_ms, text) : NULL);
    pf_json_text(out, "tz", local->time_ms ? local->tz : NULL);
    if (!local->time_ms) {
        return;
    }
    pf_json_open(out, "zones", '[');
    for (size_t i = 0; i < job->notes.zone_count; i++) {
        pf_json_open(out, NULL, '{');
        pf_json_time(out, "starts_at", job->notes.zones[i].start_ms);
        pf_json_uint(out, "pending", job->notes.zones[i].pending);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
}

static void add_job_members(pf_buf *out, const pf_job *job)
{
    const pf_job_spec *spec = &job->spec;

    pf_json_text(out, "id", job->id);
    pf_json_text(out, "state", pf_job_state_name(job->state));
    pf_json_uint(out, "total", job->total);
    add_counts(out, &job->tally);
    add_reasons(out, job);
    pf_json_text(out, "name", spec->name[0] ? spec->name : NULL);
    pf_json_text(out, "retry_of", spec->retry_of[0] ? spec->retry_of : NULL);
    pf_job_document_write_message(out, spec);
    add_audience(out, &spec->audience);
    pf_json_bool(out, "resolving", job->resolving);
    pf_json_text(out, "identity", spec->identity);
    pf_json_text(out, "priority", pf_priority_name(spec->priority));
    if (spec->rate > 0) {
        pf_json_double(out, "rate", spec->rate);
    } else {
        pf_json_null(out, "rate");
    }
    pf_json_uint(out, "ttl", spec->message.ttl_s);
    pf_json_text(out, "urgency", pf_urgency_name(spec->message.urgency));
    pf_json_text(out, "topic", spec->message.topic[0] ? spec->message.topic : NULL);
    add_local_time(out, job);
    pf_json_time(out, "send_at", spec->send_at_ms);
    pf_json_time(out, "created_at", job->created_ms);
    pf_json_time(out, "started_at", job->state == PF_JOB_SCHEDULED ? 0 : job->started_ms);
    pf_json_time(out, "finished_at", job->finished_ms);
    pf_json_bool(out, "dedupe", spec->dedupe);
    pf_json_bool(out, "pause_on_trouble", spec->pause_on_trouble);
    pf_json_bool(out, "track", spec->track);
    if (spec->track) {
        pf_json_open(out, "engagement", '{');
        pf_json_uint(out, "shown", job->notes.shown);
        pf_json_uint(out, "clicked", job->notes.clicked);
        pf_json_close(out, '}');
    }
    add_waits(out, &job->notes);
    add_warnings(out, job);
}

void pf_render_job(pf_buf *out, const pf_job *job)
{
    pf_json_open(out, NULL, '{');
    add_job_members(out, job);
    pf_json_close(out, '}');
}

void pf_render_upload(pf_buf *out, const pf_job *job, pf_str notes)
{
    pf_json_open(out, NULL, '{');
    add_job_members(out, job);
    pf_json_open(out, "notes", '[');
    while (notes.len > 0) {
        pf_json_str(out, NULL, pf_str_cut(&notes, '\n'));
    }
    pf_json_close(out, ']');
    pf_json_close(out, '}');
}

void pf_render_traffic(pf_buf *json, const pf_counters *counters)
{
    pf_json_uint(json, "requests", counters->requests);
    pf_json_uint(json, "retries", counters->retries);
    pf_json_open(json, "results", '{');
    for (pf_status status = PF_ACCEPTED; status < PF_STATUS_COUNT; status++) {
        pf_json_uint(json, pf_status_name(status), counters->results[status]);
    }
    pf_json_close(json, '}');
}

void pf_render_counters(pf_buf *json, const pf_counters *counters)
{
    pf_json_uint(json, "connections_opened", counters->connections_opened);
    pf_render_traffic(json, counters);
}

void pf_render_job_title(pf_buf *out, const pf_job *job)
{
    pf_buf_printf(out, "job %s", job->id);
    if (job->spec.name[0]) {
        pf_buf_printf(out, " \"%s\"", job->spec.name);
    }
}

/* This runs for every message, so names are written as literals, with no look for characters to escape. */
void pf_render_result(pf_buf *out, const pf_batch *batch, uint32_t i, bool with_user)
{
    const pf_outcome *outcome = &batch->outcomes[i];
    pf_row row;
    pf_batch_row(batch, i, &row);

    pf_buf_add_text(out, "{\"index\":");
    pf_buf_add_u64(out, row.index);
    pf_buf_add_text(out, ",\"id\":");
    pf_json_str(out, NULL, row.id);
    pf_buf_add_text(out, ",\"endpoint\":");
    pf_json_str(out, NULL, row.endpoint);
    pf_buf_add_text(out, ",\"status\":\"");
    pf_buf_add_text(out, pf_status_name(outcome->status));
    pf_buf_add_text(out, "\",\"code\":");
    if (outcome->code) {
        pf_buf_add_u64(out, outcome->code);
    } else {
        pf_buf_add_text(out, "null");
    }
    pf_buf_add_text(out, ",\"attempts\":");
    pf_buf_add_u64(out, outcome->attempts);
    pf_buf_add_text(out, ",\"reason\":");
    pf_json_text(out, NULL, pf_reason_name(outcome->reason));
    pf_buf_add_text(out, ",\"detail\":");
    pf_json_str(out, NULL, pf_batch_detail(batch, i));
    if (with_user) {
        pf_json_str(out, "user", row.user);
    }
    pf_buf_add_text(out, "}\n");
}

static void add_cell(pf_buf *out, pf_str text)
{
    pf_buf_add_char(out, ',');
    pf_csv_add_cell(out, text);
}

void pf_render_csv_header(pf_buf *out, bool with_user)
{
    pf_buf_printf(out, "index,id,endpoint,status,code,attempts,reason,detail%s\r\n", with_user ? ",user" : "");
}

void pf_render_csv_result(pf_buf *out, const pf_batch *batch, uint32_t i, bool with_user)
{
    const pf_outcome *outcome = &batch->outcomes[i];
    pf_row row;
    pf_batch_row(batch, i, &row);

    pf_buf_add_u64(out, row.index);
    add_cell(out, row.id);
    add_cell(out, row.endpoint);
    add_cell(out, pf_str_of(pf_status_name(outcome->status)));
    pf_buf_add_char(out, ',');
    if (outcome->code) {
        pf_buf_add_u64(out, outcome->code);
    }
    pf_buf_add_char(out, ',');
    pf_buf_add_u64(out, outcome->attempts);
    add_cell(out, pf_str_of(pf_reason_name(outcome->reason)));
    add_cell(out, pf_batch_detail(batch, i));
    if (with_user) {
        add_cell(out, row.user);
    }
    pf_buf_add_text(out, "\r\n");
}
