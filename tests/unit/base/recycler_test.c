#include "base/recycler.h"

#include "base/mem.h"
#include "support/suite.h"

enum {
    LARGEST_KEPT = PF_RECYCLER_STEP * PF_RECYCLER_SIZES
};

static pf_recycler recycler;

static void tear_down(void)
{
    pf_recycler_deinit(&recycler);
}

START_TEST(blocks_of_every_size_are_aligned_and_apart)
{
    static uint8_t *blocks[LARGEST_KEPT + 2];

    for (int round = 0; round < 2; round++) {
        for (size_t size = 0; size < PF_COUNT(blocks); size++) {
            blocks[size] = memset(pf_recycler_take(&recycler, size), (uint8_t)size, size);
            ck_assert_uint_eq((uintptr_t)blocks[size] % _Alignof(max_align_t), 0);
        }
        for (size_t size = 0; size < PF_COUNT(blocks); size++) {
            ck_assert(size == 0 || (blocks[size][0] == (uint8_t)size && blocks[size][size - 1] == (uint8_t)size));
            pf_recycler_give_back(&recycler, blocks[size]);
        }
    }
}
END_TEST

START_TEST(small_blocks_are_reused_up_to_the_limit_and_large_ones_never)
{
    pf_recycler_give_back(&recycler, NULL);
    pf_recycler_give_back(&recycler, pf_recycler_take(&recycler, LARGEST_KEPT + 1));
    ck_assert_uint_eq(recycler.spare_bytes, 0);

    static void *blocks[PF_RECYCLER_LIMIT / LARGEST_KEPT + 1];
    for (size_t i = 0; i < PF_COUNT(blocks); i++) {
        blocks[i] = pf_recycler_take(&recycler, LARGEST_KEPT);
    }
    for (size_t i = 0; i < PF_COUNT(blocks); i++) {
        pf_recycler_give_back(&recycler, blocks[i]);
    }
    ck_assert_uint_eq(recycler.spare_bytes, PF_RECYCLER_LIMIT);

    void *again = pf_recycler_take(&recycler, LARGEST_KEPT - 1);
    ck_assert_ptr_eq(again, blocks[PF_COUNT(blocks) - 2]);
    ck_assert_uint_eq(recycler.spare_bytes, PF_RECYCLER_LIMIT - LARGEST_KEPT);
    pf_recycler_give_back(&recycler, again);
}
END_TEST

START_TEST(resizing_keeps_the_contents)
{
    char *text = memcpy(pf_recycler_resize(&recycler, NULL, 5), "text", 5);
    text = pf_recycler_resize(&recycler, text, 100000);
    ck_assert_str_eq(text, "text");
    text = pf_recycler_resize(&recycler, text, 5);
    ck_assert_str_eq(text, "text");
    pf_recycler_give_back(&recycler, text);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, NULL, tear_down);
    tcase_add_test(tests, blocks_of_every_size_are_aligned_and_apart);
    tcase_add_test(tests, small_blocks_are_reused_up_to_the_limit_and_large_ones_never);
    tcase_add_test(tests, resizing_keeps_the_contents);
}
