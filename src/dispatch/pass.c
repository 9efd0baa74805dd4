#include "dispatch/pass.h"

#include <assert.h>

#include "dispatch/retry.h"

enum {
    MAX_BOUNCES = 200,
    MIN_PACE_SAMPLE = 32,
    LEAD_TIME_US = 250000, /* ample for the store to come up with the next batch */
};

pf_pass *pf_pass_new(pf_parcel *parcel, double jitter, int64_t now_ms)
{
    const pf_batch *batch = parcel->batch;
    assert(batch->count <= UINT16_MAX);

    pf_pass *pass = pf_alloc(1, sizeof *pass + batch->count * sizeof pass->rows[0]);
    pass->parcel = parcel;
    pass->jitter = jitter;
    pf_list_init(&pass->link);
    for (uint32_t row = batch->count; row-- > 0;) {
        if (batch->outcomes[row].status == PF_PENDING && batch->outcomes[row].due_ms <= now_ms) {
            pass->rows[pass->waiting++] = (uint16_t)row;
        }
    }
    return pass;
}

void pf_pass_free(pf_pass *pass)
{
    free(pass->bounces);
    free(pass);
}

uint32_t pf_pass_take(pf_pass *pass, int64_t now_us)
{
    assert(pass->waiting > 0);
    if (pass->taken++ == 0) {
        pass->first_taken_us = now_us;
    }
    pass->in_flight++;
    return pass->rows[--pass->waiting];
}

void pf_pass_bring_forward(pf_pass *pass, uint32_t spot)
{
    assert(pass->waiting > 0);
    uint16_t *chosen = &pass->rows[(uint64_t)spot * pass->waiting >> 32];
    uint16_t row = *chosen;

    *chosen = pass->rows[pass->waiting - 1];
    pass->rows[pass->waiting - 1] = row;
}

bool pf_pass_may_bounce(pf_pass *pass, uint32_t row)
{
    if (!pass->bounces) {
        pass->bounces = pf_alloc(pass->parcel->batch->count, 1);
    }
    return pass->bounces[row]++ < MAX_BOUNCES;
}

void pf_pass_sift(pf_pass *pass, bool (*settled)(void *context, pf_pass *pass, uint32_t row), void *context)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < pass->waiting; i++) {
        if (!settled(context, pass, pass->rows[i])) {
            pass->rows[kept++] = pass->rows[i];
        }
    }
    pass->waiting = kept;
}

bool pf_pass_running_low(const pf_pass *pass, int64_t now_us)
{
    return pass->waiting == 0 || (pass->taken >= MIN_PACE_SAMPLE && (now_us - pass->first_taken_us) * pass->waiting <=
                                                                        (int64_t)LEAD_TIME_US * pass->taken);
}

pf_status pf_pass_record(pf_pass *pass, uint32_t row, const pf_verdict *verdict, unsigned code, bool attempted,
                         const pf_retry_settings *retry, int64_t now_ms)
{
    pf_parcel *parcel = pass->parcel;
    pf_outcome *outcome = &parcel->batch->outcomes[row];
    pf_status status = verdict->status;

    parcel->changed = true;
    outcome->attempts += attempted;
    if (status == PF_PENDING) {
        pf_setback setback = {outcome->attempts, verdict->retry_after_ms, pass->jitter, parcel->order->message.ttl_s,
                              parcel->order->started_ms};
        status = pf_retry_plan(retry, &setback, now_ms, &outcome->due_ms);
    }
    outcome->status = (uint8_t)status;
    /* A row that expires between attempts keeps the story of its last one. */
    if (verdict->status != PF_EXPIRED || outcome->attempts == 0) {
        outcome->code = (uint16_t)code;
        outcome->reason = (uint8_t)verdict->reason;
        if (verdict->detail[0] || outcome->detail) {
            pf_batch_set_detail(parcel->batch, row, pf_str_of(verdict->detail));
        }
    }
    return status;
}
