#include "base/file.h"

#include <fcntl.h>
#include <glob.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/mem.h"
#include "support/suite.h"

static char folder[32];
static pf_buf contents;
static pf_why why;

static void set_up(void)
{
    pf_str_copy(folder, sizeof folder, PF_STR("/tmp/pushfan-file-XXXXXX"));
    ck_assert(mkdtemp(folder) && chdir(folder) == 0);
}

static void tear_down(void)
{
    pf_dir_remove(folder);
    pf_buf_deinit(&contents);
}

static unsigned mode_of(const char *path)
{
    struct stat status;
    ck_assert_int_eq(stat(path, &status), 0);
    return status.st_mode & 0777;
}

START_TEST(creating_never_overwrites_and_replacing_does)
{
    glob_t names;

    umask(0);
    assert_ok(pf_file_create("key", PF_STR("one"), 0600, NULL));
    ck_assert_int_eq(pf_file_create("key", PF_STR("two"), 0644, NULL), PF_ECONFLICT);
    ck_assert_uint_eq(mode_of("key"), 0600);
    assert_ok(pf_file_read("key", 3, &contents, NULL));
    assert_ok(pf_file_replace("key", PF_STR("three"), 0640, NULL));
    assert_ok(pf_file_read("key", 5, &contents, NULL));
    assert_str(pf_buf_str(&contents), "onethree");
    ck_assert_uint_eq(mode_of("key"), 0640);

    ck_assert_int_eq(glob("*", 0, NULL, &names), 0);
    ck_assert_uint_eq(names.gl_pathc, 1);
    globfree(&names);
}
END_TEST

START_TEST(creating_does_not_follow_a_dangling_link)
{
    ck_assert_int_eq(symlink("elsewhere", "key"), 0);
    ck_assert_int_eq(pf_file_create("key", PF_STR("one"), 0600, NULL), PF_ECONFLICT);
    ck_assert_int_ne(access("elsewhere", F_OK), 0);
}
END_TEST

START_TEST(each_failure_has_its_code_and_names_the_path)
{
    ck_assert_int_eq(pf_file_read("absent", 9, &contents, &why), PF_ENOTFOUND);
    assert_contains(why.text, "absent");
    ck_assert_int_eq(pf_file_read(".", 9, &contents, NULL), PF_EIO);
    ck_assert_int_eq(pf_file_create("absent/key", PF_STR(""), 0600, &why), PF_ENOTFOUND);
    assert_contains(why.text, "absent/key");
    assert_ok(pf_file_create("long", PF_STR("1234"), 0600, NULL));
    ck_assert_int_eq(pf_file_read("long", 3, &contents, NULL), PF_ETOOBIG);
}
END_TEST

START_TEST(folders_are_made_private_and_a_file_is_not_taken_for_one)
{
    umask(0);
    assert_ok(pf_dir_create("a/b//c/", NULL));
    assert_ok(pf_dir_create("a/b", NULL));
    ck_assert(mode_of("a") == 0700 && mode_of("a/b/c") == 0700);
    assert_ok(pf_file_create("a/file", PF_STR(""), 0600, NULL));
    ck_assert_int_eq(pf_dir_create("a/file", &why), PF_EIO);
    assert_contains(why.text, "a/file");
}
END_TEST

START_TEST(removing_a_folder_spares_what_its_links_lead_to)
{
    assert_ok(pf_dir_create("a/b", NULL));
    assert_ok(pf_dir_create("kept", NULL));
    assert_ok(pf_file_create("a/b/file", PF_STR(""), 0600, NULL));
    assert_ok(pf_file_create("kept/file", PF_STR(""), 0600, NULL));
    ck_assert_int_eq(symlink("../kept", "a/link"), 0);
    pf_dir_remove("a");
    ck_assert(access("a", F_OK) != 0 && access("kept/file", F_OK) == 0);
}
END_TEST

static void *drain(void *fd)
{
    for (ssize_t got; (got = read(*(int *)fd, pf_buf_reserve(&contents, 4096), 4096)) > 0;) {
        contents.len += (size_t)got;
    }
    return NULL;
}

START_TEST(writing_waits_for_a_full_non_blocking_pipe)
{
    static char bytes[1 << 20];
    pthread_t reader;
    int ends[2];

    for (size_t i = 0; i < sizeof bytes; i++) {
        bytes[i] = (char)(i % 101);
    }
    ck_assert(pipe(ends) == 0 && fcntl(ends[1], F_SETFL, O_NONBLOCK) == 0);
    ck_assert_int_eq(pthread_create(&reader, NULL, drain, &ends[0]), 0);
    ck_assert(pf_write_all(ends[1], (pf_str){bytes, sizeof bytes}));
    close(ends[1]);
    pthread_join(reader, NULL);
    ck_assert(pf_str_eq(pf_buf_str(&contents), (pf_str){bytes, sizeof bytes}));
    ck_assert(!pf_write_all(ends[0], PF_STR("x")));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, creating_never_overwrites_and_replacing_does);
    tcase_add_test(tests, creating_does_not_follow_a_dangling_link);
    tcase_add_test(tests, each_failure_has_its_code_and_names_the_path);
    tcase_add_test(tests, folders_are_made_private_and_a_file_is_not_taken_for_one);
    tcase_add_test(tests, removing_a_folder_spares_what_its_links_lead_to);
    tcase_add_test(tests, writing_waits_for_a_full_non_blocking_pipe);
}
