/* Which nodes of an object are the fields of a row: first by their names, and then by their shape. Private to intake.
 */
#ifndef PF_INTAKE_FIELDS_H
#define PF_INTAKE_FIELDS_H

#include "intake/doc.h"

typedef struct {
    uint32_t object;
    uint32_t home;  /* `object`, or the member of it in which names found the endpoint */
    uint32_t found; /* a bit for each of `nodes` that is set */
    uint32_t named; /* also those without a value */
    uint32_t twice; /* those that have two values under one name */
    uint32_t nodes[PF_FIELD_COUNT];
    uint32_t broken;   /* a member that should hold the subscription, and is broken JSON */
    bool keyed;        /* the endpoint is the name of its node, not the value */
    bool by_shape;     /* no name gave the endpoint */
    pf_field doubtful; /* a field for which `rival` is as good a candidate as its node */
    uint32_t rival;
    uint32_t lone_point; /* a p256dh that only its shape shows, and that has no secret */
} pf_fields;

static inline uint32_t pf_fields_node(const pf_fields *fields, pf_field field)
{
    return fields->found >> field & 1 ? fields->nodes[field] : PF_NO_NODE;
}

static inline void pf_fields_set(pf_fields *fields, pf_field field, uint32_t node)
{
    fields->nodes[field] = node;
    fields->found = node ? fields->found | 1U << field : fields->found & ~(1U << field);
}

/* Gives the columns that the user has mapped their meanings. Returns a bit for each field whose column it saw. */
uint32_t pf_fields_apply_map(pf_doc *doc);

/* Looks in the object, in its "keys", and in its "subscription" or else its "data". */
void pf_fields_by_name(pf_doc *doc, uint32_t object, pf_fields *fields);

/* Settles by shape what names have left open. The tree must have been surveyed. */
void pf_fields_by_shape(const pf_doc *doc, pf_fields *fields);

/* The endpoint, p256dh or auth, trimmed; absent if it is missing or no string. */
pf_str pf_fields_string(const pf_doc *doc, const pf_fields *fields, pf_field field);

#endif
