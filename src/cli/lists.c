/* `lists`: the list routes of a running server. People get words, and programs get the server's JSON. */
#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "base/json_write.h"
#include "base/mem.h"
#include "cli/commands.h"
#include "cli/list_path.h"
#include "cli/remote.h"
#include "cli/send_request.h"

enum {
    TAGS_SHOWN = 20,
    DAYS_SHOWN = 7,
};

/* One subcommand's call. */
typedef struct {
    const char *method;
    const char *suffix;
    bool filtered;
    pf_buf body;
    pf_remote_call call;                 /* the rest of it */
    void (*print)(const pf_json *reply); /* NULL if the answer has no body */
    const char *failures;                /* the member that counts them, or NULL */
} list_call;

static bool wants_json(const pf_args *args)
{
    return pf_arg(args, "json") || !isatty(STDOUT_FILENO);
}

static int fail(const pf_args *args, const pf_why *why)
{
    pf_refuse(args, "%s", why->text);
    return PF_EXIT_FAILED;
}

static const pf_json *first_of(const pf_json *object, const char *name)
{
    const pf_json *array = pf_json_get(object, name);
    return array ? array->first : NULL;
}

static void print_number(const pf_json *object, const char *name, int width, const char *after)
{
    char text[PF_COUNT_TEXT_SIZE];
    printf("%*s%s", width, pf_count_text(pf_remote_count(object, name), text), after);
}

static void print_text(pf_str text, int width, const char *after)
{
    pf_buf shown = {0};
    pf_buf_add_printable(&shown, text);
    printf("%-*s%s", width, pf_buf_text(&shown), after);
    pf_buf_deinit(&shown);
}

static void print_json(const pf_json *json)
{
    pf_buf text = {0};
    pf_json_tree(&text, NULL, json);
    puts(pf_buf_text(&text));
    pf_buf_deinit(&text);
}

static void print_row(const pf_json *list)
{
    print_text(pf_json_get_str(list, "name"), 32, " ");
    print_text(pf_json_get_str(list, "identity"), 20, " ");
    print_number(pf_json_get(list, "counts"), "active", 12, " ");
    print_number(pf_json_get(list, "counts"), "gone", 12, "\n");
}

static void print_names(const pf_json *list, const char *member, const char *label)
{
    for (const pf_json *name = first_of(list, member); name; name = name->next, label = "") {
        fputs(label, stdout);
        print_text(name->text, 0, name->next ? ", " : "\n");
    }
}

static void print_list(const pf_json *list)
{
    print_text(pf_json_get_str(list, "name"), 0, ": ");
    print_number(pf_json_get(list, "counts"), "active", 0, " active, ");
    print_number(pf_json_get(list, "counts"), "gone", 0, " gone; identity ");
    print_text(pf_json_get_str(list, "identity"), 0, "\n");
    print_names(list, "sites", "Sites: ");
    print_names(list, "public_tags", "Public tags: ");
    print_names(list, "warnings", "Warning: ");

    const pf_json *tag = first_of(list, "tags");
    for (size_t i = 0; tag && i < TAGS_SHOWN; tag = tag->next, i++) {
        fputs(i == 0 ? "\nTags\n" : "", stdout);
        print_number(tag, "count", 12, "  ");
        print_text(pf_json_get_str(tag, "name"), 0, "\n");
    }
    size_t days = 0;
    for (const pf_json *day = first_of(list, "growth"); day; day = day->next) {
        days++;
    }
    if (days > 0) {
        printf("\n%-10s%12s%12s%12s%12s\n", "Day (UTC)", "added", "removed", "pruned", "active");
    }
    for (const pf_json *day = first_of(list, "growth"); day; day = day->next) {
        if (days-- <= DAYS_SHOWN) {
            print_text(pf_json_get_str(day, "date"), 10, "");
            print_number(day, "added", 12, "");
            print_number(day, "removed", 12, "");
            print_number(day, "pruned", 12, "");
            print_number(day, "active", 12, "\n");
        }
    }
}

static void print_import(const pf_json *reply)
{
    uint64_t unshown = pf_remote_count(reply, "invalid");
    print_number(reply, "created", 0, " created, ");
    print_number(reply, "updated", 0, " updated, ");
    print_number(reply, "invalid", 0, " invalid\n");
    if (pf_remote_count(reply, "gone") > 0) {
        print_number(reply, "gone", 0, " have gone or opted out, and will not be sent to\n");
    }
    for (const pf_json *note = first_of(reply, "notes"); note; note = note->next) {
        print_text(note->text, 0, "\n");
    }
    for (const pf_json *error = first_of(reply, "errors"); error; error = error->next, unshown--) {
        fputs("  index ", stdout);
        print_number(error, "index", 0, ": ");
        print_text(pf_json_get_str(error, "detail"), 0, "\n");
    }
    if (unshown > 0) {
        puts("  These are the first. To see all, check the file with pushfan send --dry-run.");
    }
}

static void print_updated(const pf_json *reply)
{
    print_number(reply, "updated", 0, " updated\n");
    if (pf_remote_count(reply, "invalid") > 0) {
        print_number(reply, "invalid", 0, " left as they were, since they would have too many tags\n");
    }
}

static void print_deleted(const pf_json *reply)
{
    print_number(reply, "deleted", 0, " erased\n");
}

/* A bare number suits both people and programs. */
static void print_count(const pf_json *reply)
{
    const pf_json *count = pf_json_get(reply, "count");
    print_text(count ? count->text : (pf_str){0}, 0, "\n");
}

static bool make_path(const pf_args *args, const char *suffix, bool filtered, pf_buf *path)
{
    static const char *const filters[][2] = {
        {"user", "user"},   {"tags", "tags"}, {"endpoint", "endpoint"}, {"seen-within", "seen_within"},
        {"state", "state"},
    };
    if (!pf_list_path(args, args->operands[0], suffix, path)) {
        return false;
    }
    for (size_t i = 0; filtered && i < PF_COUNT(filters); i++) {
        if (pf_arg_nth(args, filters[i][0], 1)) {
            pf_refuse(args, "--%s may be given only once", filters[i][0]);
            return false;
        }
        pf_path_add_param(path, filters[i][1], pf_arg(args, filters[i][0]));
    }
    return true;
}

static int perform(const pf_args *args, pf_remote *remote, const void *context)
{
    const list_call *self = context;
    pf_remote_call call = self->call;
    pf_buf path = {0};
    pf_json *reply = NULL;
    pf_why why;
    int status = PF_EXIT_NOT_STARTED;

    if (make_path(args, self->suffix, self->filtered, &path)) {
        call.method = self->method;
        call.path = pf_buf_text(&path);
        call.patient = true;
        if (self->body.len > 0) {
            call.body = pf_buf_str(&self->body);
            call.content_type = "application/json";
        }
        status = pf_remote_json(remote, &call, self->print ? &reply : NULL, &why) ? fail(args, &why) : PF_EXIT_OK;
    }
    if (reply && self->print) {
        bool json = self->print == print_count ? pf_arg(args, "json") != NULL : wants_json(args);
        (json ? print_json : self->print)(reply);
        status = self->failures && pf_remote_count(reply, self->failures) > 0 ? PF_EXIT_FAILED : status;
    }
    pf_json_free(reply);
    pf_buf_deinit(&path);
    return status;
}

static int run_call(const pf_args *args, list_call *call)
{
    int status = pf_remote_command(args, perform, call);
    pf_buf_deinit(&call->body);
    return status;
}

static int list_all(const pf_args *args, pf_remote *remote, const void *context)
{
    char cursor[PF_LIST_NAME_SIZE] = "";
    pf_why why;

    (void)context;
    do {
        pf_buf path = {0};
        pf_json *page = NULL;
        pf_buf_add_text(&path, "/v1/lists");
        pf_path_add_param(&path, "cursor", cursor);
        pf_err err =
            pf_remote_json(remote, &(pf_remote_call){.method = "GET", .path = pf_buf_text(&path)}, &page, &why);
        pf_buf_deinit(&path);
        if (err) {
            return fail(args, &why);
        }
        if (!cursor[0] && !wants_json(args)) {
            printf("%-33s%-21s%12s%13s\n", "NAME", "IDENTITY", "ACTIVE", "GONE");
        }
        for (const pf_json *list = first_of(page, "lists"); list; list = list->next) {
            (wants_json(args) ? print_json : print_row)(list);
        }
        pf_str_copy(cursor, sizeof cursor, pf_json_get_str(page, "next_cursor"));
        pf_json_free(page);
    } while (cursor[0]);
    return PF_EXIT_OK;
}

static int run_list(const pf_args *args)
{
    return pf_remote_command(args, list_all, NULL);
}

static int run_show(const pf_args *args)
{
    return run_call(args, &(list_call){.method = "GET", .suffix = "", .print = print_list});
}

/* Adds an array of a flag's values, if it was given. It may be repeated, and may have commas. */
static void add_values(const pf_args *args, const char *flag, const char *member, pf_buf *json)
{
    if (!pf_arg(args, flag)) {
        return;
    }
    pf_json_open(json, member, '[');
    for (size_t i = 0; pf_arg_nth(args, flag, i); i++) {
        for (pf_str rest = pf_str_of(pf_arg_nth(args, flag, i)); rest.len > 0;) {
            pf_json_str(json, NULL, pf_str_trim(pf_str_cut(&rest, ',')));
        }
    }
    pf_json_close(json, ']');
}

static int run_create(const pf_args *args)
{
    list_call call = {.method = "PUT", .suffix = "", .print = print_list};
    pf_json_open(&call.body, NULL, '{');
    pf_json_text(&call.body, "identity", pf_arg(args, "identity"));
    add_values(args, "site", "sites", &call.body);
    add_values(args, "public-tag", "public_tags", &call.body);
    pf_json_close(&call.body, '}');
    return run_call(args, &call);
}

static ssize_t read_input(void *context, char *out, size_t size)
{
    const pf_send_request *input = context;
    pf_str chunk;
    pf_why why;

    if (pf_send_read(input, out, size, &chunk, &why)) {
        pf_refuse(input->args, "cannot read %s: %s", input->name, why.text);
        return -1;
    }
    return (ssize_t)chunk.len;
}

static int run_import(const pf_args *args)
{
    const char *charset = pf_arg(args, "charset");
    const char *file = args->operand_count > 1 ? args->operands[1] : NULL;
    pf_send_request input = {.args = args, .name = "standard input", .fd = STDIN_FILENO};
    char content_type[96];

    if (charset && strpbrk(charset, "\r\n\"; ")) {
        return pf_refuse(args, "--charset takes a name such as windows-1252");
    }
    if (!file && isatty(STDIN_FILENO)) {
        return pf_refuse(args, "name a file of subscriptions, or pipe one in");
    }
    if (file && strcmp(file, "-") != 0) {
        input.name = file;
        if ((input.fd = open(file, O_RDONLY | O_CLOEXEC)) < 0) {
            return pf_refuse(args, "cannot read %s: %s", file, strerror(errno));
        }
    }
    snprintf(content_type, sizeof content_type, "application/octet-stream%s%s", charset ? "; charset=" : "",
             charset ? charset : "");
    pf_buf suffix = {0};
    char *map = pf_arg_joined(args, "map");
    pf_buf_add_text(&suffix, "/subscriptions?as=import");
    pf_path_add_param(&suffix, "map", map);
    free(map);
    int status = run_call(args, &(list_call){
                                    .method = "POST",
                                    .suffix = pf_buf_text(&suffix),
                                    .call = {.content_type = content_type, .read_body = read_input, .context = &input},
                                    .print = print_import,
                                    .failures = "invalid",
                                });
    pf_buf_deinit(&suffix);
    close(input.fd);
    return status;
}

static int export(const pf_args *args, pf_remote *remote, const void *context)
{
    pf_buf path = {0};
    pf_why why;
    bool csv;
    int status = PF_EXIT_NOT_STARTED;

    (void)context;
    if (pf_arg_wants_csv(args, &csv) &&
        make_path(args, csv ? "/subscriptions?format=csv" : "/subscriptions", true, &path)) {
        status = pf_remote_print(remote, pf_buf_text(&path), &why) ? fail(args, &why) : PF_EXIT_OK;
    }
    pf_buf_deinit(&path);
    return status;
}

static int run_export(const pf_args *args)
{
    return pf_remote_command(args, export, NULL);
}

static int run_count(const pf_args *args)
{
    return run_call(args, &(list_call){.method = "GET", .suffix = "/count", .filtered = true, .print = print_count});
}

static list_call patch_call(const char *suffix)
{
    return (list_call){
        .method = "PATCH", .suffix = suffix, .filtered = true, .print = print_updated, .failures = "invalid"};
}

static int run_tag(const pf_args *args)
{
    if (!pf_arg(args, "add") && !pf_arg(args, "remove")) {
        return pf_refuse(args, "say what to change, with --add TAG or --remove TAG");
    }
    list_call call = patch_call("/subscriptions");
    pf_json_open(&call.body, NULL, '{');
    add_values(args, "add", "add_tags", &call.body);
    add_values(args, "remove", "remove_tags", &call.body);
    pf_json_close(&call.body, '}');
    return run_call(args, &call);
}

static int run_restore(const pf_args *args)
{
    list_call call = patch_call("/subscriptions?state=gone");
    pf_buf_add_text(&call.body, "{\"state\":\"active\"}");
    return run_call(args, &call);
}

static int run_remove(const pf_args *args)
{
    if (!pf_arg(args, "user") && !pf_arg(args, "tags") && !pf_arg(args, "endpoint") && !pf_arg(args, "seen-within") &&
        !pf_arg(args, "state")) {
        return pf_refuse(args, "say which to erase, with --user, --tags, --endpoint, --seen-within or --state");
    }
    return run_call(
        args, &(list_call){.method = "DELETE", .suffix = "/subscriptions", .filtered = true, .print = print_deleted});
}

static int run_delete(const pf_args *args)
{
    return run_call(args, &(list_call){.method = "DELETE", .suffix = ""});
}

/* clang-format off */
#define FILTER_FLAGS \
    {"user", "USER", "Only this user's", NULL}, \
    {"tags", "EXPR", "Only those whose tags match, as in 'news && !muted'", NULL}, \
    {"endpoint", "URL", "Only the one with this endpoint", NULL}, \
    {"seen-within", "DURATION", "Only those registered this recently, as in 90d", NULL}
#define STATE_FLAG(usual) {"state", "STATE", "Only active or gone ones, or any (default " usual ")", NULL}
#define JSON_FLAG {"json", NULL, "Print JSON on a terminal too", NULL}
/* clang-format on */

static const pf_flag show_flags[] = {JSON_FLAG, PF_SERVER_FLAGS, {0}};
static const pf_flag create_flags[] = {
    {"identity", "NAME", "The identity whose key its browsers subscribed with", NULL},
    {"site", "ORIGIN", "A site that the list belongs to; may be repeated", NULL},
    {"public-tag", "TAG", "A tag that visitors may choose; may be repeated", NULL},
    JSON_FLAG,
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag import_flags[] = {
    {"charset", "NAME", "The file's text encoding, if it is not Unicode", NULL},
    {"map", "FIELD=COLUMN", "Take a field, such as user, from this column; repeatable", NULL},
    JSON_FLAG,
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag export_flags[] = {
    {"format", "FORMAT", "Either ndjson (default) or csv", NULL},
    FILTER_FLAGS,
    STATE_FLAG("active"),
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag count_flags[] = {
    FILTER_FLAGS, STATE_FLAG("active"), {"json", NULL, "Print JSON, not a bare number", NULL}, PF_SERVER_FLAGS, {0},
};
static const pf_flag tag_flags[] = {
    {"add", "TAG", "Add this tag; may be repeated", NULL},
    {"remove", "TAG", "Remove this tag; may be repeated", NULL},
    FILTER_FLAGS,
    STATE_FLAG("active"),
    JSON_FLAG,
    PF_SERVER_FLAGS,
    {0},
};
static const pf_flag restore_flags[] = {FILTER_FLAGS, JSON_FLAG, PF_SERVER_FLAGS, {0}};
static const pf_flag remove_flags[] = {FILTER_FLAGS, STATE_FLAG("any"), JSON_FLAG, PF_SERVER_FLAGS, {0}};
static const pf_flag delete_flags[] = {PF_SERVER_FLAGS, {0}};

#define ON_LIST(verb, text, its_flags) \
    &(pf_command) \
    { \
        .name = #verb, .operands = "LIST", .min_operands = 1, .max_operands = 1, .summary = (text), \
        .flags = (its_flags), .run = run_##verb \
    }

static const pf_command *const subcommands[] = {
    &(pf_command){.name = "list", .summary = "List the lists", .flags = show_flags, .run = run_list},
    ON_LIST(show, "Show a list's size, tags and growth", show_flags),
    ON_LIST(create, "Make a list, or change its settings", create_flags),
    &(pf_command){
        .name = "import",
        .operands = "LIST [FILE]",
        .min_operands = 1,
        .max_operands = 2,
        .summary = "Add a file's subscriptions to a list, or update them",
        .description = "FILE is anything that send reads; \"-\" or none means standard input.\n"
                       "Importing twice is harmless, and brings back no subscription that has gone.\n"
                       "\n"
                       "Exits 1 if some row is invalid; the others are imported.",
        .flags = import_flags,
        .run = run_import,
    },
    ON_LIST(export, "Print a list's subscriptions", export_flags),
    ON_LIST(count, "Count a list's subscriptions", count_flags),
    ON_LIST(tag, "Add tags to subscriptions, or remove them", tag_flags),
    ON_LIST(restore, "Make subscriptions that have gone active again", restore_flags),
    ON_LIST(remove, "Erase subscriptions from a list", remove_flags),
    ON_LIST(delete, "Erase a list and all its subscriptions", delete_flags),
    NULL,
};

const pf_command pf_lists_command = {
    .name = "lists",
    .summary = "Keep lists of subscribers on a running server",
    .subcommands = subcommands,
};
