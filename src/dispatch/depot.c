#include "dispatch/depot.h"

#include <sys/resource.h>

#include "base/mem.h"

enum {
    /* At 100 streams each and a round trip of 100 ms, enough to keep a core busy. Pools grow only as they need to. */
    HTTP2_CONNECTIONS_EACH = 64,
    HTTP1_CONNECTIONS = 128,
    MIN_HTTP1_CONNECTIONS_EACH = 8,
    MIN_SOCKETS_EACH = 2,
    MAX_SOCKETS_EACH = 1024, /* bounds their memory */
    DESCRIPTORS_EACH = 8,    /* a loop's own, and its resolver's */
};

/* A third of the descriptors is left for the API, the store and files. */
static size_t sockets_each(unsigned courier_count)
{
    struct rlimit limit = {.rlim_cur = 1024};
    getrlimit(RLIMIT_NOFILE, &limit);
    size_t share = limit.rlim_cur / 3 * 2 / courier_count;
    return MIN(MAX(share, MIN_SOCKETS_EACH + DESCRIPTORS_EACH) - DESCRIPTORS_EACH, MAX_SOCKETS_EACH);
}

pf_err pf_depot_new(const pf_dispatch_settings *settings, pf_keyring *keyring, unsigned courier_count, pf_depot **out,
                    pf_why *why)
{
    pf_network *network;
    pf_err err = pf_network_new(&settings->network, settings->routes, settings->origin_count, &network, why);
    if (err) {
        return err;
    }
    pf_depot *depot = *out = PF_NEW(pf_depot);
    depot->settings = settings;
    depot->keyring = keyring;
    depot->network = network;
    depot->courier_count = courier_count;
    depot->sockets_each = sockets_each(courier_count);
    for (size_t i = 0; i < settings->origin_count; i++) {
        pf_map_put(&depot->configured, pf_str_of(settings->routes[i].origin.text), &settings->origins[i]);
    }
    pthread_mutex_init(&depot->lock, NULL);
    return PF_OK;
}

void pf_depot_free(pf_depot *depot)
{
    if (!depot) {
        return;
    }
    size_t cursor = 0;
    for (pf_gate *gate; (gate = pf_map_next(&depot->gates, &cursor));) {
        pf_gate_free(gate);
    }
    pf_map_deinit(&depot->gates);
    pf_map_deinit(&depot->configured);
    pthread_mutex_destroy(&depot->lock);
    pf_network_free(depot->network);
    free(depot);
}

static unsigned configured_cap(const pf_depot *depot, const char *origin)
{
    const pf_origin_settings *settings = pf_map_get(&depot->configured, pf_str_of(origin));
    return settings ? settings->max_connections : 0;
}

unsigned pf_depot_width(const pf_depot *depot, const char *origin)
{
    unsigned cap = configured_cap(depot, origin);
    return cap ? MIN(cap, depot->courier_count) : depot->courier_count;
}

/* Each origin has a home courier, so that its small jobs find warm connections. */
unsigned pf_depot_courier(const pf_depot *depot, const char *origin, unsigned nth)
{
    return (unsigned)((pf_hash(pf_str_of(origin)) % depot->courier_count + nth) % depot->courier_count);
}

void pf_depot_connection_caps(const pf_depot *depot, const char *origin, unsigned courier, pf_pool_options *options)
{
    unsigned count = depot->courier_count;
    unsigned cap = configured_cap(depot, origin);

    if (cap == 0) {
        options->max_http2_connections = HTTP2_CONNECTIONS_EACH;
        options->max_http1_connections = MAX(HTTP1_CONNECTIONS / count, MIN_HTTP1_CONNECTIONS_EACH);
        return;
    }
    unsigned nth = (courier + count - pf_depot_courier(depot, origin, 0)) % count;
    options->max_http2_connections = MAX(cap / count + (nth < cap % count), 1);
    options->max_http1_connections = options->max_http2_connections;
}

static pf_gate *find_or_add_gate_locked(pf_depot *depot, const pf_origin *origin)
{
    pf_gate *gate = pf_map_get(&depot->gates, pf_str_of(origin->text));
    if (!gate) {
        gate = pf_gate_new(origin, pf_map_get(&depot->configured, pf_str_of(origin->text)),
                           depot->settings->retry.base_delay_ms);
        pf_map_put(&depot->gates, pf_str_of(gate->origin.text), gate);
    }
    return gate;
}

static void free_if_unused_locked(pf_depot *depot, pf_gate *gate)
{
    if (gate->refs == 0 && !gate->kept_for_pause) {
        pf_map_remove(&depot->gates, pf_str_of(gate->origin.text));
        pf_gate_free(gate);
    }
}

pf_gate *pf_depot_take_gate(pf_depot *depot, const pf_origin *origin)
{
    pthread_mutex_lock(&depot->lock);
    pf_gate *gate = find_or_add_gate_locked(depot, origin);
    gate->refs++;
    pthread_mutex_unlock(&depot->lock);
    return gate;
}

void pf_depot_drop_gate(pf_depot *depot, pf_gate *gate)
{
    pthread_mutex_lock(&depot->lock);
    gate->refs--;
    free_if_unused_locked(depot, gate);
    pthread_mutex_unlock(&depot->lock);
}

void pf_depot_share_origin(pf_depot *depot, const char *origin, unsigned nodes)
{
    pthread_mutex_lock(&depot->lock);
    pf_gate *gate = pf_map_get(&depot->gates, pf_str_of(origin));
    if (gate) {
        gate->nodes = MAX(nodes, 1);
    }
    pthread_mutex_unlock(&depot->lock);
}

void pf_depot_adopt_pause(pf_depot *depot, const pf_origin_pause *pause, int64_t now_us)
{
    pf_origin origin;
    if (pf_url_parse(pf_str_of(pause->origin), &origin, NULL, NULL)) {
        return;
    }
    pthread_mutex_lock(&depot->lock);
    pf_gate *gate = find_or_add_gate_locked(depot, &origin);
    gate->kept_for_pause = true;
    pf_gate_pause(gate, now_us + pause->left_ms * 1000);
    pthread_mutex_unlock(&depot->lock);
}

size_t pf_depot_new_pauses(pf_depot *depot, int64_t now_us, pf_origin_pause *pauses, size_t max)
{
    size_t count = 0;
    size_t cursor = 0;
    pf_gate *ended = NULL;

    pthread_mutex_lock(&depot->lock);
    for (pf_gate *gate; count < max && (gate = pf_map_next(&depot->gates, &cursor));) {
        bool is_news;
        int64_t left_ms = (pf_gate_paused_until(gate, &is_news) - now_us) / 1000;
        if (left_ms > 0 && is_news) {
            pf_str_copy(pauses[count].origin, PF_ORIGIN_SIZE, pf_str_of(gate->origin.text));
            pauses[count++].left_ms = left_ms;
        } else if (left_ms <= 0 && gate->kept_for_pause) {
            ended = gate;
        }
    }
    /* The map may not change while it is walked, so each call lets go of one. */
    if (ended) {
        ended->kept_for_pause = false;
        free_if_unused_locked(depot, ended);
    }
    pthread_mutex_unlock(&depot->lock);
    return count;
}
