#include "posh/check.h"

#include "http_client/dial.h"
#include "http_client/network.h"
#include "posh/retrieval.h"

typedef struct {
    const pf_posh_check_options *options;
    pf_route route_settings;
    pf_route_state route;
    pf_client *client;
    pf_posh_fingerprints fingerprints;
    pf_cert_check cert_check;
    bool mismatched;
    pf_err outcome;
    pf_why *why;
} check;

PF_PRINTF(2, 3) static void tell(const check *c, const char *format, ...)
{
    pf_why line;
    va_list args;
    va_start(args, format);
    vsnprintf(line.text, sizeof line.text, format, args);
    va_end(args);
    c->options->on_step(line.text);
}

static void finish(check *c, const char *failure)
{
    c->outcome = failure ? pf_fail(c->why, PF_EMISMATCH, "%s", failure) : PF_OK;
    pf_client_close(c->client);
}

static bool accepts(pf_cert_check *cert_check, X509 *certificate)
{
    check *c = PF_CONTAINER(cert_check, check, cert_check);
    char subject[200];
    char text[PF_POSH_FINGERPRINT_SIZE];
    tell(c, "It shows the certificate %s",
         X509_NAME_oneline(X509_get_subject_name(certificate), subject, sizeof subject));
    tell(c, "  sha-256 %s", pf_posh_fingerprint(certificate, PF_POSH_SHA256, text));

    int index = pf_posh_match(&c->fingerprints, certificate);
    c->mismatched = index < 0;
    if (index >= 0) {
        tell(c, "That matches fingerprint %d, by %s", index + 1, pf_posh_hash_name(c->fingerprints.items[index].hash));
    }
    return index >= 0;
}

static void on_dialled(void *context, const pf_dial_result *result)
{
    check *c = context;
    if (result->sock) {
        pf_socket_close(result->sock);
    }
    finish(c, c->mismatched ? "the certificate matches none of the document's fingerprints" : result->text);
}

static void on_step(void *context, const char *text)
{
    tell(context, "%s", text);
}

static void on_retrieved(void *context, const pf_posh_result *result)
{
    check *c = context;
    const pf_posh_check_options *options = c->options;
    if (result->fault != PF_FAULT_NONE) {
        finish(c, result->text);
        return;
    }
    c->fingerprints = *result->fingerprints;
    tell(c, "These fingerprints may be used for %u s:", result->lifetime_s);
    for (size_t i = 0; i < c->fingerprints.count; i++) {
        tell(c, "  %zu. %s %s", i + 1, pf_posh_hash_name(c->fingerprints.items[i].hash),
             c->fingerprints.items[i].base64);
    }

    tell(c, "Connecting to %s port %u%s%s", options->service.host, options->service.port,
         options->connect_to ? " at " : "", options->connect_to ? options->connect_to : "");
    pf_dial_options dial = {
        .origin = &options->service,
        .purpose = PF_DIAL_PROBE,
        .any_host = true,
        .route = options->connect_to ? &c->route : NULL,
        .cert_check = &c->cert_check,
        .context = c,
        .on_done = on_dialled,
    };
    pf_dial_start(c->client, &dial);
}

pf_err pf_posh_check(pf_network *network, const pf_posh_check_options *options, pf_why *why)
{
    check c = {.options = options, .cert_check.accepts = accepts, .why = why};
    c.route_settings.connect_to = (char *)options->connect_to;
    if (pf_route_state_init(&c.route, &c.route_settings, why) != PF_OK) {
        return PF_EINVAL;
    }
    uv_loop_t loop;
    int status = uv_loop_init(&loop);
    if (status != 0) {
        return pf_fail(why, PF_EIO, "cannot start an event loop: %s", uv_strerror(status));
    }
    c.outcome = pf_client_new(&loop, network, 2, &c.client, why);
    if (c.outcome == PF_OK) {
        pf_posh_retrieval_options retrieval = {&options->source, &c, on_step, on_retrieved};
        pf_posh_retrieval_start(c.client, &retrieval);
        uv_run(&loop, UV_RUN_DEFAULT);
    }
    uv_loop_close(&loop);
    return c.outcome;
}
