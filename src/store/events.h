/* What the store announces, as lists of pf_job_event in a buffer, and as messages between nodes. */
#ifndef PF_STORE_EVENTS_H
#define PF_STORE_EVENTS_H

#include "base/buf.h"

typedef enum {
    PF_EVENT_WORK,      /* batches were added, handed back, deferred or resumed */
    PF_EVENT_WITHDRAWN, /* a job was cancelled, paused or deleted */
    PF_EVENT_FINISHED,  /* a job finished or was deleted */
} pf_store_event;

typedef struct {
    pf_store_event event;
    int64_t job_seq; /* 0 for any job */
} pf_job_event;

/* A list is bounded: where there would be too many, job 0 stands for all. */
void pf_events_add(pf_buf *events, pf_store_event event, int64_t job_seq);
void pf_events_add_all(pf_buf *events, const pf_buf *more);
void pf_events_add_everything(pf_buf *events);

static inline size_t pf_events_count(const pf_buf *events)
{
    return events->len / sizeof(pf_job_event);
}

static inline pf_job_event pf_events_at(const pf_buf *events, size_t i)
{
    return ((const pf_job_event *)(const void *)events->ptr)[i];
}

void pf_events_format(const pf_buf *events, int64_t sender, pf_buf *message);

/* Adds the events in messages, one a line, that others than `self` have sent. */
void pf_events_parse(pf_buf *events, int64_t self, pf_str messages);

#endif
