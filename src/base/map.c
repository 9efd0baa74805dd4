/* Open addressing with linear probing. Removal shifts entries back, so there are no tombstones. */
#include "base/map.h"

#include <assert.h>
#include <pthread.h>

#include "base/mem.h"
#include "base/random.h"

struct pf_map_slot {
    uint64_t hash;
    pf_str key;
    void *value;
};

static uint64_t hash_keys[2];

static void choose_hash_keys(void)
{
    pf_random_bytes(hash_keys, sizeof hash_keys);
}

static uint64_t fold_multiply(uint64_t a, uint64_t b)
{
    __extension__ unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

uint64_t pf_hash(pf_str key)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, choose_hash_keys);

    uint64_t hash = hash_keys[0] ^ key.len;
    for (size_t at = 0; at < key.len; at += 8) {
        uint64_t word = 0;
        memcpy(&word, key.ptr + at, MIN(key.len - at, 8));
        hash = fold_multiply(hash ^ word, hash_keys[1]);
    }
    return fold_multiply(hash, 0x9e3779b97f4a7c15);
}

/* The slot that holds `key`, or the empty one where it belongs. */
static struct pf_map_slot *find_slot(const pf_map *map, pf_str key, uint64_t hash)
{
    for (size_t i = hash;; i++) {
        struct pf_map_slot *slot = &map->slots[i & (map->capacity - 1)];
        if (!slot->value || (slot->hash == hash && pf_str_eq(slot->key, key))) {
            return slot;
        }
    }
}

static void grow(pf_map *map)
{
    pf_map old = *map;

    map->capacity = old.capacity ? old.capacity * 2 : 8;
    map->slots = pf_alloc(map->capacity, sizeof *map->slots);
    for (size_t i = 0; i < old.capacity; i++) {
        if (old.slots[i].value) {
            *find_slot(map, old.slots[i].key, old.slots[i].hash) = old.slots[i];
        }
    }
    free(old.slots);
}

void pf_map_deinit(pf_map *map)
{
    free(map->slots);
    *map = (pf_map){0};
}

void *pf_map_get(const pf_map *map, pf_str key)
{
    return map->count ? find_slot(map, key, pf_hash(key))->value : NULL;
}

void pf_map_put(pf_map *map, pf_str key, void *value)
{
    assert(value);
    if (map->count >= map->capacity / 2) {
        grow(map);
    }
    uint64_t hash = pf_hash(key);
    struct pf_map_slot *slot = find_slot(map, key, hash);
    map->count += !slot->value;
    *slot = (struct pf_map_slot){hash, key, value};
}

void *pf_map_remove(pf_map *map, pf_str key)
{
    struct pf_map_slot *slot = map->count ? find_slot(map, key, pf_hash(key)) : NULL;
    if (!slot || !slot->value) {
        return NULL;
    }
    void *value = slot->value;
    size_t mask = map->capacity - 1;
    size_t hole = (size_t)(slot - map->slots);

    for (size_t i = (hole + 1) & mask; map->slots[i].value; i = (i + 1) & mask) {
        size_t displacement = (i - map->slots[i].hash) & mask;
        if (displacement >= ((i - hole) & mask)) {
            map->slots[hole] = map->slots[i];
            hole = i;
        }
    }
    map->slots[hole].value = NULL;
    map->count--;
    return value;
}

void *pf_map_next(const pf_map *map, size_t *cursor)
{
    while (*cursor < map->capacity) {
        void *value = map->slots[(*cursor)++].value;
        if (value) {
            return value;
        }
    }
    return NULL;
}
