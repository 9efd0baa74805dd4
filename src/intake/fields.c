#include "intake/fields.h"

#include "intake/shape.h"
#include "intake/text.h"

#define SUBSCRIPTION_FIELDS (PF_FIELD_BIT(ENDPOINT) | PF_FIELD_BIT(P256DH) | PF_FIELD_BIT(AUTH))
#define KEY_FIELDS (PF_FIELD_BIT(P256DH) | PF_FIELD_BIT(AUTH))
#define VERBATIM_FIELDS (PF_FIELD_BIT(ID) | PF_FIELD_BIT(PAYLOAD) | PF_FIELD_BIT(PAYLOAD_BASE64))

/* The user's map. */

/* The object in which `path` starts, if it is a name or names with dots between them that lead to `node`. */
static uint32_t path_start(const pf_doc *doc, uint32_t node, pf_str path)
{
    while (doc->nodes[node].parent && !pf_names_match(pf_doc_name(doc, node), path)) {
        const char *dot = memrchr(path.ptr, '.', path.len);
        if (!dot || !pf_names_match(pf_doc_name(doc, node), pf_str_skip(path, (size_t)(dot - path.ptr)))) {
            return PF_NO_NODE;
        }
        path.len = (size_t)(dot - path.ptr);
        node = pf_doc_holder(doc, node);
    }
    return doc->nodes[node].parent;
}

static bool map_node(pf_doc *doc, uint32_t node, pf_field field)
{
    uint32_t object = path_start(doc, node, pf_str_of(doc->names.columns[field]));
    pf_node *named = &doc->nodes[node];

    if (!object) {
        return false;
    }
    named->flags |= PF_NODE_MAPPED;
    if (field >= PF_FIELD_KEYS) {
        named->meaning = (pf_name){.field = (uint8_t)field, .traits = PF_NAME_SUBSCRIPTION};
        return true;
    }
    /* A column can be both the id and a label, but nothing else besides what it is mapped to. */
    if (named->meaning.field != PF_FIELD_ID && named->meaning.field < PF_FIELD_LANG && field != PF_FIELD_ID) {
        named->meaning.field = PF_FIELD_NONE;
    }
    pf_doc_add_alias(doc, object, node, field);
    return true;
}

uint32_t pf_fields_apply_map(pf_doc *doc)
{
    uint32_t seen = 0;

    for (uint32_t node = PF_ROOT; node < doc->count; node++) {
        if (doc->nodes[node].flags & PF_NODE_ALIAS) {
            continue;
        }
        pf_doc_unfold(doc, node);
        for (uint32_t rest = doc->nodes[node].name.len > 0 ? doc->names.mapped : 0; rest; rest &= rest - 1) {
            pf_field field = (pf_field)__builtin_ctz(rest);
            seen |= (uint32_t)map_node(doc, node, field) << field;
        }
    }
    return seen;
}

/* By name. */

static bool has_value(const pf_doc *doc, uint32_t member)
{
    pf_name name = doc->nodes[member].meaning;
    uint32_t value = pf_doc_unwrap(doc, member);
    pf_json_type type = doc->nodes[value].type;

    if (type != PF_JSON_STRING) {
        return type != PF_JSON_NULL && !(type == PF_JSON_OBJECT && name.field == PF_FIELD_ID) &&
               !(name.field == PF_FIELD_ENCODING && name.traits & PF_NAME_WEAK);
    }
    pf_str text = pf_text_trim(pf_doc_text(doc, value));
    if (name.field == PF_FIELD_ENCODING && name.traits & PF_NAME_WEAK) {
        return pf_str_istarts(text, "aes");
    }
    return (text.len > 0 && !pf_text_means_null(text)) || VERBATIM_FIELDS >> name.field & 1;
}

static void take_members(const pf_doc *doc, uint32_t object, pf_fields *fields)
{
    fields->object = fields->home = object;
    fields->found = fields->named = fields->twice = 0;
    PF_DOC_EACH(child, doc, object)
    {
        pf_name name = doc->nodes[child].meaning;
        uint32_t bit = 1U << name.field;

        if (name.field == PF_FIELD_NONE) {
            continue;
        }
        if (!has_value(doc, child)) {
            /* An empty "identifier" says nothing of where the endpoint is. */
            fields->named |= name.traits & PF_NAME_WEAK ? 0 : bit;
            continue;
        }
        fields->named |= bit;
        uint32_t other = pf_fields_node(fields, name.field);
        if (!other || name.rank < doc->nodes[other].meaning.rank) {
            pf_fields_set(fields, name.field, child);
            fields->twice &= ~bit;
        } else if (name.rank == doc->nodes[other].meaning.rank &&
                   !pf_str_eq(pf_doc_text(doc, pf_doc_unwrap(doc, child)),
                              pf_doc_text(doc, pf_doc_unwrap(doc, other)))) {
            fields->twice |= bit;
        }
    }
}

static void take_over(pf_fields *fields, const pf_fields *inner, uint32_t wanted)
{
    wanted &= inner->found;
    for (uint32_t rest = wanted; rest; rest &= rest - 1) {
        int field = __builtin_ctz(rest);
        fields->nodes[field] = inner->nodes[field];
    }
    fields->found |= wanted;
    fields->twice = (fields->twice & ~wanted) | (inner->twice & wanted);
}

/* Takes the members of a holder, if that is an object or the text of one. */
static bool open_holder(pf_doc *doc, uint32_t holder, pf_fields *inner, uint32_t *broken)
{
    if (!holder) {
        return false;
    }
    if (!pf_doc_unfold(doc, holder) && pf_doc_string(doc, holder).ptr[0] == '{') {
        *broken = holder;
    }
    if (doc->nodes[pf_doc_container(doc, holder)].type != PF_JSON_OBJECT) {
        return false;
    }
    take_members(doc, holder, inner);
    return true;
}

static void take_keys(pf_doc *doc, pf_fields *fields, uint32_t *broken)
{
    pf_fields keys;

    if (open_holder(doc, pf_fields_node(fields, PF_FIELD_KEYS), &keys, broken)) {
        take_over(fields, &keys, KEY_FIELDS);
        fields->named |= keys.named & KEY_FIELDS;
    }
}

/* The subscription's own values come first from its holder, and the caller's additions first from around it. */
static bool take_holder(pf_doc *doc, pf_fields *fields, pf_field holder, uint32_t *broken)
{
    pf_fields inner;

    if (!open_holder(doc, pf_fields_node(fields, holder), &inner, broken)) {
        return false;
    }
    if (!(inner.found & PF_FIELD_BIT(ENDPOINT)) &&
        !(holder == PF_FIELD_DATA && take_holder(doc, &inner, PF_FIELD_SUBSCRIPTION, broken))) {
        return false;
    }
    if (inner.home == inner.object) {
        take_keys(doc, &inner, broken);
    }
    if (doc->from_browser && holder == PF_FIELD_SUBSCRIPTION) {
        inner.found &= SUBSCRIPTION_FIELDS | PF_FIELD_BIT(ENCODING);
        inner.named &= SUBSCRIPTION_FIELDS | PF_FIELD_BIT(ENCODING);
    }
    take_over(fields, &inner, SUBSCRIPTION_FIELDS | (~fields->found & ~PF_FIELD_BIT(LIST)));
    fields->named |= inner.named;
    fields->home = inner.home;
    return true;
}

void pf_fields_by_name(pf_doc *doc, uint32_t object, pf_fields *fields)
{
    uint32_t broken_keys = PF_NO_NODE;

    take_members(doc, object, fields);
    fields->broken = fields->rival = fields->lone_point = PF_NO_NODE;
    fields->keyed = fields->by_shape = false;
    take_keys(doc, fields, &broken_keys);
    if (take_holder(doc, fields, PF_FIELD_SUBSCRIPTION, &fields->broken)) {
        return;
    }
    if (fields->found & PF_FIELD_BIT(ENDPOINT)) {
        fields->broken = broken_keys;
    } else if (!(fields->named & PF_FIELD_BIT(ENDPOINT)) && !fields->broken) {
        take_holder(doc, fields, PF_FIELD_DATA, &fields->broken);
    }
}

/* By shape. */

pf_str pf_fields_string(const pf_doc *doc, const pf_fields *fields, pf_field field)
{
    uint32_t node = pf_fields_node(fields, field);

    return field == PF_FIELD_ENDPOINT && fields->keyed ? pf_doc_name(doc, node) : pf_doc_string(doc, node);
}

static void doubt(pf_fields *fields, pf_field field, uint32_t rival)
{
    if (rival && !fields->rival) {
        fields->doubtful = field;
        fields->rival = rival;
    }
}

static void settle_endpoint(const pf_doc *doc, pf_fields *fields)
{
    uint32_t named = pf_fields_node(fields, PF_FIELD_ENDPOINT);
    bool is_weak = doc->nodes[named].meaning.traits & PF_NAME_WEAK;

    if (!(doc->nodes[fields->object].flags & PF_NODE_IS_ROW) || pf_shape_is_url(pf_doc_string(doc, named)) ||
        (fields->named & PF_FIELD_BIT(ENDPOINT) && !is_weak)) {
        return;
    }
    pf_candidates found = pf_shape_find(doc, fields->object, PF_FIELD_ENDPOINT);
    if (found.match < PF_MATCH_BOTH && pf_shape_is_url(pf_doc_name(doc, fields->object))) {
        fields->keyed = true;
        found = (pf_candidates){.match = PF_MATCH_BOTH, .node = fields->object};
    }
    if (found.match >= (named ? PF_MATCH_BOTH : PF_MATCH_VALUE)) {
        pf_fields_set(fields, PF_FIELD_ENDPOINT, found.node);
        fields->by_shape = true;
        doubt(fields, PF_FIELD_ENDPOINT, found.rival);
    }
}

static pf_candidates find_key(const pf_doc *doc, const pf_fields *fields, pf_field field)
{
    pf_candidates found = pf_shape_find(doc, fields->home, field);

    return found.match < PF_MATCH_VALUE && fields->home != fields->object ? pf_shape_find(doc, fields->object, field)
                                                                          : found;
}

static void settle_key(const pf_doc *doc, pf_fields *fields, pf_field field)
{
    uint32_t named = pf_fields_node(fields, field);
    pf_str text = pf_doc_string(doc, named);
    bool fits = pf_shape_fits(field, text);

    if (fits && !(doc->nodes[named].meaning.traits & PF_NAME_WEAK)) {
        return;
    }
    pf_candidates found = find_key(doc, fields, field);
    if (fits) {
        bool differs = found.match == PF_MATCH_BOTH && doc->nodes[found.node].meaning.field != field &&
                       !pf_shape_same(field, text, pf_doc_string(doc, found.node));
        doubt(fields, field, differs ? found.node : PF_NO_NODE);
    } else if (found.match >=
               (named && !(doc->nodes[named].meaning.traits & PF_NAME_WEAK) ? PF_MATCH_BOTH : PF_MATCH_VALUE)) {
        /* Where the browser's own name has a damaged secret, some other secret is no stand-in. */
        if (!named || field == PF_FIELD_P256DH || doc->nodes[named].meaning.traits & PF_NAME_WEAK || !text.ptr) {
            pf_fields_set(fields, field, found.node);
            doubt(fields, field, found.rival);
        }
    } else if (!named && found.match == PF_MATCH_NAME && !pf_text_means_null(pf_doc_string(doc, found.node)) &&
               (field == PF_FIELD_AUTH || fields->by_shape)) {
        pf_fields_set(fields, field, found.node);
    }
}

void pf_fields_by_shape(const pf_doc *doc, pf_fields *fields)
{
    bool had_keys = fields->found & KEY_FIELDS;

    settle_endpoint(doc, fields);
    if (!(fields->found & PF_FIELD_BIT(ENDPOINT))) {
        return;
    }
    settle_key(doc, fields, PF_FIELD_P256DH);
    if (!(fields->found & KEY_FIELDS)) {
        return;
    }
    settle_key(doc, fields, PF_FIELD_AUTH);
    if (!had_keys && !(fields->found & PF_FIELD_BIT(AUTH))) {
        fields->lone_point = pf_fields_node(fields, PF_FIELD_P256DH);
        fields->found &= ~KEY_FIELDS;
        fields->rival = fields->rival && fields->doubtful == PF_FIELD_ENDPOINT ? fields->rival : PF_NO_NODE;
    }
}
