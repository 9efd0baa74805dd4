#include "store/backup.h"

#include "cli/commands.h"

static int run(const pf_args *args)
{
    pf_config *config;
    pf_why why;

    if (pf_args_config(args, &config, &why)) {
        return pf_refuse(args, "%s", why.text);
    }
    pf_err err;
    if (pf_store_url_is_postgres(config->store.url)) {
        err = pf_fail(&why, PF_EINVAL, "the store is PostgreSQL: back it up with pg_dump --schema=pushfan");
    } else {
        err = pf_store_backup(config->store.data_dir, args->operands[0], &why);
    }
    pf_config_free(config);
    return err ? pf_refuse(args, "%s", why.text) : PF_EXIT_OK;
}

const pf_command pf_backup_command = {
    .name = "backup",
    .operands = "FILE",
    .min_operands = 1,
    .max_operands = 1,
    .summary = "Copy the SQLite store to a new file, even while the server is sending",
    .description = "The copy has every job and list as they were at one moment, and only you can read it. It does not\n"
                   "have the VAPID key. To restore it, put it in an empty data folder as pushfan.db.",
    .flags =
        (const pf_flag[]){
            {"config", "FILE", "The configuration file", NULL},
            {"data-dir", "FOLDER", "Where the store is", "data_dir"},
            {0},
        },
    .run = run,
};
