/* A record of the input, held as a tree: a table's row, a top-level JSON object, or an element of a top-level array.
 * Nodes lie in one array and their text in one buffer, both reused from record to record, so a node is known by its
 * number, and any addition may move them. Private to intake. */
#ifndef PF_INTAKE_DOC_H
#define PF_INTAKE_DOC_H

#include "base/json.h"
#include "intake/names.h"

enum {
    PF_NO_NODE = 0, /* a null without a name, so that it can be looked at like any other */
    PF_ROOT = 1,
};

enum {
    PF_NODE_OVERSIZED = 1 << 0, /* longer than a row may be; some of its members may have been pruned */
    PF_NODE_UNFOLDED = 1 << 1,  /* a string that has been tried as JSON text. If it was that, `first` is its value */
    PF_NODE_ALIAS = 1 << 2,     /* a second name for a value that lies elsewhere in the tree */
    PF_NODE_MAPPED = 1 << 3,    /* the user has named it */
    PF_NODE_IS_ROW = 1 << 4,    /* see shape.h */
    PF_NODE_HAD_ROWS = 1 << 5,  /* among its pruned members */
    PF_NODE_REPORTED = 1 << 6,  /* it was a row before it was pruned, and has had its result */
    PF_NODE_KEYED = 1 << 7,     /* its name is an id, and not a column's */
    PF_NODE_PLAIN = 1 << 8,     /* a listed object with two keys in it, and no text that may hold more */
};

typedef struct {
    uint32_t at, len;
} pf_span;

typedef struct {
    pf_span name;
    pf_span text; /* as in JSON's events */
    uint32_t parent, first, next;
    uint32_t line; /* after the record's first */
    pf_name meaning;
    uint16_t flags;
    uint8_t type; /* pf_json_type */
    uint8_t rows; /* see shape.h */
} pf_node;

typedef struct {
    pf_span name;
    pf_name meaning;
} pf_column;

typedef struct {
    pf_names names;
    bool from_browser; /* as in pf_reader_options */
    pf_node *nodes;
    uint32_t count, capacity;
    pf_buf bytes;
    size_t columns_len; /* the start of `bytes`, which outlasts a record */

    struct pf_open_node {
        uint32_t node, last_child;
        size_t size_before;
        unsigned keys_before, texts_before;
    } open[PF_JSON_MAX_DEPTH + 1];
    unsigned depth;
    pf_column member; /* the one whose value comes next */
    uint32_t line;

    unsigned key_count;  /* strings that are long enough for a key, and whose names say p256dh or auth */
    unsigned text_count; /* strings, not yet unfolded, that may have a subscription written in them */

    pf_json_parser *parser; /* for unfolding */
    pf_buf source;
} pf_doc;

void pf_doc_init(pf_doc *doc);
void pf_doc_deinit(pf_doc *doc);
void pf_doc_clear(pf_doc *doc);

/* Roughly the length of its text, and never more than that as JSON. */
static inline size_t pf_doc_size(const pf_doc *doc)
{
    return doc->bytes.len - doc->columns_len + doc->count;
}

void pf_doc_add_event(pf_doc *doc, pf_json_type type, pf_str text);

/* A table names its columns before its first record. Each record is an object with a string for each cell,
 * or a null if the cell is absent. */
pf_column pf_doc_add_column(pf_doc *doc, pf_str name);
void pf_doc_add_cell(pf_doc *doc, pf_column column, pf_str text);

/* Adds a first member to `object`, with the value of `node` and another meaning. */
void pf_doc_add_alias(pf_doc *doc, uint32_t object, uint32_t node, pf_field field);

/* Drops all but the open containers, and those of their members that may say something of the rows yet to come. */
void pf_doc_prune(pf_doc *doc);

static inline pf_str pf_doc_span(const pf_doc *doc, pf_span span)
{
    return (pf_str){doc->bytes.ptr + span.at, span.len};
}

static inline pf_str pf_doc_name(const pf_doc *doc, uint32_t node)
{
    return pf_doc_span(doc, doc->nodes[node].name);
}

static inline pf_str pf_doc_text(const pf_doc *doc, uint32_t node)
{
    return pf_doc_span(doc, doc->nodes[node].text);
}

uint32_t pf_doc_unwrap_object(const pf_doc *doc, uint32_t node);

/* A node's value, without the wrappers that database tools put around it. */
static inline uint32_t pf_doc_unwrap(const pf_doc *doc, uint32_t node)
{
    const pf_node *value = &doc->nodes[node];
    bool may_wrap = value->type == PF_JSON_OBJECT && doc->nodes[value->first].meaning.traits & PF_NAME_TYPE;

    return may_wrap ? pf_doc_unwrap_object(doc, node) : node;
}

/* The unwrapped value's text, trimmed; absent unless it is a string. */
pf_str pf_doc_string(const pf_doc *doc, uint32_t node);

/* The object or array that a node is, wraps or holds as unfolded text; or PF_NO_NODE. */
static inline uint32_t pf_doc_container(const pf_doc *doc, uint32_t node)
{
    node = pf_doc_unwrap(doc, node);
    while (node && doc->nodes[node].type < PF_JSON_OBJECT) {
        node = pf_doc_unwrap(doc, doc->nodes[node].first);
    }
    return node;
}

#define PF_DOC_EACH(child, doc, node) \
    for (uint32_t child = (doc)->nodes[pf_doc_container(doc, node)].first; (child); (child) = (doc)->nodes[child].next)

/* Parses the node's value if that is JSON text. False if it starts as such and is broken. Only between values. */
bool pf_doc_unfold(pf_doc *doc, uint32_t node);

/* The member or element that holds the container of which `node` is a child. */
uint32_t pf_doc_holder(const pf_doc *doc, uint32_t node);

/* Writes a value as compact JSON. False if it was not all UTF-8. */
bool pf_doc_write(const pf_doc *doc, uint32_t node, bool unwrapped, pf_buf *out);

enum {
    PF_PATH_SIZE = 64
};

/* Where a node lies, for messages: "devices[].keys.auth". Names that are ids or URLs are shown as "*". */
const char *pf_doc_path(const pf_doc *doc, uint32_t node, char out[PF_PATH_SIZE]);

#endif
