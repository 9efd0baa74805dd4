#include "load/arrivals.h"

#include <pthread.h>

#include "base/mem.h"

enum {
    ACCEPTED = 1,
    RECEIVED = 2,
    PUSHES_IN_A_BYTE = 4,
    STEP_BITS = 8,
    RECENT_REJECTS = 4096,
};

typedef struct {
    uint64_t number_and_step;
    int64_t due_us;
} stamp;

_Static_assert(sizeof(stamp) == PF_STAMP_LEN, "a stamp has no padding");

typedef struct {
    pf_delivery_counts counts;
    uint64_t awaited; /* accepted, and not received */
} step_state;

struct pf_arrivals {
    pthread_mutex_t lock;
    uint8_t *marks; /* a ring, indexed by number */
    uint64_t window;
    uint64_t next;

    struct run {
        uint64_t first;
        pf_schedule schedule;
        int64_t start_us;
        step_state steps[PF_MAX_STEPS + 1];
        pf_delivery_counts recent;
        pf_latency drain;
        uint64_t rejects[RECENT_REJECTS];
    } run;
};

pf_arrivals *pf_arrivals_new(uint64_t window)
{
    pf_arrivals *self = PF_NEW(pf_arrivals);

    pthread_mutex_init(&self->lock, NULL);
    self->marks = pf_alloc(window / PUSHES_IN_A_BYTE + 1, 1);
    self->window = window;
    return self;
}

void pf_arrivals_free(pf_arrivals *arrivals)
{
    if (arrivals) {
        pthread_mutex_destroy(&arrivals->lock);
        free(arrivals->marks);
        free(arrivals);
    }
}

void pf_arrivals_begin(pf_arrivals *arrivals, const pf_schedule *schedule, int64_t start_us)
{
    pthread_mutex_lock(&arrivals->lock);
    memset(&arrivals->run, 0, sizeof arrivals->run);
    arrivals->run.first = arrivals->next;
    arrivals->run.schedule = *schedule;
    arrivals->run.start_us = start_us;
    pthread_mutex_unlock(&arrivals->lock);
}

/* Keeps those of a push's marks that are in `keep`, and sets those in `add`. Returns what they were. */
static unsigned change_marks(pf_arrivals *self, uint64_t number, unsigned keep, unsigned add)
{
    uint64_t place = number % self->window;
    uint8_t *byte = &self->marks[place / PUSHES_IN_A_BYTE];
    unsigned shift = place % PUSHES_IN_A_BYTE * 2;
    unsigned before = *byte >> shift & (ACCEPTED | RECEIVED);

    *byte ^= (uint8_t)((before ^ ((before & keep) | add)) << shift);
    return before;
}

void pf_arrivals_stamp(pf_arrivals *arrivals, size_t step, int64_t due_us, char payload[PF_STAMP_LEN])
{
    pthread_mutex_lock(&arrivals->lock);
    uint64_t number = arrivals->next++;
    change_marks(arrivals, number, 0, 0);
    pthread_mutex_unlock(&arrivals->lock);

    memcpy(payload, &(stamp){number << STEP_BITS | step, due_us}, PF_STAMP_LEN);
}

typedef struct {
    step_state *step;
    int64_t due_us;
    unsigned before; /* its marks */
} marked;

/* False unless this is a push of the present run, and within the window. */
static bool mark(pf_arrivals *self, pf_str payload, unsigned add, marked *push)
{
    stamp found;

    if (payload.len < sizeof found) {
        return false;
    }
    memcpy(&found, payload.ptr, sizeof found);
    uint64_t number = found.number_and_step >> STEP_BITS;
    size_t step = found.number_and_step % (1U << STEP_BITS);
    if (number < self->run.first || number >= self->next || self->next - number > self->window ||
        step >= self->run.schedule.step_count || found.due_us < 0) {
        return false;
    }
    *push = (marked){&self->run.steps[step], found.due_us, change_marks(self, number, ACCEPTED | RECEIVED, add)};
    return true;
}

void pf_arrivals_expect(pf_arrivals *arrivals, pf_str payload)
{
    marked push;

    pthread_mutex_lock(&arrivals->lock);
    if (mark(arrivals, payload, ACCEPTED, &push) && push.before == 0) {
        push.step->awaited++;
    }
    pthread_mutex_unlock(&arrivals->lock);
}

static void count_arrival(struct run *run, const marked *push, const pf_absence *absence, int64_t now_us)
{
    pf_delivery_counts *sums[] = {&push->step->counts, &run->recent};
    bool first = !(push->before & RECEIVED);
    bool waited = push->due_us < absence->back_us;

    push->step->awaited -= push->before == ACCEPTED;
    for (size_t i = 0; i < PF_COUNT(sums); i++) {
        ++*(first ? &sums[i]->received : &sums[i]->repeated);
        if (first && !waited) {
            pf_latency_add(&sums[i]->latency, now_us - push->due_us, 1);
        }
    }
    if (first && waited && push->step != &run->steps[0]) {
        pf_latency_add(&run->drain, now_us - MAX(absence->returning_us, push->due_us), 1);
    }
}

void pf_arrivals_receive(pf_arrivals *arrivals, pf_str payload, const pf_absence *absence, int64_t now_us)
{
    marked push;

    pthread_mutex_lock(&arrivals->lock);
    if (mark(arrivals, payload, RECEIVED, &push)) {
        count_arrival(&arrivals->run, &push, absence, now_us);
    }
    pthread_mutex_unlock(&arrivals->lock);
}

void pf_arrivals_reject(pf_arrivals *arrivals, uint64_t hash, int64_t now_us)
{
    struct run *run = &arrivals->run;

    pthread_mutex_lock(&arrivals->lock);
    if (run->schedule.step_count > 0) {
        size_t step = pf_schedule_step_at(&run->schedule, now_us - run->start_us);
        pf_delivery_counts *sums[] = {&run->steps[step].counts, &run->recent};
        for (size_t i = 0; i < PF_COUNT(sums); i++) {
            ++*(run->rejects[hash % RECENT_REJECTS] == hash ? &sums[i]->repeated : &sums[i]->undecryptable);
        }
        run->rejects[hash % RECENT_REJECTS] = hash;
    }
    pthread_mutex_unlock(&arrivals->lock);
}

/* Of the steps from `first` up to `end`. An undecryptable message stands for one of the pushes that are awaited. */
static uint64_t missing(const struct run *run, size_t first, size_t end)
{
    uint64_t awaited = 0;
    uint64_t undecryptable = 0;

    for (size_t i = first; i < end; i++) {
        awaited += run->steps[i].awaited;
        undecryptable += run->steps[i].counts.undecryptable;
    }
    return awaited - MIN(awaited, undecryptable);
}

uint64_t pf_arrivals_look(pf_arrivals *arrivals, pf_delivery_counts *recent)
{
    struct run *run = &arrivals->run;

    pthread_mutex_lock(&arrivals->lock);
    pf_delivery_counts_merge(recent, &run->recent);
    memset(&run->recent, 0, sizeof run->recent);
    uint64_t count = missing(run, 1, run->schedule.step_count);
    pthread_mutex_unlock(&arrivals->lock);
    return count;
}

void pf_arrivals_add_to(pf_arrivals *arrivals, pf_load_result *result)
{
    const struct run *run = &arrivals->run;

    pthread_mutex_lock(&arrivals->lock);
    for (size_t i = 0; i < run->schedule.step_count; i++) {
        result->steps[i].counts.delivery = run->steps[i].counts;
        result->steps[i].counts.delivery.lost = missing(run, i, i + 1);
        if (i > 0) {
            pf_delivery_counts_merge(&result->total.counts.delivery, &run->steps[i].counts);
        }
    }
    result->total.counts.delivery.lost = missing(run, 1, run->schedule.step_count);
    result->browsers.drain = run->drain;
    pthread_mutex_unlock(&arrivals->lock);
}
