/* A record is held as a tree, and most are one row whose names say it all. Only if they do not, or if there may be more
 * in the record than that, is it surveyed and searched.
 *
 * A record can also be the whole input, wrapped in some tool's object. So whenever one of its containers outgrows a
 * row, the tree is searched as it stands, and then pruned. The same rules thus apply at any size, in bounded memory,
 * except that a row does not learn of members that come after a long list around it. */
#include "intake/record.h"

#include <inttypes.h>

#include "base/mem.h"
#include "intake/search.h"
#include "intake/shape.h"

enum {
    MAX_TREE_SIZE = 3 * PF_MAX_ROW_LEN /* of all the open containers together */
};

struct pf_record {
    pf_rows_out out;
    uint64_t first_index;  /* of the record's rows */
    uint32_t columns_seen; /* a bit for each mapped field */
    uint32_t marked;
    unsigned marked_depth;
    bool pruned;
    bool padded; /* too long, and holds what a browser supplied, so nothing is taken from it */
};

pf_record *pf_record_new(const pf_reader_options *options)
{
    pf_record *record = PF_NEW(pf_record);

    pf_rows_out_init(&record->out, options);
    record->out.doc.from_browser = options->from_browser;
    record->out.err = pf_names_map(&record->out.doc.names, options->map, &record->out.why);
    return record;
}

void pf_record_free(pf_record *record)
{
    if (record) {
        pf_rows_out_deinit(&record->out);
        free(record);
    }
}

pf_err pf_record_status(const pf_record *record, pf_why *why)
{
    return record->out.err ? pf_fail(why, record->out.err, "%s", record->out.why.text) : PF_OK;
}

pf_err pf_record_finish(pf_record *record, pf_why *why)
{
    const pf_names *names = &record->out.doc.names;

    for (pf_field field = PF_FIELD_ID; field < PF_FIELD_COUNT && record->out.index > 0; field++) {
        if (names->columns[field][0] && !(record->columns_seen >> field & 1) && !record->out.err) {
            return pf_fail(why, PF_EINVAL, "map gives \"%s\" for %s, but no row has a column of that name",
                           names->columns[field], pf_field_name(field));
        }
    }
    pf_rows_out_finish(&record->out);
    return pf_record_status(record, why);
}

bool pf_record_maps_by_number(const pf_record *record)
{
    const pf_names *names = &record->out.doc.names;
    uint64_t number;

    return pf_str_to_u64(pf_str_of(names->columns[PF_FIELD_ENDPOINT]), &number) ||
           pf_str_to_u64(pf_str_of(names->columns[PF_FIELD_SUBSCRIPTION]), &number);
}

pf_name pf_record_name(pf_record *record, pf_str text)
{
    return pf_names_find(&record->out.doc.names, text);
}

pf_column pf_record_add_column(pf_record *record, pf_str name)
{
    return pf_doc_add_column(&record->out.doc, name);
}

void pf_record_begin(pf_record *record, uint64_t line)
{
    pf_doc_clear(&record->out.doc);
    record->out.line = line;
    record->out.key = (pf_str){0};
    record->out.in_table = record->out.listed = record->pruned = record->padded = false;
    record->first_index = record->out.index;
}

void pf_record_begin_cells(pf_record *record, uint64_t line)
{
    pf_record_begin(record, line);
    record->out.in_table = true;
    pf_doc_add_event(&record->out.doc, PF_JSON_OBJECT, PF_STR("{"));
}

void pf_record_cell(pf_record *record, pf_column column, pf_str text)
{
    pf_doc_add_cell(&record->out.doc, column, text);
}

void pf_record_set_key(pf_record *record, pf_str key)
{
    record->out.key = key;
}

static void apply_map(pf_record *record)
{
    if (record->out.doc.names.mapped) {
        record->columns_seen |= pf_fields_apply_map(&record->out.doc);
    }
}

/* Whether its names say where a browser's values are, and these are more than a URL. */
static bool has_browsers_members(const pf_doc *doc, const pf_fields *fields)
{
    uint32_t endpoint = pf_fields_node(fields, PF_FIELD_ENDPOINT);
    if (fields->named & PF_FIELD_BIT(SUBSCRIPTION)) {
        return true;
    }
    return fields->named & PF_FIELD_BIT(ENDPOINT) && !(doc->nodes[endpoint].meaning.traits & PF_NAME_WEAK) &&
           (fields->named & (PF_FIELD_BIT(KEYS) | PF_FIELD_BIT(P256DH)) ||
            !pf_shape_is_url(pf_doc_string(doc, endpoint)));
}

static void report_and_prune(pf_record *record)
{
    pf_doc *doc = &record->out.doc;

    for (unsigned level = 1; level <= doc->depth; level++) {
        doc->nodes[doc->open[level].node].flags |= PF_NODE_OVERSIZED;
    }
    apply_map(record);
    if (doc->from_browser && !record->padded) {
        pf_scope scope;
        pf_scope_init(&scope, &record->out, PF_ROOT, NULL);
        record->padded = has_browsers_members(doc, &scope.fields);
    }
    if (!record->padded) {
        pf_search_rows(&record->out, PF_ROOT);
    }
    pf_doc_prune(doc);
    record->pruned = true;
}

void pf_record_event(pf_record *record, uint64_t line, pf_json_type type, pf_str text)
{
    pf_doc *doc = &record->out.doc;

    doc->line = (uint32_t)(line - record->out.line);
    pf_doc_add_event(doc, type, text);
    size_t size = pf_doc_size(doc);
    if (size > PF_MAX_ROW_LEN && type != PF_JSON_NAME && doc->depth > 0 &&
        (size - doc->open[doc->depth].size_before > PF_MAX_ROW_LEN || size > MAX_TREE_SIZE)) {
        report_and_prune(record);
    }
}

static void report(pf_record *record, uint32_t node)
{
    pf_doc *doc = &record->out.doc;
    pf_scope scope;

    pf_scope_init(&scope, &record->out, node, NULL);
    if (doc->key_count == 2 && doc->text_count == 0 && !doc->nodes[node].flags &&
        pf_rows_out_try(&record->out, &scope)) {
        return;
    }
    if (doc->from_browser && has_browsers_members(doc, &scope.fields)) {
        pf_rows_out_add(&record->out, &scope);
    } else {
        pf_search_rows(&record->out, node);
    }
}

void pf_record_end(pf_record *record, bool oversized)
{
    if (record->padded) {
        pf_record_refuse(record, PF_ROW_TOO_LONG);
        return;
    }
    record->out.doc.nodes[PF_ROOT].flags |= oversized ? PF_NODE_OVERSIZED : 0;
    apply_map(record);
    report(record, PF_ROOT);
    if (record->out.index == record->first_index && record->out.doc.nodes[PF_ROOT].flags & PF_NODE_OVERSIZED &&
        !pf_search_is_wrapper(&record->out.doc, PF_ROOT)) {
        pf_record_refuse(record, PF_ROW_TOO_LONG);
    }
}

static void refuse(pf_record *record, uint32_t node, const char *cause)
{
    pf_scope scope;

    pf_scope_init(&scope, &record->out, node < record->out.doc.count ? node : PF_NO_NODE, NULL);
    pf_rows_out_refuse(&record->out, &scope, PF_REASON_BAD_ROW, cause);
}

void pf_record_refuse(pf_record *record, const char *cause)
{
    if (record->out.doc.count <= PF_ROOT || !(record->out.doc.nodes[PF_ROOT].flags & PF_NODE_REPORTED)) {
        apply_map(record);
        refuse(record, PF_ROOT, cause);
    }
}

pf_within pf_record_within(const pf_record *record)
{
    const pf_doc *doc = &record->out.doc;
    const pf_node *open = &doc->nodes[doc->open[doc->depth].node];

    if (open->type != PF_JSON_ARRAY) {
        return PF_WITHIN_OTHER;
    }
    return open->meaning.traits & PF_NAME_SUBSCRIPTION || record->pruned ? PF_WITHIN_LIST : PF_WITHIN_ARRAY;
}

pf_record_kind pf_record_holds(pf_record *record)
{
    pf_doc *doc = &record->out.doc;
    pf_record_kind kind = PF_HOLDS_ROW;

    apply_map(record);
    pf_shape_survey(doc, PF_ROOT);
    for (uint32_t node = PF_ROOT; node < doc->count && !(doc->nodes[PF_ROOT].flags & PF_NODE_IS_ROW); node++) {
        const pf_node *list = &doc->nodes[node];
        bool is_array = list->type == PF_JSON_ARRAY;
        if (is_array && list->parent == PF_ROOT && doc->nodes[list->first].type == PF_JSON_OBJECT &&
            pf_str_iis(pf_doc_name(doc, node), "subscriptions")) {
            return PF_HOLDS_SUBSCRIPTIONS;
        }
        if (list->rows > (is_array ? 0 : 1) || list->flags & PF_NODE_HAD_ROWS) {
            kind = PF_HOLDS_LIST;
        }
    }
    return kind;
}

void pf_record_mark(pf_record *record)
{
    record->marked = record->out.doc.count;
    record->marked_depth = record->out.doc.depth;
}

void pf_record_split(pf_record *record, const char *cause, const char *marked_cause)
{
    pf_doc *doc = &record->out.doc;
    bool complete = doc->depth == record->marked_depth;
    bool was_begun = !record->pruned && record->marked < doc->count;

    pf_record_refuse(record, cause);
    if (!was_begun) {
        return;
    }
    doc->nodes[record->marked].parent = PF_NO_NODE;
    if (complete) {
        report(record, record->marked);
    } else {
        refuse(record, record->marked, marked_cause);
    }
}
