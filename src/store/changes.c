#include "store/changes.h"

void pf_changes_init(pf_changes *changes)
{
    *changes = (pf_changes){.backlog = -1};
    pf_list_init(&changes->jobs);
}

void pf_changes_deinit(pf_changes *changes)
{
    pf_changes_forget_jobs(changes);
    pf_buf_deinit(&changes->events);
    pf_buf_deinit(&changes->finished_jobs);
}

pf_job_change *pf_changes_of(pf_changes *changes, int64_t job_seq)
{
    pf_job_change *change = pf_map_get(&changes->jobs_by_seq, (pf_str){(const char *)&job_seq, sizeof job_seq});
    if (!change) {
        change = PF_NEW(pf_job_change);
        change->seq = job_seq;
        pf_list_append(&changes->jobs, &change->link);
        pf_map_put(&changes->jobs_by_seq, (pf_str){(const char *)&change->seq, sizeof change->seq}, change);
    }
    return change;
}

void pf_changes_forget_jobs(pf_changes *changes)
{
    for (pf_list *link; (link = pf_list_pop(&changes->jobs));) {
        pf_job_change *change = PF_CONTAINER(link, pf_job_change, link);
        pf_buf_deinit(&change->stored_tally);
        free(change);
    }
    pf_map_deinit(&changes->jobs_by_seq);
}

void pf_changes_announce(pf_changes *changes, pf_store_event event, int64_t job_seq)
{
    size_t count = pf_events_count(&changes->events);
    pf_job_event last = count > 0 ? pf_events_at(&changes->events, count - 1) : (pf_job_event){.job_seq = -1};
    if (last.event != event || last.job_seq != job_seq) {
        pf_events_add(&changes->events, event, job_seq);
    }
}
