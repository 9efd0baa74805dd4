#include "api/api.h"

#include "api/router.h"
#include "api/wait.h"

enum {
    MAX_LARGE_UPLOADS = 8,
    MAX_LARGE_DOWNLOADS = 16,
    MAX_SMALL_DOWNLOADS = 8,
};

static void init_semaphore(pf_api_semaphore *semaphore, unsigned places, const char *busy_text)
{
    semaphore->free_places = places;
    semaphore->busy_text = busy_text;
    pf_list_init(&semaphore->queue);
}

pf_err pf_api_new(const pf_services *services, pf_api **api, pf_why *why)
{
    const pf_api_settings *settings = &services->config->api;
    pf_api *self = PF_NEW(pf_api);
    static const char *const monitoring_paths[] = {"/healthz", "/readyz", "/metrics", NULL};
    pf_server_options options = {
        .listen = services->config->listen,
        .cert_file = settings->cert_file,
        .key_file = settings->key_file,
        .max_connections = settings->max_connections,
        .client_timeout_ms = settings->client_timeout_ms,
        .always_served = monitoring_paths,
        .context = self,
        .on_request = pf_router_on_request,
    };
    pf_err err = pf_server_new(services->loop, &options, &self->server, why);
    if (err) {
        free(self);
        return err;
    }
    self->services = services;
    self->auth = pf_auth_new(settings);
    self->history = pf_history_new(services);
    pf_api_hold(self);
    pf_list_init(&self->awaited);
    init_semaphore(&self->large_uploads, MAX_LARGE_UPLOADS, "too many large uploads are in progress");
    init_semaphore(&self->large_downloads, MAX_LARGE_DOWNLOADS, "too many large downloads are in progress");
    init_semaphore(&self->small_downloads, MAX_SMALL_DOWNLOADS, "too many results are being read");
    *api = self;
    return PF_OK;
}

void pf_api_free(pf_api *api)
{
    if (api) {
        pf_auth_free(api->auth);
        pf_map_deinit(&api->awaited_by_id);
        free(api);
    }
}

const char *pf_api_address(const pf_api *api)
{
    return pf_server_address(api->server);
}

pf_err pf_api_reload(pf_api *api, const pf_api_settings *settings, pf_why *why)
{
    if (!settings->cert_file != !api->services->config->api.cert_file) {
        return pf_fail(why, PF_ECONFLICT, "turning api.tls on or off needs a restart");
    }
    pf_err err =
        settings->cert_file ? pf_server_reload_tls(api->server, settings->cert_file, settings->key_file, why) : PF_OK;
    if (!err) {
        pf_auth_free(api->auth);
        api->auth = pf_auth_new(settings);
    }
    return err;
}

void pf_api_job_finished(pf_api *api, int64_t job_seq)
{
    pf_wait_wake(api, job_seq);
}

void pf_api_drain(pf_api *api)
{
    api->stage = PF_API_DRAINING;
}

static void on_server_closed(void *context)
{
    pf_api *api = context;
    api->server = NULL;
    pf_history_close(api->history);
    api->history = NULL;
    pf_api_release(api);
}

void pf_api_close(pf_api *api, int64_t grace_ms, void (*on_closed)(void *context), void *context)
{
    api->stage = PF_API_CLOSING;
    api->on_closed = on_closed;
    api->context = context;
    pf_wait_wake(api, 0);
    pf_server_close(api->server, grace_ms, on_server_closed);
}

void pf_api_end_grace(pf_api *api)
{
    if (api->server) {
        pf_server_close(api->server, 0, on_server_closed);
    }
}
