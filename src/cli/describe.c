/* The man page and shell completion, written from the same tables as --help so that they cannot drift apart. */
#include <stdio.h>

#include "cli/commands.h"

typedef void (*visitor)(const pf_command *command, const char *path);

/* `path` is the words after "pushfan", with a space before each. */
static void walk(const pf_command *command, const char *path, visitor visit)
{
    visit(command, path);
    for (const pf_command *const *sub = command->subcommands; sub && *sub; sub++) {
        char longer[64];
        snprintf(longer, sizeof longer, "%s %s", path, (*sub)->name);
        walk(*sub, longer, visit);
    }
}

static void print_roff(const char *text)
{
    for (const char *c = text; *c; c++) {
        bool line_start = c == text || c[-1] == '\n';
        if (line_start && *c == '\n') {
            fputs(".PP", stdout);
        } else if (line_start && (*c == '.' || *c == '\'')) {
            fputs("\\&", stdout);
        }
        fputs(*c == '-' ? "\\-" : *c == '\\' ? "\\e" : (char[]){*c, '\0'}, stdout);
    }
}

static void print_man_section(const pf_command *command, const char *path)
{
    if (command->subcommands) {
        return;
    }
    fputs(".SS pushfan", stdout);
    print_roff(path);
    printf(" %s\n", command->operands ? command->operands : "");
    print_roff(command->summary);
    puts(".");
    if (command->description) {
        puts(".PP");
        print_roff(command->description);
        putchar('\n');
    }
    for (const pf_flag *flag = command->flags; flag && flag->name; flag++) {
        fputs(".TP\n\\fB\\-\\-", stdout);
        print_roff(flag->name);
        printf("\\fR \\fI%s\\fR\n", flag->value_name ? flag->value_name : "");
        print_roff(flag->help);
        putchar('\n');
    }
}

static int run_man(const pf_args *args)
{
    puts(".TH PUSHFAN 1 \"\" \"pushfan " PF_VERSION "\"\n"
         ".SH NAME\n"
         "pushfan \\- send Web Push messages in bulk\n"
         ".SH SYNOPSIS\n"
         ".B pushfan\n"
         ".IR COMMAND \" [\" OPTIONS ]\n"
         ".SH DESCRIPTION");
    printf("%s.\nEvery command takes \\-\\-help and \\-\\-version.\n.SH COMMANDS\n", args->root->summary);
    walk(args->root, "", print_man_section);
    puts(".SH ENVIRONMENT\n"
         "PUSHFAN_CONFIG names the configuration file. Each of its keys can also be set by a variable, such as\n"
         "PUSHFAN_RETRY_MAX_ATTEMPTS, or read from a file named by the same variable with _FILE added.\n"
         "HTTPS_PROXY and NO_PROXY are obeyed.\n"
         ".SH FILES\n"
         ".TP\n"
         ".I /etc/pushfan/pushfan.yaml\n"
         "The configuration that the systemd unit uses.\n"
         ".TP\n"
         ".I /usr/share/doc/pushfan/\n"
         "The manual.");
    return PF_EXIT_OK;
}

static void print_bash_case(const pf_command *command, const char *path)
{
    printf("    'pushfan%s') words='", path);
    for (const pf_command *const *sub = command->subcommands; sub && *sub; sub++) {
        printf("%s ", (*sub)->name);
    }
    for (const pf_flag *flag = command->flags; flag && flag->name; flag++) {
        printf("--%s ", flag->name);
    }
    printf("--help --version' branch=%s ;;\n", command->subcommands ? "1" : "");
}

static void print_bash(const pf_command *root)
{
    puts("_pushfan_words() {\n"
         "  case $1 in");
    walk(root, "", print_bash_case);
    puts("    *) return 1 ;;\n"
         "  esac\n"
         "}\n"
         "_pushfan() {\n"
         "  local typed=${COMP_WORDS[COMP_CWORD]} so_far=pushfan words branch word\n"
         "  _pushfan_words pushfan\n"
         "  for word in \"${COMP_WORDS[@]:1:$COMP_CWORD-1}\"; do\n"
         "    _pushfan_words \"$so_far $word\" || break\n"
         "    so_far+=\" $word\"\n"
         "  done\n"
         "  COMPREPLY=()\n"
         "  if [[ $branch || $typed == -* ]]; then COMPREPLY=($(compgen -W \"$words\" -- \"$typed\")); fi\n"
         "}\n"
         "complete -o default -F _pushfan pushfan");
}

static void print_fish_description(const char *text)
{
    fputs(" -d '", stdout);
    for (; *text; text++) {
        printf("%s%c", *text == '\'' || *text == '\\' ? "\\" : "", *text);
    }
    puts("'");
}

static void print_fish_command(const pf_command *command, const char *path)
{
    for (const pf_command *const *sub = command->subcommands; sub && *sub; sub++) {
        printf("complete -c pushfan -f -n '__pushfan_words | string match -q -- \"%s\"' -a %s", path, (*sub)->name);
        print_fish_description((*sub)->summary);
    }
    for (const pf_flag *flag = command->flags; flag && flag->name; flag++) {
        printf("complete -c pushfan -n '__pushfan_words | string match -q -- \"%s*\"' -l %s%s", path, flag->name,
               flag->value_name ? " -r" : "");
        print_fish_description(flag->help);
    }
}

static int run_completion(const pf_args *args)
{
    const char *shell = args->operands[0];

    if (strcmp(shell, "bash") == 0) {
        print_bash(args->root);
    } else if (strcmp(shell, "fish") == 0) {
        puts("function __pushfan_words\n    string join ' ' -- '' (commandline -opc)[2..-1]; or true\nend");
        walk(args->root, "", print_fish_command);
    } else {
        return pf_refuse(args, "SHELL is bash or fish; zsh can use bash's through bashcompinit");
    }
    return PF_EXIT_OK;
}

const pf_command pf_man_command = {.name = "man", .summary = "Print the manual page, in roff", .run = run_man};

const pf_command pf_completion_command = {
    .name = "completion",
    .operands = "SHELL",
    .min_operands = 1,
    .max_operands = 1,
    .summary = "Print a completion script for bash or fish",
    .run = run_completion,
};
