/* A short cut past the parser for the JSON that most rows are: a small object on one line, whose values are strings of
 * ASCII without escapes, whole numbers, true, false, null, and more such objects. It judges nothing: whatever else it
 * meets is left to the parser, which would give the same events for what this takes. */
#ifndef PF_BASE_JSON_PLAIN_H
#define PF_BASE_JSON_PLAIN_H

#include "base/json.h"

enum {
    PF_JSON_PLAIN_EVENTS = 48
};

typedef struct {
    pf_json_type type;
    pf_str text;
    size_t end; /* what pf_json_parser_offset() would say */
} pf_json_event;

/* The events of the plain object that starts `text`, and their number; or 0. */
size_t pf_json_plain_events(pf_str text, pf_json_event events[PF_JSON_PLAIN_EVENTS]);

/* How much of the start of `text` is ASCII that stands for itself in a JSON string. */
size_t pf_json_plain_len(pf_str text);

#endif
