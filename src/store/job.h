/* A job: one message for many recipients. The store keeps these enums' numbers. */
#ifndef PF_STORE_JOB_H
#define PF_STORE_JOB_H

#include "store/job_notes.h"
#include "store/tags.h"
#include "timezone/timezone.h"
#include "webpush/keyring.h"
#include "webpush/notification.h"
#include "webpush/outcome.h"

enum {
    PF_JOB_ID_SIZE = 27,
    PF_MAX_JOB_NAME_CHARS = 200,
    PF_LIST_NAME_SIZE = 65,
    PF_MAX_AUDIENCE_USERS = 10000,
    PF_WEBHOOK_URL_SIZE = 2049
};

typedef enum {
    PF_PRIORITY_HIGH,
    PF_PRIORITY_NORMAL,
    PF_PRIORITY_LOW,
    PF_PRIORITY_COUNT,
} pf_priority;

typedef enum {
    PF_JOB_DRAFT,
    PF_JOB_SCHEDULED,
    PF_JOB_RUNNING,
    PF_JOB_DONE,
    PF_JOB_CANCELLED,
    PF_JOB_PAUSED,
} pf_job_state;

/* Whom a job goes to, if it has no rows of its own: the active subscriptions of a list for which all the rest holds. */
typedef struct {
    char list[PF_LIST_NAME_SIZE]; /* empty for none */
    char tags[PF_MAX_TAG_EXPR_LEN + 1];
    char seen_within[32]; /* a duration, as it was given */
    bool by_user;
    int64_t user_count;
    pf_buf *users; /* each with a NUL. Only while the job is being made: the buffer is the maker's, and is not stored */

    int64_t list_id, list_version; /* as they were when the job was made */
} pf_job_audience;

/* `send_at_local`, in the terms of timezone.h. */
typedef struct {
    int64_t time_ms; /* 0 for none */
    char tz[PF_ZONE_NAME_SIZE];
    int64_t tz_start_ms; /* when the time comes in `tz`, and so for rows without a known zone of their own */
} pf_job_local_time;

/* What the caller asked for. */
typedef struct {
    pf_message message;
    char identity[PF_IDENTITY_SIZE];
    pf_priority priority;
    int64_t send_at_ms; /* 0 for at once */
    pf_job_local_time local;
    double rate; /* messages a second; 0 for no limit */
    char webhook_url[PF_WEBHOOK_URL_SIZE];
    bool draft;
    bool dedupe;                              /* rows that repeat an endpoint are cancelled before it starts */
    bool is_notification;                     /* the payload is from pf_message_set_notification() */
    char translations[PF_TRANSLATIONS_SIZE];  /* of that, as pf_translations_new() takes them; empty for none */
    char name[4 * PF_MAX_JOB_NAME_CHARS + 1]; /* UTF-8; empty for none */
    char retry_of[PF_JOB_ID_SIZE];            /* the job whose rows these were, or empty */
    bool pause_on_trouble; /* it pauses itself when an origin rejects everything, or calls everything gone */
    bool track;
    pf_job_audience audience;
} pf_job_spec;

/* Rows by status and reason. Pending rows are all under PF_REASON_NONE. */
typedef struct {
    uint64_t rows[PF_STATUS_COUNT][PF_REASON_COUNT];
} pf_tally;

typedef struct {
    int64_t seq; /* the store's own key: it rises, and is never used twice */
    char id[PF_JOB_ID_SIZE];
    bool damaged;   /* part of it could not be read, and defaults stand in. It is not sent */
    bool resolving; /* rows are still being added, so it does not finish when none is pending */
    pf_job_state state;
    pf_job_spec spec;
    uint64_t total;
    pf_tally tally;
    int64_t created_ms;
    int64_t started_ms;    /* when sending was or will be allowed, and the TTL starts to run; 0 for a draft */
    int64_t finished_ms;   /* when the last row became final, or 0. A cancelled job may still have rows in flight */
    int64_t last_start_ms; /* of its last zone. It is written, for the backlog's age, but not read back */
    pf_job_notes notes;    /* empty, until pf_store_explain_jobs() */
} pf_job;

/* The default message, identity and priority. */
void pf_job_spec_init(pf_job_spec *spec);

/* Checks a user's value. */
PF_MUST_USE pf_err pf_job_spec_set_name(pf_job_spec *spec, pf_str name, pf_why *why);

/* Takes JSON text, which it checks against the spec's notification. */
PF_MUST_USE pf_err pf_job_spec_set_translations(pf_job_spec *spec, pf_str overrides, pf_why *why);

/* To free with pf_translations_free(); NULL if it has none. */
pf_translations *pf_job_spec_translations(const pf_job_spec *spec);

uint64_t pf_tally_count(const pf_tally *tally, pf_status status);
void pf_tally_add(pf_tally *tally, const pf_tally *more);

/* No row of the job is due before this wall time, in whatever zone. */
int64_t pf_job_spec_earliest_ms(const pf_job_spec *spec);

/* Wall times, or 0 for none: until when its time holds a started job back, and when the TTL runs out, of its first rows
 * or of a batch with this `start_ms`. */
int64_t pf_job_held_until_ms(const pf_job *job, int64_t now_ms);
int64_t pf_job_expires_ms(const pf_job *job);
int64_t pf_job_batch_expires_ms(const pf_job *job, int64_t start_ms);

/* NULL, unless the rate is too low for these rows to be sent within the TTL. A job with `send_at_local` is judged
 * by its zones instead, which are among its notes. */
const char *pf_rate_warning(const pf_job_spec *spec, const pf_tally *tally);
const char *pf_zones_rate_warning(const pf_job *job);

/* NULL, unless `send_at` was long past when the job was made. */
const char *pf_send_at_warning(const pf_job_spec *spec, int64_t created_ms);

/* NULL, unless `send_at_local` was long past in the job's `tz` when the job was made. */
const char *pf_local_time_warning(const pf_job_spec *spec, int64_t created_ms);

PF_MUST_USE pf_err pf_list_name_check(pf_str name, pf_why *why);

const char *pf_priority_name(pf_priority priority);
PF_MUST_USE pf_err pf_priority_parse(pf_str name, pf_priority *priority, pf_why *why);
/* As pf_outcome_advice(), but a job that is for a list leaves less to do. */
const char *pf_job_advice(bool for_list, pf_status status, pf_reason reason);

const char *pf_job_state_name(pf_job_state state);
bool pf_job_state_parse(pf_str name, pf_job_state *state);

#endif
