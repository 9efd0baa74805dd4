/* Flags that several commands have in common. */
#include <unistd.h>

#include "cli/args.h"

pf_err pf_args_config(const pf_args *args, pf_config **config, pf_why *why)
{
    pf_config_override overrides[PF_MAX_FLAGS];
    pf_config_source source = {.path = pf_arg(args, "config"), .environment = environ, .overrides = overrides};

    for (const pf_flag *flag = args->command->flags; flag && flag->name; flag++) {
        if (flag->config_key) {
            overrides[source.override_count++] =
                (pf_config_override){flag->name, flag->config_key, pf_arg(args, flag->name)};
        }
    }
    return pf_config_load(&source, config, why);
}

pf_err pf_args_message(const pf_args *args, pf_message *message, pf_why *why)
{
    pf_err err = PF_OK;
    pf_str value;

    if ((value = pf_str_of(pf_arg(args, "ttl"))).ptr) {
        err = pf_message_set_ttl(message, value, why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "urgency"))).ptr) {
        err = pf_urgency_parse(value, &message->urgency, why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "topic"))).ptr) {
        err = pf_message_set_topic(message, value, why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "encoding"))).ptr) {
        err = pf_encoding_parse(value, &message->encoding, why);
    }
    if (!err && (value = pf_str_of(pf_arg(args, "pad-to"))).ptr) {
        err = pf_message_set_pad_to(message, value, why);
    }
    return err;
}
