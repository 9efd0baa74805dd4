#include "scheduler/origin_sync.h"

#include "base/log.h"
#include "base/random.h"
#include "scheduler/turns.h"

enum {
    MAX_CHANGES = 256,
    GAP_US = 100000,
    /* A limit that is not reported again is shown for this long after its pause. */
    LIMIT_LIFE_MS = PF_THROTTLE_MEMORY_US / 1000,
};

void pf_origin_sync_init(pf_origin_sync *sync)
{
    *sync = (pf_origin_sync){.listen = true};
    pf_random_bytes(&sync->node, sizeof sync->node);
    sync->node &= INT64_MAX;
}

void pf_origin_sync_deinit(pf_origin_sync *sync)
{
    pf_origin_exchange_deinit(&sync->exchange);
    free(sync->heard);
}

int64_t pf_origin_sync_due_us(const pf_origin_sync *sync, const pf_working_set *set)
{
    return sync->listen ? 0 : pf_limit_table_has_changes(set->limits) ? sync->quiet_until_us : INT64_MAX;
}

static void add_change(pf_origin_exchange *exchange, const pf_working_set *set, const pf_limit_change *change)
{
    int64_t now_ms = set->now_us / 1000 + set->wall_offset_ms;

    if (!change->identity[0]) {
        pf_origin_health health = {
            .worked = change->worked,
            .failing_since_ms = change->failing ? change->failing_since_us / 1000 + set->wall_offset_ms : 0,
        };
        pf_origin_exchange_tell_health(exchange, change->origin, &health, change->wants_history);
    }
    int64_t paused_until_ms =
        change->limit.paused_until_us ? change->limit.paused_until_us / 1000 + set->wall_offset_ms : 0;
    pf_stored_limit limit = {
        .down = change->down,
        .rate = change->limit.throughput,
        .paused_until_ms = paused_until_ms,
        .shared = change->pause_is_shared,
        .expires_ms = change->limit.active ? MAX(now_ms, paused_until_ms) + LIMIT_LIFE_MS : 0,
    };
    pf_origin_exchange_tell_limit(exchange, change->origin, change->identity, &limit);
}

pf_err pf_origin_sync_run(pf_origin_sync *sync, pf_working_set *set, pf_store *store, pf_why *why)
{
    if (pf_origin_sync_due_us(sync, set) > set->now_us) {
        return PF_OK;
    }
    pf_origin_exchange *exchange = &sync->exchange;
    exchange->node = sync->node;
    exchange->last_resume = sync->last_resume;
    exchange->listen = sync->listen;
    if (pf_limit_table_has_changes(set->limits)) {
        pf_limit_change *changes = pf_realloc(NULL, MAX_CHANGES, sizeof *changes);
        size_t count = pf_limit_table_take_changes(set->limits, set->now_us, changes, MAX_CHANGES);
        for (size_t i = 0; i < count; i++) {
            add_change(exchange, set, &changes[i]);
        }
        free(changes);
        sync->quiet_until_us = count == MAX_CHANGES ? 0 : set->now_us + GAP_US;
    }
    sync->listen = false;
    sync->exchanging = true;
    return pf_store_exchange_origins(store, exchange, why);
}

/* The store has made the origin's rows due. Those of the batches held here are read again. */
static void resume(pf_working_set *set, pf_origin_limits *limits)
{
    pf_origin_limits_lift(limits);
    PF_LIST_EACH (link, &set->leases) {
        pf_lease *lease = PF_CONTAINER(link, pf_lease, link);
        if (lease->flow->id.queue->origin == limits && lease->due_us != INT64_MAX) {
            lease->due_us = MIN(lease->due_us, set->now_us);
            pf_flow_review(set, lease->flow);
        }
    }
}

static void apply(pf_origin_sync *sync, pf_working_set *set, const pf_origin_news *news)
{
    pf_origin_limits *limits = pf_limit_table_take(set->limits, news->origin);
    int64_t at_us = (news->at_ms - set->wall_offset_ms) * 1000;

    sync->last_resume = MAX(sync->last_resume, news->resume);
    if (!limits) {
        return;
    }
    switch (news->kind) {
    case PF_NEWS_RESUMED:
        if (sync->hearings > 1) { /* the first brings those from before this process */
            resume(set, limits);
        }
        break;
    case PF_NEWS_PAUSED:
        pf_origin_limits_adopt_pause(limits, pf_str_of(news->identity), news->at_ms ? at_us + PF_PAUSE_PRECISION_US : 0,
                                     sync->hearings);
        break;
    case PF_NEWS_HISTORY:
        pf_origin_limits_adopt_history(limits, news->worked, news->at_ms ? at_us : INT64_MAX);
        break;
    }
    pf_limit_table_drop(set->limits, limits, set->now_us);
}

/* A pause that is no longer heard of was ended early by the node that it began on. */
static void end_unheard_pauses(pf_origin_sync *sync, pf_working_set *set)
{
    for (size_t i = 0; i < sync->heard_count; i++) {
        pf_origin_news *old = &sync->heard[i];
        if (old->kind == PF_NEWS_PAUSED) {
            old->at_ms = 0;
            apply(sync, set, old);
        }
    }
    free(sync->heard);
    sync->heard = sync->exchange.news;
    sync->heard_count = sync->exchange.news_count;
    sync->exchange.news = NULL;
}

void pf_origin_sync_finish(pf_origin_sync *sync, pf_working_set *set, bool committed)
{
    if (!sync->exchanging) {
        return;
    }
    bool listened = committed && sync->exchange.listen;
    sync->exchanging = false;
    sync->hearings += listened;
    for (size_t i = 0; committed && i < sync->exchange.news_count; i++) {
        apply(sync, set, &sync->exchange.news[i]);
    }
    if (listened) {
        end_unheard_pauses(sync, set);
    } else if (!committed) {
        sync->listen = true;
        pf_limit_table_republish(set->limits);
    }
    pf_origin_exchange_deinit(&sync->exchange);
}
