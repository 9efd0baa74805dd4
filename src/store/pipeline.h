/* A libpq connection in pipeline mode: statements are queued, and their results are handed out as they come back.
 * Faults spoil the transaction of the pf_db given at the start, and the pipeline must then be closed. */
#ifndef PF_STORE_PIPELINE_H
#define PF_STORE_PIPELINE_H

#include <libpq-fe.h>

#include "store/db.h"

typedef struct {
    pf_db *db;
    PGconn *conn;        /* NULL while closed */
    int64_t patience_ms; /* a wait ends when the server has been silent for this long */

    pf_buf expected; /* what to do with each result still to come */
    size_t answered; /* of those */
    size_t wanted;   /* of the others, how many have a taker */
    size_t unsent_bytes;
    PGresult *kept;
} pf_pipeline;

void pf_pipeline_open(pf_pipeline *self, pf_db *db, const char *url, int64_t patience_ms);
void pf_pipeline_close(pf_pipeline *self); /* safe to repeat */

void pf_pipeline_prepare(pf_pipeline *self, const char *name, const char *sql, const pf_db_call *call);

/* Waits only if much is queued. */
void pf_pipeline_run(pf_pipeline *self, const char *name, const pf_db_call *call);

/* These two wait, and give a result for the caller to clear, or NULL. The second leaves no trace in the session. */
PGresult *pf_pipeline_query(pf_pipeline *self, const char *name, const pf_db_call *call);
PGresult *pf_pipeline_query_once(pf_pipeline *self, const char *sql);

/* Both send what is queued. */
void pf_pipeline_wait(pf_pipeline *self);
void pf_pipeline_send(pf_pipeline *self);

/* Takes in what has arrived, without blocking. */
void pf_pipeline_poll(pf_pipeline *self);

#endif
