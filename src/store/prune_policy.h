/* Which `gone` answers are believed. No I/O.
 *
 * A push service that has lost its database, or is given the wrong key, may call live subscriptions gone. So an
 * origin's answers to a job, for each key, are judged together, once the job has ended. */
#ifndef PF_STORE_PRUNE_POLICY_H
#define PF_STORE_PRUNE_POLICY_H

#include "store/subscription.h"

/* Start from zero. */
typedef struct {
    uint64_t accepted, gone;
    uint64_t longest_run; /* of `gone` with no `accepted` between */
    uint64_t run;         /* the one that the last answers were in */
} pf_origin_answers;

/* Counts outcomes, in the order of their rows. */
void pf_origin_answers_add(pf_origin_answers *answers, const pf_outcome *outcomes, uint32_t count);

typedef enum {
    PF_GONE_BELIEVED,
    PF_GONE_UNPROVEN, /* as below, but too few to warn of */
    PF_GONE_SUSPECT,  /* nearly everything, or everything for a while */
} pf_gone_verdict;

pf_gone_verdict pf_origin_answers_judge(const pf_origin_answers *answers);

/* Whether a believed answer prunes this subscription. */
bool pf_prune_applies(const pf_subscription *subscription, int64_t job_started_ms, int64_t min_age_ms);

#endif
