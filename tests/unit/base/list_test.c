#include "base/list.h"

#include "support/suite.h"

typedef struct {
    char letter;
    pf_list link;
} item;

static void check_order(const pf_list *head, const char *expected)
{
    char letters[8] = "";
    size_t count = 0;

    PF_LIST_EACH (link, head) {
        ck_assert_ptr_eq(link->next->prev, link);
        letters[count++] = PF_CONTAINER(link, item, link)->letter;
    }
    ck_assert_str_eq(letters, expected);
    ck_assert_int_eq(pf_list_empty(head), count == 0);
}

START_TEST(order_is_kept_through_splicing_removal_and_popping)
{
    item items[5];
    pf_list first, second;

    pf_list_init(&first);
    pf_list_init(&second);
    for (int i = 0; i < 5; i++) {
        items[i].letter = (char)('a' + i);
        pf_list_append(i < 2 ? &first : &second, &items[i].link);
    }
    pf_list_splice(&first, &second);
    pf_list_splice(&first, &second);
    check_order(&first, "abcde");
    check_order(&second, "");

    pf_list_remove(&items[2].link);
    pf_list_remove(&items[2].link);
    ck_assert_ptr_eq(pf_list_pop(&first), &items[0].link);
    ck_assert(pf_list_empty(&items[0].link));
    check_order(&first, "bde");

    PF_LIST_EACH (link, &first) {
        pf_list_remove(link);
    }
    ck_assert_ptr_null(pf_list_pop(&first));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, order_is_kept_through_splicing_removal_and_popping);
}
