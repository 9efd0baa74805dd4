/* A hash table of buckets, so that a look-up in the file is one read. When a bucket is full the table doubles in place:
 * each bucket keeps the fingerprints whose next bit is 0, and hands the others to its twin in the new half. */
#include "intake/endpoint_set.h"

#include <errno.h>
#include <unistd.h>

#include "base/file.h"
#include "base/map.h"
#include "base/mem.h"

enum {
    BUCKET_SLOTS = 64
};

typedef struct {
    uint64_t place; /* its low bits choose the bucket */
    uint64_t check; /* 0 only in a free slot */
} fingerprint;

typedef struct {
    fingerprint slots[BUCKET_SLOTS];
} bucket;

struct pf_endpoint_set {
    size_t max_memory;
    const char *folder;
    uint64_t count;  /* of buckets; a power of two */
    bucket *buckets; /* NULL once they are in the file */
    int fd;
};

pf_endpoint_set *pf_endpoint_set_new(size_t max_memory, const char *folder)
{
    pf_endpoint_set *set = PF_NEW(pf_endpoint_set);

    *set = (pf_endpoint_set){max_memory, folder, 1, PF_NEW(bucket), -1};
    return set;
}

void pf_endpoint_set_free(pf_endpoint_set *set)
{
    if (set) {
        if (set->fd >= 0) {
            close(set->fd);
        }
        free(set->buckets);
        free(set);
    }
}

/* Gives the bucket itself, or its copy in `room`; NULL if it cannot be read. */
static bucket *load(const pf_endpoint_set *set, uint64_t number, bucket *room)
{
    if (set->buckets) {
        return &set->buckets[number];
    }
    return pread(set->fd, room, sizeof *room, (off_t)(number * sizeof *room)) == (ssize_t)sizeof *room ? room : NULL;
}

static bool save(pf_endpoint_set *set, uint64_t number, const bucket *changed)
{
    if (set->buckets) {
        if (changed != &set->buckets[number]) {
            set->buckets[number] = *changed;
        }
        return true;
    }
    errno = ENOSPC; /* a short write sets none */
    return pwrite(set->fd, changed, sizeof *changed, (off_t)(number * sizeof *changed)) == (ssize_t)sizeof *changed;
}

static bool move_to_file(pf_endpoint_set *set)
{
    set->fd = pf_file_open_temporary(set->folder);
    if (set->fd < 0 || !pf_write_all(set->fd, (pf_str){(const char *)set->buckets, set->count * sizeof(bucket)})) {
        return false;
    }
    free(set->buckets);
    set->buckets = NULL;
    return true;
}

static bool split(pf_endpoint_set *set, uint64_t number)
{
    bucket room;
    const bucket *full = load(set, number, &room);
    bucket halves[2] = {0};
    size_t counts[2] = {0};

    for (size_t i = 0; full && i < BUCKET_SLOTS && full->slots[i].check; i++) {
        size_t half = (full->slots[i].place & set->count) != 0;
        halves[half].slots[counts[half]++] = full->slots[i];
    }
    return full && save(set, number, &halves[0]) && save(set, number + set->count, &halves[1]);
}

static bool grow(pf_endpoint_set *set)
{
    if (set->buckets && 2 * set->count * sizeof(bucket) <= set->max_memory) {
        set->buckets = pf_realloc(set->buckets, 2 * set->count, sizeof(bucket));
    } else if (set->buckets && !move_to_file(set)) {
        return false;
    }
    for (uint64_t number = 0; number < set->count; number++) {
        if (!split(set, number)) {
            return false;
        }
    }
    set->count *= 2;
    return true;
}

static bool add(pf_endpoint_set *set, fingerprint wanted, bool *repeated)
{
    do {
        uint64_t number = wanted.place & (set->count - 1);
        bucket room;
        bucket *found = load(set, number, &room);
        if (!found) {
            return false;
        }
        for (fingerprint *slot = found->slots; slot < found->slots + BUCKET_SLOTS; slot++) {
            *repeated = slot->check == wanted.check && slot->place == wanted.place;
            if (*repeated || !slot->check) {
                *slot = wanted;
                return *repeated || save(set, number, found);
            }
        }
    } while (grow(set));
    return false;
}

pf_err pf_endpoint_set_add(pf_endpoint_set *set, pf_str endpoint, bool *repeated, pf_why *why)
{
    /* The second hash sees every byte in another position, which makes it independent of the first. */
    fingerprint wanted = {pf_hash(endpoint), pf_hash(pf_str_skip(endpoint, MIN(endpoint.len, 1))) | 1};

    if (!add(set, wanted, repeated)) {
        return pf_fail(why, PF_EIO,
                       "finding repeats among this many rows needs a temporary file in $TMPDIR or /var/tmp: %s",
                       strerror(errno));
    }
    return PF_OK;
}
