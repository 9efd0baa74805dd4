#include "sender/limit_table.h"

#include <math.h>

enum {
    MAX_IDLE_ORIGINS = 2048,
    MAX_IDLE_S = 3600,
};

static const double NOTABLE_RATE_CHANGE = 0.25;

struct pf_limit_table {
    const pf_dispatch_settings *settings;
    pf_map configured; /* origin text to pf_origin_settings */
    atomic_size_t failure_entries;
    atomic_bool unpublished;

    pthread_mutex_t lock; /* taken before an origin's */
    pf_map by_text;
    pf_list all;
    pf_list idle; /* the longest idle first */
    size_t idle_count;
};

pf_limit_table *pf_limit_table_new(const pf_dispatch_settings *settings)
{
    pf_limit_table *table = PF_NEW(pf_limit_table);

    table->settings = settings;
    for (size_t i = 0; i < settings->origin_count; i++) {
        pf_map_put(&table->configured, pf_str_of(settings->routes[i].origin.text), &settings->origins[i]);
    }
    pthread_mutex_init(&table->lock, NULL);
    pf_list_init(&table->all);
    pf_list_init(&table->idle);
    return table;
}

void pf_limit_table_free(pf_limit_table *table)
{
    PF_LIST_EACH (link, &table->all) {
        pf_origin_limits_free(PF_CONTAINER(link, pf_origin_limits, link));
    }
    pf_map_deinit(&table->by_text);
    pf_map_deinit(&table->configured);
    pthread_mutex_destroy(&table->lock);
    free(table);
}

const pf_origin_settings *pf_limit_table_settings(const pf_limit_table *table, const char *origin)
{
    return pf_map_get(&table->configured, pf_str_of(origin));
}

static void leave_idle_list(pf_limit_table *table, pf_origin_limits *limits)
{
    table->idle_count -= !pf_list_empty(&limits->idle_link);
    pf_list_remove(&limits->idle_link);
}

static pf_origin_limits *add_locked(pf_limit_table *table, const char *text)
{
    pf_origin origin;
    if (pf_url_parse(pf_str_of(text), &origin, NULL, NULL) || strcmp(origin.text, text) != 0) {
        return NULL;
    }
    pf_origin_limits *limits = pf_origin_limits_new(&origin, table->settings, pf_limit_table_settings(table, text),
                                                    &table->failure_entries, &table->unpublished);
    pf_map_put(&table->by_text, pf_str_of(limits->origin.text), limits);
    pf_list_append(&table->all, &limits->link);
    return limits;
}

pf_origin_limits *pf_limit_table_take(pf_limit_table *table, const char *origin)
{
    pthread_mutex_lock(&table->lock);
    pf_origin_limits *limits = pf_map_get(&table->by_text, pf_str_of(origin));
    limits = limits ? limits : add_locked(table, origin);
    if (limits) {
        leave_idle_list(table, limits);
        limits->refs++;
    }
    pthread_mutex_unlock(&table->lock);
    return limits;
}

void pf_limit_table_retain(pf_limit_table *table, pf_origin_limits *limits)
{
    pthread_mutex_lock(&table->lock);
    limits->refs++;
    pthread_mutex_unlock(&table->lock);
}

void pf_limit_table_drop(pf_limit_table *table, pf_origin_limits *limits, int64_t now_us)
{
    pthread_mutex_lock(&table->lock);
    if (--limits->refs == 0) {
        limits->idle_since_us = now_us;
        pf_list_append(&table->idle, &limits->idle_link);
        table->idle_count++;
    }
    PF_LIST_EACH (link, &table->idle) {
        pf_origin_limits *idle = PF_CONTAINER(link, pf_origin_limits, idle_link);
        if (table->idle_count <= MAX_IDLE_ORIGINS && (now_us - idle->idle_since_us) / 1000000 < MAX_IDLE_S) {
            break;
        }
        leave_idle_list(table, idle);
        pf_list_remove(&idle->link);
        pf_map_remove(&table->by_text, pf_str_of(idle->origin.text));
        pf_origin_limits_free(idle);
    }
    pthread_mutex_unlock(&table->lock);
}

bool pf_limit_table_has_changes(const pf_limit_table *table)
{
    return table->unpublished;
}

static pf_limit_change *new_change(const pf_origin_limits *limits, pf_limit_change *change)
{
    *change = (pf_limit_change){0};
    memcpy(change->origin, limits->origin.text, sizeof change->origin);
    return change;
}

static bool take_state(pf_origin_limits *limits, int64_t now_us, pf_limit_change *change)
{
    const pf_breaker *breaker = &limits->breaker;
    bool same = limits->published.worked == breaker->worked && limits->published.failing == breaker->failing &&
                limits->published.down == breaker->down;

    if (same && limits->published.at_us && now_us - limits->published.at_us <= PF_REPUBLISH_US) {
        return false;
    }
    new_change(limits, change);
    change->worked = limits->published.worked = breaker->worked;
    change->failing = limits->published.failing = breaker->failing;
    change->down = limits->published.down = breaker->down;
    change->failing_since_us = breaker->failing_since_us;
    change->wants_history = !limits->history_known;
    change->limit.throughput = pf_origin_limits_configured_rate(limits);
    change->limit.active = breaker->down || change->limit.throughput > 0;
    limits->published.at_us = now_us;
    return true;
}

static bool take_limit(pf_identity_limits *identity, int64_t now_us, pf_limit_change *change)
{
    pf_limit limit = pf_quota_shown_limit(&identity->quota, now_us);
    const pf_limit *old = &identity->published;
    int64_t own_us = identity->quota.all.paused_until_us;
    bool same = limit.active == old->active && (own_us > now_us) == identity->published_own_pause &&
                fabs(limit.throughput - old->throughput) <= old->throughput * NOTABLE_RATE_CHANGE &&
                llabs(limit.paused_until_us - old->paused_until_us) < PF_PAUSE_PRECISION_US;

    if (same && (!limit.active || now_us - identity->published_us <= PF_REPUBLISH_US)) {
        return false;
    }
    memcpy(new_change(identity->origin, change)->identity, identity->name, sizeof change->identity);
    change->limit = identity->published = limit;
    change->limit.paused_until_us = own_us > now_us ? own_us : limit.paused_until_us;
    change->pause_is_shared = own_us > now_us;
    identity->published_own_pause = change->pause_is_shared;
    identity->published_us = now_us;
    return true;
}

static size_t take_origin(pf_origin_limits *limits, int64_t now_us, pf_limit_change *changes, size_t max)
{
    pthread_mutex_lock(&limits->lock);
    size_t count = take_state(limits, now_us, changes);
    PF_LIST_EACH (link, &limits->identities) {
        count += count < max && take_limit(PF_CONTAINER(link, pf_identity_limits, link), now_us, &changes[count]);
    }
    limits->unpublished = count == max;
    pthread_mutex_unlock(&limits->lock);
    return count;
}

size_t pf_limit_table_take_changes(pf_limit_table *table, int64_t now_us, pf_limit_change *changes, size_t max)
{
    size_t count = 0;

    if (!atomic_exchange(&table->unpublished, false)) {
        return 0;
    }
    pthread_mutex_lock(&table->lock);
    PF_LIST_EACH (link, &table->all) {
        pf_origin_limits *limits = PF_CONTAINER(link, pf_origin_limits, link);
        if (count < max && limits->unpublished) {
            count += take_origin(limits, now_us, changes + count, max - count);
        }
    }
    pthread_mutex_unlock(&table->lock);
    if (count == max) {
        table->unpublished = true;
    }
    return count;
}

void pf_limit_table_republish(pf_limit_table *table)
{
    pthread_mutex_lock(&table->lock);
    PF_LIST_EACH (link, &table->all) {
        pf_origin_limits *limits = PF_CONTAINER(link, pf_origin_limits, link);
        pthread_mutex_lock(&limits->lock);
        if (limits->published.at_us) {
            limits->published.at_us = 0;
            limits->unpublished = table->unpublished = true;
        }
        PF_LIST_EACH (member, &limits->identities) {
            PF_CONTAINER(member, pf_identity_limits, link)->published_us = INT64_MIN / 2;
        }
        pthread_mutex_unlock(&limits->lock);
    }
    pthread_mutex_unlock(&table->lock);
}

void pf_limit_table_add_stats(pf_limit_table *table, int64_t now_us, int64_t now_ms, pf_stats *stats)
{
    pthread_mutex_lock(&table->lock);
    PF_LIST_EACH (link, &table->idle) {
        pf_origin_limits *limits = PF_CONTAINER(link, pf_origin_limits, idle_link);
        pf_origin_stats origin = {.configured = limits->settings != NULL};
        pf_origin_limits_describe(limits, now_us, now_ms, &origin);
        if (origin.limit_count > 0) {
            memcpy(origin.origin, limits->origin.text, sizeof origin.origin);
            pf_stats_add(stats, &(pf_stats){.crypto = stats->crypto, .origins = &origin, .origin_count = 1});
        }
    }
    pthread_mutex_unlock(&table->lock);
}

void pf_limit_table_add_traffic(pf_limit_table *table, const char *origin, const char *identity, pf_counters *sum)
{
    pthread_mutex_lock(&table->lock);
    pf_origin_limits *limits = pf_map_get(&table->by_text, pf_str_of(origin));
    if (limits) {
        pthread_mutex_lock(&limits->lock);
        const pf_identity_limits *its = pf_map_get(&limits->identities_by_name, pf_str_of(identity));
        for (pf_status status = 0; its && status < PF_STATUS_COUNT; status++) {
            *(status == PF_PENDING ? &sum->retries : &sum->results[status]) += its->results[status];
        }
        sum->requests += its ? its->requests : 0;
        pthread_mutex_unlock(&limits->lock);
    }
    pthread_mutex_unlock(&table->lock);
}
