/* A hash table from byte strings to pointers. A zeroed pf_map is empty and ready.
 * The hash is keyed per process, since keys such as origins come from strangers. */
#ifndef PF_BASE_MAP_H
#define PF_BASE_MAP_H

#include "base/str.h"

typedef struct {
    struct pf_map_slot *slots;
    size_t capacity;
    size_t count;
} pf_map;

/* Releases the table, not the values. */
void pf_map_deinit(pf_map *map);

void *pf_map_get(const pf_map *map, pf_str key);

/* Adds or replaces. `key` is borrowed while the entry lasts, so it usually points into `value`, which is not NULL. */
void pf_map_put(pf_map *map, pf_str key, void *value);

/* Returns the value removed, or NULL. */
void *pf_map_remove(pf_map *map, pf_str key);

/* Visits each value, then gives NULL. Start with `*cursor` 0, and do not change the map meanwhile. */
void *pf_map_next(const pf_map *map, size_t *cursor);

uint64_t pf_hash(pf_str key);

#endif
