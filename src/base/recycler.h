/* An allocator for a library that makes and frees the same few small objects for every message. malloc() is quick for
 * only seven blocks of a size, and messages come and go by the hundred. A zeroed pf_recycler is ready. One thread. */
#ifndef PF_BASE_RECYCLER_H
#define PF_BASE_RECYCLER_H

#include <stddef.h>

enum {
    PF_RECYCLER_STEP = 64,         /* sizes are rounded up to a multiple of this */
    PF_RECYCLER_SIZES = 16,        /* how many multiples are kept for reuse */
    PF_RECYCLER_LIMIT = 512 * 1024 /* on the bytes kept */
};

typedef struct {
    struct pf_recycled *spare[PF_RECYCLER_SIZES];
    size_t spare_bytes;
} pf_recycler;

/* After all its blocks have been given back. */
void pf_recycler_deinit(pf_recycler *recycler);

/* As malloc(), realloc() and free(), but running out of memory aborts. */
__attribute__((returns_nonnull)) void *pf_recycler_take(pf_recycler *recycler, size_t size);
__attribute__((returns_nonnull)) void *pf_recycler_resize(pf_recycler *recycler, void *ptr, size_t size);
void pf_recycler_give_back(pf_recycler *recycler, void *ptr);

#endif
