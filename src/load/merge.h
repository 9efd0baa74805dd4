/* Pools the results of several machines. Histograms are added, so percentiles are those of all the pushes together.
 * Times are lined up by the machines' wall clocks. No I/O. */
#ifndef PF_LOAD_MERGE_H
#define PF_LOAD_MERGE_H

#include "load/result.h"

/* Whether `part` can join `parts`: it is another run, and of the same kind. */
PF_MUST_USE pf_err pf_load_check_mergeable(pf_load_result *const *parts, size_t count, const pf_load_result *part,
                                           pf_why *why);

/* Of at least one. It has the strictest of their thresholds, and the sum of their least rates. */
pf_load_result *pf_load_merge(pf_load_result *const *parts, size_t count);

#endif
