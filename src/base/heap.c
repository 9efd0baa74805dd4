#include "base/heap.h"

#include "base/mem.h"

void pf_heap_deinit(pf_heap *heap)
{
    free(heap->nodes);
    *heap = (pf_heap){0};
}

static bool precedes(const pf_heap_node *a, const pf_heap_node *b)
{
    return a->key != b->key ? a->key < b->key : a->order < b->order;
}

static void put(pf_heap *heap, size_t place, pf_heap_node *node)
{
    heap->nodes[place - 1] = node;
    node->place = place;
}

/* Finds the node's place, starting from a vacant one. */
static void sift(pf_heap *heap, size_t place, pf_heap_node *node)
{
    for (; place > 1 && precedes(node, heap->nodes[place / 2 - 1]); place /= 2) {
        put(heap, place, heap->nodes[place / 2 - 1]);
    }
    for (size_t child; (child = place * 2) <= heap->count; place = child) {
        child += child < heap->count && precedes(heap->nodes[child], heap->nodes[child - 1]);
        if (!precedes(heap->nodes[child - 1], node)) {
            break;
        }
        put(heap, place, heap->nodes[child - 1]);
    }
    put(heap, place, node);
}

void pf_heap_set(pf_heap *heap, pf_heap_node *node, int64_t key)
{
    if (!node->place && heap->count == heap->capacity) {
        heap->capacity = MAX(heap->capacity * 2, 4);
        heap->nodes = pf_realloc(heap->nodes, heap->capacity, sizeof(pf_heap_node *));
    }
    node->key = key;
    node->order = heap->next_order++;
    sift(heap, node->place ? node->place : ++heap->count, node);
}

void pf_heap_remove(pf_heap *heap, pf_heap_node *node)
{
    if (node->place) {
        pf_heap_node *last = heap->nodes[--heap->count];
        if (last != node) {
            sift(heap, node->place, last);
        }
        node->place = 0;
    }
}

pf_heap_node *pf_heap_pop(pf_heap *heap, int64_t limit)
{
    pf_heap_node *node = pf_heap_first(heap);
    if (!node || node->key > limit) {
        return NULL;
    }
    pf_heap_remove(heap, node);
    return node;
}
