#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "net/certificate.h"
#include "posh/check.h"
#include "posh/verifier.h"

enum {
    DEFAULT_EXPIRES_S = 24 * 3600,
    MAX_CERTIFICATE_FILE_LEN = 1024 * 1024,
};

static pf_err read_expires(const char *text, uint32_t *expires_s, pf_why *why)
{
    uint64_t seconds = DEFAULT_EXPIRES_S;
    int64_t duration_ms = 0;
    if (text && !pf_str_to_u64(pf_str_of(text), &seconds)) {
        seconds = pf_duration_parse(pf_str_of(text), &duration_ms) ? (uint64_t)duration_ms / 1000 : 0;
    }
    if (seconds == 0 || seconds > INT32_MAX) {
        return pf_fail(why, PF_EINVAL, "--expires must be from 1 second to 68 years, like 3600 or 7d");
    }
    *expires_s = (uint32_t)seconds;
    return PF_OK;
}

static pf_err read_hashes(const pf_args *args, unsigned *hashes, pf_why *why)
{
    *hashes = pf_arg(args, "hash") ? 0 : 1U << PF_POSH_SHA256;
    const char *name = NULL;
    for (size_t i = 0; (name = pf_arg_nth(args, "hash", i)); i++) {
        pf_posh_hash hash = PF_POSH_SHA256;
        if (!pf_posh_hash_parse(pf_str_of(name), &hash)) {
            return pf_fail(why, PF_EINVAL, "--hash must be sha-256, sha-384, sha-512 or sha-1");
        }
        *hashes |= 1U << hash;
    }
    return PF_OK;
}

static pf_err read_certificate(const char *path, X509 **certificate, pf_why *why)
{
    pf_buf file = {0};
    pf_err err = pf_file_read(path, MAX_CERTIFICATE_FILE_LEN, &file, why);
    if (err == PF_OK) {
        const uint8_t *der = (const uint8_t *)pf_buf_str(&file).ptr;
        X509 *found = pf_certificate_parse(pf_buf_str(&file));
        *certificate = found ? found : d2i_X509(NULL, &der, (long)file.len);
        err = *certificate ? PF_OK : pf_fail(why, PF_EINVAL, "%s holds no certificate in PEM or DER", path);
    }
    pf_buf_wipe(&file);
    return err;
}

static pf_err make_document(const pf_args *args, pf_buf *out, pf_why *why)
{
    const char *url = pf_arg(args, "url");
    if (!url == (args->operand_count == 0)) {
        return pf_fail(why, PF_EINVAL, "give either certificate files or --url%s", url ? ", not both" : "");
    }
    uint32_t expires_s = 0;
    unsigned hashes = 0;
    if (read_expires(pf_arg(args, "expires"), &expires_s, why) != PF_OK || read_hashes(args, &hashes, why) != PF_OK) {
        return PF_EINVAL;
    }
    if (url) {
        return pf_posh_write_reference(url, expires_s, out, why);
    }

    X509 *certificates[PF_POSH_MAX_FINGERPRINTS] = {0};
    pf_err err = PF_OK;
    for (size_t i = 0; i < args->operand_count && err == PF_OK; i++) {
        err = read_certificate(args->operands[i], &certificates[i], why);
    }
    if (err == PF_OK) {
        pf_posh_write_fingerprints(certificates, args->operand_count, hashes, expires_s, out);
    }
    for (size_t i = 0; i < args->operand_count; i++) {
        X509_free(certificates[i]);
    }
    return err;
}

static int run_generate(const pf_args *args)
{
    const char *path = pf_arg(args, "out");
    pf_buf document = {0};
    pf_why why;

    pf_err err = make_document(args, &document, &why);
    pf_buf_add_char(&document, '\n');
    if (err == PF_OK && path) {
        err = pf_file_replace(path, pf_buf_str(&document), 0644, &why);
    } else if (err == PF_OK && !pf_write_all(STDOUT_FILENO, pf_buf_str(&document))) {
        err = pf_fail(&why, PF_EIO, "cannot write the document: %s", strerror(errno));
    }
    pf_buf_deinit(&document);
    return err == PF_OK ? PF_EXIT_OK : pf_refuse(args, "%s", why.text);
}

static void print_line(const char *text)
{
    pf_buf line = {0};
    pf_buf_add_printable(&line, pf_str_of(text));
    puts(pf_buf_text(&line));
    fflush(stdout);
    pf_buf_deinit(&line);
}

/* Flags come first, and then the origin's own posh settings, so that the check sees what `send` would. */
static pf_err plan_check(const pf_args *args, const pf_dispatch_settings *settings, pf_posh_check_options *options,
                         pf_why *why)
{
    pf_buf url = {0};
    pf_buf_printf(&url, "%s%s", strstr(args->operands[0], "://") ? "" : "https://", args->operands[0]);
    pf_err err = pf_url_parse(pf_buf_str(&url), &options->service, NULL, NULL);
    pf_buf_deinit(&url);
    if (err != PF_OK || !options->service.tls) {
        return pf_fail(why, PF_EINVAL, "name the service as DOMAIN, DOMAIN:PORT or https://DOMAIN:PORT");
    }

    pf_posh_settings posh = {0};
    for (size_t i = 0; i < settings->origin_count; i++) {
        const pf_posh_settings *its = pf_posh_settings_of(&settings->routes[i]);
        if (strcmp(settings->routes[i].origin.text, options->service.text) == 0 && its) {
            posh = *its;
        }
    }
    const char *source = pf_arg(args, "source");
    const char *service = pf_arg(args, "service");
    options->connect_to = pf_arg(args, "connect-to");
    options->source.allow_sha1 = posh.allow_sha1 || pf_arg(args, "allow-sha1");
    return pf_posh_locate(options->service.host, source ? source : posh.source, service ? service : posh.service,
                          &options->source, why);
}

static int run_check(const pf_args *args)
{
    pf_config *config = NULL;
    pf_why why;
    if (pf_args_config(args, &config, &why) != PF_OK) {
        return pf_refuse(args, "%s", why.text);
    }
    const pf_dispatch_settings *settings = &config->dispatch;
    pf_posh_check_options options = {.on_step = print_line};
    pf_network *network = NULL;

    pf_err err = plan_check(args, settings, &options, &why);
    if (err == PF_OK) {
        err = pf_network_new(&settings->network, settings->routes, settings->origin_count, &network, &why);
    }
    if (err == PF_OK) {
        err = pf_posh_check(network, &options, &why);
    }
    pf_network_free(network);
    pf_config_free(config);

    if (err == PF_OK) {
        printf("Verified: %s vouches for this service\n", options.service.host);
        return PF_EXIT_OK;
    }
    if (err == PF_EMISMATCH) {
        pf_why_prefix(&why, "Not verified");
        print_line(why.text);
        return PF_EXIT_FAILED;
    }
    return pf_refuse(args, "%s", why.text);
}

static const pf_command generate = {
    .name = "generate",
    .operands = "[CERTIFICATE...]",
    .max_operands = PF_POSH_MAX_FINGERPRINTS,
    .summary = "Write a POSH document",
    .description = "Given certificate files, it lists the fingerprint of the first certificate in each, in the\n"
                   "order given. Given --url, it writes a reference to the host's own document. Publish the\n"
                   "result at https://DOMAIN/.well-known/posh/SERVICE.json.",
    .flags =
        (const pf_flag[]){
            {"url", "URL", "Refer to the fingerprints at this https URL", NULL},
            {"expires", "TIME", "How long clients may keep it, in seconds or like 7d (default 1d)", NULL},
            {"hash", "NAME", "Use sha-256 (the default), sha-384, sha-512 or sha-1; may be repeated", NULL},
            {"out", "FILE", "Write here instead of to stdout", NULL},
            {0},
        },
    .run = run_generate,
};

static const pf_command check = {
    .name = "check",
    .operands = "DOMAIN[:PORT]",
    .min_operands = 1,
    .max_operands = 1,
    .summary = "Verify a live TLS service against its domain's POSH document",
    .description = "Fetches the document, shakes hands with the service (on port 443 by default), and explains\n"
                   "each step. The service must start with TLS: STARTTLS is not spoken. Exits 0 if it is\n"
                   "verified, and 1 if it is not.",
    .flags =
        (const pf_flag[]){
            {"service", "NAME", "The service's name in the document's path (default webpush)", NULL},
            {"source", "ORIGIN", "Where the document is (default https://DOMAIN)", NULL},
            {"connect-to", "HOST:PORT", "Where the service runs, if not at the domain", NULL},
            {"allow-sha1", NULL, "Accept sha-1 fingerprints", NULL},
            {"config", "FILE", "Take network and origin settings from this file", NULL},
            {"ca-file", "FILE", "Also trust these certificates when fetching the document", "network.ca_file"},
            {"allow-private", NULL, "Allow loopback and private addresses", "network.allow_private"},
            {0},
        },
    .run = run_check,
};

const pf_command pf_posh_command = {
    .name = "posh",
    .summary = "Write and check POSH documents, by which a domain vouches for its host's certificate",
    .subcommands = (const pf_command *const[]){&generate, &check, NULL},
};
