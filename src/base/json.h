/* Reads JSON, as a stream of events or as a tree. The only module that knows about YAJL. */
#ifndef PF_BASE_JSON_H
#define PF_BASE_JSON_H

#include "base/buf.h"

enum {
    PF_JSON_MAX_DEPTH = 64
};

typedef enum {
    PF_JSON_NULL,
    PF_JSON_BOOL,
    PF_JSON_NUMBER,
    PF_JSON_STRING,
    PF_JSON_OBJECT,
    PF_JSON_ARRAY,
    /* Events only: */
    PF_JSON_NAME,
    PF_JSON_OBJECT_END,
    PF_JSON_ARRAY_END,
} pf_json_type;

/* `text` is a decoded string or name, or else the token as written, and lasts for the call.
 * Half of an escaped surrogate pair becomes U+FFFD, but bytes are not checked for valid UTF-8.
 * Anything but PF_OK stops the parse and is passed on. */
typedef pf_err (*pf_json_event_cb)(void *context, pf_json_type type, pf_str text);

typedef struct pf_json_parser pf_json_parser;

/* With `many`, any number of top-level values may follow each other. */
pf_json_parser *pf_json_parser_new(bool many, pf_json_event_cb on_event, void *context);
void pf_json_parser_free(pf_json_parser *parser);

/* PF_EINVAL for bad syntax, PF_ETOOBIG for deep nesting. After a failure the parser can only be freed.
 * A token cut by the end of a chunk is buffered, so the caller must limit the bytes fed without an event. */
PF_MUST_USE pf_err pf_json_parser_feed(pf_json_parser *parser, pf_str chunk, pf_why *why);
PF_MUST_USE pf_err pf_json_parser_finish(pf_json_parser *parser, pf_why *why);

/* How much of the current chunk has been read: for use in the callback. */
size_t pf_json_parser_offset(const pf_json_parser *parser);

/* Adds an event to compact JSON under construction, so that a stream can be copied. */
void pf_json_add_event(pf_buf *out, pf_json_type type, pf_str text);

/* A tree, for small documents. `name` and `text` are also NUL-terminated. */
typedef struct pf_json {
    pf_json_type type;
    pf_str name; /* within an object */
    pf_str text; /* as in events */
    struct pf_json *first, *next;
} pf_json;

PF_MUST_USE pf_err pf_json_parse(pf_str text, pf_json **tree, pf_why *why);

/* Wipes the text too, since keys arrive as JSON. */
void pf_json_free(pf_json *tree);

/* These take NULL or a value of the wrong type, and then find nothing. Of repeated names, the last counts. */
const pf_json *pf_json_get(const pf_json *object, const char *name);
pf_str pf_json_get_str(const pf_json *object, const char *name);
bool pf_json_to_double(const pf_json *number, double *value);

/* Writes a tree as one compact value, in the manner of json_write.h. */
void pf_json_tree(pf_buf *out, const char *name, const pf_json *tree);

#endif
