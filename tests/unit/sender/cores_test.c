#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/file.h"
#include "sender/cores.h"
#include "support/suite.h"

static char root[64];

static void setup(void)
{
    snprintf(root, sizeof root, "/tmp/pushfan-cgroup-XXXXXX");
    ck_assert_ptr_nonnull(mkdtemp(root));
}

static void teardown(void)
{
    pf_dir_remove(root);
}

static void put(const char *group, const char *name, const char *text)
{
    char path[256];
    snprintf(path, sizeof path, "%s%s", root, group);
    assert_ok(pf_dir_create(path, NULL));
    snprintf(path, sizeof path, "%s%s/%s", root, group, name);
    assert_ok(pf_file_create(path, pf_str_of(text), 0600, NULL));
}

START_TEST(tightest_quota_on_the_way_to_the_root_counts_rounded_up)
{
    put("/a/b", "cpu.max", "max 100000\n");
    ck_assert_uint_eq(pf_cgroup_cores(PF_STR("0::/a/b\n"), root), UINT64_MAX);
    put("", "cpu.max", "800000 100000\n");
    ck_assert_uint_eq(pf_cgroup_cores(PF_STR("0::/a/b\n"), root), 8);
    put("/a", "cpu.max", "250000 100000\n");
    ck_assert_uint_eq(pf_cgroup_cores(PF_STR("0::/a/b\n"), root), 3);
}
END_TEST

START_TEST(version_1_quota_is_read_from_the_cpu_controller)
{
    put("/cpu", "cpu.cfs_quota_us", "50000\n");
    put("/cpu", "cpu.cfs_period_us", "100000\n");
    ck_assert_uint_eq(pf_cgroup_cores(PF_STR("5:cpuset:/\n4:cpu,cpuacct:/docker/abc\n"), root), 1);
    ck_assert_uint_eq(pf_cgroup_cores(PF_STR("5:cpuset:/\n"), root), UINT64_MAX);
}
END_TEST

START_TEST(affinity_limits_the_cores)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET((size_t)sched_getcpu(), &one);
    ck_assert_int_eq(sched_setaffinity(0, sizeof one, &one), 0);
    ck_assert_uint_eq(pf_usable_cores(), 1);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, setup, teardown);
    tcase_add_test(tests, tightest_quota_on_the_way_to_the_root_counts_rounded_up);
    tcase_add_test(tests, version_1_quota_is_read_from_the_cpu_controller);
    tcase_add_test(tests, affinity_limits_the_cores);
}
