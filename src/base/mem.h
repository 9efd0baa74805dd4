/* Allocation. Every allocation is bounded by design, so running out of memory aborts: the store has what matters. */
#ifndef PF_BASE_MEM_H
#define PF_BASE_MEM_H

#include <stddef.h>
#include <stdlib.h>
#include <sys/param.h> /* MIN and MAX */

#define PF_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define PF_CONTAINER(ptr, type, member) ((type *)(void *)((char *)(ptr)-offsetof(type, member)))

/* Zeroed memory. Release with free(). */
__attribute__((malloc, returns_nonnull)) void *pf_alloc(size_t count, size_t size);
#define PF_NEW(type) ((type *)pf_alloc(1, sizeof(type)))

/* Like reallocarray(): added memory is not zeroed. */
__attribute__((returns_nonnull)) void *pf_realloc(void *ptr, size_t count, size_t size);

/* NULL gives NULL. */
char *pf_strdup(const char *text);

/* Aborts if another library's constructor returned NULL. */
__attribute__((returns_nonnull)) void *pf_must(void *ptr);

#endif
