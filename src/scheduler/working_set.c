#include "scheduler/working_set.h"

#include <assert.h>

#include "base/log.h"

enum {
    /* What a queue brings with it besides its own record: its origin's limits, and a pool in each of its senders. */
    QUEUE_OVERHEAD = 3072,
    NAME_SIZE = 1 + PF_ORIGIN_SIZE + PF_IDENTITY_SIZE,
    USUAL_ROW_BYTES = 400,
};

void pf_working_set_init(pf_working_set *set, pf_limit_table *limits, unsigned worker_count, size_t budget)
{
    *set = (pf_working_set){.limits = limits, .worker_count = worker_count, .budget = budget, .rescan_us = INT64_MAX};
    set->recalls = pf_alloc(worker_count, sizeof *set->recalls);
    pf_list *lists[] = {&set->queues, &set->leases,  &set->walks, &set->dirty,
                        &set->judged, &set->parting, &set->checks};
    for (size_t i = 0; i < PF_COUNT(lists); i++) {
        pf_list_init(lists[i]);
    }
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        pf_list_init(&set->turns[i][PF_MEMORY_UNPROVEN]);
        pf_list_init(&set->turns[i][PF_MEMORY_MOVING]);
    }
}

void pf_working_set_deinit(pf_working_set *set)
{
    PF_LIST_EACH (link, &set->queues) {
        pf_held_queue *queue = PF_CONTAINER(link, pf_held_queue, link);
        PF_LIST_EACH (member, &queue->flows) {
            pf_flow_free(set, PF_CONTAINER(member, pf_flow, queue_link));
        }
        pf_held_queue_free(set, queue);
    }
    PF_LIST_EACH (link, &set->parting) {
        pf_held_job_free(set, PF_CONTAINER(link, pf_held_job, parting_link));
    }
    assert(pf_working_set_bytes(set) == 0);
    pf_map_deinit(&set->queues_by_name);
    pf_map_deinit(&set->flows_by_id);
    pf_map_deinit(&set->jobs_by_seq);
    pf_heap_deinit(&set->flow_timers);
    pf_heap_deinit(&set->pacer_timers);
    pf_heap_deinit(&set->expiries);
    free(set->recalls);
}

/* Memory. */

size_t pf_memory_limit(const pf_working_set *set, pf_memory_part part)
{
    return part == PF_MEMORY_RECORDS ? set->budget / 4 : set->budget / 8 * 3;
}

size_t pf_memory_used(const pf_working_set *set, pf_memory_part part)
{
    size_t bytes = 0;
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        bytes += set->bytes[part][i];
    }
    return bytes;
}

size_t pf_working_set_bytes(const pf_working_set *set)
{
    return pf_memory_used(set, PF_MEMORY_UNPROVEN) + pf_memory_used(set, PF_MEMORY_MOVING) +
           pf_memory_used(set, PF_MEMORY_RECORDS);
}

bool pf_memory_has_room(const pf_working_set *set, pf_memory_part part, pf_priority priority, size_t promised)
{
    size_t limit = pf_memory_limit(set, part);
    return pf_memory_used(set, part) + promised < limit || set->bytes[part][priority] + promised < limit / 8;
}

/* Queues. */

static pf_str name_of(const pf_queue_key *key, char *name)
{
    name[0] = (char)('0' + key->priority);
    char *end = stpcpy(stpcpy(stpcpy(name + 1, key->origin), " "), key->identity);
    return (pf_str){name, (size_t)(end - name)};
}

pf_held_queue *pf_held_queue_find(const pf_working_set *set, const pf_queue_key *key)
{
    char name[NAME_SIZE];
    return pf_map_get(&set->queues_by_name, name_of(key, name));
}

pf_held_queue *pf_held_queue_new(pf_working_set *set, const pf_queue_key *key)
{
    char name[NAME_SIZE];
    pf_held_queue *queue = pf_alloc(1, sizeof *queue + name_of(key, name).len + 1);

    queue->key = *key;
    queue->origin = pf_limit_table_take(set->limits, key->origin);
    queue->since_us = set->now_us;
    queue->row_bytes = USUAL_ROW_BYTES;
    pf_list_init(&queue->classes);
    pf_list_init(&queue->turn_link);
    pf_list_init(&queue->walk_link);
    pf_list_init(&queue->flows);
    pf_list_init(&queue->wanting);
    if (queue->origin && key->identity[0]) {
        queue->usual = pf_row_class_get(queue, pf_str_of(key->identity), false);
    }
    pf_list_append(&set->queues, &queue->link);
    pf_map_put(&set->queues_by_name, name_of(key, queue->name), queue);
    set->bytes[PF_MEMORY_RECORDS][key->priority] += sizeof *queue + QUEUE_OVERHEAD;
    return queue;
}

void pf_held_queue_free(pf_working_set *set, pf_held_queue *queue)
{
    assert(queue->flow_count == 0);
    queue->usual = NULL;
    pf_row_classes_tidy(queue, INT64_MAX);
    if (queue->origin) {
        pf_limit_table_drop(set->limits, queue->origin, set->now_us);
    }
    pf_list_remove(&queue->link);
    pf_list_remove(&queue->turn_link);
    pf_list_remove(&queue->walk_link);
    pf_map_remove(&set->queues_by_name, pf_str_of(queue->name));
    set->bytes[PF_MEMORY_RECORDS][queue->key.priority] -= sizeof *queue + QUEUE_OVERHEAD;
    free(queue);
}

pf_row_class *pf_row_class_get(pf_held_queue *queue, pf_str identity, bool turned_away)
{
    PF_LIST_EACH (link, &queue->classes) {
        pf_row_class *class = PF_CONTAINER(link, pf_row_class, link);
        if (class->turned_away == turned_away && pf_str_is(identity, class->identity->name)) {
            return class;
        }
    }
    pf_row_class *class = PF_NEW(pf_row_class);
    class->identity = pf_identity_limits_take(queue->origin, identity);
    class->turned_away = turned_away;
    pf_list_append(&queue->classes, &class->link);
    return class;
}

void pf_row_classes_tidy(pf_held_queue *queue, int64_t now_us)
{
    PF_LIST_EACH (link, &queue->classes) {
        pf_row_class *class = PF_CONTAINER(link, pf_row_class, link);
        if (class != queue->usual && class->slices == 0 && class->postponed_until_us <= now_us) {
            pf_identity_limits_drop(class->identity);
            pf_list_remove(link);
            free(class);
        }
    }
}

/* Jobs. */

static pf_str seq_key(const int64_t *seq)
{
    return (pf_str){(const char *)seq, sizeof *seq};
}

pf_held_job *pf_held_job_find(const pf_working_set *set, int64_t seq)
{
    return pf_map_get(&set->jobs_by_seq, seq_key(&seq));
}

static void charge_job(pf_working_set *set, pf_held_job *job, size_t bytes)
{
    job->bytes += bytes;
    set->bytes[PF_MEMORY_RECORDS][job->priority] += bytes;
}

static pf_held_job *job_new(pf_working_set *set, int64_t seq, pf_priority priority)
{
    pf_held_job *job = PF_NEW(pf_held_job);

    job->seq = seq;
    job->priority = priority;
    pf_list_init(&job->flows);
    pf_list_init(&job->parting_link);
    for (size_t i = 0; i < PF_COUNT(job->pacers); i++) {
        job->pacers[i].job = job;
        pf_list_init(&job->pacers[i].waiting);
    }
    pf_map_put(&set->jobs_by_seq, seq_key(&job->seq), job);
    charge_job(set, job, sizeof *job);
    return job;
}

void pf_held_job_fill(pf_working_set *set, pf_held_job *held, const pf_job *job)
{
    const pf_job_spec *spec = &job->spec;
    int64_t started_us = MIN((job->started_ms - set->wall_offset_ms) * 1000, set->now_us);

    held->send = pf_send_job_new(&spec->message, spec->priority, spec->rate, started_us);
    memcpy(held->id, job->id, sizeof held->id);
    memcpy(held->identity, spec->identity, sizeof held->identity);
    held->total = job->total;
    held->growing = job->resolving;
    held->has_audience = job->spec.audience.list[0] != '\0';
    held->pause_on_trouble = spec->pause_on_trouble;
    held->translations = pf_job_spec_translations(spec);
    if (spec->track && set->tracking) {
        held->tracker = pf_tracker_new(set->tracking, job->id);
        charge_job(set, held, PF_MAX_PAYLOAD_LEN + (held->translations ? held->translations->size : 0));
    } else if (spec->track) {
        pf_log_repeated(PF_LOG_WARN, "tracking",
                        "sending job %s untracked: this node lacks public.url or public.secret", job->id);
    }
    charge_job(set, held, held->translations ? held->translations->size : 0);
    charge_job(set, held, sizeof *held->send + held->send->payload.len);
}

int64_t pf_held_job_paced_until(const pf_held_job *job)
{
    return job->send && job->send->rate > 0 ? job->send->pace.booked_until_ns / 1000 : 0;
}

void pf_held_job_free(pf_working_set *set, pf_held_job *job)
{
    assert(job->flow_count == 0);
    for (size_t i = 0; i < PF_COUNT(job->pacers); i++) {
        pf_heap_remove(&set->pacer_timers, &job->pacers[i].timer);
    }
    pf_heap_remove(&set->expiries, &job->expiry);
    pf_translations_free(job->translations);
    pf_list_remove(&job->parting_link);
    pf_map_remove(&set->jobs_by_seq, seq_key(&job->seq));
    set->bytes[PF_MEMORY_RECORDS][job->priority] -= job->bytes;
    pf_tracker_free(job->tracker);
    free(job->send);
    free(job);
}

/* Flows. */

static pf_str flow_key(const struct pf_flow_id *id)
{
    return (pf_str){(const char *)id, sizeof *id};
}

pf_flow *pf_flow_find(const pf_working_set *set, pf_held_queue *queue, int64_t job_seq)
{
    struct pf_flow_id id;

    memset(&id, 0, sizeof id);
    id.queue = queue;
    id.job_seq = job_seq;
    return pf_map_get(&set->flows_by_id, flow_key(&id));
}

pf_flow *pf_flow_new(pf_working_set *set, pf_held_queue *queue, int64_t job_seq)
{
    pf_held_job *job = pf_held_job_find(set, job_seq);
    pf_flow *flow = PF_NEW(pf_flow);

    flow->id.queue = queue;
    flow->id.job_seq = job_seq;
    flow->job = job = job ? job : job_new(set, job_seq, queue->key.priority);
    flow->spread = 1;
    flow->first_replies.open = true;
    pf_list_init(&flow->turn_link);
    pf_list_init(&flow->judged_link);
    pf_list_init(&flow->leases);
    pf_list_init(&flow->slices);
    pf_list_remove(&job->parting_link);
    pf_list_append(&job->flows, &flow->job_link);
    job->flow_count++;
    pf_list_append(&queue->flows, &flow->queue_link);
    queue->flow_count++;
    pf_map_put(&set->flows_by_id, flow_key(&flow->id), flow);
    set->bytes[PF_MEMORY_RECORDS][queue->key.priority] += sizeof *flow;
    return flow;
}

/* A job whose next turn is still to come is kept until the store knows that, or it would be sent again too soon. */
void pf_flow_free(pf_working_set *set, pf_flow *flow)
{
    pf_held_queue *queue = flow->id.queue;
    pf_held_job *job = flow->job;

    assert(pf_list_empty(&flow->leases));
    pf_heap_remove(&set->flow_timers, &flow->timer);
    pf_list_remove(&flow->turn_link);
    pf_list_remove(&flow->judged_link);
    pf_list_remove(&flow->job_link);
    pf_list_remove(&flow->queue_link);
    pf_map_remove(&set->flows_by_id, flow_key(&flow->id));
    queue->flow_count--;
    queue->newcomers -= flow->newcomer;
    queue->residents -= flow->resident;
    set->bytes[PF_MEMORY_RECORDS][queue->key.priority] -= sizeof *flow;
    free(flow);

    if (--job->flow_count == 0 && pf_held_job_paced_until(job) > set->now_us) {
        pf_list_append(&set->parting, &job->parting_link);
    } else if (job->flow_count == 0) {
        pf_held_job_free(set, job);
    }
}

/* Leases. */

pf_lease *pf_lease_new(pf_working_set *set, pf_flow *flow, int64_t batch_id, int64_t fence)
{
    pf_lease *lease = PF_NEW(pf_lease);

    lease->flow = flow;
    lease->batch_id = batch_id;
    lease->fence = fence;
    pf_list_init(&lease->dirty_link);
    pf_list_init(&lease->slices);
    pf_list_init(&lease->results);
    pf_list_append(&flow->leases, &lease->flow_link);
    pf_list_append(&set->leases, &lease->link);
    set->lease_count++;
    set->bytes[PF_MEMORY_RECORDS][flow->job->priority] += sizeof *lease;
    return lease;
}

/* At an expiry all the job's flows withdraw. Batches of later zones are then read again, which sets the timer anew. */
bool pf_lease_watch_ttl(pf_working_set *set, pf_lease *lease, const pf_batch *batch)
{
    pf_held_job *job = lease->flow->job;
    int64_t start_us =
        batch->start_ms ? MIN(batch->start_ms - set->wall_offset_ms, set->now_us / 1000) * 1000 : INT64_MIN;

    lease->started_us = MAX(start_us, job->send->started_us);
    int64_t expiry_us = pf_send_job_expiry_us(job->send, lease->started_us);
    if (expiry_us > set->now_us && expiry_us < (job->expiry.place ? job->expiry.key : INT64_MAX)) {
        pf_heap_set(&set->expiries, &job->expiry, expiry_us);
    }
    return expiry_us > set->now_us;
}

void pf_lease_free(pf_working_set *set, pf_lease *lease)
{
    assert(lease->out_count == 0);
    pf_list_remove(&lease->flow_link);
    pf_list_remove(&lease->dirty_link);
    pf_list_remove(&lease->link);
    set->lease_count--;
    set->bytes[PF_MEMORY_RECORDS][lease->flow->job->priority] -= sizeof *lease;
    free(lease);
}

/* Slices. */

pf_held_slice *pf_held_slice_new(pf_lease *lease, pf_row_class *class)
{
    pf_held_slice *slice = PF_NEW(pf_held_slice);
    const pf_held_job *job = lease->flow->job;

    pf_slice_init(&slice->slice, job->send, class->identity);
    slice->slice.started_us = lease->started_us;
    slice->slice.turned_away = class->turned_away;
    /* Steps of the golden ratio spread neighbouring batches evenly. */
    slice->slice.jitter = (uint32_t)((uint64_t)lease->batch_id * 0x9e3779b9) / 4294967296.0;
    slice->lease = lease;
    slice->class = class;
    slice->bytes = sizeof *slice + job->send->payload.len + (job->translations ? job->translations->size : 0);
    class->slices++;
    pf_list_append(&lease->slices, &slice->lease_link);
    return slice;
}

void pf_held_slice_add(pf_held_slice *slice, pf_delivery *delivery)
{
    pf_lease *lease = slice->lease;

    pf_slice_add(&slice->slice, delivery);
    slice->rows++;
    slice->rows_out++;
    slice->bytes += pf_delivery_size(delivery);
    slice->class->waiting_rows++;
    lease->out[delivery->tag / 8] |= (uint8_t)(1 << delivery->tag % 8);
    lease->out_count++;
    lease->flow->rows_out++;
}

void pf_held_slice_count(pf_working_set *set, pf_held_slice *slice, pf_memory_part part)
{
    pf_flow *flow = slice->lease->flow;
    pf_held_queue *queue = flow->id.queue;

    slice->part = part;
    slice->given_us = set->now_us;
    slice->check_us = set->now_us + PF_SLICE_CHECK_US;
    slice->drained_before = queue->drained_rows;
    pf_list_append(&flow->slices, &slice->flow_link);
    pf_list_append(&set->checks, &slice->check_link);
    queue->waiting_rows += slice->rows;
    queue->waiting_bytes += slice->bytes;
    queue->row_bytes = slice->bytes / slice->rows;
    set->bytes[part][queue->key.priority] += slice->bytes;
}

void pf_held_slice_drained(pf_working_set *set, pf_held_slice *slice)
{
    pf_held_queue *queue = slice->lease->flow->id.queue;

    pf_list_remove(&slice->flow_link);
    /* A request that is turned away unprocessed waits again, and its subscriber may leave meanwhile. */
    if (!slice->lease->flow->job->has_audience) {
        pf_list_remove(&slice->check_link);
    }
    slice->class->waiting_rows -= slice->rows;
    queue->waiting_rows -= slice->rows;
    queue->waiting_bytes -= slice->bytes;
    set->bytes[slice->part][queue->key.priority] -= slice->bytes;
}

void pf_held_slice_recall(pf_working_set *set, pf_held_slice *slice)
{
    if (!slice->slice.recalled) {
        slice->slice.recalled = true;
        set->recalls[slice->worker] = true;
    }
}

void pf_held_slice_end_row(pf_delivery *delivery)
{
    pf_held_slice *slice = PF_CONTAINER(delivery->slice, pf_held_slice, slice);
    pf_lease *lease = slice->lease;

    lease->out[delivery->tag / 8] &= (uint8_t) ~(1 << delivery->tag % 8);
    lease->out_count--;
    lease->flow->rows_out--;
    pf_delivery_free(delivery);
    if (--slice->rows_out == 0) {
        slice->class->slices--;
        pf_list_remove(&slice->lease_link);
        pf_list_remove(&slice->check_link);
        free(slice);
    }
}
