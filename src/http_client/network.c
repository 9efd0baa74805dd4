#include "http_client/network.h"

#include "http_client/trust.h"

pf_err pf_route_state_init(pf_route_state *route, const pf_route *settings, pf_why *why)
{
    *route = (pf_route_state){.settings = settings};
    if (settings->connect_to) {
        if (pf_host_port_parse(pf_str_of(settings->connect_to), route->host, &route->port, why) != PF_OK) {
            pf_why_prefix(why, "connect_to");
            return PF_EINVAL;
        }
        if (route->host[0] == '\0' || route->port == 0) {
            return pf_fail(why, PF_EINVAL, "connect_to needs both a host and a port");
        }
    }
    if (!settings->origin.tls && (settings->client_cert.cert_file || settings->trust.open)) {
        return pf_fail(why, PF_EINVAL, "a client certificate or a certificate check needs an https origin");
    }
    const pf_trust_settings *trust = &settings->trust;
    return trust->open ? trust->open(&settings->origin, trust->settings, &route->trust, why) : PF_OK;
}

static pf_err init_network(pf_network *network, const pf_route *routes, pf_why *why)
{
    const pf_network_settings *settings = network->settings;
    if (settings->resolver && pf_dns_check_servers(settings->resolver, why) != PF_OK) {
        return PF_EINVAL;
    }
    if (settings->proxy && *settings->proxy) {
        network->proxy = PF_NEW(pf_proxy);
        if (pf_proxy_init(network->proxy, pf_str_of(settings->proxy), why) != PF_OK) {
            pf_why_prefix(why, "network.proxy or HTTPS_PROXY");
            return PF_EINVAL;
        }
    }
    for (size_t i = 0; i < network->route_count; i++) {
        if (pf_route_state_init(&network->routes[i], &routes[i], why) != PF_OK) {
            pf_why_prefix(why, "origin %s", routes[i].origin.text);
            return PF_EINVAL;
        }
        pf_map_put(&network->routes_by_origin, pf_str_of(routes[i].origin.text), &network->routes[i]);
    }
    return pf_network_reload(network, why);
}

pf_err pf_network_new(const pf_network_settings *settings, const pf_route *routes, size_t route_count,
                      pf_network **network, pf_why *why)
{
    pf_network *created = PF_NEW(pf_network);
    created->settings = settings;
    created->routes = pf_alloc(route_count + 1, sizeof *created->routes);
    created->route_count = route_count;
    pthread_mutex_init(&created->lock, NULL);

    pf_err err = init_network(created, routes, why);
    if (err != PF_OK) {
        pf_network_free(created);
        return err;
    }
    *network = created;
    return PF_OK;
}

void pf_network_free(pf_network *network)
{
    if (!network) {
        return;
    }
    for (size_t i = 0; i < network->route_count; i++) {
        SSL_CTX_free(network->routes[i].identity);
        pf_trust_source *trust = network->routes[i].trust;
        if (trust) {
            trust->free(trust);
        }
    }
    if (network->proxy) {
        pf_proxy_deinit(network->proxy);
        free(network->proxy);
    }
    SSL_CTX_free(network->anonymous);
    pf_map_deinit(&network->routes_by_origin);
    pthread_mutex_destroy(&network->lock);
    free(network->routes);
    free(network);
}

static void swap_contexts(SSL_CTX **a, SSL_CTX **b)
{
    SSL_CTX *old = *a;
    *a = *b;
    *b = old;
}

pf_err pf_network_reload(pf_network *network, pf_why *why)
{
    const char *ca_file = network->settings->ca_file;
    size_t count = network->route_count;
    SSL_CTX **contexts = pf_alloc(count + 1, sizeof(SSL_CTX *)); /* each route's, then the anonymous one */

    pf_err err = pf_tls_context_new(ca_file, NULL, &contexts[count], why);
    for (size_t i = 0; i < count && err == PF_OK; i++) {
        const pf_route *route = network->routes[i].settings;
        if (route->client_cert.cert_file || route->client_cert.key_file) {
            err = pf_tls_context_new(ca_file, &route->client_cert, &contexts[i], why);
        }
        if (err != PF_OK) {
            pf_why_prefix(why, "origin %s", route->origin.text);
        }
    }

    if (err == PF_OK) {
        pthread_mutex_lock(&network->lock);
        for (size_t i = 0; i < count; i++) {
            swap_contexts(&network->routes[i].identity, &contexts[i]);
        }
        swap_contexts(&network->anonymous, &contexts[count]);
        pthread_mutex_unlock(&network->lock);
    }
    for (size_t i = 0; i <= count; i++) {
        SSL_CTX_free(contexts[i]);
    }
    free((void *)contexts);
    return err;
}

const pf_route_state *pf_network_route(const pf_network *network, const pf_origin *origin)
{
    static const pf_route default_settings;
    static const pf_route_state default_route = {.settings = &default_settings};

    const pf_route_state *route = pf_map_get(&network->routes_by_origin, pf_str_of(origin->text));
    return route ? route : &default_route;
}

SSL *pf_network_new_tls(pf_network *network, const pf_route_state *route, const pf_tls_options *options)
{
    pthread_mutex_lock(&network->lock);
    SSL *ssl = pf_tls_new(route && route->identity ? route->identity : network->anonymous, options);
    pthread_mutex_unlock(&network->lock);
    return ssl;
}
