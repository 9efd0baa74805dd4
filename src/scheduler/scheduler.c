#include "scheduler/scheduler.h"

#include "base/clock.h"
#include "base/log.h"
#include "scheduler/discovery.h"
#include "scheduler/origin_sync.h"
#include "scheduler/results.h"
#include "scheduler/slicing.h"

enum {
    TURNS_PER_ROUND = 256,
    FAILED_ROUND_WAIT_US = 250000, /* so that a broken store is not hammered */
    /* Smaller changes of the store's clock are only the time that its answer took. */
    CLOCK_STEP_MS = 50,
};

typedef enum {
    REPORT_NONE,
    REPORT_TAKEN,
    REPORT_STORING,
} report_state;

struct pf_scheduler {
    pf_scheduler_options options;
    pf_working_set set;
    pf_discovery discovery;
    pf_results results;
    pf_origin_sync origins;
    report_state *reports;
    bool surveyed; /* the clocks and the newest job are known */
    bool stopping, abandoning;
    int64_t promote_us, renew_us; /* when each is next due */
    int64_t rest_until_us;

    /* The round. */
    bool in_round;
    int64_t renewed_us; /* or 0 */
    size_t turn_count;
    pf_turn turns[TURNS_PER_ROUND];
    pf_lease_request requests[TURNS_PER_ROUND];
};

pf_scheduler *pf_scheduler_new(const pf_scheduler_options *options)
{
    pf_scheduler *scheduler = PF_NEW(pf_scheduler);

    scheduler->options = *options;
    scheduler->reports = pf_alloc(options->worker_count, sizeof *scheduler->reports);
    pf_working_set_init(&scheduler->set, options->limits, options->worker_count, options->budget);
    scheduler->set.tracking = options->tracking;
    pf_origin_sync_init(&scheduler->origins);
    return scheduler;
}

void pf_scheduler_free(pf_scheduler *scheduler)
{
    pf_working_set_deinit(&scheduler->set);
    pf_results_deinit(&scheduler->results);
    pf_origin_sync_deinit(&scheduler->origins);
    free(scheduler->reports);
    free(scheduler);
}

static pf_working_set *tick(pf_scheduler *scheduler)
{
    scheduler->set.now_us = pf_monotonic_us();
    return &scheduler->set;
}

static void pass_on_recalls(pf_scheduler *scheduler)
{
    for (unsigned i = 0; i < scheduler->options.worker_count; i++) {
        if (scheduler->set.recalls[i]) {
            scheduler->set.recalls[i] = false;
            scheduler->options.check_recalls(scheduler->options.context, i);
        }
    }
}

/* Inside a round. */

static pf_err renew(pf_scheduler *scheduler, pf_store *store, pf_why *why)
{
    pf_working_set *set = &scheduler->set;
    pf_holding *holdings = pf_alloc(set->lease_count, sizeof *holdings);
    size_t count = 0;

    scheduler->renewed_us = set->now_us;
    scheduler->renew_us = scheduler->options.renew_ms ? set->now_us + scheduler->options.renew_ms * 1000 : INT64_MAX;
    scheduler->origins.listen |= scheduler->options.renew_ms > 0;
    PF_LIST_EACH (link, &set->leases) {
        const pf_lease *lease = PF_CONTAINER(link, pf_lease, link);
        holdings[count++] = (pf_holding){.batch_id = lease->batch_id, .fence = lease->fence};
    }
    pf_err err = pf_store_renew(store, holdings, count, why);

    const pf_holding *holding = holdings;
    for (pf_list *link = set->leases.next; !err && link != &set->leases; link = link->next, holding++) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, link);
        pf_flow *flow = lease->flow;
        if (lease->releasing || lease->lost) {
            continue;
        }
        if (holding->lost || holding->withdrawn) {
            lease->lost = holding->lost;
            pf_flow_withdraw(set, flow);
            pf_flow_review(set, flow);
        } else if (flow->id.queue->origin) {
            flow->job->send->nodes = MAX(holding->job_nodes, 1);
            flow->id.queue->origin->nodes = MAX(holding->origin_nodes, 1);
        }
    }
    free(holdings);
    return err;
}

static void set_clocks(pf_scheduler *scheduler, const pf_survey *survey)
{
    pf_working_set *set = tick(scheduler);
    int64_t retry_offset_ms = survey->retry_now_ms - set->now_us / 1000;

    set->wall_offset_ms = survey->now_ms - set->now_us / 1000;
    if (!scheduler->surveyed || llabs(retry_offset_ms - set->retry_offset_ms) > CLOCK_STEP_MS) {
        set->retry_offset_ms = retry_offset_ms;
    }
    scheduler->surveyed = true;
}

static pf_err find_newest_job(pf_scheduler *scheduler, pf_store *store, pf_why *why)
{
    pf_job job;
    size_t count = 1;
    pf_err err = pf_store_job_list(store, 0, NULL, &job, &count, why);

    pf_discovery_note_work(&scheduler->discovery, !err && count > 0 ? job.seq : 0);
    return err;
}

static pf_err survey(pf_scheduler *scheduler, pf_store *store, pf_why *why)
{
    pf_working_set *set = &scheduler->set;
    pf_survey survey = {.promote = set->now_us >= scheduler->promote_us};
    pf_err err = scheduler->surveyed ? PF_OK : find_newest_job(scheduler, store, why);

    if (survey.promote) {
        pf_discovery_note_work(&scheduler->discovery, 0);
    }
    if (err || (!survey.promote && !pf_discovery_has_work(&scheduler->discovery, set))) {
        return err;
    }
    pf_discovery_plan(&scheduler->discovery, set, &survey);
    err = pf_store_survey(store, &survey, why);
    if (!err) {
        set_clocks(scheduler, &survey);
    }
    if (!err && survey.promote) {
        int64_t poll_ms = scheduler->options.poll_ms;
        scheduler->promote_us = set->now_us + (survey.wait_ms < 0 ? poll_ms : MIN(survey.wait_ms, poll_ms)) * 1000;
    }
    pf_discovery_apply(&scheduler->discovery, set, &survey, !err);
    return err;
}

/* A queue's first look shows only its first job. Another look now is one round trip, where the next round is four. */
static bool has_unseen_alerts(pf_scheduler *scheduler)
{
    PF_LIST_EACH (link, &scheduler->set.walks) {
        const pf_held_queue *queue = PF_CONTAINER(link, pf_held_queue, walk_link);
        if (queue->key.priority == PF_PRIORITY_HIGH && !queue->walking) {
            return true;
        }
    }
    return false;
}

static pf_err read_batches(pf_scheduler *scheduler, pf_store *store, pf_why *why)
{
    scheduler->turn_count = pf_turns_choose(&scheduler->set, scheduler->turns, TURNS_PER_ROUND);
    for (size_t i = 0; i < scheduler->turn_count; i++) {
        const pf_turn *turn = &scheduler->turns[i];
        scheduler->requests[i] = (pf_lease_request){
            .key = &turn->flow->id.queue->key,
            .job_seq = turn->flow->id.job_seq,
            .batch_id = turn->lease ? turn->lease->batch_id : 0,
            .fence = turn->lease ? turn->lease->fence : 0,
            .rows_out = turn->lease ? turn->lease->out : NULL,
            .job = turn->flow->job->send ? NULL : pf_realloc(NULL, 1, sizeof(pf_job)),
        };
    }
    return scheduler->turn_count == 0
               ? PF_OK
               : pf_store_lease(store, scheduler->requests, scheduler->turn_count, scheduler->set.budget / 16, why);
}

pf_err pf_scheduler_run(pf_scheduler *scheduler, pf_store *store, pf_why *why)
{
    pf_working_set *set = tick(scheduler);

    for (unsigned i = 0; i < scheduler->options.worker_count; i++) {
        scheduler->reports[i] = scheduler->reports[i] ? REPORT_STORING : REPORT_NONE;
    }
    pf_err err = pf_results_store(&scheduler->results, set, store, why);
    if (!err && set->now_us >= scheduler->renew_us) {
        err = renew(scheduler, store, why);
    }
    if (!err && !scheduler->stopping) {
        err = survey(scheduler, store, why);
    }
    if (!err && !scheduler->stopping && scheduler->options.renew_ms > 0 && has_unseen_alerts(scheduler)) {
        err = survey(scheduler, store, why);
    }
    if (!err && !scheduler->stopping) {
        err = read_batches(scheduler, store, why);
    }
    if (!err) {
        err = pf_results_judge(&scheduler->results, set, store, why);
    }
    if (scheduler->stopping) {
        scheduler->origins.quiet_until_us = 0; /* any round may be the last */
    }
    return err || !scheduler->surveyed ? err : pf_origin_sync_run(&scheduler->origins, set, store, why);
}

/* After a round. */

static void use_batch(pf_scheduler *scheduler, const pf_turn *turn, const pf_lease_request *request, pf_list *slices)
{
    pf_working_set *set = &scheduler->set;
    pf_flow *flow = turn->flow;
    pf_lease *lease = turn->lease ? turn->lease : pf_lease_new(set, flow, request->batch_id, request->fence);

    if (!flow->job->send) {
        pf_held_job_fill(set, flow->job, request->job);
        flow->dry = request->batch->count == flow->job->total && !flow->job->growing;
    }
    if (!pf_lease_watch_ttl(set, lease, request->batch) || scheduler->stopping) {
        pf_flow_withdraw(set, flow);
    }
    if (flow->id.queue->origin) {
        pf_slice_batch(set, turn, lease, request->batch, slices);
    } else {
        /* Only a damaged store has such a batch. It is put aside, until its job is cancelled or expires. */
        pf_log_repeated(PF_LOG_ERROR, "damaged batch", "job %s has rows whose origin cannot be read", flow->job->id);
        lease->due_us = set->now_us + PF_MAX_POSTPONEMENT_US;
    }
}

static void end_turns(pf_scheduler *scheduler, bool committed)
{
    pf_working_set *set = &scheduler->set;
    pf_list slices;

    pf_list_init(&slices);
    for (size_t i = 0; i < scheduler->turn_count; i++) {
        const pf_lease_request *request = &scheduler->requests[i];
        const pf_turn *turn = &scheduler->turns[i];
        if (committed && request->batch) {
            use_batch(scheduler, turn, request, &slices);
        } else if (committed && !request->skipped && turn->lease) {
            pf_flow_withdraw(set, turn->flow);
        } else if (committed && !request->skipped) {
            turn->flow->dry = true;
        }
        pf_batch_free(request->batch);
        free(request->job);
    }
    /* Backwards, so that those which were skipped get their places back in order. */
    for (size_t i = scheduler->turn_count; i-- > 0;) {
        pf_turn *turn = &scheduler->turns[i];
        pf_turn_end(turn, committed && !scheduler->requests[i].skipped);
        turn->flow = turn->flow->requests == 0 ? turn->flow : NULL; /* so that each is reviewed once */
    }
    for (size_t i = 0; i < scheduler->turn_count; i++) {
        pf_flow *flow = scheduler->turns[i].flow;
        if (flow) {
            PF_LIST_EACH (link, &flow->leases) {
                pf_lease_review(set, PF_CONTAINER(link, pf_lease, flow_link));
            }
            pf_flow_review(set, flow);
        }
    }
    scheduler->turn_count = 0;
    for (pf_list *link; (link = pf_list_pop(&slices));) {
        pf_held_slice *slice = PF_CONTAINER(link, pf_held_slice, slice.link);
        scheduler->options.give(scheduler->options.context, slice->worker, &slice->slice);
    }
}

void pf_scheduler_finish(pf_scheduler *scheduler, pf_err err)
{
    const pf_scheduler_options *options = &scheduler->options;
    pf_working_set *set = tick(scheduler);
    bool stored = !err || scheduler->abandoning;

    if (err && scheduler->abandoning) {
        pf_results_gather(&scheduler->results, set); /* the round may never have run */
    }
    pf_results_finish(&scheduler->results, set, stored);
    pf_origin_sync_finish(&scheduler->origins, set, !err);
    pass_on_recalls(scheduler);
    if (!err && scheduler->renewed_us) {
        options->renewed(options->context, scheduler->renewed_us);
    }
    end_turns(scheduler, !err);
    for (unsigned i = 0; stored && i < options->worker_count; i++) {
        if (scheduler->reports[i] == REPORT_STORING || (err && scheduler->reports[i] == REPORT_TAKEN)) {
            scheduler->reports[i] = REPORT_NONE;
            options->receipt(options->context, i);
        }
    }
    if (err) {
        /* Leases may have been written all the same. Renewing frees those that we do not claim. */
        scheduler->renew_us = scheduler->promote_us = 0;
        scheduler->rest_until_us = scheduler->abandoning ? 0 : set->now_us + FAILED_ROUND_WAIT_US;
    }
    scheduler->renewed_us = 0;
    scheduler->in_round = false;
}

/* Between rounds. */

void pf_scheduler_report(pf_scheduler *scheduler, unsigned worker, pf_outbox *outbox)
{
    if (pf_results_take(tick(scheduler), outbox)) {
        scheduler->reports[worker] = REPORT_TAKEN;
    } else {
        scheduler->options.receipt(scheduler->options.context, worker);
    }
}

void pf_scheduler_event(pf_scheduler *scheduler, pf_store_event event, int64_t job_seq)
{
    if (event == PF_EVENT_WORK) {
        scheduler->promote_us = 0;
        scheduler->origins.listen |= job_seq == 0;
        pf_discovery_note_work(&scheduler->discovery, job_seq);
    } else if (event == PF_EVENT_WITHDRAWN && (!job_seq || pf_held_job_find(&scheduler->set, job_seq))) {
        scheduler->renew_us = 0;
    }
}

void pf_scheduler_stop(pf_scheduler *scheduler, bool abandon)
{
    pf_working_set *set = tick(scheduler);

    scheduler->stopping = true;
    scheduler->abandoning |= abandon;
    scheduler->rest_until_us = abandon ? 0 : scheduler->rest_until_us;
    PF_LIST_EACH (link, &set->leases) {
        pf_flow_withdraw(set, PF_CONTAINER(link, pf_lease, link)->flow);
    }
    pass_on_recalls(scheduler);
}

bool pf_scheduler_poll(pf_scheduler *scheduler, int64_t *wake_us)
{
    pf_working_set *set = tick(scheduler);
    int64_t round_us = set->lease_count > 0 && pf_results_waiting(set) ? 0 : INT64_MAX;

    *wake_us = INT64_MAX;
    if (!scheduler->stopping) {
        int64_t discovery_us = pf_discovery_tick(&scheduler->discovery, set);
        int64_t turns_us = pf_turns_tick(set);
        *wake_us = MIN(MIN(discovery_us, turns_us), set->rescan_us);
        bool wanted =
            pf_results_waiting(set) || pf_turns_waiting(set) || pf_discovery_has_work(&scheduler->discovery, set);
        round_us = wanted ? 0 : MIN(scheduler->promote_us, pf_origin_sync_due_us(&scheduler->origins, set));
    }
    if (!scheduler->stopping || (set->lease_count > 0 && !scheduler->abandoning)) {
        round_us = MIN(round_us, scheduler->renew_us);
    }
    pass_on_recalls(scheduler);
    round_us = MAX(round_us, scheduler->rest_until_us);
    if (scheduler->in_round || round_us > set->now_us) {
        *wake_us = scheduler->in_round ? *wake_us : MIN(*wake_us, round_us);
        return false;
    }
    return scheduler->in_round = true;
}

bool pf_scheduler_idle(const pf_scheduler *scheduler)
{
    return scheduler->set.lease_count == 0 && !scheduler->in_round;
}

size_t pf_scheduler_bytes(const pf_scheduler *scheduler)
{
    return pf_working_set_bytes(&scheduler->set);
}

void pf_scheduler_add_stats(const pf_scheduler *scheduler, pf_stats *stats)
{
    stats->jobs_all_rejected += scheduler->results.jobs_all_rejected;
    stats->jobs_all_gone += scheduler->results.jobs_all_gone;
}
