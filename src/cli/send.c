#include "cli/send.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"
#include "cli/commands.h"
#include "cli/remote.h"

pf_err pf_send_read(const pf_send_request *request, char *buffer, size_t size, pf_str *chunk, pf_why *why)
{
    for (;;) {
        ssize_t got = read(request->fd, buffer, size);
        if (got >= 0) {
            *chunk = (pf_str){buffer, (size_t)got};
            return PF_OK;
        }
        if (errno == EAGAIN) {
            poll(&(struct pollfd){.fd = request->fd, .events = POLLIN}, 1, -1);
        } else if (errno != EINTR) {
            return pf_fail(why, PF_EIO, "%s", strerror(errno));
        }
    }
}

static pf_err read_payload(const pf_args *args, pf_message *message, pf_why *why)
{
    const char *text = pf_arg(args, "payload");
    const char *path = pf_arg(args, "payload-file");

    if (text && path) {
        return pf_fail(why, PF_EINVAL, "give --payload or --payload-file, not both");
    }
    if (!path) {
        return text ? pf_message_set_payload(message, pf_str_of(text), why) : PF_OK;
    }
    pf_buf bytes = {0};
    pf_err err = pf_file_read(path, PF_MAX_PAYLOAD_LEN, &bytes, why);
    if (err) {
        pf_why_prefix(why, "payload");
    } else {
        err = pf_message_set_payload(message, pf_buf_str(&bytes), why);
    }
    pf_buf_deinit(&bytes);
    return err;
}

static pf_err read_spec(const pf_args *args, pf_job_spec *spec, pf_why *why)
{
    pf_err err = read_payload(args, &spec->message, why);
    pf_str value;

    if (!err) {
        err = pf_args_message(args, &spec->message, why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "priority"))).ptr) {
        err = pf_priority_parse(value, &spec->priority, why);
    }
    if (!err) {
        err = pf_job_spec_set_name(spec, pf_str_of(pf_arg(args, "name")), why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "identity"))).ptr &&
        !pf_str_copy(spec->identity, sizeof spec->identity, value)) {
        err = pf_fail(why, PF_EINVAL, "identity: a name has at most %d characters", PF_IDENTITY_SIZE - 1);
    }
    return err;
}

static pf_err open_input(const pf_args *args, pf_send_request *request, pf_why *why)
{
    const char *path = args->operand_count > 0 ? args->operands[0] : NULL;

    if (!path && isatty(STDIN_FILENO)) {
        return pf_fail(why, PF_EINVAL, "name a file of subscriptions, or pipe one in; see %s --help", args->path);
    }
    if (!path || strcmp(path, "-") == 0) {
        request->name = "standard input";
        request->fd = STDIN_FILENO;
        return PF_OK;
    }
    request->name = path;
    request->fd = open(path, O_RDONLY | O_CLOEXEC);
    return request->fd >= 0 ? PF_OK : pf_fail(why, PF_EIO, "cannot read %s: %s", path, strerror(errno));
}

void pf_send_check_rate(const pf_send_request *request, const pf_tally *tally)
{
    const char *warning = pf_rate_warning(&request->spec, tally);
    if (warning) {
        pf_log(PF_LOG_WARN, "%s", warning);
    }
}

static int run(const pf_args *args)
{
    pf_send_request request = {.args = args, .charset = pf_arg(args, "charset")};
    pf_why why;

    pf_job_spec_init(&request.spec);
    if (!pf_arg_double(args, "rate", 0.001, 1e9, &request.spec.rate) || !pf_arg_wants_csv(args, &request.csv)) {
        return PF_EXIT_NOT_STARTED;
    }
    if (read_spec(args, &request.spec, &why) || open_input(args, &request, &why)) {
        return pf_refuse(args, "%s", why.text);
    }
    const char *warnings[PF_MAX_WARNINGS];
    size_t warning_count = pf_message_warnings(&request.spec.message, warnings);
    for (size_t i = 0; i < warning_count; i++) {
        pf_log(PF_LOG_WARN, "%s", warnings[i]);
    }

    int status = pf_arg(args, "dry-run")  ? pf_send_dry_run(&request)
                 : pf_arg(args, "server") ? pf_send_to_server(&request)
                                          : pf_send_here(&request);
    close(request.fd);
    return status;
}

static const pf_flag flags[] = {
    {"payload", "TEXT", "The message, up to 3,993 bytes; without one, the push has no body", NULL},
    {"payload-file", "FILE", "Take the message from this file, byte for byte", NULL},
    {"ttl", "SECONDS", "How long it may wait for delivery (default 86400)", NULL},
    {"urgency", "LEVEL", "One of very-low, low, normal or high", NULL},
    {"topic", "NAME", "Replace an undelivered message that has this topic", NULL},
    {"encoding", "CODING", "Either aes128gcm (default) or aesgcm", NULL},
    {"pad-to", "BYTES", "Pad shorter payloads to this length", NULL},
    {"rate", "N", "Send at most this many a second", NULL},
    {"vapid-key", "FILE", "The VAPID private key", "identities.default.key_file"},
    {"subject", "URI", "Your mailto: or https: contact, for push services", "identities.default.subject"},
    {"identity", "NAME", "Sign with this configured identity", NULL},
    {"config", "FILE", "The configuration file", NULL},
    {"ca-file", "FILE", "Also trust these certificates", "network.ca_file"},
    {"allow-private", NULL, "Allow endpoints on loopback and private addresses", "network.allow_private"},
    {"threads", "N", "Worker threads (default: one for each core)", "threads"},
    {"charset", "NAME", "The file's text encoding, if it is not Unicode", NULL},
    {"format", "FORMAT", "Print results as ndjson (default) or csv", NULL},
    {"dry-run", NULL, "Check the file and send nothing", NULL},
    {"server", "URL", "Hand the job to a running server, and follow it", NULL},
    {"token-file", "FILE", "The server's API token (or set PUSHFAN_TOKEN)", NULL},
    {"name", "TEXT", "On a server: a label for the job", NULL},
    {"priority", "LEVEL", "On a server: high, normal or low", NULL},
    {0},
};

const pf_command pf_send_command = {
    .name = "send",
    .operands = "[FILE]",
    .max_operands = 1,
    .summary = "Send one message to every subscription in a file",
    .description = "FILE is NDJSON, JSON, CSV or TSV, gzipped or not; \"-\" or none means standard input.\n"
                   "A result for each row goes to standard output, and a summary to standard error.\n"
                   "Ctrl-C cancels the rows that have not been sent; they still get their results.\n"
                   "\n"
                   "Exits 0 if every row is accepted or gone, 1 if some row is not, and 2 if nothing could be started.",
    .flags = flags,
    .run = run,
};
