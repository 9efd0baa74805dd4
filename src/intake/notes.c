#include "intake/notes.h"

static void add_path(struct pf_noted_field *noted, const char *path)
{
    for (unsigned i = 0; i < noted->count; i++) {
        if (strcmp(noted->paths[i], path) == 0) {
            return;
        }
    }
    pf_str_copy(noted->paths[noted->count++], PF_PATH_SIZE, pf_str_of(path));
}

void pf_notes_add_columns(pf_notes *notes, const pf_doc *doc, const pf_fields *fields, uint32_t wanted)
{
    for (uint32_t rest = fields->found & wanted; rest; rest &= rest - 1) {
        int field = __builtin_ctz(rest);
        struct pf_noted_field *noted = &notes->columns[field];
        uint32_t hash = 1;

        for (const pf_node *node = &doc->nodes[fields->nodes[field]]; node->parent; node = &doc->nodes[node->parent]) {
            hash = hash * 263 + (node->flags & PF_NODE_KEYED ? 0 : node->meaning.hash);
        }
        if (hash != noted->last && noted->count < PF_NOTED_PATHS) {
            char path[PF_PATH_SIZE];
            add_path(noted, pf_doc_path(doc, fields->nodes[field], path));
            noted->last = hash;
        }
    }
}

static void write_columns(const pf_notes *notes, pf_buf *out)
{
    const char *separator = "Columns used: ";

    for (pf_field field = PF_FIELD_ID; field < PF_VALUE_COUNT; field++) {
        const struct pf_noted_field *noted = &notes->columns[field];
        if (noted->count == 0) {
            continue;
        }
        pf_buf_printf(out, "%s%s", separator, pf_field_name(field));
        separator = ", ";
        if (noted->count > 1 || strcmp(noted->paths[0], pf_field_name(field)) != 0) {
            for (unsigned i = 0; i < noted->count; i++) {
                pf_buf_printf(out, "%s%s", i == 0 ? " from " : " or ", noted->paths[i]);
            }
        }
    }
    pf_buf_add_text(out, separator[0] == ',' ? ".\n" : "");
}

static void write_count(pf_buf *out, uint64_t rows, const char *what)
{
    char count[PF_COUNT_TEXT_SIZE];

    if (rows > 0) {
        pf_buf_printf(out, "%s row%s %s\n", pf_count_text(rows, count), rows == 1 ? "" : "s", what);
    }
}

void pf_notes_write(const pf_notes *notes, pf_buf *out)
{
    write_columns(notes, out);
    write_count(out, notes->own_payloads, "replaced the job's payload; --map payload= turns that off.");
    write_count(
        out, notes->outer_payloads,
        "came in a list beside a payload, which is not used: only a subscription's own payload replaces the job's.");
    write_count(out, notes->subscription_payloads,
                "had the subscription itself as \"payload\", so that is not used as the message.");
    write_count(
        out, notes->not_utf8,
        "had text that is not UTF-8: save the file as UTF-8, or name its code page, as in --charset windows-1252.");
    write_count(out, notes->repeats,
                "repeated an earlier row's endpoint, so some browsers would get the push twice or more; --dedupe sends "
                "it once.");
    if (notes->results > 0) {
        write_count(out, notes->results,
                    "came from the results of an earlier job, which have no keys: only a push without a payload can go "
                    "to those.");
    } else {
        write_count(out, notes->keyless,
                    "had no keys: only a push without a payload can go to those. If the keys have other names, give "
                    "--map p256dh=COLUMN,auth=COLUMN.");
    }
}
