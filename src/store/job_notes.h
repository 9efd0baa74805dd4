/* Why a job is waiting, what is going wrong with it, and what became of its pushes. */
#ifndef PF_STORE_JOB_NOTES_H
#define PF_STORE_JOB_NOTES_H

#include "base/url.h"
#include "webpush/outcome.h"

enum {
    PF_MAX_JOB_NOTES = 5,
    PF_MAX_JOB_ZONES = 48, /* the world has about 38 offsets at any time */
    PF_TROUBLE_REPLIES = 1000,
    PF_NOTE_TEXT_SIZE = PF_ORIGIN_SIZE + 256,
};

typedef enum {
    PF_WAIT_THROTTLED,
    PF_WAIT_PAUSED,
    PF_WAIT_DOWN,
    PF_WAIT_ORIGIN_RATE,
} pf_wait_cause;

/* An origin that holds back some of the job's pending rows. */
typedef struct {
    char origin[PF_ORIGIN_SIZE];
    pf_wait_cause cause;
    uint64_t rows;    /* of the zones that have started */
    int64_t start_ms; /* of the last of those, or 0 */
    double rate;      /* messages a second, shared with the identity's other jobs; 0 for none */
    int64_t until_ms; /* or 0 */
} pf_job_wait;

/* An origin whose first PF_TROUBLE_REPLIES replies to the job all had this status: PF_REJECTED or PF_GONE. */
typedef struct {
    char origin[PF_ORIGIN_SIZE];
    pf_status status;
} pf_job_trouble;

/* The pending rows for which `send_at_local` comes at one instant. */
typedef struct {
    int64_t start_ms;
    uint64_t pending;
} pf_job_zone;

typedef struct {
    int64_t now_ms;
    size_t wait_count, trouble_count, zone_count;
    pf_job_zone zones[PF_MAX_JOB_ZONES]; /* in order of time */
    pf_job_wait waits[PF_MAX_JOB_NOTES]; /* those with the most rows */
    pf_job_trouble troubles[PF_MAX_JOB_NOTES];
    uint64_t shown, clicked; /* if it is tracked */
} pf_job_notes;

const char *pf_wait_cause_name(pf_wait_cause cause);

const char *pf_trouble_text(const char *origin, pf_status status, char text[PF_NOTE_TEXT_SIZE]);

/* NULL, unless the wait will outlast the TTL of some rows. `expires_ms` is 0 for never. */
const char *pf_wait_warning(const pf_job_wait *wait, int64_t now_ms, int64_t expires_ms, char text[PF_NOTE_TEXT_SIZE]);

#endif
