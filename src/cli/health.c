/* Asks the configured listener whether it is ready, so that a container image needs no curl. */
#include <arpa/inet.h>
#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <stdio.h>

#include "base/json.h"
#include "cli/commands.h"
#include "http_client/fetch.h"

typedef struct {
    pf_client *client;
    pf_err err;
    pf_why *why;
} probe;

static void add_host(pf_buf *out, const char *host)
{
    pf_buf_printf(out, strchr(host, ':') ? "[%s]" : "%s", host);
}

static bool add_alternative_name(pf_buf *out, const GENERAL_NAME *name)
{
    int type;
    const ASN1_STRING *value = GENERAL_NAME_get0_value(name, &type);
    if (type != GEN_DNS && type != GEN_IPADD) {
        return false;
    }
    pf_str bytes = {(const char *)ASN1_STRING_get0_data(value), (size_t)ASN1_STRING_length(value)};
    char address[INET6_ADDRSTRLEN];

    if (type == GEN_DNS) {
        size_t wildcard = pf_str_istarts(bytes, "*.");
        pf_buf_printf(out, "%s%.*s", wildcard ? "health" : "", (int)(bytes.len - wildcard), bytes.ptr + wildcard);
        return true;
    }
    if ((bytes.len != 4 && bytes.len != 16) ||
        !inet_ntop(bytes.len == 4 ? AF_INET : AF_INET6, bytes.ptr, address, sizeof address)) {
        return false;
    }
    add_host(out, address);
    return true;
}

/* The certificate names the server as its clients know it, which is seldom by the address it listens on. */
static pf_err add_certified_host(pf_buf *out, const char *cert_file, pf_why *why)
{
    BIO *file = BIO_new_file(cert_file, "r");
    X509 *certificate = file ? PEM_read_bio_X509(file, NULL, NULL, NULL) : NULL;
    GENERAL_NAMES *names = certificate ? X509_get_ext_d2i(certificate, NID_subject_alt_name, NULL, NULL) : NULL;
    bool found = false;

    for (int i = 0; !found && i < sk_GENERAL_NAME_num(names); i++) {
        found = add_alternative_name(out, sk_GENERAL_NAME_value(names, i));
    }
    GENERAL_NAMES_free(names);
    X509_free(certificate);
    BIO_free(file);
    return found ? PF_OK : pf_fail(why, PF_EINVAL, "%s has no certificate with a subject alternative name", cert_file);
}

static pf_err locate(const pf_config *config, pf_buf *url, pf_buf *address, pf_why *why)
{
    char host[PF_HOST_SIZE];
    uint16_t port;

    pf_err err = pf_host_port_parse(pf_str_of(config->listen), host, &port, why);
    if (err) {
        return err;
    }
    if (port == 0) {
        return pf_fail(why, PF_EINVAL, "the server picks its own port: give it with --listen");
    }
    bool any_v4 = !host[0] || strcmp(host, "0.0.0.0") == 0;
    add_host(address, any_v4 ? "127.0.0.1" : strcmp(host, "::") == 0 ? "::1" : host);
    pf_buf_printf(address, ":%u", port);

    if (!config->api.cert_file) {
        pf_buf_printf(url, "http://%s/readyz", pf_buf_text(address));
        return PF_OK;
    }
    pf_buf_add_text(url, "https://");
    err = add_certified_host(url, config->api.cert_file, why);
    pf_buf_printf(url, ":%u/readyz", port);
    return err;
}

static void on_reply(void *context, const pf_reply *reply)
{
    probe *self = context;
    pf_json *problem = NULL;

    if (reply->fault) {
        self->err = pf_fail(self->why, PF_EIO, "%s", reply->fault_text);
    } else if (reply->code != 200) {
        pf_str detail = pf_json_parse(reply->body, &problem, NULL) ? (pf_str){0} : pf_json_get_str(problem, "detail");
        self->err = pf_fail(self->why, PF_EIO, "it answered %u %.*s", reply->code, PF_STR_ARG(detail));
        pf_json_free(problem);
    }
    pf_client_close(self->client);
}

static pf_err ask(const pf_config *config, const char *url, pf_route *route, int64_t timeout_ms, pf_why *why)
{
    /* The server's own certificate is trusted, so TLS is verified whoever issued it. */
    pf_network_settings settings = {
        .ca_file = config->api.cert_file,
        .allow_private = true,
        .allow_http = true,
        .connect_timeout_ms = timeout_ms,
        .request_timeout_ms = timeout_ms,
        .idle_timeout_ms = timeout_ms,
    };
    probe self = {.why = why};
    pf_network *network;
    uv_loop_t loop;

    pf_err err = pf_url_parse(pf_str_of(url), &route->origin, NULL, why);
    if (!err) {
        err = pf_network_new(&settings, route, 1, &network, why);
    }
    if (err) {
        return err;
    }
    if (uv_loop_init(&loop)) {
        pf_network_free(network);
        return pf_fail(why, PF_EIO, "cannot make an event loop");
    }
    self.err = pf_client_new(&loop, network, 2, &self.client, why);
    if (!self.err) {
        pf_fetch_options options = {
            .method = "GET",
            .url = url,
            .timeout_ms = timeout_ms,
            .max_body_len = 4096,
            .context = &self,
            .on_done = on_reply,
        };
        pf_fetch_start(self.client, &options);
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    uv_loop_close(&loop);
    pf_network_free(network);
    return self.err;
}

static int run(const pf_args *args)
{
    int64_t timeout_ms = 5000;
    pf_config *config;
    pf_why why;

    if (!pf_arg_duration(args, "timeout", &timeout_ms)) {
        return PF_EXIT_NOT_STARTED;
    }
    if (timeout_ms == 0) {
        return pf_refuse(args, "--timeout must be more than 0");
    }
    pf_err err = pf_args_config(args, &config, &why);
    if (!err) {
        pf_buf url = {0};
        pf_buf address = {0};
        err = locate(config, &url, &address, &why);
        if (!err) {
            err = ask(config, pf_buf_text(&url), &(pf_route){.connect_to = pf_buf_text(&address)}, timeout_ms, &why);
        }
        pf_buf_deinit(&address);
        pf_buf_deinit(&url);
        pf_config_free(config);
    }
    /* Container engines know only 0 and 1, so a bad configuration is 1 as well. */
    if (err) {
        pf_refuse(args, "not ready: %s", why.text);
        return PF_EXIT_FAILED;
    }
    puts("ready");
    return PF_EXIT_OK;
}

const pf_command pf_health_command = {
    .name = "health",
    .summary = "Exit with 0 if the server is ready for jobs, and with 1 if not",
    .description = "Asks /readyz of the listener that the configuration names. It needs no token.",
    .flags =
        (const pf_flag[]){
            {"config", "FILE", "The server's configuration file", NULL},
            {"listen", "ADDR", "The host:port that the server listens on", "listen"},
            {"timeout", "DURATION", "How long to wait for an answer (default 5s)", NULL},
            {0},
        },
    .run = run,
};
