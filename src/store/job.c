#include "store/job.h"

#include "base/mem.h"

static const char *const priority_names[PF_PRIORITY_COUNT] = {"high", "normal", "low"};
static const char *const state_names[] = {"draft", "scheduled", "running", "done", "cancelled"};

void pf_job_spec_init(pf_job_spec *spec)
{
    *spec = (pf_job_spec){.identity = PF_DEFAULT_IDENTITY, .priority = PF_PRIORITY_NORMAL};
    pf_message_init(&spec->message);
}

uint64_t pf_tally_count(const pf_tally *tally, pf_status status)
{
    uint64_t count = 0;
    for (size_t reason = 0; reason < PF_REASON_COUNT; reason++) {
        count += tally->rows[status][reason];
    }
    return count;
}

const char *pf_priority_name(pf_priority priority)
{
    return priority_names[priority];
}

pf_err pf_priority_parse(pf_str name, pf_priority *priority, pf_why *why)
{
    for (size_t i = 0; i < PF_COUNT(priority_names); i++) {
        if (pf_str_iis(name, priority_names[i])) {
            *priority = (pf_priority)i;
            return PF_OK;
        }
    }
    return pf_fail(why, PF_EINVAL, "priority must be high, normal or low");
}

const char *pf_job_state_name(pf_job_state state)
{
    return state_names[state];
}

bool pf_job_state_parse(pf_str name, pf_job_state *state)
{
    for (size_t i = 0; i < PF_COUNT(state_names); i++) {
        if (pf_str_iis(name, state_names[i])) {
            *state = (pf_job_state)i;
            return true;
        }
    }
    return false;
}
