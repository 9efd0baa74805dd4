/* What is handed to a sender, and what comes back.
 *
 * A delivery is one row on its way to one attempt. It is the unit of memory: it comes back by itself when that attempt
 * ends, so a slow request holds nothing else. Deliveries are handed over in slices, which are the unit of turn-taking.
 * The owner makes all three kinds of object here, and frees each when everything that points to it has come back. */
#ifndef PF_SENDER_DELIVERY_H
#define PF_SENDER_DELIVERY_H

#include "base/list.h"
#include "sender/pace.h"
#include "webpush/outcome.h"
#include "webpush/recipient.h"

enum {
    PF_SEND_PRIORITIES = 3
};

/* What the pushes of one job have in common. Senders on any thread read it. */
typedef struct {
    uint32_t ttl_s;
    pf_urgency urgency;
    pf_encoding encoding;
    char topic[PF_MAX_TOPIC_LEN + 1];
    uint16_t pad_to;
    pf_str payload; /* absent for none */

    unsigned priority;  /* 0 goes first */
    int64_t started_us; /* of its first rows. All times here are on the monotonic clock */
    double rate;        /* 0 for no limit */
    atomic_uint nodes;  /* that are working on the job, and so share its rate */
    pf_pace pace;
} pf_send_job;

/* Copies the message. Release with free(). */
pf_send_job *pf_send_job_new(const pf_message *message, unsigned priority, double rate, int64_t started_us);

/* For its rows whose TTL began at `started_us`. INT64_MAX for a TTL of 0, which never runs out here. */
int64_t pf_send_job_expiry_us(const pf_send_job *job, int64_t started_us);

/* The TTL to send, less the time spent waiting. Only before the expiry. */
uint32_t pf_send_job_ttl_left(const pf_send_job *job, int64_t started_us, int64_t now_us);

/* Deliveries of one job that are bound by the same limits. */
typedef struct {
    pf_send_job *job;
    int64_t started_us; /* when their TTL began to run: with the job, unless the owner sets a later time */
    struct pf_identity_limits *identity; /* and through it the origin */
    bool own_identity;                   /* the rows name it themselves */
    bool turned_away;                    /* see pf_was_turned_away() */
    double jitter;                       /* in [0, 1). Retries of rows that share it fall due together */
    pf_list waiting;
    uint32_t waiting_count;
    atomic_bool recalled; /* any thread may set it, and then have the sender look */

    /* The sender's. */
    pf_list link;
    pf_list outbox_link;
    struct pf_origin_queue *queue;
    struct pf_send_flow *flow; /* set while it is queued */
    uint32_t unfinished;
    bool drained;
} pf_slice;

typedef struct {
    pf_list link;
    pf_slice *slice;
    pf_recipient to;

    /* The row's last attempt when it is handed over, and its new outcome if it comes back `changed`. */
    uint8_t status; /* pf_status */
    uint8_t reason; /* pf_reason */
    uint8_t attempts;
    uint16_t code;
    int64_t due_us; /* while pending */
    char *detail;   /* or NULL */
    bool changed;

    int64_t sent_ns; /* 0 if no request was made. Requests to one origin from one sender never share a value */
    int64_t ended_us;
    uint8_t bounces;
    uint32_t tag; /* the owner's */
    char bytes[];
} pf_delivery;

/* Copies the recipient. `detail` is that of the last attempt, and may be absent. */
pf_delivery *pf_delivery_new(const pf_recipient *to, pf_str detail);
void pf_delivery_free(pf_delivery *delivery);
size_t pf_delivery_size(const pf_delivery *delivery);

/* Whether a row's last request was refused under a limit on the whole sender, which cost it nothing. */
static inline bool pf_was_turned_away(unsigned reason, unsigned attempts)
{
    return reason == PF_REASON_THROTTLED && attempts == 0;
}

void pf_slice_init(pf_slice *slice, pf_send_job *job, struct pf_identity_limits *identity);
void pf_slice_add(pf_slice *slice, pf_delivery *delivery);

/* What a sender has finished with. A slice is listed once, and no later than its last delivery. */
typedef struct {
    pf_list deliveries;
    pf_list drained; /* slices that have had all their rows started or handed back */
    bool urgent;     /* a slice has drained or ended, so the owner has something to act on */
} pf_outbox;

void pf_outbox_init(pf_outbox *outbox);
bool pf_outbox_empty(const pf_outbox *outbox);
void pf_outbox_move(pf_outbox *to, pf_outbox *from);

#endif
