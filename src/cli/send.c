#include "cli/send.h"

#include "cli/commands.h"

static int run(const pf_args *args)
{
    pf_send_request request;

    if (!pf_send_request_init(&request, args)) {
        return PF_EXIT_NOT_STARTED;
    }
    int status = pf_arg(args, "list")      ? pf_send_to_list(&request)
                 : pf_arg(args, "dry-run") ? pf_send_dry_run(&request)
                 : pf_arg(args, "server")  ? pf_send_to_server(&request)
                                           : pf_send_here(&request);
    pf_send_request_deinit(&request);
    return status;
}

static const pf_flag flags[] = {
    {"payload", "TEXT", "The message, up to 3,993 bytes; without one, the push has no body", NULL},
    {"payload-file", "FILE", "Take the message from this file, byte for byte", NULL},
    {"title", "TEXT", "In place of a payload, a notification with this title", NULL},
    {"url", "URL", "What a click on it opens; required with --title", NULL},
    {"body", "TEXT", "Its text", NULL},
    {"icon", "URL", "Its icon", NULL},
    {"image", "URL", "Its picture", NULL},
    {"badge", "URL", "Its small icon, for the status bar", NULL},
    {"notification", "FILE", "Take any of a notification's members from this JSON file", NULL},
    {"translations", "FILE", "Override them by each row's lang, from this JSON file", NULL},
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
    {"map", "FIELD=COLUMN", "Take a field, such as endpoint, from this column; repeatable", NULL},
    {"track", NULL, "Count what is shown and clicked; needs a server", NULL},
    {"dedupe", NULL, "Send once to an endpoint that several rows have", NULL},
    {"include-opted-out", NULL, "Also send to rows marked inactive, unsubscribed or deleted", NULL},
    {"format", "FORMAT", "Print results as ndjson (default) or csv", NULL},
    {"dry-run", NULL, "Check the file and send nothing", NULL},
    {"server", "URL", "Hand the job to a running server, and follow it", NULL},
    {"token-file", "FILE", "The server's API token (or set PUSHFAN_TOKEN)", NULL},
    {"name", "TEXT", "On a server: a label for the job", NULL},
    {"pause-on-trouble", NULL, "On a server: pause if a service rejects everything, or calls all gone", NULL},
    {"priority", "LEVEL", "On a server: high, normal or low", NULL},
    {"send-at", "TIME", "On a server: send at this RFC 3339 time, and do not wait", NULL},
    {"send-at-local", "TIME", "On a server: send at this time in each row's tz, as in 2030-01-31T09:00", NULL},
    {"tz", "ZONE", "The time zone of rows that have none (default UTC)", NULL},
    {"list", "NAME", "On a server: send to this list, in place of a file", NULL},
    {"user", "USER", "Only to this user in the list; repeatable", NULL},
    {"tags", "EXPR", "Only to those whose tags match, as in 'news && !muted'", NULL},
    {"seen-within", "DURATION", "Only to those registered this recently, as in 90d", NULL},
    {0},
};

const pf_command pf_send_command = {
    .name = "send",
    .operands = "[FILE]",
    .max_operands = 1,
    .summary = "Send one message to every subscription in a file or a list",
    .description = "FILE is NDJSON, JSON, CSV or TSV, gzipped or not; \"-\" or none means standard input.\n"
                   "A result for each row goes to standard output, and a summary to standard error.\n"
                   "Ctrl-C cancels the rows that have not been sent; they still get their results.\n"
                   "\n"
                   "Exits 0 if every row is accepted, gone, opted out or a duplicate; 1 if some row is not;\n"
                   "and 2 if nothing could be started.",
    .flags = flags,
    .run = run,
};
