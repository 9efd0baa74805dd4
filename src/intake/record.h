/* One record on its way in: a table's row, a top-level JSON object, or an element of a top-level array. A format's
 * parser puts its values here, and the record then reports the rows in it. Private to intake. */
#ifndef PF_INTAKE_RECORD_H
#define PF_INTAKE_RECORD_H

#include "intake/doc.h"
#include "intake/reader.h"

#define PF_ROW_TOO_LONG "the row is longer than 256 KiB"
_Static_assert(PF_MAX_ROW_LEN == 256 * 1024, "PF_ROW_TOO_LONG states the limit");

#define PF_NOT_AN_OBJECT "the row is not a JSON object with an endpoint"

typedef struct pf_record pf_record;

/* `options` must outlast it. */
pf_record *pf_record_new(const pf_reader_options *options);
void pf_record_free(pf_record *record);

/* Fails once the map or a record has shown that the input as a whole cannot be used. No row is reported after that. */
PF_MUST_USE pf_err pf_record_status(const pf_record *record, pf_why *why);

/* The same at the input's end, when more can be told. It writes the notes. */
PF_MUST_USE pf_err pf_record_finish(pf_record *record, pf_why *why);

/* Whether the user has mapped a column to the endpoint or the subscription by its number. */
bool pf_record_maps_by_number(const pf_record *record);

pf_name pf_record_name(pf_record *record, pf_str text);
pf_column pf_record_add_column(pf_record *record, pf_str name); /* before the first record */

/* A record is either a table's cells or the events of one JSON value. A large value reports its rows as it goes. */
void pf_record_begin_cells(pf_record *record, uint64_t line);
void pf_record_cell(pf_record *record, pf_column column, pf_str text); /* absent for a missing value */
void pf_record_begin(pf_record *record, uint64_t line);
void pf_record_event(pf_record *record, uint64_t line, pf_json_type type, pf_str text);

/* Gives the record the name that the input had before it: its id, if it has none. It must last until the record ends.
 */
void pf_record_set_key(pf_record *record, pf_str key);

/* `oversized` says that its text was over PF_MAX_ROW_LEN. Unless it is a mere wrapper, it gives at least one row. */
void pf_record_end(pf_record *record, bool oversized);

/* In place of ending: one invalid row, with the id and the endpoint if they were found. */
void pf_record_refuse(pf_record *record, const char *cause);

/* For a format that has to guess where a broken record ends. */

typedef enum {
    PF_WITHIN_OTHER,
    PF_WITHIN_ARRAY,
    PF_WITHIN_LIST, /* an array that is named as a list of subscriptions */
} pf_within;

pf_within pf_record_within(const pf_record *record);

/* What has come so far. */
typedef enum {
    PF_HOLDS_ROW,           /* at most the start of one subscription */
    PF_HOLDS_LIST,          /* a list or a map of them */
    PF_HOLDS_SUBSCRIPTIONS, /* the list that is its own member "subscriptions" */
} pf_record_kind;

pf_record_kind pf_record_holds(pf_record *record);

/* Marks the next value. Splitting refuses what came before it, and takes it for a record of its own. */
void pf_record_mark(pf_record *record);
void pf_record_split(pf_record *record, const char *cause, const char *marked_cause);

#endif
