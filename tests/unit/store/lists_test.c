#include "base/random.h"
#include "store/sample_list.h"

enum {
    SUBSCRIBERS = 3000,
    EDITED = 100,
};

static void mark(void *context, const pf_subscription *one)
{
    ((unsigned *)context)[subscriber_at(one->row.endpoint)]++;
}

/* Counts how often each subscriber is met. */
static void walk(pf_store *store, pf_list_filter filter, unsigned met[SUBSCRIBERS])
{
    pf_list_info list = sample_list_now(store);
    memset(met, 0, SUBSCRIBERS * sizeof *met);
    for (pf_list_cursor cursor = {0}; !cursor.done;) {
        DO(store, pf_lists_read(store, &list, &filter, &cursor, mark, met, &store_why));
    }
}

static void assert_tagged(pf_store *store, const bool *expected)
{
    unsigned met[SUBSCRIBERS];
    walk(store, (pf_list_filter){.tags = PF_STR("a"), .state = PF_ROW_ACTIVE}, met);
    for (unsigned n = 0; n < SUBSCRIBERS; n++) {
        ck_assert_msg(met[n] == (n < EDITED && expected[n]), "subscriber %u was met %u times", n, met[n]);
    }
}

START_TEST(the_index_follows_every_change)
{
    static const char *const choices[] = {NULL, "", "a", "b", "a,b"};
    pf_store *store = open_store((pf_store_options){.url = "sqlite"});
    pf_prng prng = {1};
    bool tagged[EDITED] = {false};
    bool erased[EDITED] = {false};
    make_sample_list(store, SUBSCRIBERS);

    for (unsigned i = 0; i < 5 * EDITED; i++) {
        unsigned n = (unsigned)(pf_prng_unit(&prng) * EDITED);
        const char *tags = choices[(size_t)(pf_prng_unit(&prng) * 5)];
        edit_subscriber(store, n, tags);
        erased[n] = !tags;
        tagged[n] = tags && tags[0] == 'a';
    }
    assert_tagged(store, tagged);

    /* So many users that the look-up takes several steps. */
    pf_buf users = {0};
    unsigned met[SUBSCRIBERS];
    for (unsigned n = 0; n < SUBSCRIBERS; n += 5) {
        pf_buf_printf(&users, "%u%c", n, 0);
    }
    walk(store, (pf_list_filter){.users = pf_buf_str(&users)}, met);
    for (unsigned n = 0; n < SUBSCRIBERS; n++) {
        ck_assert_msg(met[n] == (n % 5 == 0 && !(n < EDITED && erased[n])), "user %u was met %u times", n, met[n]);
    }
    pf_buf_deinit(&users);
}
END_TEST

START_TEST(the_index_keeps_nothing_of_the_erased)
{
    pf_store *store = open_store((pf_store_options){.url = "sqlite"});
    make_sample_list(store, 2);
    edit_subscriber(store, 0, "a,b");
    ck_assert_int_gt(SQL_NUMBER(store, "SELECT count(*) FROM list_index"), 0);
    edit_subscriber(store, 0, NULL);
    edit_subscriber(store, 1, NULL);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT count(*) FROM list_index"), 0);
}
END_TEST

START_TEST(a_damaged_index_hides_nobody)
{
    pf_store *store = open_store((pf_store_options){.url = "sqlite"});
    bool tagged[EDITED] = {[7] = true, [8] = true};
    make_sample_list(store, SUBSCRIBERS);
    edit_subscriber(store, 7, "a");
    SQL(store, "UPDATE list_index SET packed = x'01ff'");
    edit_subscriber(store, 8, "a");
    assert_tagged(store, tagged);
}
END_TEST

/* Takes the job's next step, whenever that is due. Returns whether the one after it has to wait. */
static bool resolve_step(pf_store *store)
{
    pf_upkeep_step step = {0};
    SQL(store, "UPDATE resolutions SET due_ms = 0");
    DO(store, pf_audiences_resolve(store, &step, &store_why));
    ck_assert(step.worked != (step.wait_ms > 0));
    return !step.worked;
}

START_TEST(resolution_rests_while_it_is_far_ahead_but_never_stops)
{
    const unsigned count = PF_LEAD_ROWS + 8000;
    pf_store *store = open_store((pf_store_options){.url = "sqlite", .lease_timeout_ms = HOUR_MS});
    make_sample_list(store, count);
    pf_job job = submit_to_sample_list(store, default_spec(), NULL);

    while (job.total <= PF_LEAD_ROWS) {
        bool rests = resolve_step(store);
        job = job_now(store, &job);
        ck_assert_int_eq(rests, job.total > PF_LEAD_ROWS);
    }
    ck_assert(resolve_step(store));
    send_whole_job(store, &job);
    ck_assert(!resolve_step(store));
    while (job_now(store, &job).resolving) {
        resolve_step(store);
    }
    ck_assert_uint_eq(job_now(store, &job).total, count);
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, false);
    tcase_add_test(tests, the_index_follows_every_change);
    tcase_add_test(tests, the_index_keeps_nothing_of_the_erased);
    tcase_add_test(tests, a_damaged_index_hides_nobody);
    tcase_add_test(tests, resolution_rests_while_it_is_far_ahead_but_never_stops);
}
