/* Settings as written, before they are given meaning: a tree in which each node remembers where it came from. */
#ifndef PF_CONFIG_TREE_H
#define PF_CONFIG_TREE_H

#include "base/buf.h"

/* Owns every node and string of one configuration, so that all of it can be wiped at once. Zeroed, it is ready. */
typedef struct {
    struct pf_arena_block *blocks;
    size_t size;
} pf_arena;

void *pf_arena_alloc(pf_arena *arena, size_t count, size_t size); /* zeroed */
char *pf_arena_text(pf_arena *arena, pf_str text);
void pf_arena_wipe(pf_arena *arena);

typedef enum {
    PF_LAYER_DEFAULT,
    PF_LAYER_FILE,
    PF_LAYER_VARIABLES,
    PF_LAYER_FLAGS,
} pf_layer;

typedef struct {
    pf_layer layer;
    const char *name; /* a path, a variable, or a flag with its dashes */
    const char *dir;  /* what relative paths start from, with its final slash; NULL for the working directory */
} pf_source;

/* `file` is the file that holds the text, or NULL. */
const pf_source *pf_source_new(pf_arena *arena, pf_layer layer, pf_str name, const char *file);

typedef enum {
    PF_TREE_NULL,
    PF_TREE_SCALAR,
    PF_TREE_LIST,
    PF_TREE_MAP,
} pf_tree_kind;

typedef struct pf_tree {
    pf_tree_kind kind;
    const char *name; /* within a map */
    char *text;       /* of a scalar; valid UTF-8 if it came from YAML */
    bool plain;       /* unquoted YAML, which may stand for a number or a boolean */
    const pf_source *source;
    size_t line; /* 0 if the source has no lines */
    size_t count;
    struct pf_tree *parent, *first, *last, *next;
} pf_tree;

pf_tree *pf_tree_new(pf_arena *arena, pf_tree_kind kind, const pf_source *source, size_t line);
pf_tree *pf_tree_scalar(pf_arena *arena, pf_str text, const pf_source *source);

/* `child` must be in no other node. `name` is borrowed, and NULL in a list. */
void pf_tree_add(pf_tree *parent, const char *name, pf_tree *child);
void pf_tree_remove(pf_tree *parent, const char *name);

/* Takes NULL or a node that is no map, and then finds nothing. */
pf_tree *pf_tree_get(const pf_tree *map, const char *name);

/* Adds the node as one JSON value. Plain scalars that are JSON numbers or booleans keep that type. */
void pf_tree_to_json(const pf_tree *node, const char *name, pf_buf *out);

/* Puts the node's place and dotted key in front of an explanation. */
void pf_tree_blame(const pf_tree *node, pf_why *why);
#define pf_tree_fail(node, why, ...) (pf_why_set((why), __VA_ARGS__), pf_tree_blame((node), (why)), PF_EINVAL)

/* Reads one YAML or JSON document in UTF-8, expanding aliases and merge keys. An empty one is a null node. */
PF_MUST_USE pf_err pf_yaml_parse(pf_arena *arena, pf_str bytes, const pf_source *source, pf_tree **root, pf_why *why);

#endif
