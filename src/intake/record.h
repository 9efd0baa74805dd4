/* One row on its way in. A format's parser puts the values it finds here, by field; the record then chooses between
 * them, checks them and reports the row. Private to intake. */
#ifndef PF_INTAKE_RECORD_H
#define PF_INTAKE_RECORD_H

#include "base/json.h"
#include "intake/reader.h"

typedef enum {
    PF_FIELD_NONE,
    /* Values. */
    PF_FIELD_ID,
    PF_FIELD_ENDPOINT,
    PF_FIELD_P256DH,
    PF_FIELD_AUTH,
    PF_FIELD_ENCODING,
    PF_FIELD_PAYLOAD,
    PF_FIELD_PAYLOAD_BASE64,
    PF_FIELD_IDENTITY,
    /* Labels, which only a list needs to be right. */
    PF_FIELD_LANG,
    PF_FIELD_TZ,
    PF_FIELD_USER,
    PF_FIELD_TAGS,
    PF_FIELD_STATE,
    PF_FIELD_CREATED_AT,
    PF_FIELD_SEEN_AT,
    /* Holders of more fields: objects, or JSON text. */
    PF_FIELD_KEYS,
    PF_FIELD_SUBSCRIPTION,
    PF_FIELD_DATA,
    PF_FIELD_COUNT,
} pf_field;

/* What a column's or a member's name means. Of two names for one field, the lower rank counts. */
typedef struct {
    pf_field field;
    unsigned rank;
    bool vague; /* the name has other uses, so its value counts only if it is a content coding */
} pf_name;

/* Ignores case, spaces and punctuation, so "keys[auth]" and "Auth Token" are known too. */
pf_name pf_name_find(pf_str text);
const char *pf_field_name(pf_field field);

/* A row's values as its parser found them, and as checking takes them. */
typedef struct {
    pf_str text; /* absent if missing */
    pf_json_type type;
    bool conflicting; /* the row gave two values under one name */
    bool named;       /* with a value or without */
} pf_value;

typedef struct pf_record pf_record;

/* `options` must outlast it. */
pf_record *pf_record_new(const pf_reader_options *options);
void pf_record_free(pf_record *record);

void pf_record_begin(pf_record *record, uint64_t line);

/* A table's cell, or the events of one JSON object from its "{" to its "}". */
void pf_record_cell(pf_record *record, pf_name name, pf_str text);
void pf_record_event(pf_record *record, pf_json_type type, pf_str text);

bool pf_record_has_endpoint(const pf_record *record); /* so far */

/* Either reports the row. Refusing makes it invalid, yet keeps the id and the endpoint if they were found. */
void pf_record_end(pf_record *record);
void pf_record_refuse(pf_record *record, const char *cause);

#endif
