#include "base/map.h"

#include <stdio.h>

#include "base/mem.h"
#include "base/random.h"
#include "support/suite.h"

START_TEST(random_changes_agree_with_a_plain_array)
{
    static char keys[200][24];
    static void *model[PF_COUNT(keys)];
    pf_map map = {0};
    pf_prng prng = {1};

    for (size_t i = 0; i < PF_COUNT(keys); i++) {
        snprintf(keys[i], sizeof keys[i], "%*zu", (int)(i % 20), i);
    }
    for (int step = 0; step < 20000; step++) {
        size_t i = pf_prng_next(&prng) % PF_COUNT(keys);
        bool adding = pf_prng_unit(&prng) < 0.6;
        void *found = adding ? pf_map_get(&map, pf_str_of(keys[i])) : pf_map_remove(&map, pf_str_of(keys[i]));
        if (found != model[i]) {
            ck_abort_msg("key %zu is wrong at step %d", i, step);
        }
        model[i] = adding ? &model[i] : NULL;
        if (adding) {
            pf_map_put(&map, pf_str_of(keys[i]), model[i]);
        }
    }
    size_t cursor = 0, visited = 0;
    for (void **slot; (slot = pf_map_next(&map, &cursor)); visited++) {
        ck_assert_ptr_eq(*slot, slot);
        *slot = NULL;
    }
    ck_assert_uint_eq(visited, map.count);
    for (size_t i = 0; i < PF_COUNT(model); i++) {
        ck_assert_ptr_null(model[i]);
    }
    pf_map_deinit(&map);
}
END_TEST

START_TEST(keys_are_bytes_and_may_be_empty)
{
    pf_map map = {0};
    int first, second;

    ck_assert(!pf_map_get(&map, PF_STR("")) && !pf_map_remove(&map, PF_STR("")) && !pf_map_next(&map, &(size_t){0}));
    pf_map_put(&map, PF_STR(""), &first);
    pf_map_put(&map, PF_STR("\0"), &first);
    pf_map_put(&map, PF_STR("\0"), &second);
    ck_assert(map.count == 2 && pf_map_get(&map, PF_STR("")) == &first && pf_map_get(&map, PF_STR("\0")) == &second);
    pf_map_deinit(&map);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, random_changes_agree_with_a_plain_array);
    tcase_add_test(tests, keys_are_bytes_and_may_be_empty);
}
