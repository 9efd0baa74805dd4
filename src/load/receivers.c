/* A browser is in at most one of its thread's lists, which goes with its stage. Only so many connect at a time, so that
 * a service sees a steady stream of them, and no handshake waits long for our own loop. Other threads touch only what
 * is under `lock`, and the browsers' subscriptions, which do not change once they exist. */
#include "load/receivers.h"

#include <pthread.h>

#include "base/clock.h"
#include "base/list.h"
#include "base/random.h"
#include "load/browser.h"

enum {
    MAX_CONNECTING = 128,
    TICK_MS = 50,
    MAX_TICKS_LATE = 3,
    BUSY_PERCENT = 90,
    FIRST_RETRY_MS = 100,
    MAX_RETRY_DOUBLINGS = 5,
};

typedef enum {
    QUEUED,
    CONNECTING,
    CONNECTED,
    RESTING, /* before it tries again */
    OFFLINE,
} stage;

typedef struct {
    pf_browser browser;
    pf_list link;
    stage stage;
    bool goes_offline, returning;
    unsigned failures;
    uint64_t until_tick; /* when connecting times out, or resting ends */
} member;

typedef struct {
    pf_browser_shared shared;
    pthread_t thread;
    bool started;
    uv_loop_t loop;
    uv_async_t wake;
    uv_timer_t clock;
    uint64_t ticks;
    int64_t ticked_us, idle_us;
    pf_prng prng;

    member *members;
    size_t first, count; /* among all the browsers */
    pf_list queued, connecting, resting;
    size_t connecting_count;
    bool offline;

    pthread_mutex_t lock;
    bool wants_offline, wants_stop;
    pf_receivers_state state;
    int64_t busy_us, watched_us;
} worker;

struct pf_receivers {
    const pf_load_plan *plan;
    pf_route route;
    pf_network *network;
    member *members;
    worker *workers;
    unsigned worker_count;
};

static worker *worker_of(const pf_browser *browser)
{
    return PF_CONTAINER(browser->shared, worker, shared);
}

static void set_stage(worker *self, member *it, stage next)
{
    pf_list *lists[OFFLINE + 1] = {
        [QUEUED] = &self->queued, [CONNECTING] = &self->connecting, [RESTING] = &self->resting};

    self->connecting_count -= it->stage == CONNECTING;
    self->connecting_count += next == CONNECTING;
    pthread_mutex_lock(&self->lock);
    self->state.connected -= it->stage == CONNECTED;
    self->state.connected += next == CONNECTED;
    pthread_mutex_unlock(&self->lock);
    pf_list_remove(&it->link);
    if (lists[next]) {
        pf_list_append(lists[next], &it->link);
    }
    it->stage = next;
}

static void connect_queued(worker *self)
{
    const pf_network_settings *settings = &self->shared.plan->settings->network;

    while (self->connecting_count < MAX_CONNECTING && !pf_list_empty(&self->queued)) {
        member *it = PF_CONTAINER(self->queued.next, member, link);
        if (!it->browser.shared) {
            pf_browser_init(&it->browser, &self->shared);
        }
        set_stage(self, it, CONNECTING);
        it->until_tick =
            self->ticks + (uint64_t)(settings->connect_timeout_ms + settings->request_timeout_ms) / TICK_MS + 1;
        pf_browser_connect(&it->browser, (unsigned)(it - self->members));
    }
}

static void on_ready(pf_browser *browser)
{
    worker *self = worker_of(browser);
    member *it = PF_CONTAINER(browser, member, browser);

    if (it->returning) {
        browser->absence.back_us = pf_monotonic_us();
    }
    it->returning = false;
    it->failures = 0;
    set_stage(self, it, CONNECTED);
    connect_queued(self);
}

static void on_disconnected(pf_browser *browser, const char *cause)
{
    worker *self = worker_of(browser);
    member *it = PF_CONTAINER(browser, member, browser);
    bool registered = browser->registration.endpoint != NULL;

    pthread_mutex_lock(&self->lock);
    self->state.disconnections += it->failures == 0;
    if (!self->state.refused) {
        pf_str_copy(self->state.trouble, sizeof self->state.trouble, pf_str_of(cause));
    }
    self->state.refused |= !registered;
    pthread_mutex_unlock(&self->lock);

    double delay_ms = (FIRST_RETRY_MS << MIN(it->failures, MAX_RETRY_DOUBLINGS)) * (1 + pf_prng_unit(&self->prng));
    it->failures++;
    it->until_tick = self->ticks + (uint64_t)delay_ms / TICK_MS;
    set_stage(self, it, registered ? RESTING : OFFLINE);
}

static void note_load(worker *self)
{
    int64_t now_us = pf_monotonic_us();
    int64_t idle_us = (int64_t)(uv_metrics_idle_time(&self->loop) / 1000);
    int64_t elapsed_us = now_us - self->ticked_us;
    bool busy = (elapsed_us - (idle_us - self->idle_us)) * 100 >= elapsed_us * BUSY_PERCENT ||
                elapsed_us > MAX_TICKS_LATE * TICK_MS * 1000;

    self->ticked_us = now_us;
    self->idle_us = idle_us;
    pthread_mutex_lock(&self->lock);
    self->watched_us += elapsed_us;
    self->busy_us += busy ? elapsed_us : 0;
    pthread_mutex_unlock(&self->lock);
}

static void on_tick(uv_timer_t *clock)
{
    worker *self = clock->data;

    self->ticks++;
    note_load(self);
    PF_LIST_EACH (link, &self->connecting) {
        member *it = PF_CONTAINER(link, member, link);
        if (it->until_tick <= self->ticks) {
            pf_browser_disconnect(&it->browser);
            on_disconnected(&it->browser, "timed out waiting for the service to take the browser");
        }
    }
    PF_LIST_EACH (link, &self->resting) {
        member *it = PF_CONTAINER(link, member, link);
        if (it->until_tick <= self->ticks) {
            set_stage(self, it, QUEUED);
        }
    }
    connect_queued(self);
}

static void close_handles(worker *self)
{
    uv_close((uv_handle_t *)&self->wake, NULL);
    uv_close((uv_handle_t *)&self->clock, NULL);
    if (self->shared.client) {
        pf_client_close(self->shared.client);
    }
}

static void on_wake(uv_async_t *wake)
{
    worker *self = wake->data;

    pthread_mutex_lock(&self->lock);
    bool stop = self->wants_stop;
    bool offline = self->wants_offline;
    pthread_mutex_unlock(&self->lock);

    for (member *it = self->members; it < self->members + self->count; it++) {
        if (stop || (it->goes_offline && offline && !self->offline)) {
            pf_browser_disconnect(&it->browser);
            set_stage(self, it, OFFLINE);
        } else if (it->goes_offline && !offline && self->offline) {
            it->returning = true;
            it->browser.absence = (pf_absence){pf_monotonic_us(), INT64_MAX};
            set_stage(self, it, QUEUED);
        }
    }
    self->offline = offline;
    if (stop) {
        close_handles(self);
    } else {
        connect_queued(self);
    }
}

static void *run(void *context)
{
    worker *self = context;

    self->ticked_us = pf_monotonic_us();
    uv_update_time(&self->loop);
    uv_timer_start(&self->clock, on_tick, TICK_MS, TICK_MS);
    connect_queued(self);
    uv_run(&self->loop, UV_RUN_DEFAULT);
    return NULL;
}

/* Once this has counted the worker, stopping cleans up after it. */
static pf_err add_worker(pf_receivers *all, pf_arrivals *arrivals, unsigned threads, pf_why *why)
{
    const pf_browser_plan *browsers = &all->plan->browsers;
    worker *self = &all->workers[all->worker_count];
    int status = uv_loop_init(&self->loop);

    if (status == 0 && (status = uv_async_init(&self->loop, &self->wake, on_wake)) != 0) {
        uv_loop_close(&self->loop);
    }
    if (status != 0) {
        return pf_fail(why, PF_EIO, "cannot start a thread's loop: %s", uv_strerror(status));
    }
    self->first = browsers->count * all->worker_count / threads;
    self->count = browsers->count * ++all->worker_count / threads - self->first;
    self->members = all->members + self->first;
    self->prng.state = self->first;
    self->shared = (pf_browser_shared){
        all->plan, NULL, arrivals, pf_ece_new(PF_CRYPTO_OPENSSL), on_ready, on_disconnected, {0}, {0}, {0}};
    pthread_mutex_init(&self->lock, NULL);
    uv_loop_configure(&self->loop, UV_METRICS_IDLE_TIME);
    uv_timer_init(&self->loop, &self->clock);
    self->wake.data = self->clock.data = self;
    pf_list_init(&self->queued);
    pf_list_init(&self->connecting);
    pf_list_init(&self->resting);
    for (size_t i = self->first; i < self->first + self->count; i++) {
        /* Evenly spread, so that any stretch of pushes has its share for them. */
        all->members[i].goes_offline = i * browsers->offline % browsers->count < browsers->offline;
        pf_list_append(&self->queued, &all->members[i].link);
    }
    return pf_client_new(&self->loop, all->network, 2 * MAX_CONNECTING, &self->shared.client, why);
}

/* Browsers follow a configured `connect_to`, but neither offer a client certificate nor speak HTTP/2. */
static pf_route find_route(const pf_load_plan *plan)
{
    pf_route route = {.origin = plan->browsers.service.origin, .protocol = PF_PROTOCOL_HTTP1};

    for (size_t i = 0; i < plan->settings->origin_count; i++) {
        if (strcmp(plan->settings->routes[i].origin.text, route.origin.text) == 0) {
            route.connect_to = plan->settings->routes[i].connect_to;
        }
    }
    return route;
}

pf_err pf_receivers_start(const pf_load_plan *plan, pf_arrivals *arrivals, unsigned threads, pf_receivers **receivers,
                          pf_why *why)
{
    pf_receivers *self = PF_NEW(pf_receivers);

    threads = (unsigned)MIN(threads, plan->browsers.count);
    self->plan = plan;
    self->route = find_route(plan);
    self->members = pf_alloc(plan->browsers.count, sizeof *self->members);
    self->workers = pf_alloc(threads, sizeof *self->workers);
    pf_err err = pf_network_new(&plan->settings->network, &self->route, 1, &self->network, why);
    while (!err && self->worker_count < threads) {
        err = add_worker(self, arrivals, threads, why);
    }
    if (err) {
        pf_receivers_stop(self);
        return err;
    }
    for (worker *each = self->workers; each < self->workers + threads; each++) {
        each->started = true;
        if (pthread_create(&each->thread, NULL, run, each) != 0) {
            abort();
        }
    }
    *receivers = self;
    return PF_OK;
}

/* Under the lock, since the thread closes `wake` once it has read `wants_stop`. */
static void tell(worker *self, bool *wish, bool value)
{
    pthread_mutex_lock(&self->lock);
    *wish = value;
    uv_async_send(&self->wake);
    pthread_mutex_unlock(&self->lock);
}

void pf_receivers_stop(pf_receivers *receivers)
{
    if (!receivers) {
        return;
    }
    for (worker *each = receivers->workers; each < receivers->workers + receivers->worker_count; each++) {
        if (each->started) {
            tell(each, &each->wants_stop, true);
            pthread_join(each->thread, NULL);
        } else {
            close_handles(each);
            uv_run(&each->loop, UV_RUN_DEFAULT);
        }
        uv_loop_close(&each->loop);
        pthread_mutex_destroy(&each->lock);
        pf_ece_free(each->shared.ece);
        pf_buf_deinit(&each->shared.out);
        pf_buf_deinit(&each->shared.body);
        pf_buf_deinit(&each->shared.payload);
    }
    for (size_t i = 0; i < receivers->plan->browsers.count; i++) {
        pf_browser_deinit(&receivers->members[i].browser);
    }
    if (receivers->network) {
        pf_network_free(receivers->network);
    }
    free(receivers->members);
    free(receivers->workers);
    free(receivers);
}

void pf_receivers_set_offline(pf_receivers *receivers, bool offline)
{
    for (worker *each = receivers->workers; each < receivers->workers + receivers->worker_count; each++) {
        tell(each, &each->wants_offline, offline);
    }
}

void pf_receivers_look(pf_receivers *receivers, pf_receivers_state *state)
{
    *state = (pf_receivers_state){0};
    for (worker *each = receivers->workers; each < receivers->workers + receivers->worker_count; each++) {
        pthread_mutex_lock(&each->lock);
        if (each->state.trouble[0] && !state->refused) {
            memcpy(state->trouble, each->state.trouble, sizeof state->trouble);
        }
        state->connected += each->state.connected;
        state->refused |= each->state.refused;
        state->disconnections += each->state.disconnections;
        state->busy_share = MAX(state->busy_share, (double)each->busy_us / (double)MAX(each->watched_us, 1));
        pthread_mutex_unlock(&each->lock);
    }
}

void pf_receivers_reset_counts(pf_receivers *receivers)
{
    for (worker *each = receivers->workers; each < receivers->workers + receivers->worker_count; each++) {
        pthread_mutex_lock(&each->lock);
        each->state = (pf_receivers_state){.connected = each->state.connected};
        each->busy_us = each->watched_us = 0;
        pthread_mutex_unlock(&each->lock);
    }
}

pf_err pf_receivers_audience(const pf_receivers *receivers, pf_audience **audience, pf_why *why)
{
    size_t count = receivers->plan->browsers.count;
    pf_row *rows = pf_alloc(count, sizeof *rows);

    for (size_t i = 0; i < count; i++) {
        const pf_browser *browser = &receivers->members[i].browser;
        rows[i].endpoint = pf_str_of(browser->registration.endpoint);
        rows[i].p256dh = browser->public_key;
        rows[i].auth = browser->auth;
    }
    pf_err err = pf_audience_of(rows, count, audience, why);
    free(rows);
    return err;
}
