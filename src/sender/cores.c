#include <sched.h>
#include <stdio.h>

#include "base/file.h"
#include "base/mem.h"
#include "sender/cores.h"

enum {
    MAX_FILE_LEN = 65536
};

/* Reads up to two numbers from a cgroup's file. Those that are missing, "max" or -1 come out as 0. */
static void read_numbers(const char *mount, pf_str group, const char *name, uint64_t numbers[2])
{
    pf_buf path = {0};
    pf_buf text = {0};

    pf_buf_printf(&path, "%s%.*s/%s", mount, PF_STR_ARG(group), name);
    pf_str rest = pf_file_read(path.ptr, MAX_FILE_LEN, &text, NULL) ? PF_STR("") : pf_str_trim(pf_buf_str(&text));
    for (size_t i = 0; i < 2; i++) {
        if (!pf_str_to_u64(pf_str_cut(&rest, ' '), &numbers[i])) {
            numbers[i] = 0;
        }
    }
    pf_buf_deinit(&path);
    pf_buf_deinit(&text);
}

/* One group's quota in whole cores, rounded up, under either version of cgroups. */
static uint64_t group_quota(const char *mount, pf_str group)
{
    uint64_t quota[2];
    uint64_t period[2];

    read_numbers(mount, group, "cpu.max", quota);
    period[0] = quota[1];
    if (period[0] == 0) {
        read_numbers(mount, group, "cpu.cfs_quota_us", quota);
        read_numbers(mount, group, "cpu.cfs_period_us", period);
    }
    return quota[0] && period[0] ? (quota[0] + period[0] - 1) / period[0] : UINT64_MAX;
}

/* A parent's quota binds too. In a container, the group's own folder is often the root of what is mounted. */
static uint64_t lowest_quota(const char *mount, pf_str group)
{
    uint64_t cores = group_quota(mount, group);
    while (group.len > 0) {
        if (group.ptr[--group.len] == '/') {
            uint64_t parent = group_quota(mount, group);
            cores = MIN(cores, parent);
        }
    }
    return cores;
}

static bool controls_cpu(pf_str controllers)
{
    while (controllers.ptr) {
        if (pf_str_is(pf_str_cut(&controllers, ','), "cpu")) {
            return true;
        }
    }
    return false;
}

uint64_t pf_cgroup_cores(pf_str membership, const char *root)
{
    uint64_t cores = UINT64_MAX;
    pf_buf mount = {0};

    while (membership.ptr) {
        pf_str group = pf_str_cut(&membership, '\n');
        pf_str_cut(&group, ':');
        pf_str controllers = pf_str_cut(&group, ':');
        if (group.ptr && (controllers.len == 0 || controls_cpu(controllers))) {
            mount.len = 0;
            pf_buf_printf(&mount, "%s%s", root, controllers.len ? "/cpu" : "");
            uint64_t quota = lowest_quota(mount.ptr, group);
            cores = MIN(cores, quota);
        }
    }
    pf_buf_deinit(&mount);
    return cores;
}

unsigned pf_usable_cores(void)
{
    cpu_set_t allowed;
    uint64_t cores = sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? (uint64_t)CPU_COUNT(&allowed) : 1;
    pf_buf membership = {0};

    if (!pf_file_read("/proc/self/cgroup", MAX_FILE_LEN, &membership, NULL)) {
        uint64_t quota = pf_cgroup_cores(pf_buf_str(&membership), "/sys/fs/cgroup");
        cores = MIN(cores, quota);
    }
    pf_buf_deinit(&membership);
    return (unsigned)cores;
}
