/* Whose rows are read next, and how many. No I/O; one thread only.
 *
 * Priorities take turns, and within each the queues do, and within each queue its flows. A turn is one slice. A flow
 * asks for a turn when its waiting rows are running low, so each holds about what it will send soon:
 *
 *  - a fast queue holds what it sends while more is fetched, by its measured rate;
 *  - a job with a rate holds up to two seconds' worth;
 *  - rows under a learnt limit hold a few seconds' worth, and the others in their batch go past them;
 *  - anything else holds one small slice, or two whole batches while memory is plentiful.
 *
 * When memory is short, whatever has waited three seconds gives way, and goes to the back. */
#ifndef PF_SCHEDULER_TURNS_H
#define PF_SCHEDULER_TURNS_H

#include "scheduler/working_set.h"

enum {
    PF_TENURE_US = 3000000,
    PF_MAX_POSTPONEMENT_US = 60000000,
};

/* Reviews follow every change. Each lists its object for whatever it now needs, or frees it if it needs nothing more.
 * A flow's review ends with its queue's. */
void pf_lease_review(pf_working_set *set, pf_lease *lease);
void pf_flow_review(pf_working_set *set, pf_flow *flow);
void pf_held_queue_review(pf_working_set *set, pf_held_queue *queue);

/* Whether the lease is to end once its results are stored. */
bool pf_lease_is_over(const pf_working_set *set, const pf_lease *lease);

/* Recalls the flow's rows, and has it hand back its leases. Review it afterwards. */
void pf_flow_withdraw(pf_working_set *set, pf_flow *flow);

/* How many flows a queue may keep. */
size_t pf_flow_limit(const pf_working_set *set);

/* One read of one batch. */
typedef struct {
    pf_flow *flow;
    pf_lease *lease; /* NULL for a new one */
    pf_memory_part part;
} pf_turn;

bool pf_turns_waiting(const pf_working_set *set);

/* Chooses up to `max` turns, and returns how many. Each must be ended, and then its flow reviewed. */
size_t pf_turns_choose(pf_working_set *set, pf_turn *turns, size_t max);

/* Unless it was `taken`, the flow keeps its place. */
void pf_turn_end(const pf_turn *turn, bool taken);

/* How many rows the turn may take, now that its job is known; and that it took so many. */
size_t pf_turn_rows(const pf_working_set *set, const pf_turn *turn);
void pf_turn_took(const pf_working_set *set, const pf_turn *turn, size_t rows);

/* How many more rows of this class one turn may take. SIZE_MAX if it is under no limit. */
size_t pf_row_class_room(const pf_working_set *set, const pf_flow *flow, const pf_row_class *class);

/* When to come back for rows that found no room in their class. */
int64_t pf_row_class_postpone(const pf_working_set *set, pf_row_class *class, size_t rows);

/* The worker has started or handed back all the slice's rows. Review its flow afterwards. */
void pf_turns_slice_drained(pf_working_set *set, pf_held_slice *slice);

/* Runs the timers that are due. Returns when the next one is. */
int64_t pf_turns_tick(pf_working_set *set);

#endif
