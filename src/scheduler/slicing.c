#include "scheduler/slicing.h"

#include "sender/context.h"

/* What one pass over a batch has done with the rows of one class. */
typedef struct {
    pf_row_class *class;
    bool own_identity;
    size_t room;
    size_t passed_over;
    pf_held_slice *slice;
} portion;

typedef struct {
    pf_working_set *set;
    pf_lease *lease;
    pf_buf portions;
    portion *recent;
} pass;

static portion *portions_end(const pass *p)
{
    return p->portions.ptr ? (portion *)(void *)(p->portions.ptr + p->portions.len) : NULL;
}

static bool fits(const portion *part, pf_str identity, bool own_identity, bool turned_away)
{
    return part->own_identity == own_identity && part->class->turned_away == turned_away &&
           (!own_identity || pf_str_is(identity, part->class->identity->name));
}

static portion *portion_for(pass *p, pf_str identity, bool turned_away)
{
    pf_flow *flow = p->lease->flow;
    bool own = identity.ptr != NULL;

    if (p->recent && fits(p->recent, identity, own, turned_away)) {
        return p->recent;
    }
    for (portion *part = (portion *)(void *)p->portions.ptr; part != portions_end(p); part++) {
        if (fits(part, identity, own, turned_away)) {
            return p->recent = part;
        }
    }
    pf_row_class *class =
        pf_row_class_get(flow->id.queue, own ? identity : pf_str_of(flow->job->identity), turned_away);
    portion added = {class, own, pf_row_class_room(p->set, flow, class), 0, NULL};
    pf_buf_add(&p->portions, &added, sizeof added);
    return p->recent = portions_end(p) - 1;
}

static pf_delivery *copy_row(const pf_held_job *job, const pf_batch *batch, uint32_t i, const pf_row *row,
                             int64_t due_us)
{
    const pf_outcome *outcome = &batch->outcomes[i];
    const pf_translation *translation = row->payload.ptr ? NULL : pf_translations_find(job->translations, row->lang);
    pf_recipient to = pf_row_recipient(row);

    if (translation) {
        to.payload = translation->payload;
    }
    if (job->tracker) {
        pf_str payload = to.payload.ptr ? to.payload : job->send->payload;
        to.payload = pf_tracker_payload(job->tracker, payload, !row->payload.ptr, row->index);
    }
    pf_delivery *delivery = pf_delivery_new(&to, outcome->detail ? pf_batch_detail(batch, i) : (pf_str){0});

    delivery->tag = i;
    delivery->reason = outcome->reason;
    delivery->attempts = outcome->attempts;
    delivery->code = outcome->code;
    delivery->due_us = due_us;
    return delivery;
}

/* Among the workers that the flow is spread over, the next with the fewest of its rows waiting. */
static unsigned choose_worker(const pf_working_set *set, pf_flow *flow)
{
    unsigned first = flow->last_nth + 1;
    unsigned best = 0;
    size_t least = SIZE_MAX;

    for (unsigned step = 0; step < flow->spread && least > 0; step++) {
        unsigned nth = (first + step) % flow->spread;
        unsigned worker = pf_origin_nth_sender(flow->id.queue->origin, set->worker_count, nth);
        size_t rows = 0;
        PF_LIST_EACH (link, &flow->slices) {
            const pf_held_slice *slice = PF_CONTAINER(link, pf_held_slice, flow_link);
            rows += slice->worker == worker ? slice->rows : 0;
        }
        if (rows < least) {
            least = rows;
            best = worker;
            flow->last_nth = nth;
        }
    }
    return best;
}

static int64_t due_us_of(const pf_working_set *set, const pf_outcome *outcome)
{
    return outcome->due_ms > 0 ? (MIN(outcome->due_ms, INT64_MAX / 2000) - set->retry_offset_ms) * 1000 : INT64_MIN;
}

/* Takes up to `wanted` due rows, and leaves in the lease when the rest are due. Returns how many it took. */
static size_t take_rows(pass *p, const pf_batch *batch, size_t wanted)
{
    pf_lease *lease = p->lease;
    size_t taken = 0;

    lease->due_us = INT64_MAX;
    for (uint32_t i = 0; i < batch->count; i++) {
        const pf_outcome *outcome = &batch->outcomes[i];
        if (outcome->status != PF_PENDING || pf_lease_row_is_out(lease, i)) {
            continue;
        }
        int64_t due_us = due_us_of(p->set, outcome);
        if (due_us > p->set->now_us || taken == wanted) {
            lease->due_us = MIN(lease->due_us, MAX(due_us, p->set->now_us));
            continue;
        }
        pf_row row;
        pf_batch_row(batch, i, &row);
        portion *part = portion_for(p, row.identity, pf_was_turned_away(outcome->reason, outcome->attempts));
        if (part->room == 0) {
            part->passed_over++;
            continue;
        }
        if (!part->slice) {
            part->slice = pf_held_slice_new(lease, part->class);
            part->slice->slice.own_identity = part->own_identity;
        }
        pf_held_slice_add(part->slice, copy_row(lease->flow->job, batch, i, &row, due_us));
        part->room--;
        taken++;
    }
    return taken;
}

void pf_slice_batch(pf_working_set *set, const pf_turn *turn, pf_lease *lease, const pf_batch *batch, pf_list *slices)
{
    pass p = {.set = set, .lease = lease};

    pf_turn_took(set, turn, take_rows(&p, batch, pf_turn_rows(set, turn)));
    lease->blocked = false;
    for (portion *part = (portion *)(void *)p.portions.ptr; part != portions_end(&p); part++) {
        if (part->slice) {
            part->slice->worker = choose_worker(set, turn->flow);
            pf_held_slice_count(set, part->slice, turn->part);
            pf_list_append(slices, &part->slice->slice.link);
        }
        if (part->passed_over > 0) {
            /* If the class still has room, only this turn's share was used up. */
            bool more_room = pf_row_class_room(set, turn->flow, part->class) > 0;
            int64_t again_us = more_room     ? set->now_us
                               : part->slice ? set->now_us + PF_MAX_POSTPONEMENT_US
                                             : pf_row_class_postpone(set, part->class, part->passed_over);
            lease->due_us = MIN(lease->due_us, again_us);
            lease->blocked = true;
        }
    }
    pf_row_classes_tidy(turn->flow->id.queue, set->now_us);
    pf_buf_deinit(&p.portions);
}
