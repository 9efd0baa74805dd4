#include "cli/args.h"

#include <assert.h>
#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/suggest.h"
#include "base/terminal.h"
#include "cli/args_hints.h"

enum {
    HELP_COLUMN = 28,
    FIRST_FLAG = 256,
    CONTINUE = -1
};

int pf_refuse(const pf_args *args, const char *format, ...)
{
    char message[1024];
    va_list values;
    va_start(values, format);
    vsnprintf(message, sizeof message, format, values);
    va_end(values);

    pf_buf line = {0};
    pf_buf_printf(&line, "%s: ", args->path);
    pf_buf_add_printable(&line, pf_str_of(message));
    pf_print_wrapped(stderr, 0, 2, pf_buf_str(&line));
    pf_buf_deinit(&line);
    return PF_EXIT_NOT_STARTED;
}

static void print_entry(FILE *out, const char *dashes, const char *name, const char *value_name, const char *help)
{
    int width = fprintf(out, "  %s%s %s", dashes, name, value_name ? value_name : "");
    width += fprintf(out, "%*s", MAX(HELP_COLUMN - width, 1), "");
    pf_print_wrapped(out, (size_t)MAX(width, 0), HELP_COLUMN, pf_str_of(help));
}

static void print_help(FILE *out, const pf_args *args)
{
    const pf_command *command = args->command;
    const char *operands = command->subcommands ? "COMMAND" : command->operands;

    fprintf(out, "%s\n\nUsage: %s%s%s [OPTIONS]\n", command->summary, args->path, operands ? " " : "",
            operands ? operands : "");
    if (command->description) {
        fprintf(out, "\n%s\n", command->description);
    }
    if (command->subcommands) {
        fputs("\nCommands:\n", out);
        for (const pf_command *const *sub = command->subcommands; *sub; sub++) {
            print_entry(out, "", (*sub)->name, NULL, (*sub)->summary);
        }
    }
    fputs("\nOptions:\n", out);
    for (const pf_flag *flag = command->flags; flag && flag->name; flag++) {
        print_entry(out, "--", flag->name, flag->value_name, flag->help);
    }
    print_entry(out, "--", "help", NULL, "Show this help");
    print_entry(out, "--", "version", NULL, "Show the version");
}

static int refuse_unknown(const pf_args *args, const char *kind, const char *dashes, const pf_suggestion *nearest)
{
    const char *hint = (dashes[0] ? pf_flag_hint : pf_command_hint)(args, nearest->word);

    if (hint) {
        return pf_refuse(args, "unknown %s %s%.*s; %s", kind, dashes, PF_STR_ARG(nearest->word), hint);
    }
    if (nearest->best) {
        return pf_refuse(args, "unknown %s %s%.*s; did you mean %s%s?", kind, dashes, PF_STR_ARG(nearest->word), dashes,
                         nearest->best);
    }
    return pf_refuse(args, "unknown %s %s%.*s; see %s --help", kind, dashes, PF_STR_ARG(nearest->word), args->path);
}

static int refuse_option(const pf_args *args, const char *word)
{
    const pf_flag *flags = args->command->flags;

    if (flags && optopt >= FIRST_FLAG) {
        const pf_flag *flag = &flags[optopt - FIRST_FLAG];
        return flag->value_name ? pf_refuse(args, "--%s needs a value: %s", flag->name, flag->value_name)
                                : pf_refuse(args, "--%s takes no value", flag->name);
    }
    if (optopt != 0) {
        return pf_refuse(args, "unknown option -%c; options start with two dashes", optopt);
    }
    pf_str rest = pf_str_of(word + 2);
    pf_suggestion nearest = {.word = pf_str_cut(&rest, '=')};
    for (const pf_flag *flag = flags; flag && flag->name; flag++) {
        pf_suggestion_consider(&nearest, flag->name);
    }
    return refuse_unknown(args, "option", "--", &nearest);
}

static bool names_flag(const pf_flag *flags, const char *word)
{
    for (const pf_flag *flag = flags; strncmp(word, "--", 2) == 0 && flag->name; flag++) {
        if (strcmp(word + 2, flag->name) == 0) {
            return true;
        }
    }
    return false;
}

/* Reads flags and operands. Returns CONTINUE, or an exit status. */
static int parse_words(pf_args *args, int argc, char **argv)
{
    const pf_flag *flags = args->command->flags;
    struct option options[PF_MAX_FLAGS + 3] = {{"help", no_argument, NULL, 'h'}, {"version", no_argument, NULL, 'V'}};

    for (int i = 0; flags && flags[i].name; i++) {
        assert(i < PF_MAX_FLAGS);
        int has_value = flags[i].value_name ? required_argument : no_argument;
        options[i + 2] = (struct option){flags[i].name, has_value, NULL, FIRST_FLAG + i};
    }
    opterr = 0;
    for (int found; (found = getopt_long(argc, argv, "hV", options, NULL)) != -1;) {
        if (found == 'h') {
            print_help(stdout, args);
            return PF_EXIT_OK;
        }
        if (found == 'V') {
            puts("pushfan " PF_VERSION);
            return PF_EXIT_OK;
        }
        if (found < FIRST_FLAG || !flags) {
            return refuse_option(args, argv[optind - 1]);
        }
        const pf_flag *flag = &flags[found - FIRST_FLAG];
        /* With an empty variable, `--payload $TEXT --dry-run` would really send "--dry-run" to everyone. */
        if (optarg && optarg == argv[optind - 1] && names_flag(flags, optarg)) {
            return pf_refuse(args, "--%s needs a value, but is followed by %s", flag->name, optarg);
        }
        args->given[args->given_count].flag = flag;
        args->given[args->given_count++].value = optarg ? optarg : "true";
    }
    while (optind < argc) {
        args->operands[args->operand_count++] = argv[optind++];
    }
    return CONTINUE;
}

static int enter_subcommand(pf_args *args, const char *name)
{
    pf_suggestion nearest = {.word = pf_str_of(name)};

    for (const pf_command *const *sub = args->command->subcommands; *sub; sub++) {
        if (strcmp((*sub)->name, name) == 0) {
            size_t len = strlen(args->path);
            snprintf(args->path + len, sizeof args->path - len, " %s", name);
            args->command = *sub;
            return CONTINUE;
        }
        pf_suggestion_consider(&nearest, (*sub)->name);
    }
    return refuse_unknown(args, "command", "", &nearest);
}

int pf_command_main(const pf_command *root, int argc, char **argv)
{
    pf_args args = {.root = root, .command = root};
    int status = CONTINUE;

    pf_str_copy(args.path, sizeof args.path, pf_str_of(root->name));
    if (argc > PF_MAX_WORDS) {
        return pf_refuse(&args, "more than %d arguments", PF_MAX_WORDS);
    }
    for (; status == CONTINUE && args.command->subcommands && argc > 1 && argv[1][0] != '-'; argc--, argv++) {
        status = enter_subcommand(&args, argv[1]);
    }
    if (status != CONTINUE || (status = parse_words(&args, argc, argv)) != CONTINUE) {
        return status;
    }

    const pf_command *command = args.command;
    if (command->subcommands) {
        print_help(stderr, &args);
        return PF_EXIT_NOT_STARTED;
    }
    if (args.operand_count < command->min_operands) {
        return pf_refuse(&args, "%s is missing; see %s --help", command->operands, args.path);
    }
    if (args.operand_count > command->max_operands) {
        return pf_refuse(&args, "unexpected argument \"%s\"; see %s --help", args.operands[command->max_operands],
                         args.path);
    }
    status = command->run(&args);
    /* A reader that has seen enough, such as `head`, is no failure. */
    if ((fflush(stdout) != 0 || ferror(stdout)) && errno != EPIPE) {
        pf_refuse(&args, "cannot write the output: %s", strerror(errno));
        return MAX(status, PF_EXIT_FAILED);
    }
    return status;
}

const char *pf_arg_nth(const pf_args *args, const char *name, size_t nth)
{
    for (size_t i = 0; i < args->given_count; i++) {
        if (strcmp(args->given[i].flag->name, name) == 0 && nth-- == 0) {
            return args->given[i].value;
        }
    }
    return NULL;
}

const char *pf_arg(const pf_args *args, const char *name)
{
    for (size_t i = args->given_count; i-- > 0;) {
        if (strcmp(args->given[i].flag->name, name) == 0) {
            return args->given[i].value;
        }
    }
    return NULL;
}

char *pf_arg_joined(const pf_args *args, const char *name)
{
    pf_buf joined = {0};
    const char *value;

    for (size_t i = 0; (value = pf_arg_nth(args, name, i)); i++) {
        pf_buf_printf(&joined, "%s%s", i > 0 ? "," : "", value);
    }
    return joined.ptr ? pf_buf_text(&joined) : NULL;
}

bool pf_arg_uint(const pf_args *args, const char *name, uint64_t min, uint64_t max, uint64_t *value)
{
    const char *text = pf_arg(args, name);
    if (text && (!pf_str_to_u64(pf_str_of(text), value) || *value < min || *value > max)) {
        pf_refuse(args, "--%s takes a whole number from %" PRIu64 " to %" PRIu64 ", not \"%s\"", name, min, max, text);
        return false;
    }
    return true;
}

bool pf_arg_double(const pf_args *args, const char *name, double min, double max, double *value)
{
    const char *text = pf_arg(args, name);
    if (!text) {
        return true;
    }
    char *end;
    *value = strtod(text, &end);
    if (end == text || *end || !(*value >= min && *value <= max)) {
        pf_refuse(args, "--%s takes a number from %.10g to %.10g, not \"%s\"", name, min, max, text);
        return false;
    }
    return true;
}

bool pf_arg_duration(const pf_args *args, const char *name, int64_t *value_ms)
{
    const char *text = pf_arg(args, name);
    if (text && !pf_duration_parse(pf_str_of(text), value_ms)) {
        pf_refuse(args, "--%s takes a duration such as 500ms, 30s, 5m, 2h or 1d, not \"%s\"", name, text);
        return false;
    }
    return true;
}
