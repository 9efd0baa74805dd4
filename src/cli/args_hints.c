#include "cli/args_hints.h"

#include "base/mem.h"
#include "base/suggest.h"

static const pf_hint commands[] = {
    {"generate-vapid-keys generate-keys gen-keys genkey vapid keys", "to make a VAPID key, use pushfan keygen"},
    {"send-notification notify push publish broadcast",
     "use pushfan send FILE --payload TEXT, with the subscriptions in FILE"},
    {"server start run daemon", "to run the server, use pushfan serve"},
    {"status results cancel", "for jobs on a server, see pushfan jobs --help"},
    {"bench benchmark", "to test a push service under load, use pushfan load"},
    {"help", "use pushfan --help, or pushfan COMMAND --help"},
    {"version", "use pushfan --version"},
    {0},
};

static const pf_hint jobs_commands[] = {
    {"ls", "use pushfan jobs list"},
    {"get status info describe", "use pushfan jobs show"},
    {"stop kill abort", "use pushfan jobs cancel"},
    {"rm remove", "use pushfan jobs delete"},
    {"create submit add send", "use pushfan send --server URL"},
    {0},
};

static const pf_hint send_flags[] = {
    {"text", "a notification has --title, --body and --url"},
    {"link navigate click-action", "use --url"},
    {"data message msg json", "the message is --payload TEXT, or --payload-file FILE"},
    {"endpoint key auth p256dh subscription", "subscriptions come from a file or standard input, each as "
                                              "{\"endpoint\": …, \"keys\": {\"p256dh\": …, \"auth\": …}}"},
    {"file input subscriptions csv", "name the file of subscriptions without a flag: pushfan send FILE"},
    {"vapid-pvtkey vapid-private-key private-key vapid-keys key-file",
     "give the private key in a file, with --vapid-key FILE, or in PUSHFAN_IDENTITIES_DEFAULT_KEY"},
    {"vapid-pubkey vapid-public-key public-key",
     "it is worked out from the private key, so give only --vapid-key FILE"},
    {"vapid-subject vapid-email email contact claims", "use --subject mailto:ADDRESS"},
    {"gcm-api-key", "GCM has shut down, and Chrome takes VAPID: use --vapid-key FILE"},
    {"content-encoding", "use --encoding"},
    {"time-to-live expires expiration", "use --ttl SECONDS"},
    {"collapse-key", "use --topic NAME"},
    {"proxy", "set HTTPS_PROXY, or network.proxy in the configuration"},
    {"concurrency parallel workers batch-size",
     "pushfan finds each service's pace by itself; to slow it down, use --rate N"},
    {"token api-key", "use --token-file FILE, or set PUSHFAN_TOKEN"},
    {"unique distinct", "use --dedupe"},
    {"output out", "results go to standard output: add > FILE"},
    {0},
};

static const pf_hint serve_flags[] = {
    {"port host bind address", "use --listen HOST:PORT"},
    {"database database-url db", "set store in the configuration, or PUSHFAN_STORE"},
    {0},
};

static const pf_hint sink_flags[] = {
    {"port host bind address", "use --listen HOST:PORT"},
    {0},
};

static const struct {
    const char *path;
    const pf_hint *commands, *flags;
} tables[] = {
    {"pushfan", commands, NULL},          {"pushfan jobs", jobs_commands, NULL}, {"pushfan send", NULL, send_flags},
    {"pushfan serve", NULL, serve_flags}, {"pushfan sink", NULL, sink_flags},
};

static const char *find(const pf_args *args, pf_str word, bool is_flag)
{
    for (size_t i = 0; i < PF_COUNT(tables); i++) {
        const pf_hint *hints = is_flag ? tables[i].flags : tables[i].commands;
        if (hints && strcmp(tables[i].path, args->path) == 0) {
            return pf_hint_find(hints, word);
        }
    }
    return NULL;
}

const char *pf_command_hint(const pf_args *args, pf_str word)
{
    return find(args, word, false);
}

const char *pf_flag_hint(const pf_args *args, pf_str word)
{
    return find(args, word, true);
}
