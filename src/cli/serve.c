#include <signal.h>

#include "base/clock.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "cli/descriptors.h"
#include "server/node.h"

static const int handled_signals[] = {SIGTERM, SIGINT, SIGHUP};

typedef struct {
    const pf_args *args;
    pf_config *config;
    pf_node *node; /* NULL until it has started */
    bool stopping;
    uv_signal_t signals[PF_COUNT(handled_signals)];
    uv_timer_t log_timer;
} server;

static void close_handles(void *context)
{
    server *self = context;
    for (size_t i = 0; i < PF_COUNT(self->signals); i++) {
        uv_close((uv_handle_t *)&self->signals[i], NULL);
        /* Closing restored the default action, and a late signal should not spoil a clean exit. */
        signal(handled_signals[i], SIG_IGN);
    }
    uv_close((uv_handle_t *)&self->log_timer, NULL);
}

static void reload(server *self)
{
    pf_config *fresh;
    pf_why why;

    if (pf_args_config(self->args, &fresh, &why)) {
        pf_log(PF_LOG_ERROR, "reload failed, and the old configuration stays: %s", why.text);
    } else {
        pf_node_reload(self->node, fresh);
    }
}

static void on_signal(uv_signal_t *handle, int number)
{
    server *self = handle->data;
    char grace[PF_TIME_TEXT_SIZE];

    if (number == SIGHUP) {
        reload(self);
    } else if (self->stopping) {
        pf_log(PF_LOG_WARN, "stopping now: pushes in flight will be sent again after a restart");
        pf_node_stop(self->node, 0, close_handles, self);
    } else {
        self->stopping = true;
        pf_log(PF_LOG_INFO, "draining for up to %s; signal again to stop now",
               pf_duration_format(self->config->drain_timeout_ms, grace));
        pf_node_stop(self->node, self->config->drain_timeout_ms, close_handles, self);
    }
}

static void on_log_timer(uv_timer_t *timer)
{
    (void)timer;
    pf_log_tick();
}

/* As process 1, a signal with no handler is dropped. So these are set before the start, which can take a while. */
static void open_handles(server *self, uv_loop_t *loop)
{
    for (size_t i = 0; i < PF_COUNT(self->signals); i++) {
        uv_signal_init(loop, &self->signals[i]);
        self->signals[i].data = self;
        uv_signal_start(&self->signals[i], on_signal, handled_signals[i]);
    }
    uv_timer_init(loop, &self->log_timer);
    uv_timer_start(&self->log_timer, on_log_timer, 1000, 1000);
}

static int run(const pf_args *args)
{
    server self = {.args = args};
    uv_loop_t loop;
    pf_why why;

    if (pf_args_config(args, &self.config, &why)) {
        return pf_refuse(args, "%s", why.text);
    }
    pf_log_configure(self.config->log_level, self.config->log_format);
    pf_config_log_warnings(self.config);
    pf_raise_descriptor_limit();
    int failure = uv_loop_init(&loop);
    if (failure) {
        pf_config_free(self.config);
        return pf_refuse(args, "cannot make an event loop: %s", uv_strerror(failure));
    }
    open_handles(&self, &loop);

    pf_err err = pf_node_start(&loop, self.config, &self.node, &why);
    if (err) {
        close_handles(&self);
    } else {
        pf_log(PF_LOG_INFO, "listening on %s", pf_node_url(self.node));
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    uv_loop_close(&loop);
    pf_config_free(self.config);
    pf_log_flush();
    if (err) {
        return pf_refuse(args, "%s", why.text);
    }
    pf_log(PF_LOG_INFO, "stopped");
    return PF_EXIT_OK;
}

const pf_command pf_serve_command = {
    .name = "serve",
    .summary = "Run the server: the HTTP API, the dashboard and the dispatcher",
    .description = "With no configuration it listens on 127.0.0.1:8030, keeps jobs in SQLite in ./pushfan-data,\n"
                   "and makes a VAPID key once and keeps it there.\n"
                   "\n"
                   "SIGTERM and SIGINT let the pushes in flight end, and then stop it; a second one stops it at once.\n"
                   "SIGHUP reloads identities, API tokens and certificates.",
    .flags =
        (const pf_flag[]){
            {"config", "FILE", "The configuration file", NULL},
            {"listen", "ADDR", "The host:port to listen on; beyond loopback, api.tokens must be set", "listen"},
            {"data-dir", "FOLDER", "Where SQLite and the generated key are kept", "data_dir"},
            {"store", "URL", "Either sqlite or a postgresql:// URL", "store"},
            {0},
        },
    .run = run,
};
