/* Command-line parsing and help, from one description of each command. */
#ifndef PF_CLI_ARGS_H
#define PF_CLI_ARGS_H

#include "base/str.h"
#include "config/config.h"
#include "webpush/message.h"

enum {
    PF_EXIT_OK = 0,
    PF_EXIT_FAILED = 1,      /* it ran, and something did not succeed */
    PF_EXIT_NOT_STARTED = 2, /* usage, configuration or unreadable input */
};

enum {
    PF_MAX_FLAGS = 48,
    PF_MAX_WORDS = 256
};

typedef struct {
    const char *name;       /* without the dashes; NULL ends the list */
    const char *value_name; /* "FILE", or NULL for a switch */
    const char *help;
    const char *config_key; /* the setting it overrides, or NULL */
} pf_flag;

typedef struct pf_args pf_args;

typedef struct pf_command {
    const char *name;
    const char *operands; /* for the usage line, or NULL if it takes none */
    size_t min_operands, max_operands;
    const char *summary;     /* one line */
    const char *description; /* paragraphs, already wrapped, or NULL */
    const pf_flag *flags;
    int (*run)(const pf_args *args);             /* returns the exit status */
    const struct pf_command *const *subcommands; /* in place of `run`; ends with NULL */
} pf_command;

struct pf_args {
    const pf_command *root, *command;
    char path[64]; /* "pushfan jobs show" */
    const char *operands[PF_MAX_WORDS];
    size_t operand_count;
    struct {
        const pf_flag *flag;
        const char *value;
    } given[PF_MAX_WORDS];
    size_t given_count;
};

/* Parses the words after the program's name, and runs the command or answers --help or --version. */
int pf_command_main(const pf_command *root, int argc, char **argv);

/* The flag's last value, "true" for a switch, or NULL if it was not given. */
const char *pf_arg(const pf_args *args, const char *name);

/* The `nth` value of a flag that may be repeated, or NULL. */
const char *pf_arg_nth(const pf_args *args, const char *name, size_t nth);

/* All of its values with commas between them, to free(); or NULL. */
char *pf_arg_joined(const pf_args *args, const char *name);

/* Each leaves `*value` alone if the flag was not given, and returns false after reporting a bad value. */
bool pf_arg_uint(const pf_args *args, const char *name, uint64_t min, uint64_t max, uint64_t *value);
bool pf_arg_double(const pf_args *args, const char *name, double min, double max, double *value);
bool pf_arg_duration(const pf_args *args, const char *name, int64_t *value_ms);

/* Loads the configuration from --config, the environment, and the flags that have a `config_key`. */
PF_MUST_USE pf_err pf_args_config(const pf_args *args, pf_config **config, pf_why *why);

/* Applies those of --ttl, --urgency, --topic, --encoding and --pad-to that were given. */
PF_MUST_USE pf_err pf_args_message(const pf_args *args, pf_message *message, pf_why *why);

/* Prints "pushfan COMMAND: …" on stderr, and returns PF_EXIT_NOT_STARTED. */
PF_PRINTF(2, 3) int pf_refuse(const pf_args *args, const char *format, ...);

#endif
