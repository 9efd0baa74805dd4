#include "store/outcomes.h"

#include "base/map.h"
#include "base/mem.h"
#include "store/pack.h"

enum {
    FORMAT = 1
};

static pf_outcome unpack_outcome(pf_unpacker *in, uint32_t detail_count)
{
    pf_outcome outcome = {0};
    outcome.status = (uint8_t)pf_unpack_number(in, PF_STATUS_COUNT - 1);
    outcome.reason = (uint8_t)pf_unpack_number(in, PF_REASON_COUNT - 1);
    outcome.attempts = (uint8_t)pf_unpack_number(in, UINT8_MAX);
    outcome.code = (uint16_t)pf_unpack_number(in, UINT16_MAX);
    outcome.detail = (uint16_t)pf_unpack_number(in, detail_count);
    if (outcome.status == PF_PENDING) {
        outcome.due_ms = (int64_t)pf_unpack_number(in, INT64_MAX);
    }
    return outcome;
}

bool pf_outcomes_unpack(pf_str packed, uint32_t count, pf_outcomes *outcomes)
{
    if (count > PF_BATCH_ROWS) {
        return false;
    }
    outcomes->count = count;
    outcomes->detail_count = 0;
    if (packed.len == 0) {
        memset(outcomes->rows, 0, count * sizeof outcomes->rows[0]);
        return true;
    }

    pf_unpacker in = {.rest = packed};
    if (pf_unpack_byte(&in) != FORMAT) {
        return false;
    }
    outcomes->detail_count = (uint32_t)pf_unpack_number(&in, count);
    for (uint32_t i = 0; i < outcomes->detail_count; i++) {
        outcomes->details[i] = pf_unpack_str(&in, PF_MAX_DETAIL_LEN);
    }
    for (uint32_t i = 0; i < count && !in.damaged;) {
        uint64_t run = pf_unpack_number(&in, count - i);
        pf_outcome outcome = unpack_outcome(&in, outcomes->detail_count);
        while (run-- > 0) {
            outcomes->rows[i++] = outcome;
        }
    }
    return pf_unpack_complete(&in);
}

static bool alike(const pf_outcome *a, const pf_outcome *b)
{
    return a->status == b->status && a->reason == b->reason && a->attempts == b->attempts && a->code == b->code &&
           a->detail == b->detail && (a->status != PF_PENDING || a->due_ms == b->due_ms);
}

void pf_outcomes_pack(const pf_outcomes *outcomes, pf_buf *out)
{
    pf_buf_add_char(out, FORMAT);
    pf_pack_number(out, outcomes->detail_count);
    for (uint32_t i = 0; i < outcomes->detail_count; i++) {
        pf_pack_str(out, outcomes->details[i]);
    }
    for (uint32_t start = 0, end = 0; start < outcomes->count; start = end) {
        const pf_outcome *outcome = &outcomes->rows[start];
        while (end < outcomes->count && alike(outcome, &outcomes->rows[end])) {
            end++;
        }
        pf_pack_number(out, end - start);
        pf_pack_number(out, outcome->status);
        pf_pack_number(out, outcome->reason);
        pf_pack_number(out, outcome->attempts);
        pf_pack_number(out, outcome->code);
        pf_pack_number(out, outcome->detail);
        if (outcome->status == PF_PENDING) {
            pf_pack_number(out, outcome->due_ms > 0 ? (uint64_t)outcome->due_ms : 0);
        }
    }
}

void pf_outcomes_cancel(pf_outcome *outcomes, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        pf_outcome *outcome = &outcomes[i];
        if (outcome->status == PF_PENDING) {
            *outcome = (pf_outcome){.status = PF_CANCELLED, .attempts = outcome->attempts};
        }
    }
}

void pf_outcomes_replace_due_times(pf_outcome *outcomes, uint32_t count, int64_t due_ms)
{
    for (uint32_t i = 0; i < count; i++) {
        if (outcomes[i].status == PF_PENDING && outcomes[i].due_ms != 0) {
            outcomes[i].due_ms = due_ms;
        }
    }
}

void pf_outcomes_tally(const pf_outcome *outcomes, uint32_t count, pf_tally *tally)
{
    for (const pf_outcome *outcome = outcomes; outcome < outcomes + count; outcome++) {
        tally->rows[outcome->status][outcome->status == PF_PENDING ? PF_REASON_NONE : outcome->reason]++;
    }
}

pf_batch_summary pf_batch_summarize(const pf_outcome *outcomes, uint32_t count)
{
    pf_batch_summary summary = {0};
    for (uint32_t i = 0; i < count; i++) {
        summary.statuses |= 1U << outcomes[i].status;
        summary.pending += outcomes[i].status == PF_PENDING;
    }
    return summary;
}

bool pf_outcome_editor_open(pf_outcome_editor *editor, pf_str packed, uint32_t count)
{
    const pf_outcomes *outcomes = &editor->outcomes;
    if (!pf_outcomes_unpack(packed, count, &editor->outcomes)) {
        return false;
    }
    for (uint32_t i = 0; i < count; i++) {
        uint16_t detail = outcomes->rows[i].detail;
        editor->details[i] = detail ? outcomes->details[detail - 1] : (pf_str){0};
    }
    return true;
}

void pf_outcome_editor_set(pf_outcome_editor *editor, uint32_t row, pf_outcome outcome, pf_str detail)
{
    editor->outcomes.rows[row] = outcome;
    editor->details[row] = (pf_str){detail.ptr, MIN(detail.len, PF_MAX_DETAIL_LEN)};
}

void pf_outcome_editor_pack(pf_outcome_editor *editor, pf_buf *out)
{
    pf_outcomes *outcomes = &editor->outcomes;
    pf_map by_text = {0};
    outcomes->detail_count = 0;
    for (uint32_t i = 0; i < outcomes->count; i++) {
        pf_str text = editor->details[i];
        pf_str *known = text.len > 0 ? pf_map_get(&by_text, text) : NULL;
        if (text.len > 0 && !known) {
            known = &outcomes->details[outcomes->detail_count++];
            *known = text;
            pf_map_put(&by_text, text, known);
        }
        outcomes->rows[i].detail = known ? (uint16_t)(known - outcomes->details + 1) : 0;
    }
    pf_map_deinit(&by_text);
    pf_outcomes_pack(outcomes, out);
}
