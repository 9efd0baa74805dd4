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

/* For the pending rows that have one. */
void pf_outcomes_replace_due_times(pf_outcome *outcomes, uint32_t count, int64_t due_ms);

/* Adds each row to `tally`. */
void pf_outcomes_tally(const pf_outcome *outcomes, uint32_t count, pf_tally *tally);

/* The values of a batch's columns `statuses` and `pending`. */
typedef struct {
    unsigned statuses;
    uint32_t pending;
} pf_batch_summary;

pf_batch_summary pf_batch_summarize(const pf_outcome *outcomes, uint32_t count);

/* Outcomes that are being changed. Each row's detail is kept beside it, and is borrowed. */
typedef struct {
    pf_outcomes outcomes;
    pf_str details[PF_BATCH_ROWS];
} pf_outcome_editor;

PF_MUST_USE bool pf_outcome_editor_open(pf_outcome_editor *editor, pf_str packed, uint32_t count);
void pf_outcome_editor_set(pf_outcome_editor *editor, uint32_t row, pf_outcome outcome, pf_str detail);
void pf_outcome_editor_pack(pf_outcome_editor *editor, pf_buf *out);

#endif
