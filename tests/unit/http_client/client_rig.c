#include "client_rig.h"

#include <stdio.h>

#include "support/suite.h"

enum {
    HOUR_MS = 3600 * 1000
};

pf_origin client_rig_origin(const client_rig *rig, unsigned number)
{
    char url[64];
    snprintf(url, sizeof url, "http://o%u.localhost%s", number, strrchr(pf_server_address(rig->server), ':'));
    pf_origin origin;
    assert_ok(pf_url_parse(pf_str_of(url), &origin, NULL, NULL));
    return origin;
}

void client_rig_init(client_rig *rig, pf_protocol protocol, size_t max_sockets,
                     void (*on_request)(void *context, pf_exchange *exchange))
{
    *rig = (client_rig){.settings = {.allow_private = true, .allow_http = true}};
    rig->settings.connect_timeout_ms = rig->settings.request_timeout_ms = rig->settings.idle_timeout_ms = HOUR_MS;
    ck_assert_int_eq(uv_loop_init(&rig->loop), 0);

    pf_server_options options = {.listen = "127.0.0.1:0", .max_streams = 10, .on_request = on_request};
    assert_ok(pf_server_new(&rig->loop, &options, &rig->server, NULL));
    rig->route = (pf_route){.origin = client_rig_origin(rig, 0), .protocol = protocol};
    assert_ok(pf_network_new(&rig->settings, &rig->route, 1, &rig->network, NULL));
    assert_ok(pf_client_new(&rig->loop, rig->network, max_sockets, &rig->client, NULL));
}

static void on_server_closed(void *context)
{
    (void)context;
}

void client_rig_deinit(client_rig *rig)
{
    pf_client_close(rig->client);
    pf_server_close(rig->server, 0, on_server_closed);
    uv_run(&rig->loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&rig->loop), 0);
    pf_network_free(rig->network);
}
