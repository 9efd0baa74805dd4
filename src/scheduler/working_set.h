/* What the scheduler has in memory, and what that costs. No I/O; one thread only.
 *
 *     queue   a priority, origin and identity, as in the store
 *     flow    one job's work in one queue
 *     lease   a batch that a flow holds. It keeps only a bit for each row, not the rows
 *     slice   rows copied out of a batch and given to a worker
 *
 * All of it is a cache of the store: a flow that is dropped is found there again. The budget has three parts, so that
 * none can crowd out another, and within each, every priority has a share that the others cannot take. */
#ifndef PF_SCHEDULER_WORKING_SET_H
#define PF_SCHEDULER_WORKING_SET_H

#include "base/heap.h"
#include "sender/limit_table.h"
#include "store/queue.h"
#include "tracking/tracker.h"

_Static_assert((int)PF_PRIORITY_COUNT == (int)PF_SEND_PRIORITIES, "senders take priorities as numbers");

enum {
    PF_SLICE_CHECK_US = 1000000 /* how often a waiting slice is looked at */
};

typedef enum {
    PF_MEMORY_UNPROVEN, /* waiting rows of queues that have not moved lately */
    PF_MEMORY_MOVING,   /* waiting rows of those that have */
    PF_MEMORY_RECORDS,  /* queues, flows, leases and jobs */
    PF_MEMORY_PARTS,
} pf_memory_part;

/* The pace at which a job with a rate is read. Its senders keep the exact rate. */
typedef struct {
    int64_t read_until_us; /* the rows read so far last until then */
    pf_list waiting;       /* flows, in turn */
    pf_heap_node timer;
    struct pf_held_job *job;
} pf_pacer;

typedef struct pf_held_job {
    int64_t seq;
    pf_priority priority;
    pf_list flows;
    size_t flow_count;
    pf_list parting_link; /* it has no flows, and the store has yet to hear of its pace */
    size_t bytes;

    /* Once it has been read. */
    pf_send_job *send;
    pf_translations *translations; /* or NULL */
    pf_tracker *tracker;           /* or NULL */
    char id[PF_JOB_ID_SIZE];
    char identity[PF_IDENTITY_SIZE];
    uint64_t total;
    bool growing, has_audience, pause_on_trouble;
    pf_heap_node expiry; /* the next of its leases' */
    pf_pacer pacers[2];  /* the second is for origins that are down, which must not use up the others' turns */
} pf_held_job;

/* The rows of a queue that are bound by the same limits. */
typedef struct {
    pf_list link;
    pf_identity_limits *identity;
    bool turned_away;
    size_t slices;
    size_t waiting_rows;
    int64_t postponed_until_us; /* when the rows that found no room so far will have had their turn */
    uint32_t spot;
} pf_row_class;

typedef struct {
    pf_queue_key key;
    pf_origin_limits *origin; /* NULL if the key's origin is not one, which only a damaged store can cause */
    pf_row_class *usual;      /* untried rows of the key's identity; NULL if it has none */
    pf_list classes;
    pf_list link;      /* the oldest first */
    pf_list turn_link; /* listed while a flow may be served */
    int64_t since_us;

    pf_list flows;
    pf_list wanting; /* flows, in turn */
    size_t flow_count, newcomers, residents;

    size_t waiting_rows, waiting_bytes;
    size_t promised_rows, promised_bytes; /* by this round's requests */
    size_t row_bytes;                     /* in its last slice */
    uint64_t drained_rows;
    int64_t drained_us;
    size_t window; /* the rows that it sends while more are fetched */

    pf_list walk_link; /* listed while it is due a page */
    bool walking, stale, paging;
    int64_t cursor, walk_end;
    size_t page_size;
    char name[]; /* the key, as the map has it */
} pf_held_queue;

/* The replies to a flow, while they have all been of one bad kind. */
typedef struct {
    bool open;
    pf_status status;
    uint32_t count, stored;
} pf_first_replies;

typedef struct {
    struct pf_flow_id {
        pf_held_queue *queue;
        int64_t job_seq;
    } id;
    pf_held_job *job;
    pf_list queue_link, job_link;
    pf_list turn_link; /* in its queue's `wanting`, or its pacer's `waiting` */
    pf_list leases;
    pf_list slices; /* those with rows waiting */
    pf_heap_node timer;
    size_t rows_out;
    unsigned requests; /* in this round */
    unsigned spread;   /* over how many workers */
    unsigned last_nth; /* which of them had its last slice */

    bool newcomer; /* found by a walk, and not yet served */
    bool served;
    bool resident; /* it has come back for more */
    bool proven;   /* a slice of its has gone out */
    bool has_turn; /* from its pacer */
    bool dry;      /* the store had no batch ready when last asked */
    bool leaving;

    pf_first_replies first_replies;
    pf_list judged_link;
} pf_flow;

typedef struct {
    pf_flow *flow;
    pf_list flow_link, link;
    pf_list dirty_link;
    int64_t batch_id, fence;
    int64_t started_us; /* when its rows' TTL began to run */
    int64_t due_us;     /* of its earliest pending row that is not out; INT64_MAX for none */
    bool blocked;       /* it has due rows for which their class had no room */
    bool lost, requested, releasing;
    pf_list slices;
    pf_list results; /* deliveries whose outcome is not yet stored */
    uint32_t result_count, saving_count;
    uint32_t out_count;
    uint8_t out[(PF_BATCH_ROWS + 7) / 8]; /* a bit for each row that is with a worker, or among the results */
} pf_lease;

typedef struct {
    pf_slice slice;
    pf_lease *lease;
    pf_row_class *class;
    pf_list lease_link;
    pf_list flow_link;  /* until it has drained */
    pf_list check_link; /* likewise; an audience's, to its end */
    unsigned worker;
    pf_memory_part part;
    uint32_t rows, rows_out;
    size_t bytes;
    int64_t given_us, check_us;
    uint64_t drained_before; /* its queue's count when it was given */
} pf_held_slice;

typedef struct {
    pf_limit_table *limits;
    unsigned worker_count;
    size_t budget;
    size_t bytes[PF_MEMORY_PARTS][PF_PRIORITY_COUNT];
    int64_t now_us;
    int64_t wall_offset_ms, retry_offset_ms; /* from the monotonic clock to the store's two */

    pf_map queues_by_name, flows_by_id, jobs_by_seq;
    pf_list queues;
    pf_list leases;
    size_t lease_count;

    /* What is to be done, and by whom. */
    pf_list turns[PF_PRIORITY_COUNT][2]; /* queues, by the part of memory that they draw on */
    pf_list walks;                       /* queues */
    pf_list dirty;                       /* leases with something to store */
    pf_list judged;                      /* flows whose first replies are to be stored */
    pf_list parting;                     /* jobs */
    pf_list checks;                      /* waiting slices, by `check_us` */
    pf_heap flow_timers, pacer_timers, expiries;
    int64_t first_drain_us; /* when a queue last sent its first slice; 0 for never */
    int64_t rescan_us;      /* when to look for flows that were dropped; INT64_MAX for never */
    bool *recalls;          /* for each worker, whether it has yet to hear of one */

    const pf_tracking_settings *tracking; /* NULL if this node cannot track */
} pf_working_set;

void pf_working_set_init(pf_working_set *set, pf_limit_table *limits, unsigned worker_count, size_t budget);

/* Once it has no leases. */
void pf_working_set_deinit(pf_working_set *set);

size_t pf_working_set_bytes(const pf_working_set *set);
size_t pf_memory_limit(const pf_working_set *set, pf_memory_part part);
size_t pf_memory_used(const pf_working_set *set, pf_memory_part part);
bool pf_memory_has_room(const pf_working_set *set, pf_memory_part part, pf_priority priority, size_t promised);

pf_held_queue *pf_held_queue_find(const pf_working_set *set, const pf_queue_key *key);
pf_held_queue *pf_held_queue_new(pf_working_set *set, const pf_queue_key *key);
void pf_held_queue_free(pf_working_set *set, pf_held_queue *queue); /* once it has no flows */

/* It lasts until pf_row_classes_tidy() finds it without slices. */
pf_row_class *pf_row_class_get(pf_held_queue *queue, pf_str identity, bool turned_away);
void pf_row_classes_tidy(pf_held_queue *queue, int64_t now_us);

pf_held_job *pf_held_job_find(const pf_working_set *set, int64_t seq);
void pf_held_job_fill(pf_working_set *set, pf_held_job *held, const pf_job *job);
void pf_held_job_free(pf_working_set *set, pf_held_job *job); /* once it has no flows */

/* Until when the job's rate is spoken for; 0 if it has none. */
int64_t pf_held_job_paced_until(const pf_held_job *job);

pf_flow *pf_flow_find(const pf_working_set *set, pf_held_queue *queue, int64_t job_seq);
pf_flow *pf_flow_new(pf_working_set *set, pf_held_queue *queue, int64_t job_seq);
void pf_flow_free(pf_working_set *set, pf_flow *flow); /* once it has no leases; its job may go with it */

pf_lease *pf_lease_new(pf_working_set *set, pf_flow *flow, int64_t batch_id, int64_t fence);
/* Notes when the TTL of the batch just read began to run, and gives false if it has run out. */
bool pf_lease_watch_ttl(pf_working_set *set, pf_lease *lease, const pf_batch *batch);
void pf_lease_free(pf_working_set *set, pf_lease *lease); /* once no row is out */

static inline bool pf_lease_row_is_out(const pf_lease *lease, uint32_t row)
{
    return lease->out[row / 8] >> row % 8 & 1;
}

/* A slice is filled, and then counted. */
pf_held_slice *pf_held_slice_new(pf_lease *lease, pf_row_class *class);
void pf_held_slice_add(pf_held_slice *slice, pf_delivery *delivery);
void pf_held_slice_count(pf_working_set *set, pf_held_slice *slice, pf_memory_part part);
void pf_held_slice_drained(pf_working_set *set, pf_held_slice *slice);
void pf_held_slice_recall(pf_working_set *set, pf_held_slice *slice);

/* The row is no longer out. Frees the delivery, and its slice if it was the last. */
void pf_held_slice_end_row(pf_delivery *delivery);

#endif
