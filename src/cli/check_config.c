#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "base/mem.h"
#include "cli/commands.h"
#include "http_server/server.h"
#include "posh/verifier.h"
#include "sender/cores.h"
#include "webpush/vapid.h"

static pf_err check_network(const pf_network_settings *settings, const pf_route *routes, size_t count, pf_why *why)
{
    pf_network *network;
    pf_err err = pf_network_new(settings, routes, count, &network, why);

    if (!err) {
        pf_network_free(network);
    }
    return err;
}

static pf_err check_api_certificate(const pf_api_settings *api, pf_why *why)
{
    pf_err err = pf_server_check_tls(api->cert_file, api->key_file, why);

    if (err) {
        pf_why_prefix(why, "api.tls");
    }
    return err;
}

/* What `serve` would find wrong when it starts, short of binding its port and opening its store. */
static pf_err check(pf_config *config, pf_why *why)
{
    const pf_dispatch_settings *dispatch = &config->dispatch;
    pf_err err;

    if ((err = pf_config_check_exposure(config, why)) || (err = pf_store_check_options(&config->store, why)) ||
        (err = check_network(&dispatch->network, dispatch->routes, dispatch->origin_count, why)) ||
        (config->api.cert_file && (err = check_api_certificate(&config->api, why)))) {
        return err;
    }
    if ((err = check_network(&config->webhooks.network, NULL, 0, why))) {
        pf_why_prefix(why, "webhooks");
        return err;
    }
    err = pf_config_use_stored_key(config, false, why);
    return err == PF_ENOTFOUND ? PF_OK : err;
}

PF_PRINTF(3, 4) static void print_line(FILE *out, const char *label, const char *format, ...)
{
    char text[1024];
    pf_buf printable = {0};
    va_list values;

    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    pf_buf_add_printable(&printable, pf_str_of(text));
    fprintf(out, "%-10s %s\n", label, pf_buf_text(&printable));
    pf_buf_deinit(&printable);
}

static void print_warnings(const pf_config *config)
{
    for (size_t i = 0; i < config->warning_count; i++) {
        print_line(stderr, "warning:", "%s", config->warnings[i]);
    }
    for (size_t i = 0; i < config->identity_count; i++) {
        const char *warning = pf_vapid_subject_warning(config->identities[i].subject);
        if (warning) {
            print_line(stderr, "warning:", "identities.%s.subject: %s", config->identities[i].name, warning);
        }
    }
}

static void print_api_key(const pf_api_key_settings *key)
{
    pf_buf text = {0};

    pf_scopes_format(key->scopes, ", ", &text);
    pf_buf_add_text(&text, key->identity_count ? " as" : " as any identity");
    for (size_t i = 0; i < key->identity_count; i++) {
        pf_buf_printf(&text, "%s %s", i ? "," : "", key->identities[i]);
    }
    print_line(stdout, "api key", "%s: %s", key->name, pf_buf_text(&text));
    pf_buf_deinit(&text);
}

static void print_summary(const pf_config *config)
{
    const pf_dispatch_settings *dispatch = &config->dispatch;
    bool sqlite = strcmp(config->store.url, "sqlite") == 0;
    size_t tokens = config->api.token_count;

    print_line(stdout, "listen", "%s://%s, %zu API token%s", config->api.cert_file ? "https" : "http", config->listen,
               tokens, tokens == 1 ? "" : "s");
    print_line(stdout, "store", "%s%s", sqlite ? "SQLite in " : "PostgreSQL", sqlite ? config->store.data_dir : "");
    print_line(stdout, "threads", "%u", dispatch->threads ? dispatch->threads : pf_usable_cores());
    print_line(stdout, "network", "%s addresses, %s, %s%s", dispatch->network.allow_private ? "all" : "public",
               dispatch->network.allow_http ? "https and http" : "https only",
               dispatch->network.allowed_host_count ? "listed hosts only" : "any host",
               dispatch->network.proxy ? ", through a proxy" : "");
    for (size_t i = 0; i < config->identity_count; i++) {
        const pf_identity *identity = &config->identities[i];
        print_line(stdout, "identity", "%s: %s (%s)", identity->name,
                   identity->key ? pf_key_public(identity->key) : "no key yet; serve will make one",
                   identity->subject ? identity->subject : "no subject");
    }
    for (size_t i = 0; i < config->api.key_count; i++) {
        print_api_key(&config->api.keys[i]);
    }
    for (size_t i = 0; i < dispatch->origin_count; i++) {
        const pf_route *route = &dispatch->routes[i];
        print_line(stdout, "origin", "%s%s%s%s%s", route->origin.text, route->connect_to ? " at " : "",
                   route->connect_to ? route->connect_to : "",
                   route->client_cert.cert_file ? ", with a client certificate" : "",
                   pf_posh_settings_of(route) ? ", with POSH" : "");
    }
    puts("The configuration is valid.");
}

static int run(const pf_args *args)
{
    pf_config_source source = {.path = pf_arg(args, "config"), .environment = environ};
    pf_config *config;
    pf_why why;

    if (args->operand_count > 0 && source.path) {
        return pf_refuse(args, "give the file once: as FILE or with --config");
    }
    source.path = args->operand_count > 0 ? args->operands[0] : source.path;
    if (pf_config_load(&source, &config, &why)) {
        return pf_refuse(args, "%s", why.text);
    }
    pf_err err = check(config, &why);
    print_warnings(config);
    if (!err) {
        print_summary(config);
    }
    pf_config_free(config);
    return err ? pf_refuse(args, "%s", why.text) : PF_EXIT_OK;
}

const pf_command pf_check_config_command = {
    .name = "check-config",
    .operands = "[FILE]",
    .max_operands = 1,
    .summary = "Check the configuration, and explain what is wrong and where",
    .description = "Reads the file and the PUSHFAN_* variables as `serve` does, with their keys and certificates.\n"
                   "It changes nothing and connects to nothing. Exits 0 if all is well, and 2 if not.",
    .flags = (const pf_flag[]){{"config", "FILE", "The same as FILE (default: $PUSHFAN_CONFIG, or none)", NULL}, {0}},
    .run = run,
};
