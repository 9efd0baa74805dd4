/* A row can hold a subscription in three places: among its own fields, under "subscription", or under "data". Members
 * come in any order, so each place has its own layer of slots, and the choice between layers waits for the row's end.
 * Values are copied into one buffer, which is reused from row to row. */
#include "intake/record.h"

#include <inttypes.h>

#include "base/mem.h"
#include "intake/labels.h"
#include "intake/text.h"

typedef enum {
    LAYER_ROW,
    LAYER_SUBSCRIPTION,
    LAYER_DATA,
    LAYER_COUNT,
} layer;

enum {
    MAX_SCOPES = 4,    /* the row, "data", "subscription", "keys" */
    OUTER_RANKS = 1000 /* added to a name's rank outside "keys" */
};

typedef struct {
    uint32_t start, len;
    unsigned rank;
    pf_json_type type;
    bool conflicting;
} slot;

/* An object whose members may be fields. */
typedef struct {
    layer layer;
    pf_field holder;
} scope;

struct pf_record {
    const pf_reader_options *options;
    uint64_t index;
    uint64_t line;

    pf_buf bytes;
    slot slots[LAYER_COUNT][PF_FIELD_COUNT];
    unsigned filled[LAYER_COUNT]; /* a bit for each slot */
    unsigned named;
    bool endpoint_named;       /* among the row's own fields, with a value or without */
    bool endpoint_passed_over; /* within a value that holds no fields */

    scope scopes[MAX_SCOPES];
    unsigned scope_count;
    pf_name member;   /* the one whose value comes next */
    unsigned skipped; /* depth within a value that holds no fields */
    bool copying;     /* that value is a payload */
    bool copy_is_utf8;
    pf_buf scratch; /* its copy */

    pf_json_parser *inner; /* for JSON text within a value */
    unsigned inner_values;
    pf_buf source;

    pf_row_space space;
};

pf_record *pf_record_new(const pf_reader_options *options)
{
    pf_record *record = PF_NEW(pf_record);

    record->options = options;
    pf_buf_reserve(&record->bytes, 1024);
    return record;
}

void pf_record_free(pf_record *record)
{
    if (record) {
        pf_json_parser_free(record->inner);
        pf_buf_deinit(&record->bytes);
        pf_buf_deinit(&record->scratch);
        pf_buf_deinit(&record->source);
        free(record);
    }
}

void pf_record_begin(pf_record *record, uint64_t line)
{
    record->line = line;
    record->bytes.len = 0;
    memset(record->filled, 0, sizeof record->filled);
    record->endpoint_named = record->endpoint_passed_over = false;
    record->scope_count = record->named = 0;
    record->skipped = 0;
    record->copying = false;
}

static bool has(const pf_record *record, layer where, pf_field field)
{
    return record->filled[where] >> field & 1;
}

bool pf_record_has_endpoint(const pf_record *record)
{
    return (record->filled[LAYER_ROW] | record->filled[LAYER_SUBSCRIPTION]) >> PF_FIELD_ENDPOINT & 1;
}

static pf_str slot_text(const pf_record *record, const slot *place)
{
    return (pf_str){record->bytes.ptr + place->start, place->len};
}

static void put(pf_record *record, layer where, pf_name name, pf_json_type type, pf_str text)
{
    slot *place = &record->slots[where][name.field];

    if (name.vague && !pf_str_istarts(pf_text_trim(text), "aes")) {
        return;
    }
    if (has(record, where, name.field) && name.rank >= place->rank) {
        place->conflicting |= name.rank == place->rank && !pf_str_eq(slot_text(record, place), text);
    } else if (record->bytes.len + text.len <= 4 * (size_t)PF_MAX_ROW_LEN) { /* a longer row is refused anyway */
        *place = (slot){(uint32_t)record->bytes.len, (uint32_t)text.len, name.rank, type, false};
        record->filled[where] |= 1U << name.field;
        pf_buf_add_str(&record->bytes, text);
    }
}

static bool means_missing(pf_str text)
{
    return text.len == 0 || (text.len <= 4 && (pf_str_iis(text, "NULL") || pf_str_is(text, "\\N")));
}

void pf_record_cell(pf_record *record, pf_name name, pf_str text)
{
    pf_str trimmed = pf_text_trim(text);

    record->endpoint_named |= name.field == PF_FIELD_ENDPOINT;
    record->named |= 1U << name.field;
    if (name.field != PF_FIELD_NONE && !means_missing(trimmed)) {
        name.rank += OUTER_RANKS;
        put(record, LAYER_ROW, name, PF_JSON_STRING, name.field == PF_FIELD_ID ? trimmed : text);
    }
}

static layer layer_within(layer outer, pf_field holder)
{
    if (outer != LAYER_ROW || holder < PF_FIELD_SUBSCRIPTION) {
        return outer;
    }
    return holder == PF_FIELD_SUBSCRIPTION ? LAYER_SUBSCRIPTION : LAYER_DATA;
}

static void take_name(pf_record *record, const scope *within, pf_str text)
{
    pf_name name = pf_name_find(text);

    if (within->holder == PF_FIELD_KEYS) {
        name.field = name.field == PF_FIELD_P256DH || name.field == PF_FIELD_AUTH ? name.field : PF_FIELD_NONE;
    } else if (within->holder == PF_FIELD_ID) {
        /* MongoDB's forms of an id. */
        bool is_id = pf_str_is(text, "$oid") || pf_str_istarts(text, "$number");
        name = (pf_name){.field = is_id ? PF_FIELD_ID : PF_FIELD_NONE, .rank = 2 * OUTER_RANKS};
    } else {
        name.rank += OUTER_RANKS;
    }
    record->endpoint_named |= name.field == PF_FIELD_ENDPOINT && within->layer == LAYER_ROW;
    record->named |= 1U << name.field;
    record->member = name;
}

static void take_scalar(pf_record *record, const scope *within, pf_json_type type, pf_str text)
{
    pf_field field = record->member.field;
    bool verbatim = field == PF_FIELD_ID || field == PF_FIELD_PAYLOAD || field == PF_FIELD_PAYLOAD_BASE64;

    if (field != PF_FIELD_NONE && type != PF_JSON_NULL && (verbatim || !means_missing(pf_text_trim(text)))) {
        put(record, within->layer, record->member, type, text);
    }
}

static void open_value(pf_record *record, const scope *within, pf_json_type type)
{
    pf_field field = record->member.field;
    bool holds_fields = type == PF_JSON_OBJECT && (field >= PF_FIELD_KEYS || field == PF_FIELD_ID);

    if (holds_fields && record->scope_count < MAX_SCOPES) {
        record->scopes[record->scope_count++] = (scope){layer_within(within->layer, field), field};
        return;
    }
    record->skipped = 1;
    if ((field == PF_FIELD_PAYLOAD && type == PF_JSON_OBJECT) || field == PF_FIELD_TAGS) {
        record->copying = record->copy_is_utf8 = true;
        record->scratch.len = 0;
        pf_buf_add_char(&record->scratch, type == PF_JSON_OBJECT ? '{' : '[');
    } else if (field != PF_FIELD_NONE && field < PF_FIELD_KEYS) {
        put(record, within->layer, record->member, PF_JSON_ARRAY, PF_STR(""));
    }
}

static void skip_event(pf_record *record, const scope *within, pf_json_type type, pf_str text)
{
    record->skipped += type == PF_JSON_OBJECT || type == PF_JSON_ARRAY;
    record->skipped -= type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END;
    if (!record->copying) {
        record->endpoint_passed_over |= type == PF_JSON_NAME && pf_str_is(text, "endpoint");
        return;
    }
    if (record->scratch.len <= PF_MAX_ROW_LEN) {
        record->copy_is_utf8 &= pf_utf8_valid(text);
        pf_json_add_event(&record->scratch, type, text);
    }
    if (record->skipped == 0) {
        /* Copying mends broken UTF-8, and checking must still find it. */
        pf_str copy = record->copy_is_utf8 ? pf_buf_str(&record->scratch) : PF_STR("\xff");
        put(record, within->layer, record->member, PF_JSON_STRING, copy);
        record->copying = false;
    }
}

void pf_record_event(pf_record *record, pf_json_type type, pf_str text)
{
    if (record->scope_count == 0) {
        record->scopes[record->scope_count++] = (scope){LAYER_ROW, PF_FIELD_NONE};
        return;
    }
    const scope *within = &record->scopes[record->scope_count - 1];
    if (record->skipped > 0) {
        skip_event(record, within, type, text);
    } else if (type == PF_JSON_NAME) {
        take_name(record, within, text);
    } else if (type == PF_JSON_OBJECT || type == PF_JSON_ARRAY) {
        open_value(record, within, type);
    } else if (type == PF_JSON_OBJECT_END) {
        record->scope_count--;
    } else {
        take_scalar(record, within, type, text);
    }
}

static pf_err on_inner_event(void *context, pf_json_type type, pf_str text)
{
    pf_record *record = context;

    if (record->scope_count == 1 && record->skipped == 0 && record->inner_values++ > 0) {
        return PF_EINVAL;
    }
    pf_record_event(record, type, text);
    return PF_OK;
}

/* Reads a holder that came as JSON text as if it had come as an object. Other text is no concern of ours. */
static pf_err unfold(pf_record *record, layer where, pf_field holder, pf_why *why)
{
    pf_str text =
        has(record, where, holder) ? pf_text_trim(slot_text(record, &record->slots[where][holder])) : PF_STR("");
    if (text.len == 0 || text.ptr[0] != '{') {
        return PF_OK;
    }
    /* Parsing adds to `bytes`, which may then move. The line break ends any token, so the parser keeps nothing back. */
    record->source.len = 0;
    pf_buf_add_str(&record->source, text);
    pf_buf_add_char(&record->source, '\n');
    record->skipped = 0;
    record->copying = false;
    record->scopes[0] = (scope){where, PF_FIELD_NONE};
    record->scope_count = 1;
    record->member = (pf_name){.field = holder};
    record->inner_values = 0;
    if (!record->inner) {
        record->inner = pf_json_parser_new(true, on_inner_event, record);
    }
    if (pf_json_parser_feed(record->inner, pf_buf_str(&record->source), NULL) != PF_OK || record->scope_count != 1) {
        pf_json_parser_free(record->inner);
        record->inner = NULL;
        return pf_fail(why, PF_EINVAL, "%s is not valid JSON; it may have been cut short, or its quotes changed",
                       pf_field_name(holder));
    }
    return PF_OK;
}

/* Finds the layer that holds the subscription. */
static pf_err choose_layer(pf_record *record, layer *chosen, pf_why *why)
{
    pf_err err = unfold(record, LAYER_ROW, PF_FIELD_SUBSCRIPTION, why);

    if (err == PF_OK && has(record, LAYER_SUBSCRIPTION, PF_FIELD_ENDPOINT)) {
        *chosen = LAYER_SUBSCRIPTION;
    } else if (record->endpoint_named) {
        err = has(record, LAYER_ROW, PF_FIELD_ENDPOINT) ? PF_OK : err;
    } else if (err == PF_OK) {
        err = unfold(record, LAYER_ROW, PF_FIELD_DATA, why);
        if (err == PF_OK && !has(record, LAYER_DATA, PF_FIELD_ENDPOINT)) {
            err = unfold(record, LAYER_DATA, PF_FIELD_SUBSCRIPTION, why);
        }
        *chosen = LAYER_DATA;
    }
    return err == PF_OK ? unfold(record, *chosen, PF_FIELD_KEYS, why) : err;
}

/* The subscription's own values come first from its layer, and the caller's additions first from the row. */
static void gather(const pf_record *record, layer chosen, pf_value values[PF_FIELD_KEYS])
{
    for (pf_field field = PF_FIELD_ID; field < PF_FIELD_KEYS; field++) {
        bool own = field == PF_FIELD_ENDPOINT || field == PF_FIELD_P256DH || field == PF_FIELD_AUTH;
        layer where = has(record, chosen, field) && (own || !has(record, LAYER_ROW, field)) ? chosen : LAYER_ROW;
        const slot *place = &record->slots[where][field];

        values[field] = has(record, where, field)
                            ? (pf_value){slot_text(record, place), place->type, place->conflicting, true}
                            : (pf_value){.named = record->named >> field & 1};
    }
}

static void report(pf_record *record, layer chosen, bool readable, pf_why *why)
{
    pf_value values[PF_FIELD_KEYS];
    pf_row row = {0};

    gather(record, chosen, values);
    pf_reason defect = readable ? pf_row_check(values, &record->space, &row, why) : PF_REASON_BAD_ROW;
    if (defect == PF_REASON_NONE && !pf_labels_check(values, record->options->for_list, &record->space, &row, why)) {
        defect = PF_REASON_BAD_ROW;
    }
    if (defect != PF_REASON_NONE) {
        if (!values[PF_FIELD_ENDPOINT].text.ptr && record->endpoint_passed_over) {
            pf_why_set(why, "the endpoint is nested where it is not looked for; name the member \"subscription\", or "
                            "\"subscriptions\" if it is a list, or export only the subscriptions");
        }
        pf_why_prefix(why, "line %" PRIu64, record->line);
        row = pf_row_invalid(values, defect, pf_str_of(why->text));
    }
    row.index = record->index++;
    pf_row_limit_identity(&row, record->options->allowed_identities, record->options->allowed_identity_count);
    record->options->on_row(record->options->context, &row,
                            row.defect == PF_REASON_NONE ? record->space.origin.text : "");
}

void pf_record_end(pf_record *record)
{
    pf_why why;
    layer chosen = LAYER_ROW;
    pf_err err = choose_layer(record, &chosen, &why);

    report(record, chosen, err == PF_OK, &why);
}

void pf_record_refuse(pf_record *record, const char *cause)
{
    pf_why why;

    pf_why_set(&why, "%s", cause);
    report(record, LAYER_SUBSCRIPTION, false, &why);
}
