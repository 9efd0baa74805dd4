#include "intake/list_importer.h"

#include "store/internal.h"
#include "support/suite.h"

enum {
    ROWS = 9000 /* three steps */
};

static struct {
    pf_store_thread *store_thread;
    bool reconnects;
    bool done;
    pf_err err;
    pf_why why;
    uint64_t created;
} run;

static pf_err make_list(pf_task *task, pf_store *store)
{
    pf_list_info list;
    bool made;
    return pf_lists_make(store, "all", "default", &list, &made, &task->why);
}

static pf_err reconnect(pf_task *task, pf_store *store)
{
    (void)task;
    store->db->connections++;
    return PF_OK;
}

static bool may_use(void *context, const char *identity)
{
    (void)context, (void)identity;
    return true;
}

static bool between_steps(void *context)
{
    (void)context;
    if (run.reconnects) {
        assert_ok(pf_store_thread_call(run.store_thread, &(pf_task){.run = reconnect}));
    }
    return false;
}

static void on_done(void *context, pf_err err, const pf_why *why, const pf_import_result *result)
{
    (void)context;
    run.done = true;
    run.err = err;
    run.why = *why;
    run.created = result->created;
}

static void import(bool reconnects)
{
    uv_loop_t loop;
    pf_buf input = {0};

    memset(&run, 0, sizeof run);
    run.reconnects = reconnects;
    uv_loop_init(&loop);
    pf_mailbox *mailbox = pf_mailbox_new(&loop);
    assert_ok(pf_store_thread_start(&(pf_store_options){.url = "sqlite"}, &run.store_thread, NULL));
    assert_ok(pf_store_thread_call(run.store_thread, &(pf_task){.run = make_list}));
    pf_list_writer *writer = pf_list_writer_new(run.store_thread, mailbox);
    pf_list_importer *importer = pf_list_importer_new(&(pf_list_importer_options){
        .loop = &loop,
        .mailbox = mailbox,
        .writer = writer,
        .list = "all",
        .may_use = may_use,
        .should_give_up = between_steps,
        .on_done = on_done,
    });
    for (unsigned n = 0; n < ROWS; n++) {
        pf_buf_printf(&input, "{\"endpoint\": \"https://push.invalid/%u\"}\n", n);
    }
    pf_list_importer_feed(importer, pf_buf_str(&input));
    pf_list_importer_finish(importer);
    while (!run.done) {
        uv_run(&loop, UV_RUN_ONCE);
    }
    pf_list_writer_free(writer);
    pf_store_thread_stop(run.store_thread);
    pf_mailbox_close(mailbox);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
    pf_buf_deinit(&input);
}

START_TEST(an_import_is_not_acknowledged_if_its_unflushed_steps_may_have_been_lost)
{
    import(false);
    ck_assert(run.err == PF_OK && run.created == ROWS);
    import(true);
    ck_assert_int_eq(run.err, PF_EIO);
    ck_assert(strstr(run.why.text, "import the file again"));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, an_import_is_not_acknowledged_if_its_unflushed_steps_may_have_been_lost);
}
