/* One connection, with a session of its own, and always in pipeline mode.
 *
 * No wait is unbounded. Ours end when the server has been silent for `patience_ms`. The server's wait for us ends after
 * `stall_ms`, so that a frozen node cannot keep its locks. Any failure drops the connection, which rolls back and
 * leaves no state to reason about; the next transaction makes another. */
#include "store/postgres.h"

#include <stdio.h>

#include "base/clock.h"
#include "base/mem.h"
#include "store/pipeline.h"

enum {
    MIN_PATIENCE_MS = 5000,
    RECONNECT_PAUSE_MS = 200,
};

typedef struct {
    pf_db db;
    char *url;
    int64_t stall_ms;
    int64_t patience_ms;
    bool main;

    pf_pipeline pipeline;
    unsigned statements_named;

    int64_t next_connect_us;
    pf_why connect_fault; /* what to say until then */
    int64_t next_eviction_us;
} postgres_db;

static postgres_db *self_of(pf_db *db)
{
    return PF_CONTAINER(db, postgres_db, db);
}

static void disconnect(postgres_db *self)
{
    pf_db_forget_statements(&self->db);
    pf_pipeline_close(&self->pipeline);
}

static void *prepare(pf_db *db, const char *sql, const pf_db_call *call)
{
    postgres_db *self = self_of(db);
    char name[16];
    snprintf(name, sizeof name, "s%u", ++self->statements_named);
    pf_pipeline_prepare(&self->pipeline, name, sql, call);
    return db->failed ? NULL : pf_strdup(name);
}

static void run(pf_db *db, void *statement, const pf_db_call *call)
{
    pf_pipeline_run(&self_of(db)->pipeline, statement, call);
}

static void *query(pf_db *db, void *statement, const pf_db_call *call)
{
    return pf_pipeline_query(&self_of(db)->pipeline, statement, call);
}

static void wait_for_results(pf_db *db)
{
    if (self_of(db)->pipeline.wanted > 0) {
        pf_pipeline_wait(&self_of(db)->pipeline);
    }
}

static void send_queued(pf_db *db)
{
    pf_pipeline_send(&self_of(db)->pipeline);
}

static bool next(pf_cursor *cursor)
{
    return cursor->row < PQntuples(cursor->result);
}

static pf_str bytes(const pf_cursor *cursor, int column)
{
    return (pf_str){PQgetvalue(cursor->result, cursor->row, column),
                    (size_t)PQgetlength(cursor->result, cursor->row, column)};
}

/* Integers of every width, and booleans, are big-endian and signed. */
static int64_t number(const pf_cursor *cursor, int column)
{
    pf_str value = bytes(cursor, column);
    uint64_t bits = value.len > 0 && (value.ptr[0] & 0x80) ? UINT64_MAX : 0;
    for (size_t i = 0; i < value.len; i++) {
        bits = bits << 8 | (uint8_t)value.ptr[i];
    }
    return (int64_t)bits;
}

static void release(pf_cursor *cursor)
{
    PQclear(cursor->result);
}

static long backend_of(pf_pipeline *pipeline)
{
    PGresult *result = pf_pipeline_query_once(pipeline, "SELECT pg_backend_pid()");
    long pid = PQntuples(result) == 1 ? strtol(PQgetvalue(result, 0, 0), NULL, 10) : 0;
    PQclear(result);
    return pid;
}

/* A pooler makes up the process id that it announces. One that pools transactions then either moves us to another
 * session, or lends ours to the next client. This must be known before anything is set that others would inherit. */
static void refuse_transaction_pooling(postgres_db *self)
{
    long ours = backend_of(&self->pipeline);
    if (self->db.failed || ours == PQbackendPID(self->pipeline.conn)) {
        return;
    }
    pf_pipeline other;
    pf_pipeline_open(&other, &self->db, self->url, self->patience_ms);
    bool pooled = false;
    for (int i = 0; i < 3; i++) {
        pooled = pooled || backend_of(&self->pipeline) != ours || backend_of(&other) == ours;
    }
    pf_pipeline_close(&other);
    if (pooled) {
        pf_db_fail(&self->db, "store leads to a pooler in transaction mode, and pushfan needs whole sessions, for "
                              "LISTEN and its settings: connect to PostgreSQL directly, or set pool_mode = session");
    }
}

static void configure_session(postgres_db *self)
{
    pf_db *db = &self->db;
    pf_db_run(db, PF_SQL("SELECT set_config('idle_in_transaction_session_timeout', $1::text, false),"
                         " set_config('lock_timeout', ($1 * 5 / 4)::text, false),"
                         " set_config('statement_timeout', $2::text, false),"
                         " set_config('tcp_user_timeout', $2::text, false),"
                         " set_config('tcp_keepalives_idle', '30', false)",
                         PF_INT(self->stall_ms), PF_INT(self->patience_ms)));
    /* Every statement is written for one index. Queues swing between empty and huge faster than statistics follow. */
    pf_db_run(db, PF_SQL("SELECT set_config(name, 'off', false) FROM unnest(ARRAY['enable_seqscan',"
                         " 'enable_bitmapscan', 'enable_hashjoin', 'enable_mergejoin', 'jit']) AS name"));
    pf_db_run(db, PF_SQL("SET plan_cache_mode = force_generic_plan"));
    pf_db_run(db, PF_SQL("SET search_path = pushfan"));
    /* Other nodes act on what a commit shows them, so it must not be undone later. Stricter settings are kept. */
    pf_db_run(db, PF_SQL("SELECT set_config('synchronous_commit', 'on', false)"
                         " WHERE current_setting('synchronous_commit') = 'off'"));
    if (self->main) {
        pf_db_run(db, PF_SQL("LISTEN " PF_DB_CHANNEL));
    }
    /* This marks the session as a node's, for evict_stalled(). */
    pf_db_number(db, PF_SQL("SELECT pg_advisory_lock_shared(" PF_DB_LOCK_SPACE ", 0)"));
}

static void connect_db(postgres_db *self)
{
    if (pf_monotonic_us() < self->next_connect_us) {
        pf_db_fail(&self->db, "%s", self->connect_fault.text);
        return;
    }
    pf_pipeline_open(&self->pipeline, &self->db, self->url, self->patience_ms);
    if (self->main && self->db.connections == 0) {
        refuse_transaction_pooling(self);
    }
    configure_session(self);
    if (self->db.failed) {
        self->connect_fault = self->db.why;
        self->next_connect_us = pf_monotonic_us() + RECONNECT_PAUSE_MS * 1000;
        return;
    }
    self->db.connections++;
    self->next_eviction_us = 0;
}

/* The server's own timeout misses a node that froze in the middle of a pipeline or of a large result. */
static void evict_stalled(postgres_db *self)
{
    if (pf_monotonic_us() < self->next_eviction_us) {
        return;
    }
    self->next_eviction_us = pf_monotonic_us() + self->stall_ms * 1000 / 4;
    pf_db_run(&self->db, PF_SQL("SELECT pg_terminate_backend(a.pid) FROM pg_stat_activity a"
                                " WHERE a.datname = current_database() AND a.usename = current_user"
                                " AND a.xact_start IS NOT NULL AND a.wait_event_type = 'Client'"
                                " AND a.state_change < clock_timestamp() - $1 * interval '1 ms'"
                                " AND EXISTS (SELECT FROM pg_locks l WHERE l.pid = a.pid AND l.locktype = 'advisory'"
                                " AND l.classid = " PF_DB_LOCK_SPACE " AND l.objid = 0 OFFSET 0)",
                                PF_INT(self->stall_ms)));
}

static void begin(pf_db *db, bool durable)
{
    (void)durable;
    postgres_db *self = self_of(db);
    if (!self->pipeline.conn) {
        connect_db(self);
    }
    pf_db_run(db, PF_SQL("BEGIN ISOLATION LEVEL READ COMMITTED"));
    evict_stalled(self);
}

static void commit(pf_db *db)
{
    pf_pipeline *pipeline = &self_of(db)->pipeline;
    bool matters = db->writes > 0 || pipeline->wanted > 0;
    pf_db_run(db, PF_SQL("COMMIT"));
    if (db->failed) {
        return;
    }
    if (matters) {
        pf_pipeline_wait(pipeline);
    } else {
        pf_pipeline_send(pipeline);
    }
}

static void rollback(pf_db *db)
{
    pf_db_number(db, PF_SQL("ROLLBACK"));
    if (db->failed) {
        disconnect(self_of(db));
    }
}

static int socket_of(pf_db *db)
{
    return PQsocket(self_of(db)->pipeline.conn);
}

static void hear(pf_db *db, pf_buf *messages)
{
    postgres_db *self = self_of(db);
    if (!self->pipeline.conn) {
        return;
    }
    pf_pipeline_poll(&self->pipeline);
    if (db->failed) {
        disconnect(self);
        return;
    }
    for (PGnotify *message; (message = PQnotifies(self->pipeline.conn)); PQfreemem(message)) {
        pf_buf_printf(messages, "%s\n", message->extra);
    }
}

static void close_db(pf_db *db)
{
    postgres_db *self = self_of(db);
    disconnect(self);
    explicit_bzero(self->url, strlen(self->url));
    free(self->url);
    free(self);
}

static const pf_db_driver driver = {
    .shared = true,
    .begin = begin,
    .commit = commit,
    .rollback = rollback,
    .close = close_db,
    .prepare = prepare,
    .finalize = free,
    .run = run,
    .query = query,
    .next = next,
    .number = number,
    .bytes = bytes,
    .release = release,
    .wait = wait_for_results,
    .send = send_queued,
    .socket = socket_of,
    .hear = hear,
};

pf_db *pf_postgres_open(const char *url, int64_t stall_ms, bool main)
{
    postgres_db *self = PF_NEW(postgres_db);
    self->db.driver = &driver;
    self->url = pf_strdup(url);
    self->stall_ms = stall_ms;
    self->patience_ms = MAX(2 * stall_ms, MIN_PATIENCE_MS);
    self->main = main;
    return &self->db;
}
