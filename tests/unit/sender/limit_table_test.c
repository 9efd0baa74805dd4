#include "sender/limit_table.h"

#include "support/suite.h"

static const pf_dispatch_settings settings;

START_TEST(a_pause_lasts_only_while_it_is_heard_of)
{
    pf_limit_table *table = pf_limit_table_new(&settings);
    pf_origin_limits *origin = pf_limit_table_take(table, "https://push.test");
    pf_identity_limits *shop = pf_identity_limits_take(origin, PF_STR("shop"));
    pf_identity_limits *news = pf_identity_limits_take(origin, PF_STR("news"));

    pf_origin_limits_adopt_pause(origin, PF_STR("shop"), 900, 1);
    pf_origin_limits_adopt_pause(origin, PF_STR("shop"), 500, 1);
    ck_assert_int_eq(pf_identity_limits_ready_at(shop, false, 10), 900);
    ck_assert_int_le(pf_identity_limits_ready_at(news, false, 10), 10);

    pf_origin_limits_adopt_pause(origin, PF_STR("shop"), 500, 2);
    ck_assert_int_eq(pf_identity_limits_ready_at(shop, false, 10), 500);
    pf_origin_limits_adopt_pause(origin, PF_STR("shop"), 0, 3);
    ck_assert_int_le(pf_identity_limits_ready_at(shop, false, 10), 10);

    pf_identity_limits_drop(shop);
    pf_identity_limits_drop(news);
    pf_limit_table_drop(table, origin, 10);
    pf_limit_table_free(table);
}
END_TEST

START_TEST(an_identity_that_never_sent_is_not_kept)
{
    pf_limit_table *table = pf_limit_table_new(&settings);
    pf_origin_limits *origin = pf_limit_table_take(table, "https://push.test");

    pf_identity_limits_drop(pf_identity_limits_take(origin, PF_STR("unknown")));
    ck_assert(pf_list_empty(&origin->identities));
    pf_limit_table_drop(table, origin, 10);
    pf_limit_table_free(table);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, a_pause_lasts_only_while_it_is_heard_of);
    tcase_add_test(tests, an_identity_that_never_sent_is_not_kept);
}
