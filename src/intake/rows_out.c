#include "intake/rows_out.h"

#include <inttypes.h>

#include "base/clock.h"
#include "intake/labels.h"
#include "intake/marks.h"
#include "intake/record.h"
#include "intake/shape.h"
#include "intake/sniff.h"

#define KEY_FIELDS (PF_FIELD_BIT(P256DH) | PF_FIELD_BIT(AUTH))
#define PAYLOAD_FIELDS (PF_FIELD_BIT(PAYLOAD) | PF_FIELD_BIT(PAYLOAD_BASE64))
#define VALUE_FIELDS ((1U << PF_VALUE_COUNT) - 2)
#define ADDED_FIELDS (VALUE_FIELDS & ~KEY_FIELDS & ~PF_FIELD_BIT(ENDPOINT))
#define INHERITED_FIELDS \
    (PF_FIELD_BIT(ID) | PF_FIELD_BIT(USER) | PF_FIELD_BIT(TAGS) | PF_FIELD_BIT(LANG) | PF_FIELD_BIT(TZ))
#define JOB_FIELDS ((1U << PF_FIELD_USER) - 2)

/* A row in the making. */
typedef struct {
    pf_fields fields;
    pf_value values[PF_VALUE_COUNT];
    uint32_t key; /* the node whose name is the id */
    bool outer_payload;
} draft;

void pf_rows_out_init(pf_rows_out *out, const pf_reader_options *options)
{
    out->options = options;
    out->now_ms = pf_wall_ms();
    pf_doc_init(&out->doc);
    if (options->repeats != PF_REPEATS_IGNORE) {
        out->endpoints = pf_endpoint_set_new(PF_ENDPOINT_SET_MEMORY, NULL);
    }
}

void pf_rows_out_deinit(pf_rows_out *out)
{
    pf_doc_deinit(&out->doc);
    pf_endpoint_set_free(out->endpoints);
    pf_buf_deinit(&out->payload);
    pf_buf_deinit(&out->tags);
}

static bool needs_keys(const pf_reader_options *options)
{
    return options->needs_keys || options->for_list || (options->spec && options->spec->message.has_payload);
}

void pf_rows_out_finish(pf_rows_out *out)
{
    pf_reader_report *report = out->options->report;
    bool only_results = out->notes.results > 0 && !out->notes.saw_keys;

    if (!out->err && only_results && needs_keys(out->options)) {
        out->err = pf_fail(&out->why, PF_EINVAL, PF_RESULTS_AS_INPUT);
    }
    if (report) {
        report->only_results = only_results;
        pf_notes_write(&out->notes, &report->notes);
    }
}

void pf_rows_out_fail(pf_rows_out *out, const char *cause)
{
    if (!out->err) {
        out->err = pf_fail(&out->why, PF_EINVAL, "line %" PRIu64 ": %s", out->line, cause);
    }
}

void pf_scope_init(pf_scope *scope, pf_rows_out *out, uint32_t object, const pf_scope *outer)
{
    pf_fields *fields = &scope->fields;

    pf_fields_by_name(&out->doc, object, fields);
    scope->outer = outer;
    scope->mark = outer ? outer->mark : PF_NO_NODE;
    scope->many = false;
    scope->key = PF_NO_NODE;
    scope->row = outer ? outer->row : NULL;
    scope->unsent = outer && outer->unsent;
    if (!(fields->found & PF_MARK_FIELDS) || out->options->include_opted_out) {
        return;
    }
    for (uint32_t node = fields->home; node && !scope->mark;
         node = node == object ? PF_NO_NODE : pf_doc_holder(&out->doc, node)) {
        scope->mark = pf_marks_find(&out->doc, node, out->now_ms);
    }
}

static void inherit(const pf_doc *doc, const pf_scope *scope, draft *row)
{
    pf_fields *fields = &row->fields;
    bool same_row = true;

    for (const pf_scope *outer = scope->outer; outer; outer = outer->outer) {
        pf_str key = pf_doc_name(doc, outer->key);
        uint32_t given = outer->fields.found;

        same_row &= !outer->many;
        if (outer->key && !row->key && !(fields->found & PF_FIELD_BIT(ID)) && key.len <= PF_MAX_ID_LEN &&
            !pf_shape_is_url(key)) {
            row->key = outer->key;
        }
        row->outer_payload |= !same_row && given & PAYLOAD_FIELDS &&
                              doc->nodes[pf_fields_node(&outer->fields, PF_FIELD_PAYLOAD)].rows == 0;
        uint32_t wanted = same_row ? ADDED_FIELDS : INHERITED_FIELDS & ~fields->found;
        for (uint32_t rest = given & wanted & ~(row->key ? PF_FIELD_BIT(ID) : 0); rest; rest &= rest - 1) {
            pf_field field = (pf_field)__builtin_ctz(rest);
            pf_fields_set(fields, field, outer->fields.nodes[field]);
        }
        fields->named |= outer->fields.named & wanted;
    }
}

static pf_value value_of(pf_rows_out *out, const pf_fields *fields, pf_field field)
{
    const pf_doc *doc = &out->doc;
    uint32_t member = fields->nodes[field];
    uint32_t node = pf_doc_unwrap(doc, member);
    bool wrapped = true;

    /* A payload may be any object, so it counts as wrapped only where the endpoint is. */
    if (field == PF_FIELD_PAYLOAD && doc->nodes[pf_fields_node(fields, PF_FIELD_ENDPOINT)].type != PF_JSON_OBJECT) {
        node = member;
        wrapped = false;
    }
    pf_value value = {pf_doc_text(doc, node), doc->nodes[node].type, fields->twice >> field & 1};
    if (value.type < PF_JSON_OBJECT) {
        return value;
    }
    if (field != PF_FIELD_TAGS && (field != PF_FIELD_PAYLOAD || value.type != PF_JSON_OBJECT)) {
        return (pf_value){PF_STR(""), PF_JSON_ARRAY, false};
    }
    pf_buf *text = field == PF_FIELD_TAGS ? &out->tags : &out->payload;
    text->len = 0;
    /* Writing mends broken UTF-8, and checking must still find it. */
    value.text = pf_doc_write(doc, node, wrapped, text) ? pf_buf_str(text) : PF_STR("\xff");
    value.type = PF_JSON_STRING;
    return value;
}

static void make_draft(pf_rows_out *out, const pf_scope *scope, draft *row)
{
    const pf_doc *doc = &out->doc;
    pf_fields *fields = &row->fields;

    *row = (draft){.fields = scope->fields};
    inherit(doc, scope, row);
    for (uint32_t rest = fields->found & (out->options->for_list ? VALUE_FIELDS : JOB_FIELDS); rest; rest &= rest - 1) {
        pf_field field = (pf_field)__builtin_ctz(rest);
        row->values[field] = value_of(out, fields, field);
    }
    if (fields->keyed) {
        row->values[PF_FIELD_ENDPOINT] =
            (pf_value){pf_fields_string(doc, fields, PF_FIELD_ENDPOINT), PF_JSON_STRING, false};
    }
    if (!(fields->found & PF_FIELD_BIT(ID)) && (row->key || (out->key.ptr && !pf_shape_is_url(out->key)))) {
        row->values[PF_FIELD_ID] = (pf_value){row->key ? pf_doc_name(doc, row->key) : out->key, PF_JSON_STRING, false};
    }
}

static pf_reason check(pf_rows_out *out, const draft *from, pf_row *row, pf_why *why)
{
    const pf_doc *doc = &out->doc;
    pf_reason defect = pf_row_check(from->values, &out->space, row, why);

    if (defect != PF_REASON_NONE) {
        return defect;
    }
    /* Mastodon keeps subscriptions from before RFC 8291 apart, by a name that is too common to trust elsewhere. */
    if (from->fields.found & PF_FIELD_BIT(STANDARD) && row->encoding == PF_ENCODING_UNSET &&
        pf_marks_is_false(doc, from->fields.nodes[PF_FIELD_STANDARD]) &&
        pf_names_match(pf_doc_name(doc, pf_fields_node(&from->fields, PF_FIELD_P256DH)), PF_STR("key_p256dh"))) {
        row->encoding = PF_ENCODING_AESGCM;
    }
    return pf_labels_check(from->values, from->fields.named, out->options->for_list, &out->space, row, why)
               ? PF_REASON_NONE
               : PF_REASON_BAD_ROW;
}

static void deliver(pf_rows_out *out, pf_row *row)
{
    if (!out->err) {
        row->index = out->index++;
        pf_row_limit_identity(row, out->options->allowed_identities, out->options->allowed_identity_count);
        out->options->on_row(out->options->context, row, row->defect ? "" : out->space.origin.text);
    }
}

/* A row that will not be sent must not stand in the way of a later one that can be. */
static bool is_repeat(pf_rows_out *out, const pf_row *row)
{
    bool repeated = false;

    if (out->endpoints && !out->err && (row->p256dh || !needs_keys(out->options))) {
        out->err = pf_endpoint_set_add(out->endpoints, row->endpoint, &repeated, &out->why);
    }
    return repeated;
}

static void deliver_good(pf_rows_out *out, const pf_scope *scope, const draft *from, pf_row *row)
{
    bool repeated = is_repeat(out, row);

    if (repeated && out->options->repeats == PF_REPEATS_CANCEL) {
        deliver(out, &(pf_row){.id = row->id, .endpoint = row->endpoint, .defect = PF_REASON_DUPLICATE});
        return;
    }
    out->notes.repeats += repeated;
    if (scope->mark) {
        row->state = PF_ROW_GONE;
    }
    out->notes.saw_keys |= row->p256dh != NULL;
    if (out->options->report) {
        pf_notes_add_columns(&out->notes, &out->doc, &from->fields, out->options->for_list ? VALUE_FIELDS : JOB_FIELDS);
        out->notes.own_payloads += row->payload.ptr != NULL;
        out->notes.outer_payloads += from->outer_payload && !row->payload.ptr;
        out->notes.keyless += !row->p256dh;
    }
    deliver(out, row);
}

static void deliver_bad(pf_rows_out *out, const draft *from, pf_reason defect, pf_why *why)
{
    out->notes.not_utf8 += strstr(why->text, " is not UTF-8") != NULL;
    pf_why_prefix(why, "line %" PRIu64, out->line + out->doc.nodes[from->fields.object].line);
    pf_row row = pf_row_invalid(from->values, defect, pf_str_of(why->text));
    deliver(out, &row);
}

bool pf_rows_out_try(pf_rows_out *out, const pf_scope *scope)
{
    pf_row row = {0};
    pf_why why;
    draft from;

    if ((scope->fields.found & KEY_FIELDS) != KEY_FIELDS || scope->mark || scope->fields.broken || scope->row) {
        return false;
    }
    make_draft(out, scope, &from);
    if (check(out, &from, &row, &why) != PF_REASON_NONE) {
        return false;
    }
    deliver_good(out, scope, &from, &row);
    return true;
}

static bool repeats_outer_row(const pf_doc *doc, const pf_scope *scope)
{
    if (!scope->row) {
        return false;
    }
    pf_str endpoint = pf_fields_string(doc, &scope->fields, PF_FIELD_ENDPOINT);
    pf_str outer = pf_fields_string(doc, &scope->row->fields, PF_FIELD_ENDPOINT);
    for (const pf_scope *step = scope; step != scope->row; step = step->outer) {
        if (doc->nodes[step->fields.object].meaning.field == PF_FIELD_PAYLOAD) {
            return true; /* if it differs, that row's result says so */
        }
    }
    return scope->unsent ? !endpoint.ptr || !outer.ptr || pf_str_eq(endpoint, outer)
                         : endpoint.ptr && pf_str_eq(endpoint, outer);
}

void pf_rows_out_refuse(pf_rows_out *out, const pf_scope *scope, pf_reason defect, const char *cause)
{
    pf_why why;
    draft from;

    if (!repeats_outer_row(&out->doc, scope)) {
        make_draft(out, scope, &from);
        pf_why_set(&why, "%s", cause);
        deliver_bad(out, &from, defect, &why);
    }
}

/* Tables often keep the subscription in a column called "payload". Nobody means to push a browser its own secret. */
static bool payload_is_subscription(const pf_doc *doc, const draft *from)
{
    uint32_t node = pf_fields_node(&from->fields, PF_FIELD_PAYLOAD);
    pf_str text = from->values[PF_FIELD_PAYLOAD].text;
    pf_str auth = pf_fields_string(doc, &from->fields, PF_FIELD_AUTH);

    if (!node || doc->nodes[node].rows > 0) {
        return node != PF_NO_NODE;
    }
    pf_candidates inner = pf_shape_find(doc, node, PF_FIELD_AUTH);
    return text.ptr && auth.ptr && pf_shape_fits(PF_FIELD_AUTH, auth) &&
           (memmem(text.ptr, text.len, auth.ptr, auth.len) ||
            pf_shape_same(PF_FIELD_AUTH, auth, pf_doc_string(doc, inner.node)));
}

static bool is_result(const pf_doc *doc, const pf_fields *fields)
{
    pf_status status;

    return fields->found & PF_FIELD_BIT(ATTEMPTS) && !(fields->named & (KEY_FIELDS | PF_FIELD_BIT(KEYS))) &&
           pf_status_parse(pf_fields_string(doc, fields, PF_FIELD_STATE), &status);
}

/* Text in the object, or the object itself, that should be a subscription and cannot be read. */
static uint32_t unreadable_text(const pf_doc *doc, const pf_fields *fields)
{
    if (fields->broken || !pf_doc_container(doc, fields->object)) {
        return fields->broken ? fields->broken : fields->object;
    }
    if (!(fields->found & PF_FIELD_BIT(ENDPOINT))) {
        PF_DOC_EACH(child, doc, fields->object)
        {
            pf_str text = pf_doc_string(doc, child);
            if (!pf_doc_container(doc, child) && pf_str_icontains(text, "endpoint") &&
                pf_str_icontains(text, "https:")) {
                return child;
            }
        }
    }
    return PF_NO_NODE;
}

static void explain_unreadable(const pf_doc *doc, uint32_t node, pf_why *why)
{
    pf_str text = pf_doc_string(doc, node);
    const char *notation = pf_sniff_notation(text);
    char path[PF_PATH_SIZE];
    const char *subject = doc->nodes[node].name.len > 0 ? pf_doc_path(doc, node, path) : "the row's text";

    if (notation) {
        pf_why_set(why, "%s is %s", subject, notation);
    } else if (pf_str_istarts(text, "{") || doc->nodes[node].name.len > 0) {
        pf_why_set(why, "%s is not valid JSON; it may have been cut short, or its quotes changed", subject);
    } else {
        pf_why_set(why, PF_NOT_AN_OBJECT);
    }
}

static bool mentions_endpoint(const pf_doc *doc, uint32_t node)
{
    PF_DOC_EACH(child, doc, node)
    {
        if (pf_str_is(pf_doc_name(doc, child), "endpoint") || mentions_endpoint(doc, child)) {
            return true;
        }
    }
    return false;
}

/* What is wrong with how the row was found, rather than with its values. */
static pf_reason check_finding(const pf_rows_out *out, const pf_scope *scope, const draft *from, pf_why *why)
{
    const pf_doc *doc = &out->doc;
    const pf_fields *fields = &from->fields;
    uint32_t unreadable = unreadable_text(doc, fields);
    char paths[2][PF_PATH_SIZE];

    if (unreadable) {
        explain_unreadable(doc, unreadable, why);
        return PF_REASON_BAD_ROW;
    }
    if (scope->unsent) {
        return pf_fail(why, PF_REASON_BAD_ROW,
                       "%s holds a second subscription, which is not sent; to send it, give --map subscription=COLUMN",
                       pf_doc_path(doc, fields->object, paths[0]));
    }
    if (fields->rival) {
        const char *name = pf_field_name(fields->doubtful);
        return pf_fail(why, PF_REASON_BAD_ROW,
                       "%s and %s could each be the %s, and they differ; choose one with --map %s=COLUMN",
                       pf_doc_path(doc, fields->nodes[fields->doubtful], paths[0]),
                       pf_doc_path(doc, fields->rival, paths[1]), name, name);
    }
    if (fields->lone_point && (fields->by_shape || needs_keys(out->options) || fields->found & PAYLOAD_FIELDS)) {
        return pf_fail(why, PF_REASON_BAD_ROW,
                       "%s looks like p256dh, but no name says which value is auth; give --map auth=COLUMN",
                       pf_doc_path(doc, fields->lone_point, paths[0]));
    }
    if (fields->named & PF_FIELD_BIT(ENDPOINT) || fields->found & PF_FIELD_BIT(ENDPOINT)) {
        return PF_REASON_NONE;
    }
    if (doc->nodes[pf_doc_container(doc, fields->object)].type == PF_JSON_ARRAY) {
        return pf_fail(why, PF_REASON_BAD_ROW, PF_NOT_AN_OBJECT);
    }
    return mentions_endpoint(doc, fields->object)
               ? pf_fail(why, PF_REASON_BAD_ENDPOINT,
                         "the endpoint is nested and has no keys, so it may be any URL; if it is a subscription's, "
                         "give --map subscription=COLUMN")
               : PF_REASON_NONE;
}

void pf_rows_out_add(pf_rows_out *out, const pf_scope *scope)
{
    const pf_doc *doc = &out->doc;
    char path[PF_PATH_SIZE];
    pf_reason defect;
    pf_row row = {0};
    pf_why why;
    draft from;

    if (repeats_outer_row(doc, scope)) {
        return;
    }
    make_draft(out, scope, &from);
    if (payload_is_subscription(doc, &from)) {
        pf_fields_set(&from.fields, PF_FIELD_PAYLOAD, PF_NO_NODE);
        from.values[PF_FIELD_PAYLOAD] = (pf_value){0};
        out->notes.subscription_payloads++;
    }
    bool result = is_result(doc, &from.fields);
    out->notes.results += result;
    if (result && needs_keys(out->options)) {
        defect = pf_fail(&why, PF_REASON_BAD_ROW,
                         "this is a result of an earlier job, which has no keys; the subscriber may be fine");
    } else if (scope->mark && !out->options->for_list) {
        defect = pf_fail(&why, PF_REASON_OPTED_OUT, "%s marks it as inactive, unsubscribed or deleted",
                         pf_doc_path(doc, scope->mark, path));
    } else if ((defect = check_finding(out, scope, &from, &why)) == PF_REASON_NONE) {
        defect = check(out, &from, &row, &why);
    }
    if (defect == PF_REASON_NONE) {
        deliver_good(out, scope, &from, &row);
    } else {
        deliver_bad(out, &from, defect, &why);
    }
}
