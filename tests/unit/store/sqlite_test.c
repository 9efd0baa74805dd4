/* What is particular to SQLite: its folder, crashes, and the size of its files. */
#include <pthread.h>
#include <signal.h>
#include <sqlite3.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "base/file.h"
#include "store/fixture.h"

static struct stat stat_of(const pf_store_options *options, const char *name)
{
    char path[128];
    snprintf(path, sizeof path, "%s/%s", options->data_dir, name);
    struct stat info;
    ck_assert_int_eq(stat(path, &info), 0);
    return info;
}

START_TEST(the_folder_is_private_and_has_one_user_at_a_time)
{
    umask(0);
    pf_store_options options = empty_store(ON_SQLITE);
    pf_store *store = open_store(options);
    const char *names[] = {".", "pushfan.db", "pushfan.db-wal", "pushfan.db-shm", "pushfan.lock"};
    for (size_t i = 0; i < PF_COUNT(names); i++) {
        ck_assert_int_eq(stat_of(&options, names[i]).st_mode & 077, 0);
    }
    pf_store *second;
    ck_assert_int_eq(pf_store_open(&options, &second, &store_why), PF_ECONFLICT);
    assert_contains(store_why.text, options.data_dir);
    close_store(store);
    open_store(options);
}
END_TEST

START_TEST(a_file_that_is_no_database_is_named_and_left_alone)
{
    pf_store_options options = empty_store(ON_SQLITE);
    char path[128];
    snprintf(path, sizeof path, "%s/pushfan.db", options.data_dir);
    assert_ok(pf_dir_create(options.data_dir, NULL));
    assert_ok(pf_file_create(path, PF_STR("these are somebody's notes"), 0600, NULL));
    pf_store *store;
    ck_assert_int_eq(pf_store_open(&options, &store, &store_why), PF_ESTORE);
    assert_contains(store_why.text, path);
    ck_assert_int_eq(stat_of(&options, "pushfan.db").st_size, 26);
}
END_TEST

START_TEST(after_a_kill_leases_are_free_and_uploads_are_gone)
{
    pf_store_options options = empty_store(ON_SQLITE);
    pid_t child = fork();
    if (child == 0) {
        pf_store *store = open_store(options);
        pf_job job = submit_job(store, default_spec(), 10);
        accept_rows(store, lease_batch(store, &job), 4, false);
        upload_rows(store, &(pf_upload){0}, ORIGIN, 5);
        raise(SIGKILL);
    }
    ck_assert_int_eq(waitpid(child, NULL, 0), child);

    pf_store *store = open_store(options);
    pf_job job;
    DO(store, pf_store_job_by_seq(store, 1, &job, &store_why));
    held_batch held = lease_batch(store, &job);
    ck_assert_uint_eq(pf_batch_summarize(held.batch->outcomes, 10).pending, 6);
    sweep_all(store);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT count(*) FROM batch_rows"), 1);
    ck_assert_int_eq(SQL_NUMBER(store, "SELECT backlog FROM totals"), 6);
    pf_batch_free(held.batch);
}
END_TEST

static void *commit_soon(void *other)
{
    usleep(100000);
    sqlite3_exec(other, "COMMIT", NULL, NULL, NULL);
    return NULL;
}

START_TEST(another_writer_delays_a_write_and_no_read)
{
    pf_store_options options = empty_store(ON_SQLITE);
    pf_store *store = open_store(options);
    pf_store *reader;
    assert_ok(pf_store_open_another(store, &options, &reader, NULL));
    pf_job job = submit_job(store, default_spec(), 1);
    char path[128];
    snprintf(path, sizeof path, "%s/pushfan.db", options.data_dir);
    sqlite3 *other;
    ck_assert_int_eq(sqlite3_open(path, &other), SQLITE_OK);
    ck_assert_int_eq(sqlite3_exec(other, "BEGIN IMMEDIATE", NULL, NULL, NULL), SQLITE_OK);
    ck_assert_uint_eq(rows_with(reader, &job, PF_PENDING), 1);

    pthread_t thread;
    ck_assert_int_eq(pthread_create(&thread, NULL, commit_soon, other), 0);
    DO(store, pf_store_job_cancel(store, job.id, &job, &store_why));
    pthread_join(thread, NULL);
    ck_assert_uint_eq(rows_with(reader, &job, PF_CANCELLED), 1);
    sqlite3_close(other);
    pf_store_close(reader);
}
END_TEST

START_TEST(space_is_reused_and_the_log_stays_small)
{
    pf_store_options options = empty_store(ON_SQLITE);
    pf_store *store = open_store(options);
    int64_t pages[3];
    for (size_t round = 0; round < PF_COUNT(pages); round++) {
        pf_job job = submit_job(store, default_spec(), 60000);
        pages[round] = SQL_NUMBER(store, "PRAGMA page_count");
        DO(store, pf_store_job_delete(store, job.id, &store_why));
        sweep_all(store);
    }
    ck_assert_int_lt(pages[2], pages[0] + 10);
    ck_assert_int_lt(stat_of(&options, "pushfan.db-wal").st_size, 6 << 20);
}
END_TEST

START_TEST(a_scratch_store_outgrows_its_cache_and_shows_no_file)
{
    pf_store_options options = empty_store(ON_SQLITE);
    const char *folder = options.data_dir;
    assert_ok(pf_dir_create(folder, NULL));
    setenv("TMPDIR", folder, 1);
    options.data_dir = NULL;
    pf_store *store = open_store(options);
    pf_job job = submit_job(store, default_spec(), 60000);
    send_whole_job(store, &job);
    ck_assert_uint_eq(results_with(store, &job, PF_ACCEPTED), 60000);

    bool spilled = false;
    for (int fd = 0; fd < 64; fd++) {
        char link[32];
        char target[256] = "";
        snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
        spilled |= readlink(link, target, sizeof target - 1) > 0 && strstr(target, folder);
    }
    ck_assert(spilled);
    ck_assert_int_eq(rmdir(folder), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    add_store_fixture(tests, false);
    tcase_add_test(tests, the_folder_is_private_and_has_one_user_at_a_time);
    tcase_add_test(tests, a_file_that_is_no_database_is_named_and_left_alone);
    tcase_add_test(tests, after_a_kill_leases_are_free_and_uploads_are_gone);
    tcase_add_test(tests, another_writer_delays_a_write_and_no_read);
    tcase_add_test(tests, space_is_reused_and_the_log_stays_small);
    tcase_add_test(tests, a_scratch_store_outgrows_its_cache_and_shows_no_file);
}
