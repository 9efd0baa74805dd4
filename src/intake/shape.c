#include "intake/shape.h"

#include "base/mem.h"
#include "intake/row_check.h"
#include "intake/text.h"
#include "webpush/verdict.h"

enum {
    MAX_DEPTH = 2 * PF_JSON_MAX_DEPTH, /* JSON text within JSON can nest further than either alone */

    /* What a subtree has, outside the subscriptions in it. */
    HAS_URL = 1 << 0,
    HAS_POINT = 1 << 1,
    HAS_SECRET = 1 << 2,
    HAS_ENDPOINT_NAME = 1 << 3,
    HAS_KEY_NAME = 1 << 4,
    HAS_NAMED_VALUE = 1 << 5, /* under either of those names */
};

typedef struct {
    unsigned depth;
    bool in_payload; /* which may well mention an endpoint */
    bool unmapped;   /* outside the column that the user has named as the subscription */
} place;

bool pf_shape_is_url(pf_str text)
{
    bool has_scheme = pf_str_istarts(text, "https://") || pf_str_istarts(text, "http://");

    for (int slashes = 0; has_scheme && slashes < 3; slashes++) {
        pf_str_cut(&text, '/');
    }
    return has_scheme && text.len > 0;
}

static size_t key_len(pf_field field)
{
    return field == PF_FIELD_AUTH ? PF_AUTH_LEN : PF_P256_POINT_LEN;
}

static bool decode(pf_field field, pf_str text, uint8_t key[PF_P256_POINT_LEN])
{
    size_t len = key_len(field);

    return text.len > len && text.len < 2 * len && pf_row_decode_key(text, key, len);
}

bool pf_shape_fits(pf_field field, pf_str text)
{
    uint8_t key[PF_P256_POINT_LEN];

    if (field == PF_FIELD_ENDPOINT) {
        return pf_shape_is_url(text);
    }
    return decode(field, text, key) && (field == PF_FIELD_AUTH || key[0] == 4);
}

bool pf_shape_same(pf_field field, pf_str a, pf_str b)
{
    uint8_t keys[2][PF_P256_POINT_LEN];

    return pf_str_eq(a, b) || (field != PF_FIELD_ENDPOINT && decode(field, a, keys[0]) && decode(field, b, keys[1]) &&
                               memcmp(keys[0], keys[1], key_len(field)) == 0);
}

static bool at_push_service(pf_str url)
{
    pf_origin origin;

    return pf_url_parse(url, &origin, NULL, NULL) == PF_OK && pf_service_of(origin.host) != PF_SERVICE_OTHER;
}

static bool is_mapped(const pf_doc *doc, pf_field field)
{
    return doc->names.mapped >> field & 1;
}

static pf_match match_url(pf_name name, pf_str text)
{
    if (!pf_str_istarts(text, "https://") || !pf_shape_is_url(text)) {
        return PF_MATCH_NONE;
    }
    if (name.traits & PF_NAME_FOREIGN || (name.field >= PF_FIELD_PAYLOAD && name.field < PF_FIELD_KEYS)) {
        return at_push_service(text) ? PF_MATCH_VALUE : PF_MATCH_NONE;
    }
    return name.traits & PF_NAME_ENDPOINT || at_push_service(text) ? PF_MATCH_BOTH : PF_MATCH_VALUE;
}

static pf_match match_value(const pf_doc *doc, pf_field field, pf_name name, pf_str text)
{
    if (text.len == 0 || (is_mapped(doc, field) && name.field != field)) {
        return PF_MATCH_NONE;
    }
    if (field == PF_FIELD_ENDPOINT) {
        return name.field == field && pf_shape_is_url(text) ? PF_MATCH_BOTH : match_url(name, text);
    }
    bool named = name.field == field || name.traits & (field == PF_FIELD_AUTH ? PF_NAME_AUTH : PF_NAME_P256DH);
    if (named) {
        return pf_shape_fits(field, text) ? PF_MATCH_BOTH : PF_MATCH_NAME;
    }
    /* A wrong secret still gets a 201, so it is never taken by its shape alone. */
    bool fits = field == PF_FIELD_P256DH && text.ptr[0] == 'B' && !(name.traits & PF_NAME_FOREIGN) &&
                pf_shape_fits(field, text);
    return fits ? PF_MATCH_VALUE : PF_MATCH_NONE;
}

static bool names_endpoint(pf_name name)
{
    return name.field == PF_FIELD_ENDPOINT && !(name.traits & PF_NAME_WEAK);
}

static unsigned survey_string(const pf_doc *doc, pf_name name, pf_str text)
{
    bool names_key = (name.field == PF_FIELD_P256DH && !(name.traits & PF_NAME_WEAK));

    return (match_value(doc, PF_FIELD_ENDPOINT, name, text) >= PF_MATCH_VALUE ? HAS_URL : 0) |
           (match_value(doc, PF_FIELD_P256DH, name, text) >= PF_MATCH_VALUE ? HAS_POINT : 0) |
           (match_value(doc, PF_FIELD_AUTH, name, text) >= PF_MATCH_VALUE ? HAS_SECRET : 0) |
           (names_endpoint(name) ? HAS_ENDPOINT_NAME : 0) | (names_key ? HAS_KEY_NAME : 0) |
           ((names_endpoint(name) || names_key) && text.len > 0 && !pf_text_means_null(text) ? HAS_NAMED_VALUE : 0);
}

/* As PHP, Python or Ruby write a subscription, or as JSON that was cut short. */
static bool is_unreadable(pf_str text)
{
    return text.len > 0 && memmem(text.ptr, text.len, "p256dh", 6) && memmem(text.ptr, text.len, "endpoint", 8);
}

/* The URL that an object calls its endpoint. */
static pf_str named_endpoint(const pf_doc *doc, uint32_t node)
{
    PF_DOC_EACH(child, doc, node)
    {
        if (names_endpoint(doc->nodes[child].meaning) && pf_shape_is_url(pf_doc_string(doc, child))) {
            return pf_doc_string(doc, child);
        }
    }
    return (pf_str){0};
}

static void make_row(pf_doc *doc, uint32_t node)
{
    doc->nodes[node].flags |= PF_NODE_IS_ROW;
    doc->nodes[node].rows = (uint8_t)MIN(doc->nodes[node].rows + 1, 2);
}

/* An endpoint without keys could be any web hook, so it needs something else to vouch for it. */
static void find_keyless(pf_doc *doc, uint32_t node, bool among_rows)
{
    const pf_node *holder = &doc->nodes[node];
    bool vouched = among_rows || holder->meaning.traits & PF_NAME_SUBSCRIPTION || holder->flags & PF_NODE_HAD_ROWS;

    PF_DOC_EACH(child, doc, node)
    {
        const pf_node *member = &doc->nodes[child];
        pf_str url = member->rows || member->flags & PF_NODE_ALIAS ? (pf_str){0} : named_endpoint(doc, child);
        if (url.ptr && member->meaning.field != PF_FIELD_PAYLOAD &&
            (vouched || member->meaning.traits & PF_NAME_SUBSCRIPTION || at_push_service(url))) {
            make_row(doc, child);
        }
    }
}

static bool is_subscription(unsigned has, bool holds_others)
{
    /* Beside a list of them, a URL and a point are more likely the next page and the sender's own key. */
    unsigned by_shape = HAS_URL | HAS_POINT | (holds_others ? HAS_SECRET : 0);
    unsigned by_name = HAS_ENDPOINT_NAME | HAS_KEY_NAME | HAS_NAMED_VALUE;

    return (has & by_shape) == by_shape || (has & by_name) == by_name;
}

/* Whether it names its endpoint, and then a key or "keys": nearly all listed subscriptions do, and need no survey. */
static bool names_settle(const pf_doc *doc, uint32_t node)
{
    bool has_endpoint = false;
    bool has_keys = false;

    PF_DOC_EACH(child, doc, node)
    {
        pf_name name = doc->nodes[child].meaning;
        has_endpoint |= names_endpoint(name);
        has_keys |= name.field == PF_FIELD_KEYS || name.field == PF_FIELD_P256DH;
    }
    return has_endpoint && has_keys;
}

static unsigned survey(pf_doc *doc, uint32_t node, place at)
{
    bool is_alias = doc->nodes[node].flags & PF_NODE_ALIAS;
    pf_name name = doc->nodes[node].meaning;
    unsigned has = 0;

    at.in_payload |= name.field == PF_FIELD_PAYLOAD;
    at.unmapped &= name.field != PF_FIELD_SUBSCRIPTION;
    doc->nodes[node].rows = 0;
    doc->nodes[node].flags &= (uint16_t)~PF_NODE_IS_ROW;
    if (doc->nodes[node].flags & PF_NODE_PLAIN) {
        if (!doc->names.mapped && names_settle(doc, node)) {
            make_row(doc, node);
            return 0;
        }
        doc->nodes[node].flags &= (uint16_t)~PF_NODE_PLAIN;
    }
    if (!is_alias && at.depth++ < MAX_DEPTH) {
        pf_doc_unfold(doc, node);
    }
    if (is_alias || at.depth > MAX_DEPTH || !pf_doc_container(doc, node)) {
        pf_str text = pf_doc_string(doc, node);
        if (!is_alias && !at.unmapped && is_unreadable(text)) {
            make_row(doc, node);
            return 0;
        }
        return survey_string(doc, name, text);
    }

    bool is_array = doc->nodes[pf_doc_container(doc, node)].type == PF_JSON_ARRAY;
    unsigned nested = 0;
    unsigned sibling_rows = 0;
    PF_DOC_EACH(child, doc, node)
    {
        unsigned found = survey(doc, child, at);
        *(pf_doc_container(doc, child) ? &nested : &has) |= found;
        sibling_rows += (doc->nodes[child].flags & PF_NODE_IS_ROW) != 0;
    }
    if (!at.in_payload && !at.unmapped && nested & HAS_ENDPOINT_NAME) {
        find_keyless(doc, node, sibling_rows > (is_array ? 0 : 1));
    }
    unsigned rows = 0;
    PF_DOC_EACH(child, doc, node)
    {
        rows += doc->nodes[child].rows;
    }
    doc->nodes[node].rows = (uint8_t)MIN(rows, 2);
    /* One entry's URL must not be put with another's keys. */
    has |= is_array || rows > 0 ? nested & ~(unsigned)(HAS_URL | HAS_ENDPOINT_NAME) : nested;

    /* Files of subscriptions are often keyed by endpoint. */
    has |= !is_mapped(doc, PF_FIELD_ENDPOINT) && match_url((pf_name){0}, pf_doc_name(doc, node)) ? HAS_URL : 0;
    if (!at.unmapped && is_subscription(has, rows > 0)) {
        make_row(doc, node);
    }
    return doc->nodes[node].rows > 0 ? 0 : has;
}

void pf_shape_survey(pf_doc *doc, uint32_t node)
{
    survey(doc, node, (place){.unmapped = is_mapped(doc, PF_FIELD_SUBSCRIPTION)});
}

static void find(const pf_doc *doc, uint32_t node, pf_field field, unsigned depth, pf_candidates *found)
{
    PF_DOC_EACH(child, doc, node)
    {
        const pf_node *member = &doc->nodes[child];
        if (member->rows > 0 || (depth == 0 && member->meaning.field == field && !pf_doc_container(doc, child))) {
            continue;
        }
        pf_str text = pf_doc_string(doc, child);
        pf_match match = match_value(doc, field, member->meaning, text);

        if (match > found->match) {
            *found = (pf_candidates){.match = match, .node = child};
        } else if (match == found->match && match >= PF_MATCH_VALUE &&
                   !pf_shape_same(field, text, pf_doc_string(doc, found->node))) {
            found->rival = child;
        }
        if (depth < MAX_DEPTH && !(member->flags & PF_NODE_ALIAS) &&
            (field != PF_FIELD_ENDPOINT || member->meaning.field != PF_FIELD_PAYLOAD)) {
            find(doc, child, field, depth + 1, found);
        }
    }
}

pf_candidates pf_shape_find(const pf_doc *doc, uint32_t node, pf_field field)
{
    pf_candidates found = {0};

    find(doc, node, field, 0, &found);
    return found;
}
