/* What nodes have learnt of origins: for each other, for their later runs, and for whoever asks why a job is waiting.
 * Every call costs at most one round trip. Times are wall times. */
#ifndef PF_STORE_ORIGINS_H
#define PF_STORE_ORIGINS_H

#include "store/db.h"
#include "store/store.h"

typedef struct {
    bool worked;              /* it has given a final answer. Once true, it stays so for a month */
    int64_t failing_since_ms; /* 0 if its latest reply was no fault. The earliest is kept, unless an hour's silence
                                 follows */
} pf_origin_health;

/* One node's limit on one identity at an origin or, with an empty identity, on all. */
typedef struct {
    bool down;
    double rate;             /* messages a second; 0 for none */
    int64_t paused_until_ms; /* or 0 */
    bool shared;             /* other nodes must obey the pause */
    int64_t expires_ms;      /* 0 if it has been lifted */
} pf_stored_limit;

typedef struct {
    enum {
        PF_NEWS_RESUMED, /* by an operator */
        PF_NEWS_PAUSED,  /* for `identity`, until `at_ms` */
        PF_NEWS_HISTORY, /* `worked`, and failing since `at_ms` unless that is 0 */
    } kind;
    char origin[PF_ORIGIN_SIZE];
    char identity[PF_IDENTITY_SIZE];
    bool worked;
    int64_t at_ms;
    int64_t resume; /* numbers the resumes, in order */
} pf_origin_news;

/* Zeroed is ready. */
typedef struct {
    int64_t node;
    int64_t last_resume; /* limits that were learnt before a later one are not stored */
    bool listen;         /* for resumes after that, and other nodes' pauses */
    pf_db_set health, inquiries, limits, lifted;

    /* Out, by the commit. */
    pf_origin_news *news;
    size_t news_count;
} pf_origin_exchange;

void pf_origin_exchange_deinit(pf_origin_exchange *exchange); /* leaves it zeroed */

/* Each origin, and each identity there, at most once. With `inquire`, the origin's history comes back as news. */
void pf_origin_exchange_tell_health(pf_origin_exchange *exchange, const char *origin, const pf_origin_health *health,
                                    bool inquire);
void pf_origin_exchange_tell_limit(pf_origin_exchange *exchange, const char *origin, const char *identity,
                                   const pf_stored_limit *limit);

PF_MUST_USE pf_err pf_store_exchange_origins(pf_store *store, pf_origin_exchange *exchange, pf_why *why);

/* Has every node lift the origin's pauses and learnt limits, and makes its pending rows due. */
PF_MUST_USE pf_err pf_store_resume_origin(pf_store *store, const char *origin, pf_why *why);

/* More of an origin's first replies to a job. */
typedef struct {
    int64_t job_seq;
    const char *origin;
    pf_status status; /* PF_REJECTED or PF_GONE, unless `count` is 0 */
    uint32_t count;
    bool closed;  /* a reply of another kind followed them */
    bool trouble; /* out: they have just reached PF_TROUBLE_REPLIES */
} pf_reply_tally;

PF_MUST_USE pf_err pf_store_tally_replies(pf_store *store, pf_reply_tally *tallies, size_t count, pf_why *why);

/* Fills in the jobs' `notes`. */
PF_MUST_USE pf_err pf_store_explain_jobs(pf_store *store, pf_job *jobs, size_t count, pf_why *why);

#endif
