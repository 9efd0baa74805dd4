/* A batch's packed outcomes, which the store counts without reading the batch's rows.
 *
 * Format 1, in the terms of pack.h:
 *
 *     1, the number of details, each detail as a string, then runs of equal outcomes until every row is covered
 *     run: length, status, reason, attempts, code, detail (from 1; 0 for none), and due_ms if it is pending
 *
 * A thousand rows that were all accepted take ten bytes. No bytes at all mean that every row is pending and untried. */
#ifndef PF_STORE_OUTCOMES_H
#define PF_STORE_OUTCOMES_H

#include "store/batch.h"
#include "store/job.h"

enum {
    PF_MAX_DETAIL_LEN = 1024
};

/* Too big to be passed by value, small enough for the stack. The details are borrowed. */
typedef struct {
    uint32_t count;
    uint32_t detail_count;
    pf_outcome rows[PF_BATCH_ROWS];
    pf_str details[PF_BATCH_ROWS];
} pf_outcomes;

/* False if `packed` is damaged, from a later format, or not for `count` rows. */
PF_MUST_USE bool pf_outcomes_unpack(pf_str packed, uint32_t count, pf_outcomes *outcomes);
void pf_outcomes_pack(const pf_outcomes *outcomes, pf_buf *out);

/* Cancels the rows that are pending. */
void pf_outcomes_cancel(pf_outcome *outcomes, uint32_t count);

/* Adds each row to `tally`, or with a `sign` of -1 takes it off. Counts wrap, so a tally can hold a difference. */
void pf_outcomes_tally(const pf_outcomes *outcomes, int sign, pf_tally *tally);

#endif
