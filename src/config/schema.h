/* How a configuration is put together.
 *
 * One table of fields (schema.c) describes every key. The file, each variable and each flag become a tree, and the
 * table guides merging those into one (layers.c, variables.c). The table then guides reading that tree into a
 * pf_config (values.c, identities.c, origins.c), with defaults read from text just as users' values are.
 *
 * Any value may be a misplaced secret, so errors give its place and what is expected, and quote only keys and paths. */
#ifndef PF_CONFIG_SCHEMA_H
#define PF_CONFIG_SCHEMA_H

#include "config/config.h"
#include "config/tree.h"

typedef struct {
    pf_config *config;
    pf_arena *arena;
    pf_tree *root; /* the layers merged so far */
    pf_why *why;
} pf_loader;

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

/* The section that holds everything. */
extern const pf_field pf_schema;

typedef struct {
    pf_route route;
    pf_origin_settings settings;
} pf_origin_entry;

extern const pf_type pf_text_type, pf_path_type, pf_bool_type, pf_choice_type, pf_crypto_type;
extern const pf_type pf_unsigned_type, pf_u64_type, pf_threads_type, pf_size_type, pf_rate_type, pf_duration_type;
extern const pf_type pf_list_type, pf_joined_type, pf_section_type, pf_option_type;
extern const pf_type pf_identities_type, pf_key_type, pf_key_file_type, pf_claims_type;
extern const pf_type pf_origins_type, pf_origin_type, pf_headers_type;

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

/* Reads a small text file in any encoding that it marks, as UTF-8. The caller wipes `out`. */
PF_MUST_USE pf_err pf_config_read_text(const char *path, pf_buf *out, pf_why *why);

/* Each lays settings over `loader->root`. */
PF_MUST_USE pf_err pf_layer_merge(pf_loader *loader, pf_tree *tree);
PF_MUST_USE pf_err pf_layer_add_variables(pf_loader *loader, char *const *environment);
PF_MUST_USE pf_err pf_layer_set(pf_loader *loader, const char *const *path, size_t depth, pf_tree *value);

/* The variable's value, or NULL if it is unset or empty. */
const char *pf_environment_get(char *const *environment, const char *name);

PF_PRINTF(2, 3) void pf_loader_warn(pf_loader *loader, const char *format, ...);

#endif
