#include "base/recycler.h"

#include <assert.h>
#include <stdint.h>
#include <string.h>

#include "base/mem.h"

/* Precedes each block. */
typedef struct pf_recycled {
    _Alignas(max_align_t) size_t capacity;
    struct pf_recycled *next; /* while it is spare */
} header;

/* NULL for a capacity that is too large to keep. */
static header **spares_of(pf_recycler *recycler, size_t capacity)
{
    size_t steps = capacity / PF_RECYCLER_STEP;
    return steps <= PF_RECYCLER_SIZES ? &recycler->spare[steps - 1] : NULL;
}

void pf_recycler_deinit(pf_recycler *recycler)
{
    for (size_t i = 0; i < PF_RECYCLER_SIZES; i++) {
        for (header *block = recycler->spare[i], *next; block; block = next) {
            next = block->next;
            free(block);
        }
    }
    *recycler = (pf_recycler){0};
}

void *pf_recycler_take(pf_recycler *recycler, size_t size)
{
    assert(size < SIZE_MAX / 2);
    size_t capacity = howmany(MAX(size, 1), PF_RECYCLER_STEP) * PF_RECYCLER_STEP;
    header **spares = spares_of(recycler, capacity);
    header *block = spares ? *spares : NULL;

    if (block) {
        *spares = block->next;
        recycler->spare_bytes -= capacity;
    } else {
        block = pf_must(malloc(sizeof *block + capacity));
        block->capacity = capacity;
    }
    return block + 1;
}

void *pf_recycler_resize(pf_recycler *recycler, void *ptr, size_t size)
{
    void *resized = pf_recycler_take(recycler, size);
    if (ptr) {
        memcpy(resized, ptr, MIN(size, ((header *)ptr - 1)->capacity));
        pf_recycler_give_back(recycler, ptr);
    }
    return resized;
}

void pf_recycler_give_back(pf_recycler *recycler, void *ptr)
{
    if (!ptr) {
        return;
    }
    header *block = (header *)ptr - 1;
    header **spares = spares_of(recycler, block->capacity);

    if (spares && recycler->spare_bytes + block->capacity <= PF_RECYCLER_LIMIT) {
        block->next = *spares;
        *spares = block;
        recycler->spare_bytes += block->capacity;
    } else {
        free(block);
    }
}
