#include <stdio.h>

#include "base/file.h"
#include "cli/commands.h"
#include "net/certificate.h"

enum {
    DEFAULT_DAYS = 365,
    MAX_DAYS = 36500,
    MAX_PEM_LEN = 1024 * 1024,
};

typedef struct {
    const char *cert_path, *key_path, *contact;
    unsigned days;
    bool new_key;
    pf_buf key, cert;
    pf_certificate_identity before, after; /* `before` is empty unless a certificate is being replaced */
} issuance;

static pf_err identify(pf_str pem, const char *path, pf_certificate_identity *identity, pf_why *why)
{
    X509 *certificate = pf_certificate_parse(pem);
    if (!certificate) {
        return pf_fail(why, PF_EINVAL, "%s exists and holds no certificate, so it is left alone", path);
    }
    pf_certificate_identify(certificate, identity);
    X509_free(certificate);
    return PF_OK;
}

static pf_err read_existing(issuance *job, pf_why *why)
{
    pf_err err = pf_file_read(job->key_path, MAX_PEM_LEN, &job->key, why);
    job->new_key = err == PF_ENOTFOUND;
    if (err != PF_OK && !job->new_key) {
        return err;
    }
    pf_buf old = {0};
    err = pf_file_read(job->cert_path, MAX_PEM_LEN, &old, why);
    if (err == PF_OK && pf_str_icontains(pf_buf_str(&old), "PRIVATE KEY-----")) {
        err = pf_fail(why, PF_EINVAL, "%s holds a private key, so it is left alone", job->cert_path);
    } else if (err == PF_OK) {
        err = identify(pf_buf_str(&old), job->cert_path, &job->before, why);
    }
    pf_buf_wipe(&old);
    return err == PF_ENOTFOUND ? PF_OK : err;
}

static pf_err issue(issuance *job, pf_why *why)
{
    pf_certificate_request request = {
        .contact = job->contact ? job->contact : job->before.contact,
        .days = job->days,
        .key_pem = job->new_key ? (pf_str){0} : pf_buf_str(&job->key),
    };
    if (!job->contact && job->before.contact[0] == '\0') {
        return pf_fail(why, PF_EINVAL, "--contact is required, such as mailto:ops@example.com");
    }
    pf_err err = pf_certificate_make(&request, &job->cert, job->new_key ? &job->key : NULL, why);
    if (err == PF_OK) {
        err = identify(pf_buf_str(&job->cert), job->cert_path, &job->after, why);
    }
    if (err == PF_OK && job->before.key_hash[0] != '\0' && strcmp(job->before.key_hash, job->after.key_hash) != 0) {
        err = pf_fail(why, PF_EMISMATCH,
                      "the key of %s is not in %s; name that key, or remove the certificate to start "
                      "a new identity",
                      job->cert_path, job->key_path);
    }
    if (err == PF_OK && job->new_key) {
        err = pf_file_create(job->key_path, pf_buf_str(&job->key), 0600, why);
    }
    if (err == PF_OK) {
        /* Only a certificate is ever replaced. Under another name, the path might be the key that was just made. */
        bool renewal = job->before.key_hash[0] != '\0';
        err = (renewal ? pf_file_replace : pf_file_create)(job->cert_path, pf_buf_str(&job->cert), 0644, why);
    }
    return err;
}

static int run(const pf_args *args)
{
    uint64_t days = DEFAULT_DAYS;
    if (!pf_arg_uint(args, "days", 1, MAX_DAYS, &days)) {
        return PF_EXIT_NOT_STARTED;
    }
    issuance job = {
        .cert_path = pf_arg(args, "cert"),
        .key_path = pf_arg(args, "key"),
        .contact = pf_arg(args, "contact"),
        .days = (unsigned)days,
    };
    if (!job.cert_path || !job.key_path || strcmp(job.cert_path, job.key_path) == 0) {
        return pf_refuse(args, "--cert and --key are required, and must name two files");
    }

    pf_why why;
    pf_err err = read_existing(&job, &why);
    if (err == PF_OK) {
        err = issue(&job, &why);
    }
    pf_buf_wipe(&job.key);
    pf_buf_deinit(&job.cert);
    if (err != PF_OK) {
        return pf_refuse(args, "%s", why.text);
    }
    printf("certificate  %s, valid for %u days\n", job.cert_path, job.days);
    printf("key          %s, %s\n", job.key_path, job.new_key ? "new" : "kept");
    printf("contact      %s\n", job.after.contact);
    printf("identity     %s\n", job.after.key_hash);
    return PF_EXIT_OK;
}

const pf_command pf_client_cert_command = {
    .name = "client-cert",
    .summary = "Make or renew a certificate that identifies this sender to a push service",
    .description = "The certificate is self-signed. The identity is the hash of its public key, so if the key\n"
                   "file exists it is used, and the identity stays the same. Offer the certificate to a service\n"
                   "with origins.ORIGIN.client_cert in the configuration.",
    .flags =
        (const pf_flag[]){
            {"contact", "URI", "A mailto: or https: URI; a renewal keeps the old one by default", NULL},
            {"cert", "FILE", "Where to write the certificate", NULL},
            {"key", "FILE", "The private key; made if it does not exist", NULL},
            {"days", "N", "How long the certificate lasts (default 365)", NULL},
            {0},
        },
    .run = run,
};
