/* The layer over the two drivers. */

#include "store/fixture.h"

static void on_row(void *context, pf_cursor *row)
{
    pf_buf_printf(context, "%d=%.*s,%zu ", (int)pf_cursor_number(row, 0), PF_STR_ARG(pf_cursor_bytes(row, 1)),
                  pf_cursor_bytes(row, 2).len);
}

START_TEST(sets_and_questions_share_one_round_trip_and_keep_their_order)
{
    pf_store *store = open_store(empty_store(_i));
    pf_db *db = store->db;
    SQL(store, "CREATE TABLE things (id bigint PRIMARY KEY, name text, data {bytea|blob})");
    pf_db_set set = {0};
    pf_db_set_add(&set, PF_ARGS(PF_INT(-1), PF_TEXT("a,\"b'"), PF_BLOB(PF_STR("x\0y"))));
    pf_db_set_add(&set, PF_ARGS(PF_INT(2), PF_TEXT(""), PF_BLOB((pf_str){0})));

    begin_or_fail(store);
    uint64_t before = db->round_trips;
    int64_t counts[2];
    pf_buf seen = {0};
    pf_db_ask_number(db, &counts[0], PF_SQL("SELECT count(*) FROM things"));
    pf_db_each(db, &set, NULL, NULL, "INSERT INTO things SELECT @1, @2, @3{ FROM @*}");
    pf_db_ask_number(db, &counts[1], PF_SQL("SELECT count(*) FROM things"));
    pf_db_each(db, &set, NULL, NULL, "UPDATE things SET name = {name || @2 FROM @*|name || @2} WHERE id" PF_IS("@1"));
    pf_db_ask(db, on_row, &seen, PF_SQL("SELECT * FROM things WHERE id > $1 ORDER BY id", PF_INT(-5)));
    pf_db_set_deinit(&set);
    pf_db_wait(db);
    pf_db_wait(db);
    ck_assert_uint_eq(db->round_trips - before, _i == ON_POSTGRES);
    commit_number(store, 0);

    ck_assert(counts[0] == 0 && counts[1] == 2);
    ck_assert_str_eq(pf_buf_text(&seen), "-1=a,\"b'a,\"b',3 2=,0 ");
    pf_buf_deinit(&seen);
}
END_TEST

START_TEST(a_queued_statement_that_fails_spoils_the_commit)
{
    pf_store *store = open_store(empty_store(_i));
    begin_or_fail(store);
    pf_db_run(store->db, PF_SQL("INSERT INTO trash VALUES (1), (1)"));
    ck_assert_int_eq(pf_store_commit(store, &store_why), PF_ESTORE);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT count(*) FROM trash"), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, true);
    add_store_test(tests, sets_and_questions_share_one_round_trip_and_keep_their_order);
    add_store_test(tests, a_queued_statement_that_fails_spoils_the_commit);
}
