#ifndef PF_SENDER_CORES_H
#define PF_SENDER_CORES_H

#include "base/str.h"

/* Cores that this process may use, by its affinity and its cgroup's quota. */
unsigned pf_usable_cores(void);

/* The quota in whole cores, or UINT64_MAX, given the text of /proc/self/cgroup and where cgroups are mounted. */
uint64_t pf_cgroup_cores(pf_str membership, const char *root);

#endif
