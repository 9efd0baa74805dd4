#include "store/prune_policy.h"

#include <math.h>

#include "base/mem.h"

enum {
    MANY = 20
};

static const double MAX_GONE_SHARE = 0.9;
static const double MIN_RUN_CHANCE = 1e-6;

void pf_origin_answers_add(pf_origin_answers *answers, const pf_outcome *outcomes, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        if (outcomes[i].status == PF_ACCEPTED) {
            answers->accepted++;
            answers->run = 0;
        } else if (outcomes[i].status == PF_GONE) {
            answers->gone++;
            answers->run++;
            answers->longest_run = MAX(answers->longest_run, answers->run);
        }
    }
}

pf_gone_verdict pf_origin_answers_judge(const pf_origin_answers *answers)
{
    if (answers->gone == 0) {
        return PF_GONE_BELIEVED;
    }
    double total = (double)(answers->accepted + answers->gone);
    double share = (double)answers->gone / total;
    /* A list's rows are sent in the order of a keyed hash, so the dead are spread at random among the living. A run
     * that their share cannot explain is a fault that began or ended during the job. */
    double run_chance = total * pow(share, (double)answers->longest_run);
    if (share <= MAX_GONE_SHARE && run_chance >= MIN_RUN_CHANCE) {
        return PF_GONE_BELIEVED;
    }
    return answers->gone < MANY ? PF_GONE_UNPROVEN : PF_GONE_SUSPECT;
}

bool pf_prune_applies(const pf_subscription *subscription, int64_t job_started_ms, int64_t min_age_ms)
{
    /* Age counts at the job's start, since a service may not yet have known the subscription when it answered. */
    return subscription->row.state == PF_ROW_ACTIVE && subscription->row.seen_ms < job_started_ms - min_age_ms &&
           subscription->state_ms < job_started_ms;
}
