/* Copies the rows of a turn out of their batch, and shares them among the workers. No I/O; one thread only. */
#ifndef PF_SCHEDULER_SLICING_H
#define PF_SCHEDULER_SLICING_H

#include "scheduler/turns.h"

/* Appends the new slices to `slices`, by the `link` that senders will use. The batch is not needed afterwards. */
void pf_slice_batch(pf_working_set *set, const pf_turn *turn, pf_lease *lease, const pf_batch *batch, pf_list *slices);

#endif
