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
