/* The description of one key, and the general types that a key may have. */
#ifndef PF_CONFIG_FIELD_H
#define PF_CONFIG_FIELD_H

#include "config/loader.h"

typedef enum {
    PF_SHAPE_SCALAR,
    PF_SHAPE_LIST,    /* of scalars, which may also be one scalar with commas or line breaks */
    PF_SHAPE_MAP,     /* with keys of the user's choosing; a later layer replaces it whole */
    PF_SHAPE_ANY,     /* a scalar or a map */
    PF_SHAPE_SECTION, /* `fields`, which layers set one by one */
    PF_SHAPE_OPTION,  /* a section that is off unless given, and may be given as true or false */
    PF_SHAPE_TABLE,   /* named sections */
} pf_shape;

typedef struct pf_field pf_field;

typedef struct {
    pf_shape shape;
    /* Stores `node`, which has the right shape, in `record`. For a section or a table it may be NULL. */
    pf_err (*read)(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record);
    /* Tables: an entry's name in its one true spelling, or NULL with `loader->why` set. */
    const char *(*entry_name)(pf_loader *loader, const char *name);
} pf_type;

struct pf_field {
    const char *name; /* NULL ends a list of fields */
    const pf_type *type;
    size_t offset;        /* in the record: the pf_config, or the entry of the enclosing table */
    const char *fallback; /* the default, or NULL to leave zero */
    uint64_t min, max;
    size_t count_offset;                            /* of a list's length */
    const char *const *choices;                     /* in the order of their enum; ends with NULL */
    pf_err (*check)(const char *text, pf_why *why); /* for text, and for each item of a list */
    const char *rival;                              /* a neighbour that says the same thing in another way */
    const pf_field *fields;
};

extern const pf_type pf_text_type, pf_path_type, pf_bool_type, pf_choice_type, pf_crypto_type;
extern const pf_type pf_unsigned_type, pf_u64_type, pf_threads_type, pf_size_type, pf_rate_type, pf_duration_type;
extern const pf_type pf_list_type, pf_joined_type, pf_section_type, pf_option_type;

const pf_field *pf_field_find(const pf_field *section, pf_str name);

static inline void *pf_field_place(const pf_field *field, void *record)
{
    return (char *)record + field->offset;
}

/* Reads each field of a section from `node`, which may be NULL, or else from its default. */
PF_MUST_USE pf_err pf_section_read(pf_loader *loader, const pf_field *section, const pf_tree *node, void *record);

bool pf_bool_parse(pf_str text, bool *value);

/* A scalar as a path that is right from the working directory. */
char *pf_tree_path(pf_arena *arena, const pf_tree *node);

/* An `entry_name` for tables whose entries the operator names. */
const char *pf_plain_entry_name(pf_loader *loader, const char *name);

#endif
