/* The search for the highest rate that holds. It doubles the rate until a trial fails, narrows in to 5%, and confirms
 * the answer with a longer trial: a short one can live on a rate limiter's burst, or hide in a queue. If the longer one
 * fails, short trials have misled, and only long ones count from then on. No I/O. */
#ifndef PF_LOAD_CAPACITY_H
#define PF_LOAD_CAPACITY_H

#include "base/buf.h"

enum {
    PF_MAX_TRIALS = 64,
    PF_LONG_TRIAL_FACTOR = 3,
};

typedef enum {
    PF_TRIAL_HELD,
    PF_TRIAL_FAILED,
    PF_TRIAL_GENERATOR, /* it failed, but the generator was at its limit, so the service may not be to blame */
} pf_trial_verdict;

typedef struct {
    double set_rate;
    bool is_long;

    pf_trial_verdict verdict;
    double rate, accepted_rate, p99_ms, error_rate;
    double delivery_p99_ms, lost_share; /* with receivers */
    char cause[160];                    /* of its failure */
} pf_trial;

/* Zeroed, it has not begun. */
typedef struct {
    pf_trial trials[PF_MAX_TRIALS];
    size_t count;
} pf_capacity;

/* Sets the next trial's `set_rate` and `is_long`, after at least one. False once the search is over. */
bool pf_capacity_next(const pf_capacity *search, pf_trial *next);

/* The trial of the highest rate that held, and of the lowest that failed. Either may be NULL. */
const pf_trial *pf_capacity_best(const pf_capacity *search);
const pf_trial *pf_capacity_ceiling(const pf_capacity *search);

/* One line for people about a trial; and the search's conclusion. */
void pf_trial_describe(const pf_trial *trial, pf_buf *out);
void pf_capacity_describe(const pf_capacity *search, pf_buf *out);

#endif
