#include "intake/doc.h"

#include "base/json_write.h"
#include "base/mem.h"
#include "base/url.h"
#include "intake/reader.h"
#include "intake/text.h"

enum {
    MIN_KEY_LEN = 22,      /* a secret in base64 */
    MIN_WRITTEN_LEN = 120, /* less than a subscription takes in any notation */
    MAX_UNFOLDED_SIZE = 8 * PF_MAX_ROW_LEN,
    MAX_KEPT_SIZE = 64 * 1024,
    MAX_KEPT_MEMBER_SIZE = 8 * 1024,
    MAX_SHOWN_NAME_LEN = 32,
};

void pf_doc_init(pf_doc *doc)
{
    doc->capacity = 64;
    doc->nodes = pf_alloc(doc->capacity, sizeof *doc->nodes);
    pf_buf_reserve(&doc->bytes, 1024);
    pf_doc_clear(doc);
}

void pf_doc_deinit(pf_doc *doc)
{
    pf_json_parser_free(doc->parser);
    pf_buf_deinit(&doc->source);
    pf_buf_deinit(&doc->bytes);
    free(doc->nodes);
}

void pf_doc_clear(pf_doc *doc)
{
    doc->count = PF_ROOT;
    doc->bytes.len = doc->columns_len;
    doc->depth = doc->line = doc->key_count = doc->text_count = 0;
    doc->open[0] = (struct pf_open_node){0};
    doc->member = (pf_column){0};
}

static pf_span add_bytes(pf_doc *doc, pf_str text)
{
    pf_span span = {(uint32_t)doc->bytes.len, (uint32_t)text.len};

    pf_buf_add_str(&doc->bytes, text);
    return span;
}

static uint32_t new_node(pf_doc *doc)
{
    if (doc->count == doc->capacity) {
        doc->capacity *= 2;
        doc->nodes = pf_realloc(doc->nodes, doc->capacity, sizeof *doc->nodes);
    }
    return doc->count++;
}

/* No secret is taken unless its name says "auth", so text without that word has none. */
static bool may_hold_subscription(const pf_node *node, pf_str text)
{
    if (text.len < MIN_WRITTEN_LEN || node->type != PF_JSON_STRING) {
        return false;
    }
    char first = text.ptr[0];
    bool written =
        first == '{' || first == '[' || first == '"' || first == ' ' || node->meaning.field == PF_FIELD_PAYLOAD;
    return written && (memmem(text.ptr, text.len, "uth", 3) || memmem(text.ptr, text.len, "UTH", 3));
}

static inline uint32_t add_value(pf_doc *doc, pf_json_type type, pf_str text)
{
    struct pf_open_node *parent = &doc->open[doc->depth];
    uint32_t added = new_node(doc);
    pf_node *node = &doc->nodes[added];

    *node = (pf_node){
        .name = doc->member.name,
        .text = add_bytes(doc, text),
        .parent = parent->node,
        .line = doc->line,
        .meaning = doc->member.meaning,
        .type = (uint8_t)type,
    };
    doc->member = (pf_column){0};
    if (parent->last_child) {
        doc->nodes[parent->last_child].next = added;
    } else if (parent->node) {
        doc->nodes[parent->node].first = added;
    }
    parent->last_child = added;

    if (text.len >= MIN_KEY_LEN) {
        pf_name name = node->meaning.traits & PF_NAME_TYPE ? doc->nodes[node->parent].meaning : node->meaning;
        doc->key_count += name.traits & (PF_NAME_P256DH | PF_NAME_AUTH) || name.field == PF_FIELD_P256DH;
        /* A column that is named for a subscription is unfolded without asking. */
        doc->text_count += text.len >= MIN_WRITTEN_LEN && name.field != PF_FIELD_ENDPOINT &&
                           (name.field == PF_FIELD_SUBSCRIPTION || may_hold_subscription(node, text));
    }
    return added;
}

void pf_doc_add_event(pf_doc *doc, pf_json_type type, pf_str text)
{
    if (type == PF_JSON_NAME) {
        doc->member = (pf_column){add_bytes(doc, text), pf_names_find(&doc->names, text)};
    } else if (type > PF_JSON_NAME) {
        const struct pf_open_node *closed = &doc->open[doc->depth--];
        if (doc->key_count == closed->keys_before + 2 && doc->text_count == closed->texts_before &&
            doc->nodes[doc->open[doc->depth].node].type == PF_JSON_ARRAY && !doc->nodes[closed->node].flags) {
            doc->nodes[closed->node].flags = PF_NODE_PLAIN;
        }
    } else {
        uint32_t node = add_value(doc, type, text);
        if (type >= PF_JSON_OBJECT) {
            doc->open[++doc->depth] = (struct pf_open_node){.node = node,
                                                            .size_before = pf_doc_size(doc),
                                                            .keys_before = doc->key_count,
                                                            .texts_before = doc->text_count};
        }
    }
}

pf_column pf_doc_add_column(pf_doc *doc, pf_str name)
{
    pf_column column = {add_bytes(doc, name), pf_names_find(&doc->names, name)};

    doc->columns_len = doc->bytes.len;
    return column;
}

void pf_doc_add_cell(pf_doc *doc, pf_column column, pf_str text)
{
    doc->member = column;
    add_value(doc, text.ptr ? PF_JSON_STRING : PF_JSON_NULL, text);
}

void pf_doc_add_alias(pf_doc *doc, uint32_t object, uint32_t node, pf_field field)
{
    uint32_t added = new_node(doc);
    pf_node *alias = &doc->nodes[added];

    *alias = doc->nodes[node];
    alias->meaning = (pf_name){.field = (uint8_t)field, .hash = alias->meaning.hash};
    alias->flags = PF_NODE_ALIAS | (alias->flags & PF_NODE_UNFOLDED);
    alias->next = doc->nodes[object].first;
    doc->nodes[object].first = added;
}

/* Pruning: what is kept is added again, from the old nodes to new ones. */

typedef struct {
    pf_node *nodes;
    pf_buf bytes;
} old_doc;

static bool is_container(const pf_node *node)
{
    return node->type == PF_JSON_OBJECT || node->type == PF_JSON_ARRAY;
}

static size_t old_size(const old_doc *old, const pf_node *node)
{
    size_t size = 1 + node->name.len + node->text.len;

    for (uint32_t child = is_container(node) ? node->first : 0; child; child = old->nodes[child].next) {
        size += old->nodes[child].flags & PF_NODE_ALIAS ? 0 : old_size(old, &old->nodes[child]);
    }
    return size;
}

static void add_again(pf_doc *doc, const old_doc *old, const pf_node *node)
{
    pf_str name = {old->bytes.ptr + node->name.at, MIN(node->name.len, PF_MAX_URL_LEN + 1)};

    doc->member = (pf_column){add_bytes(doc, name), node->meaning};
    doc->line = node->line;
    pf_doc_add_event(doc, node->type, (pf_str){old->bytes.ptr + node->text.at, node->text.len});
    doc->nodes[doc->count - 1].flags = node->flags & (PF_NODE_REPORTED | PF_NODE_HAD_ROWS);
}

static void copy_member(pf_doc *doc, const old_doc *old, const pf_node *node, bool whole)
{
    add_again(doc, old, node);
    if (is_container(node)) {
        for (uint32_t child = whole ? node->first : 0; child; child = old->nodes[child].next) {
            if (!(old->nodes[child].flags & PF_NODE_ALIAS)) {
                copy_member(doc, old, &old->nodes[child], true);
            }
        }
        doc->depth--;
    }
}

/* A container that has given its rows, or is large, is kept empty: that it was there still tells what the input is. */
static void keep_member(pf_doc *doc, const old_doc *old, const pf_node *member)
{
    bool telling = member->meaning.field != PF_FIELD_NONE || member->flags & PF_NODE_MAPPED;

    if (telling && !(member->flags & PF_NODE_ALIAS) && pf_doc_size(doc) < MAX_KEPT_SIZE) {
        bool whole = member->rows == 0 && old_size(old, member) <= MAX_KEPT_MEMBER_SIZE;
        if (whole || is_container(member)) {
            copy_member(doc, old, member, whole);
        }
    }
}

void pf_doc_prune(pf_doc *doc)
{
    old_doc old = {doc->nodes, doc->bytes};
    uint32_t open[PF_JSON_MAX_DEPTH + 2] = {0};
    unsigned depth = doc->depth;

    for (unsigned level = 1; level <= depth; level++) {
        open[level] = doc->open[level].node;
    }
    doc->nodes = pf_realloc(NULL, doc->capacity, sizeof *doc->nodes);
    doc->nodes[PF_NO_NODE] = (pf_node){0};
    doc->bytes = (pf_buf){0};
    pf_buf_reserve(&doc->bytes, old.bytes.len);
    pf_buf_add(&doc->bytes, old.bytes.ptr, doc->columns_len);
    pf_doc_clear(doc);

    for (unsigned level = 1; level <= depth; level++) {
        const pf_node *container = &old.nodes[open[level]];
        add_again(doc, &old, container);
        doc->nodes[doc->count - 1].flags |= PF_NODE_OVERSIZED | (container->rows > 0 ? PF_NODE_HAD_ROWS : 0);
        for (uint32_t child = container->first; child; child = old.nodes[child].next) {
            if (child != open[level + 1]) {
                keep_member(doc, &old, &old.nodes[child]);
            }
        }
    }
    for (unsigned level = 1; level <= depth; level++) {
        doc->open[level].size_before = pf_doc_size(doc);
    }
    free(old.nodes);
    pf_buf_deinit(&old.bytes);
}

/* Looking through wrappers. */

uint32_t pf_doc_unwrap_object(const pf_doc *doc, uint32_t node)
{
    const pf_node *nodes = doc->nodes;

    while (nodes[node].type == PF_JSON_OBJECT && nodes[nodes[node].first].meaning.traits & PF_NAME_TYPE) {
        uint32_t inner = nodes[node].first;
        uint32_t second = nodes[inner].next;
        pf_str name = pf_doc_name(doc, inner);

        if (second) {
            pf_str other = pf_doc_name(doc, second);
            if (nodes[second].next || !(pf_str_is(other, "Valid") || pf_str_iends(other, "type"))) {
                break;
            }
        }
        if (pf_str_istarts(name, "null") || pf_str_is(pf_doc_text(doc, second), "false")) {
            return PF_NO_NODE;
        }
        /* Firestore has a second wrapper, "fields" or "values". */
        node = pf_str_is(name, "mapValue") || pf_str_is(name, "arrayValue") ? nodes[inner].first : inner;
    }
    return node;
}

pf_str pf_doc_string(const pf_doc *doc, uint32_t node)
{
    uint32_t value = pf_doc_unwrap(doc, node);

    return doc->nodes[value].type == PF_JSON_STRING ? pf_text_trim(pf_doc_text(doc, value)) : (pf_str){0};
}

uint32_t pf_doc_holder(const pf_doc *doc, uint32_t node)
{
    uint32_t container = doc->nodes[node].parent;
    uint32_t holder = container;

    for (uint32_t outer = container, steps = 0; outer && steps < 8; outer = doc->nodes[outer].parent, steps++) {
        holder = pf_doc_container(doc, outer) == container ? outer : holder;
    }
    return holder;
}

/* Unfolding. */

static pf_err on_unfolded_event(void *context, pf_json_type type, pf_str text)
{
    pf_doc *doc = context;

    if (doc->depth == 0 && doc->open[0].last_child) {
        return PF_EINVAL;
    }
    pf_doc_add_event(doc, type, text);
    return PF_OK;
}

static bool parse_into(pf_doc *doc, uint32_t string, pf_str text)
{
    /* Parsing adds to `bytes`, which may then move. The line break ends any token, so the parser keeps nothing back. */
    doc->source.len = 0;
    pf_buf_add_str(&doc->source, text);
    pf_buf_add_char(&doc->source, '\n');
    if (!doc->parser) {
        doc->parser = pf_json_parser_new(true, on_unfolded_event, doc);
    }
    doc->depth = 0;
    doc->open[0] = (struct pf_open_node){.node = string};
    doc->line = doc->nodes[string].line;
    bool parsed = pf_json_parser_feed(doc->parser, pf_buf_str(&doc->source), NULL) == PF_OK && doc->depth == 0 &&
                  doc->open[0].last_child;
    if (!parsed) {
        pf_json_parser_free(doc->parser);
        doc->parser = NULL;
        doc->member = (pf_column){0};
        doc->nodes[string].first = PF_NO_NODE;
    }
    return parsed;
}

static bool starts_as_json(pf_str text)
{
    size_t quotes = 0;

    while (quotes < text.len && (text.ptr[quotes] == '"' || (quotes > 0 && text.ptr[quotes] == '\\'))) {
        quotes++;
    }
    return quotes < text.len && (text.ptr[quotes] == '{' || text.ptr[quotes] == '[');
}

bool pf_doc_unfold(pf_doc *doc, uint32_t node)
{
    uint32_t string = pf_doc_unwrap(doc, node);
    pf_str text = pf_doc_string(doc, string);

    if (!starts_as_json(text)) {
        return true;
    }
    if (!(doc->nodes[string].flags & PF_NODE_UNFOLDED) && pf_doc_size(doc) < MAX_UNFOLDED_SIZE) {
        struct pf_open_node open[PF_COUNT(doc->open)];
        unsigned depth = doc->depth;

        doc->nodes[string].flags |= PF_NODE_UNFOLDED;
        doc->text_count -= text.len >= MIN_WRITTEN_LEN && doc->nodes[node].meaning.field == PF_FIELD_SUBSCRIPTION;
        memcpy(open, doc->open, (depth + 1) * sizeof *open);
        parse_into(doc, string, text);
        memcpy(doc->open, open, (depth + 1) * sizeof *open);
        doc->depth = depth;
    }
    /* Text that was encoded twice holds a string, whose own text is shorter each time. */
    return doc->nodes[string].first && pf_doc_unfold(doc, doc->nodes[string].first);
}

/* Writing. */

bool pf_doc_write(const pf_doc *doc, uint32_t node, bool unwrapped, pf_buf *out)
{
    uint32_t value = unwrapped ? pf_doc_unwrap(doc, node) : node;
    const pf_node *written = &doc->nodes[value];
    pf_str text = value ? pf_doc_text(doc, value) : PF_STR("null");
    bool is_utf8 = pf_utf8_valid(text);

    pf_json_add_event(out, written->type, text);
    if (!is_container(written)) {
        return is_utf8;
    }
    for (uint32_t child = written->first; child; child = doc->nodes[child].next) {
        if (doc->nodes[child].flags & PF_NODE_ALIAS) {
            continue;
        }
        if (written->type == PF_JSON_OBJECT) {
            is_utf8 &= pf_utf8_valid(pf_doc_name(doc, child));
            pf_json_name(out, pf_doc_name(doc, child));
        }
        is_utf8 &= pf_doc_write(doc, child, unwrapped, out);
    }
    pf_json_close(out, written->type == PF_JSON_OBJECT ? '}' : ']');
    return is_utf8;
}

static void add_path(const pf_doc *doc, uint32_t node, pf_buf *out)
{
    const pf_node *step = &doc->nodes[node];
    pf_str name = pf_doc_name(doc, node);

    if (!step->parent) {
        return;
    }
    add_path(doc, pf_doc_holder(doc, node), out);
    if (doc->nodes[step->parent].type == PF_JSON_ARRAY) {
        pf_buf_add_text(out, "[]");
        return;
    }
    bool hidden = step->flags & PF_NODE_KEYED || name.len > MAX_SHOWN_NAME_LEN || memchr(name.ptr, '/', name.len);
    pf_buf_add_text(out, out->len > 0 ? "." : "");
    pf_buf_add_printable(out, hidden ? PF_STR("*") : name);
}

const char *pf_doc_path(const pf_doc *doc, uint32_t node, char out[PF_PATH_SIZE])
{
    pf_buf path = {0};

    add_path(doc, node, &path);
    pf_str shown = pf_buf_str(&path);
    while (shown.len >= PF_PATH_SIZE) {
        pf_str_cut(&shown, '.');
    }
    pf_str_copy(out, PF_PATH_SIZE, shown);
    pf_buf_deinit(&path);
    return out;
}
