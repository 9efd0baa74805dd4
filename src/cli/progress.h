/* A job's progress and its summary, for people. */
#ifndef PF_CLI_PROGRESS_H
#define PF_CLI_PROGRESS_H

#include <stdio.h>

#include "store/job.h"

enum {
    PF_PROGRESS_PERIOD_MS = 100
};

/* A bar on stderr, drawn only if that is a terminal. */
typedef struct {
    bool visible;
    int64_t started_us, drawn_us;
    int64_t sampled_us;
    uint64_t sampled_done;
    double rate; /* smoothed */
} pf_progress;

void pf_progress_init(pf_progress *progress);
void pf_progress_reading(pf_progress *progress, uint64_t rows);
void pf_progress_sending(pf_progress *progress, const pf_tally *tally);
void pf_progress_clear(const pf_progress *progress);

/* The counts by status, and what to do about each kind of failure. An `elapsed_ms` of 0 leaves out the speed. */
void pf_summary_print(FILE *out, const pf_tally *tally, bool for_list, int64_t elapsed_ms);

/* What the reader noted of the input: see pf_reader_report. */
void pf_summary_print_notes(FILE *out, pf_str notes);

/* PF_EXIT_OK if every row is accepted, gone, opted out or a duplicate. */
int pf_summary_exit_status(const pf_tally *tally);

#endif
