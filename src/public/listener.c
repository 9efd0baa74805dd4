#include "public/listener.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/mem.h"
#include "public/router.h"
#include "sender/cores.h"

enum {
    TICK_MS = 250,
    GRACE_MS = 1000,
    SHARE_CHECK_US = 2000,
};

struct pf_public {
    pf_public_context context;
    uv_loop_t loop;
    uv_thread_t thread;
    pf_mailbox *mailbox;
    pf_server *server;
    uv_timer_t ticker;
    uv_prepare_t before_wait;
    pf_cpu_share share;
    pf_public_counters counters;
    char address[PF_ORIGIN_SIZE];

    pf_mail reload_mail;
    atomic_bool reloading;

    pf_mail stop_mail;
    bool server_closed;
    pf_mailbox *reply_to;
    void (*on_stopped)(void *context);
    void *stop_context;
};

static void on_tick(uv_timer_t *ticker)
{
    pf_public *self = ticker->data;
    pf_public_context *context = &self->context;

    pf_public_expire_bodies(context);
    pf_report_queue_flush(context->reports, self->server_closed);
    if (self->server_closed && context->request_count == 0 && pf_report_queue_idle(context->reports) &&
        pf_site_cache_idle(context->sites)) {
        pf_write_queue_close(context->writes);
        pf_report_queue_close(context->reports);
        pf_mailbox_close(self->mailbox);
        uv_close((uv_handle_t *)&self->before_wait, NULL);
        uv_close((uv_handle_t *)ticker, NULL);
    }
}

static int64_t cpu_us(clockid_t clock)
{
    struct timespec used = {0};
    clock_gettime(clock, &used);
    return (int64_t)used.tv_sec * 1000000 + used.tv_nsec / 1000;
}

static pf_cpu_clocks read_clocks(void)
{
    return (pf_cpu_clocks){pf_monotonic_us(), cpu_us(CLOCK_THREAD_CPUTIME_ID), cpu_us(CLOCK_PROCESS_CPUTIME_ID)};
}

static void keep_to_share(uv_prepare_t *before_wait)
{
    pf_public *self = before_wait->data;

    if (pf_monotonic_us() - self->share.last.wall_us < SHARE_CHECK_US) {
        return;
    }
    int64_t sleep_us = pf_cpu_share_update(&self->share, read_clocks());
    if (sleep_us > 0) {
        usleep((useconds_t)sleep_us);
        uv_update_time(&self->loop);
        self->counters.yielded_us += (uint64_t)sleep_us;
    }
}

static void name_client(void *context, const char *address, pf_buf *name)
{
    const pf_public_settings *settings = &((pf_public *)context)->context.config->public_listener;
    pf_client_key key = pf_client_key_of_peer(address, settings->trusted_proxies, settings->trusted_proxy_count);

    pf_buf_add(name, key.bytes, key.len);
}

static void on_request(void *context, pf_exchange *exchange)
{
    pf_public_route(&((pf_public *)context)->context, exchange);
}

static void on_server_closed(void *context)
{
    pf_public *self = context;
    self->server_closed = true;
    uv_timer_start(&self->ticker, on_tick, 0, 5);
}

static void open_stopped(pf_mail *mail)
{
    pf_public *self = PF_CONTAINER(mail, pf_public, stop_mail);
    self->on_stopped(self->stop_context);
}

static void run(void *context)
{
    pf_public *self = context;

    pthread_setname_np(pthread_self(), "pf-public");
    self->share = (pf_cpu_share){.cores = pf_usable_cores(), .last = read_clocks()};
    uv_run(&self->loop, UV_RUN_DEFAULT);
    pf_mailbox_post(self->reply_to, &self->stop_mail, open_stopped);
}

/* Sending may use two thirds of the descriptors. Strangers get half of the rest, and never those of the API. */
static size_t connection_limit(unsigned wanted)
{
    struct rlimit limit = {.rlim_cur = 1024};
    getrlimit(RLIMIT_NOFILE, &limit);
    return MIN(wanted, limit.rlim_cur / 6 + 1);
}

static pf_err open_server(pf_public *self, const pf_public_settings *settings, pf_why *why)
{
    pf_server_options options = {
        .listen = settings->listen,
        .cert_file = settings->cert_file,
        .key_file = settings->key_file,
        .max_connections = connection_limit(settings->max_connections),
        .max_client_connections = settings->client_connections,
        .name_client = name_client,
        .counters = &self->counters.server,
        .max_streams = 16,
        .client_timeout_ms = settings->client_timeout_ms,
        .context = self,
        .on_request = on_request,
    };
    pf_err err = pf_server_new(&self->loop, &options, &self->server, why);
    if (err) {
        pf_why_prefix(why, "public.listen");
        return err;
    }
    pf_str_copy(self->address, sizeof self->address, pf_str_of(pf_server_address(self->server)));
    return PF_OK;
}

pf_err pf_public_start(const pf_config *config, pf_store_thread *store_thread, pf_keyring *keyring,
                       pf_public **listener, pf_why *why)
{
    const pf_public_settings *settings = &config->public_listener;
    pf_public *self = PF_NEW(pf_public);

    int status = uv_loop_init(&self->loop);
    if (status != 0) {
        free(self);
        return pf_fail(why, PF_EIO, "cannot start the public listener: %s", uv_strerror(status));
    }
    pf_err err = open_server(self, settings, why);
    if (err) {
        uv_run(&self->loop, UV_RUN_DEFAULT);
        uv_loop_close(&self->loop);
        free(self);
        return err;
    }
    self->mailbox = pf_mailbox_new(&self->loop);
    self->context = (pf_public_context){
        .config = config,
        .loop = &self->loop,
        .counters = &self->counters,
        .clients = pf_limiter_new(settings->client_rate, PF_CLIENT_BURST_S),
        .lists = pf_limiter_new(settings->list_rate, PF_LIST_BURST_S),
        .sites = pf_site_cache_new(&self->loop, store_thread, self->mailbox, keyring),
        .writes = pf_write_queue_new(&self->loop, store_thread, self->mailbox, &self->share),
        .reports = pf_report_queue_new(&self->loop, store_thread, self->mailbox, &self->share),
    };
    pf_list_init(&self->context.reading);
    uv_timer_init(&self->loop, &self->ticker);
    self->ticker.data = self;
    uv_timer_start(&self->ticker, on_tick, TICK_MS, TICK_MS);
    uv_prepare_init(&self->loop, &self->before_wait);
    self->before_wait.data = self;
    uv_prepare_start(&self->before_wait, keep_to_share);
    pf_must(uv_thread_create(&self->thread, run, self) == 0 ? self : NULL);
    *listener = self;
    return PF_OK;
}

const char *pf_public_address(const pf_public *listener)
{
    return listener->address;
}

const pf_public_counters *pf_public_counters_of(const pf_public *listener)
{
    return &listener->counters;
}

static void open_reload(pf_mail *mail)
{
    pf_public *self = PF_CONTAINER(mail, pf_public, reload_mail);
    const pf_public_settings *settings = &self->context.config->public_listener;
    pf_why why;

    self->reloading = false;
    if (pf_server_reload_tls(self->server, settings->cert_file, settings->key_file, &why)) {
        pf_log(PF_LOG_ERROR, "public.tls: the old certificate stays: %s", why.text);
    }
}

void pf_public_reload(pf_public *listener)
{
    if (listener->context.config->public_listener.cert_file && !atomic_exchange(&listener->reloading, true)) {
        pf_mailbox_post(listener->mailbox, &listener->reload_mail, open_reload);
    }
}

static void open_stop(pf_mail *mail)
{
    pf_server_close(PF_CONTAINER(mail, pf_public, stop_mail)->server, GRACE_MS, on_server_closed);
}

void pf_public_stop(pf_public *listener, pf_mailbox *reply_to, void (*on_stopped)(void *context), void *context)
{
    listener->reply_to = reply_to;
    listener->on_stopped = on_stopped;
    listener->stop_context = context;
    pf_mailbox_post(listener->mailbox, &listener->stop_mail, open_stop);
}

void pf_public_free(pf_public *listener)
{
    if (!listener) {
        return;
    }
    uv_thread_join(&listener->thread);
    uv_loop_close(&listener->loop);
    pf_site_cache_free(listener->context.sites);
    free(listener->context.clients);
    free(listener->context.lists);
    free(listener);
}
