#include "http_client/dial.h"

#include "http_client/connector.h"

typedef enum {
    CONNECTING,
    TUNNELLING,
    QUEUED, /* for its turn to start the handshake */
    SHAKING_HANDS,
} dial_step;

struct pf_dial {
    pf_client *client;
    pf_dial_options options;
    const pf_route_state *route;
    const char *host; /* the far end: the origin's, or that of connect_to */
    uint16_t port;
    const pf_proxy *proxy; /* or NULL */
    dial_step step;
    pf_deferred begin, start_handshake;
    pf_connector *connector;
    pf_socket *sock;
    pf_tunnel tunnel;
    pf_key_share key_share;
    bool distrust_hints;
    uv_timer_t timer;
    unsigned ticks;
};

static bool host_allowed(const pf_network_settings *settings, const char *host)
{
    for (size_t i = 0; i < settings->allowed_host_count; i++) {
        if (pf_host_matches(host, settings->allowed_hosts[i])) {
            return true;
        }
    }
    return settings->allowed_host_count == 0;
}

static const pf_route_state *route_of(const pf_network *network, const pf_dial_options *options)
{
    return options->route ? options->route : pf_network_route(network, options->origin);
}

pf_fault pf_dial_screen(const pf_network *network, const pf_dial_options *options, pf_why *why)
{
    const pf_network_settings *settings = network->settings;
    const pf_origin *origin = options->origin;
    if (!origin->tls && !settings->allow_http) {
        pf_why_set(why, "%s is not https; allow_http permits it", origin->text);
        return PF_FAULT_INSECURE;
    }
    if (!options->any_host && !host_allowed(settings, origin->host)) {
        pf_why_set(why, "%s is not among the allowed_hosts", origin->host);
        return PF_FAULT_BLOCKED_HOST;
    }
    if (settings->allow_private || route_of(network, options)->settings->connect_to) {
        return PF_FAULT_NONE;
    }
    /* The connector judges what a name resolves to. Behind a proxy we never learn that, and this check is all. */
    pf_address address;
    const char *kind = pf_address_parse(origin->host, &address) ? pf_address_special(&address)
                       : pf_host_is_localhost(origin->host)     ? "loopback"
                                                                : NULL;
    if (kind) {
        pf_explain_blocked(why, origin->host, kind);
        return PF_FAULT_BLOCKED_ADDRESS;
    }
    return PF_FAULT_NONE;
}

void pf_dial_cancel(pf_dial *dial)
{
    pf_deferred_cancel(&dial->begin);
    pf_deferred_cancel(&dial->start_handshake);
    if (dial->connector) {
        pf_connector_cancel(dial->connector);
    }
    if (dial->sock) {
        pf_socket_close(dial->sock);
    }
    uv_close((uv_handle_t *)&dial->timer, pf_free_handle_data);
}

PF_PRINTF(3, 4) static void fail(pf_dial *dial, pf_fault fault, const char *format, ...)
{
    pf_why why;
    va_list args;
    va_start(args, format);
    vsnprintf(why.text, sizeof why.text, format, args);
    va_end(args);

    pf_dial_cancel(dial);
    dial->options.on_done(dial->options.context, &(pf_dial_result){.fault = fault, .text = why.text});
}

static void succeed(pf_dial *dial, bool http2)
{
    pf_dial_result result = {.sock = dial->sock, .protocol = http2 ? PF_PROTOCOL_HTTP2 : PF_PROTOCOL_HTTP1};
    dial->sock = NULL;
    pf_dial_cancel(dial);
    dial->options.on_done(dial->options.context, &result);
}

static pf_str protocols_offered(const pf_dial *dial)
{
    if (dial->options.purpose == PF_DIAL_PROBE) {
        return (pf_str){0};
    }
    switch (dial->route->settings->protocol) {
    case PF_PROTOCOL_HTTP1:
        return PF_STR("\x08http/1.1");
    case PF_PROTOCOL_HTTP2:
        return PF_STR("\x02h2");
    default:
        return PF_STR("\x02h2\x08http/1.1");
    }
}

/* The socket now reaches the far end. */
static void secure(pf_dial *dial)
{
    if (!dial->options.origin->tls) {
        succeed(dial, dial->route->settings->protocol == PF_PROTOCOL_HTTP2);
        return;
    }
    dial->step = QUEUED;
    pf_socket_pause_reading(dial->sock, true);
    pf_defer_costly(&dial->client->deferred, &dial->start_handshake);
}

static void start_handshake(pf_deferred *task)
{
    pf_dial *dial = PF_CONTAINER(task, pf_dial, start_handshake);
    const pf_dial_options *options = &dial->options;
    pf_tls_options tls = {options->origin->host, protocols_offered(dial), options->session, options->cert_check};
    SSL *ssl = pf_network_new_tls(dial->client->network, options->purpose == PF_DIAL_PUSH ? dial->route : NULL, &tls);
    if (!ssl) {
        fail(dial, PF_FAULT_TLS, "no certificate can be checked against the name %s", options->origin->host);
        return;
    }
    if (!options->cert_check && !dial->distrust_hints) {
        pf_key_share_choose(&dial->client->key_share_hints, &dial->key_share, ssl, uv_now(dial->client->loop));
    }
    dial->step = SHAKING_HANDS;
    pf_socket_pause_reading(dial->sock, false);
    pf_socket_start_tls(dial->sock, ssl);
}

static void on_secure(void *context)
{
    pf_dial *dial = context;
    SSL *ssl = pf_socket_ssl(dial->sock);
    bool http2 = pf_tls_chose_http2(ssl);

    pf_key_share_learn(&dial->client->key_share_hints, &dial->key_share, ssl, uv_now(dial->client->loop));
    if (!http2 && dial->route->settings->protocol == PF_PROTOCOL_HTTP2 && dial->options.purpose != PF_DIAL_PROBE) {
        fail(dial, PF_FAULT_TLS, "%s does not offer HTTP/2, which its protocol setting demands", dial->host);
    } else {
        succeed(dial, http2);
    }
}

static void on_read(void *context, pf_str bytes)
{
    pf_dial *dial = context;
    pf_why why;
    if (pf_tunnel_feed(&dial->tunnel, &bytes, &why) != PF_OK) {
        fail(dial, PF_FAULT_PROXY, "%s", why.text);
    } else if (bytes.len > 0) {
        fail(dial, PF_FAULT_PROXY, "the proxy sent data before the tunnel was used");
    } else if (dial->tunnel.open) {
        secure(dial);
    }
}

static void redial_without_hint(pf_dial *dial)
{
    pf_key_share_forget(&dial->client->key_share_hints, &dial->key_share);
    pf_socket_close(dial->sock);
    dial->sock = NULL;
    dial->distrust_hints = true;
    dial->step = CONNECTING;
    dial->ticks = 0;
    uv_timer_stop(&dial->timer);
    pf_defer(&dial->client->deferred, &dial->begin);
}

static void on_end(void *context, const char *error)
{
    pf_dial *dial = context;
    const char *cause = error ? error : "the connection was closed";
    if (dial->step == TUNNELLING) {
        fail(dial, PF_FAULT_PROXY, "the proxy did not answer CONNECT: %s", cause);
        return;
    }
    if (dial->step == QUEUED) {
        fail(dial, PF_FAULT_CONNECT, "lost the connection to %s: %s", dial->host, cause);
        return;
    }
    const char *refusal = pf_tls_refusal(pf_socket_ssl(dial->sock));
    if (!refusal && dial->key_share.hinted) {
        redial_without_hint(dial);
    } else if (refusal) {
        fail(dial, PF_FAULT_TLS, "the certificate of %s is not trusted: %s", dial->options.origin->host, refusal);
    } else {
        fail(dial, PF_FAULT_TLS, "the TLS handshake with %s failed: %s", dial->options.origin->host, cause);
    }
}

static void on_connected(void *context, int fd, pf_fault fault, const char *text)
{
    static const pf_socket_events events = {.on_secure = on_secure, .on_read = on_read, .on_end = on_end};
    pf_dial *dial = context;

    dial->connector = NULL;
    if (fault != PF_FAULT_NONE) {
        fail(dial, dial->proxy ? PF_FAULT_PROXY : fault, "%s%s", dial->proxy ? "the proxy: " : "", text);
        return;
    }
    dial->key_share = (pf_key_share){.address.v6 = {0}, .host = dial->options.origin->host};
    getpeername(fd, &dial->key_share.address.any, &(socklen_t){sizeof dial->key_share.address});
    dial->sock = pf_socket_new(dial->client->loop, fd, &events, dial);
    if (!dial->sock) {
        fail(dial, PF_FAULT_CONNECT, "cannot watch the socket to %s", dial->host);
    } else if (dial->proxy) {
        pf_buf request = {0};
        pf_proxy_add_request(dial->proxy, dial->host, dial->port, &request);
        pf_socket_write(dial->sock, pf_buf_str(&request));
        pf_buf_wipe(&request);
        pf_tunnel_init(&dial->tunnel);
        dial->step = TUNNELLING;
    } else {
        secure(dial);
    }
}

static void on_tick(uv_timer_t *timer)
{
    pf_dial *dial = timer->data;
    if (dial->step == QUEUED || ++dial->ticks < PF_CONNECT_TICKS) {
        return;
    }
    if (dial->step == SHAKING_HANDS) {
        fail(dial, PF_FAULT_CONNECT, "timed out in the TLS handshake with %s", dial->options.origin->host);
    } else if (dial->proxy) {
        fail(dial, PF_FAULT_PROXY, "timed out waiting for the proxy %s", dial->proxy->origin.text);
    } else if (pf_connector_resolving(dial->connector)) {
        fail(dial, PF_FAULT_DNS, "timed out resolving %s", dial->host);
    } else {
        fail(dial, PF_FAULT_CONNECT, "timed out connecting to %s port %u", dial->host, dial->port);
    }
}

static void begin(pf_deferred *task)
{
    pf_dial *dial = PF_CONTAINER(task, pf_dial, begin);
    const pf_network *network = dial->client->network;

    pf_why why;
    pf_fault fault = pf_dial_screen(network, &dial->options, &why);
    if (fault != PF_FAULT_NONE) {
        fail(dial, fault, "%s", why.text);
        return;
    }
    pf_connector_options options = {
        .host = dial->proxy ? dial->proxy->origin.host : dial->host,
        .port = dial->proxy ? dial->proxy->origin.port : dial->port,
        .global_name = dial->options.purpose != PF_DIAL_FETCH && !dial->proxy && !dial->route->settings->connect_to,
        .public_only = !network->settings->allow_private && !dial->proxy && !dial->route->settings->connect_to,
        .rotation = dial->options.rotation,
        .context = dial,
        .on_done = on_connected,
    };
    dial->connector = pf_connector_start(dial->client, &options);
    uv_timer_start(&dial->timer, on_tick, pf_connect_tick_ms(network), pf_connect_tick_ms(network));
}

pf_dial *pf_dial_start(pf_client *client, const pf_dial_options *options)
{
    const pf_network *network = client->network;
    const pf_origin *origin = options->origin;

    pf_dial *dial = PF_NEW(pf_dial);
    dial->client = client;
    dial->options = *options;
    dial->route = route_of(network, options);
    dial->host = dial->route->settings->connect_to ? dial->route->host : origin->host;
    dial->port = dial->route->settings->connect_to ? dial->route->port : origin->port;

    const char *no_proxy = network->settings->no_proxy;
    if (!pf_proxy_bypassed(no_proxy, origin->host, origin->port) &&
        !pf_proxy_bypassed(no_proxy, dial->host, dial->port)) {
        dial->proxy = network->proxy;
    }
    uv_timer_init(client->loop, &dial->timer);
    dial->timer.data = dial;
    pf_deferred_init(&dial->begin, begin);
    pf_deferred_init(&dial->start_handshake, start_handshake);
    pf_defer(&client->deferred, &dial->begin);
    return dial;
}
