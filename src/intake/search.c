/* An object is one of these:
 *
 *   - a row, if it has a subscription of its own. Others that lie in it are rows too if they are in a list that is
 * named for them. Elsewhere they may be old copies, so they get an invalid result, and are not sent;
 *   - the record around one subscription, whose other members are that row's fields;
 *   - the record around a list of them, or a map of them by id. Those rows inherit only its id, labels and marks;
 *   - a record with different subscriptions in two columns, of which neither is sent. */
#include "intake/search.h"

#include "base/mem.h"
#include "intake/record.h"
#include "intake/shape.h"

#define KEY_FIELDS (PF_FIELD_BIT(P256DH) | PF_FIELD_BIT(AUTH))

static void visit(pf_rows_out *out, uint32_t node, const pf_scope *outer);

static bool is_array(const pf_doc *doc, uint32_t node)
{
    return doc->nodes[pf_doc_container(doc, node)].type == PF_JSON_ARRAY;
}

static bool is_row(const pf_doc *doc, uint32_t node)
{
    return doc->nodes[node].flags & PF_NODE_IS_ROW;
}

static bool names_endpoint(const pf_doc *doc, uint32_t node)
{
    PF_DOC_EACH(child, doc, node)
    {
        pf_name name = doc->nodes[child].meaning;
        if ((name.field == PF_FIELD_ENDPOINT && !(name.traits & PF_NAME_WEAK)) || names_endpoint(doc, child)) {
            return true;
        }
    }
    return false;
}

static bool has_empty_list(const pf_doc *doc, uint32_t node)
{
    PF_DOC_EACH(child, doc, node)
    {
        pf_name name = doc->nodes[child].meaning;
        const pf_node *value = &doc->nodes[pf_doc_container(doc, child)];
        bool empty = pf_doc_container(doc, child)
                         ? !value->first
                         : pf_doc_string(doc, child).len == 0 && name.traits & PF_NAME_SUBSCRIPTION;
        bool is_list =
            name.field == PF_FIELD_LIST ||
            (value->type == PF_JSON_ARRAY && (name.field == PF_FIELD_DATA || name.traits & PF_NAME_SUBSCRIPTION));
        if ((is_list && empty) || has_empty_list(doc, child)) {
            return true;
        }
    }
    return false;
}

/* phpMyAdmin's header and other tables, and NeDB's notes on its indexes. */
static bool is_tool_note(const pf_doc *doc, uint32_t root)
{
    PF_DOC_EACH(child, doc, root)
    {
        pf_field field = doc->nodes[child].meaning.field;
        pf_str text = pf_doc_string(doc, child);
        if (field == PF_FIELD_NEDB ||
            (field == PF_FIELD_TYPE &&
             (pf_str_is(text, "header") || pf_str_is(text, "database") || pf_str_is(text, "table")))) {
            return true;
        }
    }
    return false;
}

bool pf_search_is_wrapper(const pf_doc *doc, uint32_t root)
{
    return (has_empty_list(doc, root) || is_tool_note(doc, root)) && !names_endpoint(doc, root);
}

static void open_scope(pf_rows_out *out, uint32_t node, const pf_scope *outer, pf_scope *scope)
{
    pf_scope_init(scope, out, node, outer);
    pf_fields_by_shape(&out->doc, &scope->fields);
}

/* The first subscription at or below `node`. */
static void open_first(pf_rows_out *out, uint32_t node, pf_scope *scope)
{
    const pf_doc *doc = &out->doc;

    for (uint32_t child = node; child && !is_row(doc, node);) {
        child = doc->nodes[pf_doc_container(doc, node)].first;
        while (child && doc->nodes[child].rows == 0) {
            child = doc->nodes[child].next;
        }
        node = child ? child : node;
    }
    open_scope(out, node, NULL, scope);
}

/* A value that only one of them has is no difference. */
static bool differ(const pf_doc *doc, const pf_fields *a, const pf_fields *b)
{
    for (pf_field field = PF_FIELD_ENDPOINT; field <= PF_FIELD_AUTH; field++) {
        pf_str first = pf_fields_string(doc, a, field);
        pf_str second = pf_fields_string(doc, b, field);
        if (first.ptr && second.ptr && !pf_shape_same(field, first, second)) {
            return true;
        }
    }
    return false;
}

static bool differs_from(pf_rows_out *out, const pf_fields *fields, uint32_t member)
{
    pf_scope other;

    open_first(out, member, &other);
    return differ(&out->doc, fields, &other.fields);
}

static void refuse_two(pf_rows_out *out, const pf_scope *scope, uint32_t first, uint32_t second)
{
    char paths[2][PF_PATH_SIZE];
    pf_why why;

    pf_why_set(&why, "%s and %s hold different subscriptions; choose one with --map subscription=COLUMN",
               pf_doc_path(&out->doc, first, paths[0]), pf_doc_path(&out->doc, second, paths[1]));
    pf_rows_out_refuse(out, scope, PF_REASON_BAD_ROW, why.text);
}

/* Whether a member without a subscription was meant to have one, like those beside it. */
static bool is_damaged(pf_rows_out *out, uint32_t node)
{
    pf_fields fields;

    pf_fields_by_name(&out->doc, node, &fields);
    bool is_weak = out->doc.nodes[pf_fields_node(&fields, PF_FIELD_ENDPOINT)].meaning.traits & PF_NAME_WEAK;
    return fields.broken || (fields.named & PF_FIELD_BIT(ENDPOINT) && (!is_weak || fields.named & KEY_FIELDS));
}

/* Every element of a record's "subscriptions" is a row, as in a job. */
static bool is_whole_list(const pf_doc *doc, uint32_t node)
{
    return doc->nodes[node].parent == PF_ROOT && pf_str_iis(pf_doc_name(doc, node), "subscriptions") &&
           is_array(doc, node);
}

static void visit_list(pf_rows_out *out, uint32_t node, const pf_scope *outer)
{
    const pf_doc *doc = &out->doc;
    bool whole = is_whole_list(doc, node) && !(outer && outer->row);
    pf_scope scope;

    pf_scope_init(&scope, out, PF_NO_NODE, outer);
    scope.many = true;
    PF_DOC_EACH(child, doc, node)
    {
        if (doc->nodes[child].rows > 0 || whole || (!scope.row && is_damaged(out, child))) {
            visit(out, child, &scope);
        }
    }
}

/* The members of an object that have subscriptions in them. */
typedef struct {
    unsigned count;
    uint32_t first;
    bool all_single;     /* each has one, and not in an array */
    bool all_containers; /* of all its members, with a subscription or without */
} holders;

static holders find_holders(const pf_doc *doc, uint32_t node)
{
    holders found = {.all_single = true, .all_containers = true};

    PF_DOC_EACH(child, doc, node)
    {
        found.all_containers &= pf_doc_container(doc, child) != PF_NO_NODE;
        if (doc->nodes[child].rows > 0) {
            found.first = found.count++ == 0 ? child : found.first;
            found.all_single &=
                doc->nodes[child].rows == 1 && !is_array(doc, child) && !(doc->nodes[child].flags & PF_NODE_OVERSIZED);
        }
    }
    return found;
}

static bool has_digit(pf_str text)
{
    for (size_t i = 0; i < text.len; i++) {
        if (text.ptr[i] >= '0' && text.ptr[i] <= '9') {
            return true;
        }
    }
    return false;
}

static bool is_record(const pf_rows_out *out, const pf_scope *scope)
{
    return scope->fields.found & (PF_FIELD_BIT(ID) | PF_FIELD_BIT(USER)) ||
           (out->in_table && scope->fields.object == PF_ROOT);
}

/* Whether the name of a member that holds a subscription is an id, rather than a column's. */
static bool is_key(const pf_rows_out *out, const pf_scope *scope, const holders *held, uint32_t member)
{
    const pf_node *object = &out->doc.nodes[scope->fields.object];
    const pf_node *child = &out->doc.nodes[member];

    if (is_record(out, scope) || child->meaning.field != PF_FIELD_NONE ||
        child->meaning.traits & PF_NAME_SUBSCRIPTION) {
        return false;
    }
    return held->count > 1 || object->meaning.field == PF_FIELD_LIST ||
           (held->all_containers && (has_digit(pf_doc_name(&out->doc, member)) ||
                                     (object->flags & PF_NODE_HAD_ROWS && child->rows == 1 &&
                                      !(child->flags & PF_NODE_OVERSIZED) && !is_array(&out->doc, member))));
}

static void visit_members(pf_rows_out *out, pf_scope *scope, const holders *held)
{
    pf_doc *doc = &out->doc;
    bool beside = scope->unsent;

    PF_DOC_EACH(child, doc, scope->fields.object)
    {
        pf_node *member = &doc->nodes[child];
        if (member->rows == 0 && (held->count < 2 || scope->row || is_record(out, scope) || !is_damaged(out, child))) {
            continue;
        }
        bool keyed = is_key(out, scope, held, child);
        member = &doc->nodes[child];
        member->flags |= keyed ? PF_NODE_KEYED : 0;
        scope->key = keyed ? child : PF_NO_NODE;
        scope->many = keyed || scope->row == scope;
        scope->unsent = beside || (scope->row == scope && member->meaning.field != PF_FIELD_LIST);
        visit(out, child, scope);
    }
}

static bool is_own_row(const pf_doc *doc, const pf_fields *fields, const holders *held)
{
    bool has_url = pf_shape_is_url(pf_fields_string(doc, fields, PF_FIELD_ENDPOINT));
    bool erased = fields->named & ~fields->found & PF_FIELD_BIT(ENDPOINT);

    return is_row(doc, fields->object) || held->count == 0 || fields->home != fields->object ||
           (has_url && fields->found & KEY_FIELDS) ||
           (erased && held->count == 1 && held->all_single && !doc->names.mapped);
}

static void report_own(pf_rows_out *out, pf_scope *scope)
{
    pf_doc *doc = &out->doc;
    pf_node *object = &doc->nodes[scope->fields.object];
    uint32_t payload = pf_fields_node(&scope->fields, PF_FIELD_PAYLOAD);

    if (object->flags & PF_NODE_OVERSIZED) {
        if (!(object->flags & PF_NODE_REPORTED) &&
            (object->flags & PF_NODE_IS_ROW || scope->fields.found & PF_FIELD_BIT(ENDPOINT))) {
            object->flags |= PF_NODE_REPORTED;
            pf_rows_out_refuse(out, scope, PF_REASON_BAD_ROW, PF_ROW_TOO_LONG);
        }
    } else if (doc->nodes[payload].rows > 0 && differs_from(out, &scope->fields, payload)) {
        refuse_two(out, scope, pf_fields_node(&scope->fields, PF_FIELD_ENDPOINT), payload);
    } else {
        pf_rows_out_add(out, scope);
    }
}

/* A record's columns may repeat its subscription, as when the endpoint has a column of its own for an index. */
static void visit_columns(pf_rows_out *out, pf_scope *scope, const holders *held)
{
    const pf_doc *doc = &out->doc;
    pf_scope first;
    uint32_t best = held->first;

    open_first(out, best, &first);
    if (pf_shape_is_url(pf_fields_string(doc, &scope->fields, PF_FIELD_ENDPOINT)) &&
        differ(doc, &scope->fields, &first.fields)) {
        refuse_two(out, scope, pf_fields_node(&scope->fields, PF_FIELD_ENDPOINT), best);
        return;
    }
    for (uint32_t child = doc->nodes[best].next; child; child = doc->nodes[child].next) {
        if (doc->nodes[child].rows > 0 && differs_from(out, &first.fields, child)) {
            refuse_two(out, scope, best, child);
            return;
        }
        if (doc->nodes[child].rows > 0 && !(first.fields.found & KEY_FIELDS)) {
            open_first(out, best = child, &first);
        }
    }
    visit(out, best, scope);
}

static void visit(pf_rows_out *out, uint32_t node, const pf_scope *outer)
{
    const pf_doc *doc = &out->doc;
    pf_scope scope;

    if (doc->nodes[node].flags & PF_NODE_PLAIN) {
        pf_scope_init(&scope, out, node, outer);
        if (pf_rows_out_try(out, &scope)) {
            return;
        }
        out->doc.nodes[node].flags = 0;
        pf_shape_survey(&out->doc, node);
    }
    if (is_array(doc, node) && !is_row(doc, node) && doc->nodes[node].rows > 0) {
        visit_list(out, node, outer);
        return;
    }
    if (doc->nodes[node].rows == 0 && pf_search_is_wrapper(doc, node)) {
        return;
    }
    holders held = find_holders(doc, node);
    open_scope(out, node, outer, &scope);
    if (is_own_row(doc, &scope.fields, &held)) {
        report_own(out, &scope);
        scope.row = &scope;
        visit_members(out, &scope, &held);
    } else if (held.all_single &&
               (is_record(out, &scope) || (held.count == 1 && !is_key(out, &scope, &held, held.first)))) {
        visit_columns(out, &scope, &held);
    } else {
        visit_members(out, &scope, &held);
    }
}

/* What lies beside a record's "subscriptions" may be those that were removed, so it is not sent. An empty one may be a
 * user's topics, though, and then only hides the arrays whose names promise nothing. */
static void ignore_beside_list(pf_rows_out *out, uint32_t root, uint32_t list)
{
    pf_doc *doc = &out->doc;
    bool empty = list && !doc->nodes[pf_doc_container(doc, list)].first;
    unsigned rows = 0;

    out->listed |= doc->nodes[list].rows > 0;
    if (!(out->listed || empty) || is_row(doc, root) || doc->names.mapped & PF_FIELD_BIT(SUBSCRIPTION)) {
        return;
    }
    PF_DOC_EACH(child, doc, root)
    {
        pf_node *member = &doc->nodes[child];
        bool promising = member->meaning.field == PF_FIELD_LIST || member->meaning.traits & PF_NAME_SUBSCRIPTION;
        if (child != list && (out->listed || (is_array(doc, child) && !promising))) {
            member->rows = 0;
        }
        rows += member->rows;
    }
    doc->nodes[root].rows = (uint8_t)MIN(rows, 2);
}

/* Looks for signs that the input is not what it seems. */
static void check_root(pf_rows_out *out, uint32_t root)
{
    pf_doc *doc = &out->doc;
    uint32_t list = PF_NO_NODE;
    pf_fields fields;

    pf_fields_by_name(doc, root, &fields);
    if (fields.found & PF_FIELD_BIT(ENDPOINT)) {
        return;
    }
    PF_DOC_EACH(child, doc, root)
    {
        list = is_whole_list(doc, child) ? child : list;
        if (pf_str_is(pf_doc_name(doc, child), "$$deleted")) {
            pf_rows_out_fail(out, "this is NeDB's log, in which a later line deletes an earlier one; compact it with "
                                  "compactDatafile(), or export the result of find({})");
        }
    }
    ignore_beside_list(out, root, list);
    if (!list) {
        return;
    }
    /* Taking only the rows of a whole job would send them some other message, or an empty one. */
    if (doc->nodes[pf_fields_node(&fields, PF_FIELD_MESSAGE)].type == PF_JSON_OBJECT) {
        pf_rows_out_fail(out, "this is a whole job, whose \"message\" would be ignored here; POST it to /v1/jobs, or "
                              "take \"message\" out and give that apart, as with --payload");
    }
    uint32_t first = doc->nodes[pf_doc_container(doc, list)].first;
    bool starts_as_rows = doc->nodes[first].type == PF_JSON_OBJECT || pf_str_istarts(pf_doc_string(doc, first), "{");
    if (doc->nodes[root].rows == 0 && (starts_as_rows || doc->nodes[list].flags & PF_NODE_HAD_ROWS)) {
        doc->nodes[root].rows = doc->nodes[list].rows = 1;
    }
}

void pf_search_rows(pf_rows_out *out, uint32_t root)
{
    pf_shape_survey(&out->doc, root);
    bool had_rows = out->doc.nodes[root].rows > 0;
    check_root(out, root);
    if (!had_rows || out->doc.nodes[root].rows > 0) {
        visit(out, root, NULL);
    }
}
