#include "load/handover.h"

#include "base/clock.h"

typedef struct {
    pf_send_job *job;
    size_t users;
} shared_job;

/* Pushes of one step for one origin and identity. They go out as one slice, and again as one if some are retried. */
typedef struct {
    pf_slice slice;
    pf_list link;
    shared_job *job;
    pf_identity_limits *identity;
    bool own_identity;
    size_t origin, step;
    size_t count, out;
    bool waiting;
    pf_list retries;
    int64_t retry_us;
    int64_t since_us[PF_HANDOVER_GROUP];
} group;

struct pf_handover {
    const pf_load_plan *plan;
    pf_sender_context *context;
    pf_handover_events events;
    pf_sender *sender;
    shared_job *job;
    bool outage;  /* since `job` was made, a push has lost an attempt to an origin that is down */
    group **open; /* being filled, by origin */
    pf_list filling, given, resting;
    size_t waiting, held;
    uint32_t spot;
};

static void release_job(shared_job *shared)
{
    if (shared && --shared->users == 0) {
        free(shared->job);
        free(shared);
    }
}

/* A TTL runs from its job's start, so there is a new job whenever a tenth of it has gone. There is also one after a
 * failed probe: the sender fails the rows of older jobs unsent, which would leave none to probe with again. */
static shared_job *take_job(pf_handover *self)
{
    const pf_job_spec *spec = &self->plan->spec;
    int64_t now_us = pf_monotonic_us();

    if (!self->job || self->outage ||
        now_us - self->job->job->started_us > (int64_t)MAX(spec->message.ttl_s, 1) * 1000000 / 10) {
        self->outage = false;
        release_job(self->job);
        self->job = PF_NEW(shared_job);
        *self->job = (shared_job){pf_send_job_new(&spec->message, spec->priority, 0, now_us), 1};
    }
    self->job->users++;
    return self->job;
}

static pf_held_push push_of(group *its, const pf_delivery *delivery)
{
    return (pf_held_push){delivery, its->step, &its->since_us[delivery->tag]};
}

static void stop_waiting(pf_handover *self, group *its)
{
    self->waiting -= its->waiting ? its->count : 0;
    its->waiting = false;
}

static void retire(pf_handover *self, group *its)
{
    pf_origin_limits *origin = its->identity->origin;

    for (pf_list *link; (link = pf_list_pop(&its->retries)); self->held--) {
        pf_delivery *delivery = PF_CONTAINER(link, pf_delivery, link);
        pf_held_push push = push_of(its, delivery);
        self->events.on_dropped(self->events.context, &push);
        pf_delivery_free(delivery);
    }
    pf_list_remove(&its->link);
    pf_identity_limits_drop(its->identity);
    pf_limit_table_drop(self->context->limits, origin, pf_monotonic_us());
    release_job(its->job);
    free(its);
}

static void take_back(pf_handover *self, pf_delivery *delivery)
{
    group *its = PF_CONTAINER(delivery->slice, group, slice);
    pf_held_push push = push_of(its, delivery);

    if (delivery->changed) {
        self->outage |= !delivery->sent_ns && (delivery->status == PF_FAILED || delivery->status == PF_PENDING);
        self->events.on_outcome(self->events.context, &push);
    }
    if (delivery->status == PF_PENDING) {
        its->retry_us = MAX(its->retry_us, delivery->due_us);
        pf_list_append(&its->retries, &delivery->link);
    } else {
        pf_delivery_free(delivery);
        self->held--;
    }
    if (--its->out > 0) {
        return;
    }
    if (pf_list_empty(&its->retries) || its->slice.recalled) {
        retire(self, its);
    } else {
        pf_list_remove(&its->link);
        pf_list_append(&self->resting, &its->link);
    }
}

static void on_output(void *context, pf_outbox *outbox)
{
    for (pf_list *link; (link = pf_list_pop(&outbox->drained));) {
        stop_waiting(context, PF_CONTAINER(link, group, slice.outbox_link));
    }
    for (pf_list *link; (link = pf_list_pop(&outbox->deliveries));) {
        take_back(context, PF_CONTAINER(link, pf_delivery, link));
    }
}

/* Everything that is to go is in `retries`, the first time too. */
static void give(pf_handover *self, group *its)
{
    pf_slice_init(&its->slice, its->job->job, its->identity);
    its->slice.own_identity = its->own_identity;
    its->slice.jitter = (self->spot += 0x9e3779b9) / 4294967296.0;
    for (pf_list *link; (link = pf_list_pop(&its->retries)); its->out++) {
        pf_delivery *delivery = PF_CONTAINER(link, pf_delivery, link);
        delivery->changed = false;
        delivery->sent_ns = 0;
        pf_slice_add(&its->slice, delivery);
    }
    pf_list_remove(&its->link);
    pf_list_append(&self->given, &its->link);
    pf_sender_give(self->sender, &its->slice);
}

static void seal(pf_handover *self, group *its)
{
    self->open[its->origin] = NULL;
    its->job = take_job(self);
    give(self, its);
}

static group *open_group(pf_handover *self, size_t origin, pf_str identity, size_t step)
{
    group *its = self->open[origin] = PF_NEW(group);
    const char *text = pf_audience_origin(self->plan->audience, origin)->text;

    its->identity = pf_identity_limits_take(pf_must(pf_limit_table_take(self->context->limits, text)), identity);
    its->origin = origin;
    its->step = step;
    its->waiting = true;
    pf_list_init(&its->retries);
    pf_list_append(&self->filling, &its->link);
    return its;
}

void pf_handover_add(pf_handover *self, size_t origin, const pf_row *row, size_t step, int64_t since_us)
{
    pf_str identity = row->identity.ptr ? row->identity : pf_str_of(self->plan->spec.identity);
    group *its = self->open[origin];

    if (its && (its->step != step || !pf_str_is(identity, its->identity->name))) {
        seal(self, its);
        its = NULL;
    }
    its = its ? its : open_group(self, origin, identity, step);
    its->own_identity = row->identity.ptr != NULL;

    pf_recipient to = pf_row_recipient(row);
    pf_delivery *delivery = pf_delivery_new(&to, (pf_str){0});
    delivery->tag = (uint32_t)its->count;
    its->since_us[its->count++] = since_us;
    pf_list_append(&its->retries, &delivery->link);
    self->waiting++;
    self->held++;
    if (its->count == PF_HANDOVER_GROUP) {
        seal(self, its);
    }
}

void pf_handover_flush(pf_handover *self)
{
    PF_LIST_EACH (link, &self->filling) {
        seal(self, PF_CONTAINER(link, group, link));
    }
}

void pf_handover_retry(pf_handover *self)
{
    int64_t now_us = pf_monotonic_us();

    PF_LIST_EACH (link, &self->resting) {
        group *its = PF_CONTAINER(link, group, link);
        if (its->retry_us <= now_us) {
            give(self, its);
        }
    }
}

void pf_handover_recall(pf_handover *self)
{
    PF_LIST_EACH (link, &self->given) {
        group *its = PF_CONTAINER(link, group, link);
        its->slice.recalled = true;
        stop_waiting(self, its);
    }
    pf_sender_check_recalls(self->sender);
    PF_LIST_EACH (link, &self->resting) {
        retire(self, PF_CONTAINER(link, group, link));
    }
}

size_t pf_handover_waiting(const pf_handover *self)
{
    return self->waiting;
}

size_t pf_handover_held(const pf_handover *self)
{
    return self->held;
}

pf_sender *pf_handover_sender(const pf_handover *self)
{
    return self->sender;
}

pf_err pf_handover_new(const pf_load_plan *plan, uv_loop_t *loop, pf_sender_context *context, unsigned number,
                       const pf_handover_events *events, pf_handover **handover, pf_why *why)
{
    pf_handover *self = PF_NEW(pf_handover);
    pf_err err = pf_sender_new(loop, context, number, &(pf_sender_events){self, on_output}, &self->sender, why);

    if (err) {
        free(self);
        return err;
    }
    self->plan = plan;
    self->context = context;
    self->events = *events;
    self->open = pf_alloc(pf_audience_origin_count(plan->audience), sizeof(group *));
    pf_list_init(&self->filling);
    pf_list_init(&self->given);
    pf_list_init(&self->resting);
    *handover = self;
    return PF_OK;
}

void pf_handover_close(pf_handover *self)
{
    pf_sender_close(self->sender);
    release_job(self->job);
    free(self->open);
    free(self);
}
