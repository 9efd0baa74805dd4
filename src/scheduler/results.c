#include "scheduler/results.h"

#include "base/log.h"
#include "scheduler/turns.h"
#include "store/origins.h"

#define ITEMS(buf, type) ((type *)(void *)(buf).ptr)
#define COUNT(buf, type) ((buf).len / sizeof(type))

void pf_results_deinit(pf_results *results)
{
    pf_buf_deinit(&results->leases);
    pf_buf_deinit(&results->checkpoints);
    pf_buf_deinit(&results->rows);
    pf_buf_deinit(&results->flows);
    pf_buf_deinit(&results->tallies);
}

static pf_held_slice *slice_of(const pf_delivery *delivery)
{
    return PF_CONTAINER(delivery->slice, pf_held_slice, slice);
}

/* Counts a final reply, until there is one that is not a fault of the same kind as those before. */
static void note_reply(pf_working_set *set, pf_flow *flow, const pf_delivery *delivery)
{
    pf_first_replies *first = &flow->first_replies;
    bool refused = delivery->status == PF_REJECTED &&
                   (delivery->reason == PF_REASON_AUTH || delivery->reason == PF_REASON_KEY_MISMATCH ||
                    delivery->reason == PF_REASON_SENDER_BLOCKED);

    if (flow->job->total < PF_TROUBLE_REPLIES && !flow->job->growing) {
        first->open = false;
        return;
    }
    if ((refused || delivery->status == PF_GONE) && (first->count == 0 || first->status == delivery->status)) {
        first->status = (pf_status)delivery->status;
        first->count++;
    } else {
        first->open = false;
    }
    if (pf_list_empty(&flow->judged_link)) {
        pf_list_append(&set->judged, &flow->judged_link);
    }
}

static bool take_delivery(pf_working_set *set, pf_delivery *delivery)
{
    pf_lease *lease = slice_of(delivery)->lease;

    if (!delivery->changed) {
        lease->due_us = MIN(lease->due_us, set->now_us);
        pf_held_slice_end_row(delivery);
        return false;
    }
    if (delivery->status == PF_PENDING) {
        lease->due_us = MIN(lease->due_us, delivery->due_us);
    } else if (lease->flow->first_replies.open && delivery->sent_ns && delivery->status != PF_FAILED &&
               delivery->status != PF_EXPIRED) {
        note_reply(set, lease->flow, delivery);
    }
    pf_list_append(&lease->results, &delivery->link);
    lease->result_count++;
    return true;
}

static pf_lease *first_lease(const pf_list *deliveries)
{
    return pf_list_empty(deliveries) ? NULL : slice_of(PF_CONTAINER(deliveries->next, pf_delivery, link))->lease;
}

/* A lease is freed only after a round, so it outlives each review here. The flow of a stored result is reviewed then.
 */
bool pf_results_take(pf_working_set *set, pf_outbox *outbox)
{
    bool any_changed = false;

    for (pf_list *link; (link = pf_list_pop(&outbox->drained));) {
        pf_held_slice *slice = PF_CONTAINER(link, pf_held_slice, slice.outbox_link);
        pf_turns_slice_drained(set, slice);
        pf_flow_review(set, slice->lease->flow);
    }
    for (pf_lease *lease; (lease = first_lease(&outbox->deliveries));) {
        bool changed = false;
        while (first_lease(&outbox->deliveries) == lease) {
            changed |= take_delivery(set, PF_CONTAINER(pf_list_pop(&outbox->deliveries), pf_delivery, link));
        }
        pf_lease_review(set, lease);
        if (!changed) {
            pf_flow_review(set, lease->flow);
        }
        any_changed |= changed;
    }
    outbox->urgent = false;
    return any_changed;
}

bool pf_results_waiting(const pf_working_set *set)
{
    return !pf_list_empty(&set->dirty) || !pf_list_empty(&set->judged) || !pf_list_empty(&set->parting);
}

static int64_t retry_ms_of(const pf_working_set *set, int64_t due_us)
{
    return due_us > set->now_us ? (MIN(due_us, INT64_MAX / 2) + 999) / 1000 + set->retry_offset_ms : 0;
}

static void add_checkpoint(pf_results *results, pf_working_set *set, pf_lease *lease)
{
    PF_LIST_EACH (link, &lease->results) {
        const pf_delivery *delivery = PF_CONTAINER(link, pf_delivery, link);
        pf_row_result result = {
            .row = delivery->tag,
            .outcome = {.code = delivery->code,
                        .status = delivery->status,
                        .reason = delivery->reason,
                        .attempts = delivery->attempts},
            .detail = delivery->detail ? pf_str_of(delivery->detail) : (pf_str){0},
        };
        if (delivery->status == PF_PENDING) {
            /* Even if it is due already: the time tells which trouble at its origin it has paid for. */
            result.outcome.due_ms = (delivery->due_us + 999) / 1000 + set->retry_offset_ms;
            lease->due_us = MIN(lease->due_us, delivery->due_us);
        }
        pf_buf_add(&results->rows, &result, sizeof result);
    }
    lease->saving_count = lease->result_count;
    lease->releasing = pf_lease_is_over(set, lease);
    pf_checkpoint checkpoint = {
        .job_seq = lease->flow->id.job_seq,
        .batch_id = lease->batch_id,
        .fence = lease->fence,
        .result_count = lease->result_count,
        .release = lease->releasing,
        .due_ms = lease->due_us == INT64_MAX ? 0 : retry_ms_of(set, lease->due_us),
    };
    pf_buf_add(&results->checkpoints, &checkpoint, sizeof checkpoint);
    pf_buf_add(&results->leases, &lease, sizeof(pf_lease *));
}

void pf_results_gather(pf_results *results, pf_working_set *set)
{
    for (pf_list *link; (link = pf_list_pop(&set->dirty));) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, dirty_link);
        if (lease->saving_count == 0 && (lease->result_count > 0 || pf_lease_is_over(set, lease))) {
            add_checkpoint(results, set, lease);
        }
    }
}

pf_err pf_results_store(pf_results *results, pf_working_set *set, pf_store *store, pf_why *why)
{
    pf_results_gather(results, set);
    pf_checkpoint *checkpoints = ITEMS(results->checkpoints, pf_checkpoint);
    size_t count = COUNT(results->checkpoints, pf_checkpoint);
    for (size_t i = 0, at = 0; i < count; at += checkpoints[i++].result_count) {
        checkpoints[i].results = checkpoints[i].result_count > 0 ? ITEMS(results->rows, pf_row_result) + at : NULL;
    }
    pf_err err = count > 0 ? pf_store_checkpoint(store, checkpoints, count, why) : PF_OK;

    /* If this is lost, the job's next push goes early, as it may after a restart. */
    PF_LIST_EACH (link, &set->parting) {
        pf_held_job *job = PF_CONTAINER(link, pf_held_job, parting_link);
        int64_t due_ms = retry_ms_of(set, pf_held_job_paced_until(job));
        err = err || !due_ms ? err : pf_store_defer_job(store, job->seq, due_ms, why);
        pf_held_job_free(set, job);
    }
    return err;
}

pf_err pf_results_judge(pf_results *results, pf_working_set *set, pf_store *store, pf_why *why)
{
    PF_LIST_EACH (link, &set->judged) {
        pf_flow *flow = PF_CONTAINER(link, pf_flow, judged_link);
        const pf_first_replies *first = &flow->first_replies;
        pf_reply_tally tally = {
            .job_seq = flow->id.job_seq,
            .origin = flow->id.queue->key.origin,
            .status = first->status,
            .count = first->count - first->stored,
            .closed = !first->open,
        };
        pf_buf_add(&results->tallies, &tally, sizeof tally);
        pf_buf_add(&results->flows, &flow, sizeof(pf_flow *));
    }
    pf_reply_tally *tallies = ITEMS(results->tallies, pf_reply_tally);
    size_t count = COUNT(results->tallies, pf_reply_tally);
    pf_err err = count > 0 ? pf_store_tally_replies(store, tallies, count, why) : PF_OK;

    for (size_t i = 0; !err && i < count; i++) {
        const pf_held_job *held = ITEMS(results->flows, pf_flow *)[i]->job;
        pf_job job;
        if (tallies[i].trouble && held->pause_on_trouble) {
            err = pf_store_job_pause(store, held->id, &job, why);
            err = err == PF_ESTORE ? err : PF_OK; /* it has ended, or is gone */
        }
    }
    return err;
}

static void finish_tally(pf_results *results, pf_working_set *set, pf_flow *flow, const pf_reply_tally *tally)
{
    pf_first_replies *first = &flow->first_replies;

    if (tally->trouble) {
        char text[PF_NOTE_TEXT_SIZE];
        pf_log(PF_LOG_ERROR, "job %s%s: %s", flow->job->id, flow->job->pause_on_trouble ? " is paused" : "",
               pf_trouble_text(tally->origin, tally->status, text));
        ++*(tally->status == PF_GONE ? &results->jobs_all_gone : &results->jobs_all_rejected);
    }
    first->stored += tally->count;
    if (first->stored == first->count && tally->closed == !first->open) {
        pf_list_remove(&flow->judged_link);
    }
    first->open &= !tally->trouble && first->stored < PF_TROUBLE_REPLIES;
    if (tally->trouble && flow->job->pause_on_trouble) {
        pf_flow_withdraw(set, flow);
    }
    pf_flow_review(set, flow);
}

static void finish_checkpoint(pf_working_set *set, pf_lease *lease, bool stored, bool lost)
{
    pf_flow *flow = lease->flow;

    for (; stored && lease->saving_count > 0; lease->saving_count--, lease->result_count--) {
        pf_held_slice_end_row(PF_CONTAINER(pf_list_pop(&lease->results), pf_delivery, link));
    }
    lease->saving_count = 0;
    if (stored && lease->releasing) {
        pf_lease_free(set, lease);
    } else {
        lease->releasing = false;
        if (stored && lost && !lease->lost) {
            lease->lost = true;
            pf_flow_withdraw(set, flow);
        }
        pf_lease_review(set, lease);
    }
    pf_flow_review(set, flow);
}

void pf_results_finish(pf_results *results, pf_working_set *set, bool stored)
{
    for (size_t i = 0; i < COUNT(results->leases, pf_lease *); i++) {
        finish_checkpoint(set, ITEMS(results->leases, pf_lease *)[i], stored,
                          ITEMS(results->checkpoints, pf_checkpoint)[i].lost);
    }
    for (size_t i = 0; stored && i < COUNT(results->flows, pf_flow *); i++) {
        finish_tally(results, set, ITEMS(results->flows, pf_flow *)[i], &ITEMS(results->tallies, pf_reply_tally)[i]);
    }
    results->leases.len = results->checkpoints.len = results->rows.len = 0;
    results->flows.len = results->tallies.len = 0;
}
