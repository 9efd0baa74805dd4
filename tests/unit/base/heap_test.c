#include "base/heap.h"

#include "base/mem.h"
#include "base/random.h"
#include "support/suite.h"

typedef struct {
    pf_heap_node node;
    int64_t key;
    int set_at; /* 0 while it is not in the heap */
} item;

static item *least_of(item *items, size_t count)
{
    item *least = NULL;

    for (item *it = items; it < items + count; it++) {
        if (it->set_at && (!least || it->key < least->key || (it->key == least->key && it->set_at < least->set_at))) {
            least = it;
        }
    }
    return least;
}

START_TEST(random_changes_agree_with_a_search)
{
    static item items[100];
    pf_heap heap = {0};
    pf_prng prng = {1};

    for (int step = 1; step < 20000; step++) {
        item *it = &items[pf_prng_next(&prng) % PF_COUNT(items)];
        int64_t key = (int64_t)(pf_prng_next(&prng) % 30);
        double choice = pf_prng_unit(&prng);
        if (choice < 0.6) {
            pf_heap_set(&heap, &it->node, key);
            it->key = key;
            it->set_at = step;
        } else if (choice < 0.8) {
            pf_heap_remove(&heap, &it->node);
            it->set_at = 0;
        } else {
            item *least = least_of(items, PF_COUNT(items));
            bool due = least && least->key <= key;
            ck_assert_ptr_eq(pf_heap_pop(&heap, key), due ? &least->node : NULL);
            if (due) {
                least->set_at = 0;
            }
        }
    }
    pf_heap_deinit(&heap);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, random_changes_agree_with_a_search);
}
