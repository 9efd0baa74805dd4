/* An intrusive min-heap. Nodes with equal keys come out in the order that they were set. Zeroed heaps and nodes are
 * ready. */
#ifndef PF_BASE_HEAP_H
#define PF_BASE_HEAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct {
    int64_t key;
    uint64_t order;
    size_t place; /* from 1; 0 while it is in no heap */
} pf_heap_node;

typedef struct {
    pf_heap_node **nodes;
    size_t count, capacity;
    uint64_t next_order;
} pf_heap;

/* Releases the array, not the nodes. */
void pf_heap_deinit(pf_heap *heap);

/* Adds the node, or moves it if it is in this heap already. */
void pf_heap_set(pf_heap *heap, pf_heap_node *node, int64_t key);

/* Safe on a node that is in no heap. */
void pf_heap_remove(pf_heap *heap, pf_heap_node *node);

/* NULL if the heap is empty. */
static inline pf_heap_node *pf_heap_first(const pf_heap *heap)
{
    return heap->count > 0 ? heap->nodes[0] : NULL;
}

/* INT64_MAX if the heap is empty. */
static inline int64_t pf_heap_least(const pf_heap *heap)
{
    return heap->count > 0 ? heap->nodes[0]->key : INT64_MAX;
}

/* Removes and returns the first node if its key is at most `limit`; otherwise NULL. */
pf_heap_node *pf_heap_pop(pf_heap *heap, int64_t limit);

#endif
