#include "intake/importer.h"

#include "intake/reading.h"

/* One import into a real store, fed as a socket would feed it. */
static struct {
    uv_loop_t loop;
    pf_mailbox *mailbox;
    pf_store_thread *store_thread;
    pf_importer *importer;
    pf_str input;
    size_t chunk_len;
    bool breaks_off;
    pf_err adopt_err;

    unsigned resumes, adoptions, ends;
    pf_err err;
    pf_why why;
    pf_job job;
} run;

static void start_store(uint64_t max_backlog)
{
    const int64_t hour_ms = 3600000;
    pf_store_options options = {.url = "sqlite",
                                .lease_timeout_ms = hour_ms,
                                .retention_ms = hour_ms,
                                .draft_ttl_ms = hour_ms,
                                .max_backlog = max_backlog};

    memset(&run, 0, sizeof run);
    run.chunk_len = 65536;
    uv_loop_init(&run.loop);
    run.mailbox = pf_mailbox_new(&run.loop);
    assert_ok(pf_store_thread_start(&options, &run.store_thread, NULL));
}

static void stop_store(void)
{
    pf_store_thread_stop(run.store_thread);
    pf_mailbox_close(run.mailbox);
    uv_run(&run.loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&run.loop), 0);
}

static void feed(void)
{
    while (run.input.len > 0) {
        pf_str chunk = {run.input.ptr, MIN(run.input.len, run.chunk_len)};
        run.input = (pf_str){chunk.ptr + chunk.len, run.input.len - chunk.len};
        if (!pf_importer_feed(run.importer, chunk)) {
            return;
        }
    }
    if (run.breaks_off) {
        pf_importer_abort(run.importer);
    } else {
        pf_importer_finish(run.importer);
    }
}

static void on_resume(void *context)
{
    (void)context;
    run.resumes++;
    feed();
}

static pf_err adopt(void *context, pf_store *store, const pf_upload *upload, pf_why *why)
{
    pf_job_spec spec;

    (void)context;
    run.adoptions++;
    if (run.adopt_err != PF_OK) {
        return pf_fail(why, run.adopt_err, "not adopted");
    }
    pf_job_spec_init(&spec);
    return pf_store_job_create(store, &spec, upload, NULL, &run.job, why);
}

static void on_done(void *context, pf_err err, const pf_why *why)
{
    (void)context;
    run.ends++;
    run.err = err;
    run.why = *why;
}

static void begin(pf_str input)
{
    run.input = input;
    run.resumes = run.adoptions = run.ends = 0;
    run.importer = pf_importer_new(&(pf_importer_options){.store_thread = run.store_thread,
                                                          .mailbox = run.mailbox,
                                                          .on_resume = on_resume,
                                                          .adopt = adopt,
                                                          .on_done = on_done});
}

static pf_err await_end(void)
{
    ck_assert_uint_eq(run.ends, 0);
    while (run.ends == 0) {
        uv_run(&run.loop, UV_RUN_ONCE);
    }
    uv_run(&run.loop, UV_RUN_NOWAIT);
    ck_assert_uint_eq(run.ends, 1);
    return run.err;
}

static pf_err import(pf_str input)
{
    begin(input);
    feed();
    return await_end();
}

/* Row i has the origin i % origins, and about the size of a real one. */
static pf_buf make_rows(size_t count, size_t origins)
{
    pf_buf text = {0};

    for (size_t i = 0; i < count; i++) {
        pf_buf_printf(&text, "{\"id\":%zu,\"endpoint\":\"https://h%zu.example/%0250d\"}\n", i, i % origins, 0);
    }
    return text;
}

typedef struct {
    pf_task task;
    uint8_t *seen;
    size_t batches, rows, misplaced;
} audit;

static void audit_batch(audit *found, const pf_batch *batch)
{
    found->batches++;
    for (uint32_t i = 0; i < batch->count; i++, found->rows++) {
        pf_row row;
        uint64_t id;
        pf_batch_row(batch, i, &row);
        found->misplaced += !pf_str_to_u64(row.id, &id) || id != row.index || id >= run.job.total ||
                            found->seen[id]++ || !pf_str_istarts(row.endpoint, batch->origin);
    }
}

static pf_err run_audit(pf_task *task, pf_store *store)
{
    for (int64_t after = 0;;) {
        pf_batch *batches[64];
        size_t count = PF_COUNT(batches);
        pf_err err = pf_store_read(store, run.job.seq, after, 0, batches, &count, &task->why);
        if (err != PF_OK || count == 0) {
            return err;
        }
        for (size_t i = 0; i < count; i++) {
            after = batches[i]->id;
            audit_batch(PF_CONTAINER(task, audit, task), batches[i]);
            pf_batch_free(batches[i]);
        }
    }
}

/* Asserts that the job has each of its rows once, under its origin, and gives the number of batches. */
static size_t count_batches(size_t rows)
{
    audit found = {.task.run = run_audit, .seen = pf_alloc(rows + 1, 1)};

    ck_assert_uint_eq(run.job.total, rows);
    assert_ok(pf_store_thread_call(run.store_thread, &found.task));
    ck_assert_uint_eq(found.rows, rows);
    ck_assert_uint_eq(found.misplaced, 0);
    free(found.seen);
    return found.batches;
}

static const struct {
    size_t rows, origins, max_batches;
} spreads[] = {
    {0, 1, 0},
    {1, 1, 1},
    {1000, 1, 1},
    {1001, 1, 2},
    {30000, 3, 30},
    {100000, 1000, 100000 / 20},
    {100000, 10000, 100000 / 3},
};

START_TEST(rows_are_stored_once_and_grouped_by_origin)
{
    pf_buf text = make_rows(spreads[_i].rows, spreads[_i].origins);

    start_store(0);
    assert_ok(import(pf_buf_str(&text)));
    ck_assert_uint_eq(run.adoptions, 1);
    ck_assert_uint_le(count_batches(spreads[_i].rows), spreads[_i].max_batches);
    stop_store();
    pf_buf_deinit(&text);
}
END_TEST

START_TEST(invalid_rows_are_kept_apart)
{
    start_store(0);
    assert_ok(import(PF_STR("{\"id\":0}\n" JSON_ROW("1") "\n{\"id\":2,\n")));
    ck_assert_uint_eq(count_batches(3), 2);
    ck_assert_uint_eq(pf_tally_count(&run.job.tally, PF_INVALID), 2);
    stop_store();
}
END_TEST

START_TEST(feeding_pauses_while_writes_are_outstanding)
{
    pf_buf text = make_rows(30000, 1);

    start_store(0);
    begin(pf_buf_str(&text));
    feed();
    ck_assert_uint_lt(pf_importer_rows(run.importer), 15000);
    assert_ok(await_end());
    ck_assert_uint_gt(run.resumes, 0);
    stop_store();
    pf_buf_deinit(&text);
}
END_TEST

START_TEST(one_swelling_chunk_is_read_over_many_turns)
{
    pf_buf text = make_rows(20000, 1);
    pf_buf zipped = {0};

    add_gzip(&zipped, pf_buf_str(&text));
    start_store(0);
    begin(PF_STR(""));
    ck_assert(!pf_importer_feed(run.importer, pf_buf_str(&zipped)));
    pf_importer_finish(run.importer);
    uv_run(&run.loop, UV_RUN_NOWAIT);
    ck_assert_uint_lt(pf_importer_rows(run.importer), 2000);
    assert_ok(await_end());
    ck_assert_uint_eq(run.resumes, 0);
    ck_assert_uint_eq(count_batches(20000), 20);
    stop_store();
    pf_buf_deinit(&text);
    pf_buf_deinit(&zipped);
}
END_TEST

typedef enum {
    BREAKS_OFF,
    UNREADABLE,
    NOT_ADOPTED,
    OVER_BACKLOG,
    FAILURE_COUNT,
} failure;

/* The backlog has room for one such input, so the second fits only if the first left nothing. */
START_TEST(a_failed_import_leaves_nothing)
{
    const pf_err expected[] = {PF_EIO, PF_EINVAL, PF_ECONFLICT, PF_ETOOBIG};
    pf_buf good = make_rows(12000, 2);
    pf_buf bad = make_rows(_i == OVER_BACKLOG ? 20000 : 12000, 2);

    start_store(12000);
    run.breaks_off = _i == BREAKS_OFF;
    run.adopt_err = _i == NOT_ADOPTED ? PF_ECONFLICT : PF_OK;
    pf_buf_add_text(&bad, _i == UNREADABLE ? "{\"subscriptions\":[{} {}]}" : "");
    ck_assert_int_eq(import(pf_buf_str(&bad)), expected[_i]);
    ck_assert_uint_eq(run.adoptions, _i == NOT_ADOPTED || _i == OVER_BACKLOG);
    ck_assert_str_ne(run.why.text, "");

    run.breaks_off = false;
    run.adopt_err = PF_OK;
    assert_ok(import(pf_buf_str(&good)));
    stop_store();
    pf_buf_deinit(&good);
    pf_buf_deinit(&bad);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, rows_are_stored_once_and_grouped_by_origin, 0, PF_COUNT(spreads));
    tcase_add_test(tests, invalid_rows_are_kept_apart);
    tcase_add_test(tests, feeding_pauses_while_writes_are_outstanding);
    tcase_add_test(tests, one_swelling_chunk_is_read_over_many_turns);
    tcase_add_loop_test(tests, a_failed_import_leaves_nothing, 0, FAILURE_COUNT);
}
