/* The PostgreSQL driver: one connection, always in pipeline mode. Statements whose result nobody wants are only
 * queued, and travel with the next query or the commit.
 *
 * No wait is unbounded. Ours end when the server has been silent for `patience_ms`. The server's wait for us ends after
 * `stall_ms`, so that a frozen node cannot keep its locks. Any failure drops the connection, which rolls back and
 * leaves no state to reason about; the next transaction makes another. */
#include <assert.h>
#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <libpq-fe.h>
#include <poll.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/mem.h"
#include "store/db.h"

enum {
    MAX_QUEUED_STATEMENTS = 256,
    MAX_QUEUED_BYTES = 512 * 1024,
    MIN_PATIENCE_MS = 5000,
    RECONNECT_PAUSE_MS = 200,

    BYTEA_OID = 17,
    INT8_OID = 20,
    TEXT_OID = 25,
};

typedef struct {
    pf_db db;
    char *url;
    int64_t stall_ms;
    int64_t patience_ms;

    PGconn *conn; /* NULL while there is none */
    unsigned statements_named;
    size_t queued_statements;
    size_t queued_bytes;

    int64_t next_connect_us;
    pf_why connect_fault; /* what to say until then */
    int64_t next_eviction_us;
} postgres_db;

static postgres_db *self_of(pf_db *db)
{
    return PF_CONTAINER(db, postgres_db, db);
}

/* libpq writes a line for each host, and indents its guesses. */
static void fail_with(postgres_db *self, const char *message)
{
    pf_buf text = {0};
    for (pf_str rest = pf_str_of(message); rest.ptr;) {
        pf_str line = pf_str_cut(&rest, '\n');
        if (line.len > 0 && line.ptr[0] != '\t') {
            pf_buf_printf(&text, "%s%.*s", text.len ? "; " : "", PF_STR_ARG(line));
        }
    }
    pf_db_fail(&self->db, "PostgreSQL: %s", text.len ? pf_buf_text(&text) : "the connection was lost");
    pf_buf_deinit(&text);
}

static bool check(postgres_db *self, bool succeeded)
{
    if (!succeeded) {
        fail_with(self, PQerrorMessage(self->conn));
    }
    return succeeded;
}

static void disconnect(postgres_db *self)
{
    pf_db_forget_statements(&self->db);
    PQfinish(self->conn);
    self->conn = NULL;
    self->queued_statements = 0;
    self->queued_bytes = 0;
}

/* Sends and receives until a result can be taken without blocking. */
static bool await_result(postgres_db *self)
{
    while (PQisBusy(self->conn)) {
        int unsent = PQflush(self->conn);
        if (!check(self, unsent >= 0)) {
            return false;
        }
        /* Flushing also reads, and what it read will not wake poll(). */
        if (!PQisBusy(self->conn)) {
            break;
        }
        struct pollfd socket = {.fd = PQsocket(self->conn), .events = unsent ? POLLIN | POLLOUT : POLLIN};
        int ready = poll(&socket, 1, (int)self->patience_ms);
        if (ready == 0 || (ready < 0 && errno != EINTR)) {
            pf_db_fail(&self->db, "PostgreSQL: no answer for %" PRId64 " ms", self->patience_ms);
            return false;
        }
        if (!check(self, PQconsumeInput(self->conn))) {
            return false;
        }
    }
    return true;
}

/* Waits for everything queued, and returns the last statement's result, or NULL on failure. */
static PGresult *drain(postgres_db *self)
{
    self->queued_statements = 0;
    self->queued_bytes = 0;
    PGresult *last = NULL;
    check(self, PQpipelineSync(self->conn));

    while (!self->db.failed && await_result(self)) {
        PGresult *result = PQgetResult(self->conn);
        if (!result) { /* between two statements */
            check(self, PQstatus(self->conn) == CONNECTION_OK);
            continue;
        }
        ExecStatusType status = PQresultStatus(result);
        if (status == PGRES_PIPELINE_SYNC) {
            PQclear(result);
            return last;
        }
        if (status != PGRES_COMMAND_OK && status != PGRES_TUPLES_OK) {
            /* Only the primary message: the detail may quote a row. */
            const char *message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
            fail_with(self, message ? message : PQresultErrorMessage(result));
        }
        PQclear(last);
        last = result;
    }
    PQclear(last);
    return NULL;
}

static void *prepare(pf_db *db, const char *sql, const pf_value *args)
{
    static const Oid oids[] = {[PF_VALUE_INT] = INT8_OID, [PF_VALUE_TEXT] = TEXT_OID, [PF_VALUE_BLOB] = BYTEA_OID};
    postgres_db *self = self_of(db);
    Oid types[PF_DB_MAX_ARGS];
    int count = 0;
    for (; args[count].type != PF_VALUE_END; count++) {
        assert(count < PF_DB_MAX_ARGS);
        types[count] = oids[args[count].type];
    }
    char name[16];
    snprintf(name, sizeof name, "s%u", ++self->statements_named);
    return check(self, PQsendPrepare(self->conn, name, sql, count, types)) ? pf_strdup(name) : NULL;
}

static void *execute(pf_db *db, void *statement, const pf_value *args, bool want_result)
{
    postgres_db *self = self_of(db);
    uint64_t numbers[PF_DB_MAX_ARGS];
    const char *values[PF_DB_MAX_ARGS];
    int lengths[PF_DB_MAX_ARGS];
    int binary[PF_DB_MAX_ARGS];
    int count = 0;
    for (; args[count].type != PF_VALUE_END; count++) {
        pf_str value = args[count].bytes;
        if (args[count].type == PF_VALUE_INT) {
            numbers[count] = htobe64((uint64_t)args[count].number);
            value = (pf_str){(const char *)&numbers[count], sizeof numbers[count]};
        }
        values[count] = value.ptr ? value.ptr : "";
        lengths[count] = (int)value.len;
        binary[count] = 1;
        self->queued_bytes += value.len;
    }
    if (!check(self, PQsendQueryPrepared(self->conn, statement, count, values, lengths, binary, 1))) {
        return NULL;
    }
    if (want_result) {
        return drain(self);
    }
    if (++self->queued_statements >= MAX_QUEUED_STATEMENTS || self->queued_bytes >= MAX_QUEUED_BYTES) {
        PQclear(drain(self));
    }
    return NULL;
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

static void on_notice(void *context, const char *message)
{
    (void)context;
    pf_str rest = pf_str_of(message);
    pf_str line = pf_str_cut(&rest, '\n');
    pf_log(PF_LOG_DEBUG, "PostgreSQL: %.*s", PF_STR_ARG(line));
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
    pf_db_run(db, PF_SQL("LISTEN " PF_DB_CHANNEL));
    /* This marks the session as a node's, for evict_stalled(). */
    pf_db_number(db, PF_SQL("SELECT pg_advisory_lock_shared(" PF_DB_LOCK_SPACE ", 0)"));
}

static void connect_db(postgres_db *self)
{
    if (pf_monotonic_us() < self->next_connect_us) {
        pf_db_fail(&self->db, "%s", self->connect_fault.text);
        return;
    }
    char patience[24];
    snprintf(patience, sizeof patience, "%" PRId64, self->patience_ms);
    /* The URL, given as dbname, overrides what comes before it. */
    const char *const settings[][2] = {
        {"target_session_attrs", "read-write"},
        {"connect_timeout", "3"},
        {"keepalives_idle", "10"},
        {"keepalives_interval", "2"},
        {"tcp_user_timeout", patience},
        {"fallback_application_name", "pushfan"},
        {"dbname", self->url},
        {"client_encoding", "UTF8"},
    };
    const char *keywords[PF_COUNT(settings) + 1] = {NULL};
    const char *values[PF_COUNT(settings) + 1] = {NULL};
    for (size_t i = 0; i < PF_COUNT(settings); i++) {
        keywords[i] = settings[i][0];
        values[i] = settings[i][1];
    }

    self->conn = pf_must(PQconnectdbParams(keywords, values, 1));
    if (check(self, PQstatus(self->conn) == CONNECTION_OK && PQsetnonblocking(self->conn, 1) == 0 &&
                        PQenterPipelineMode(self->conn))) {
        PQsetNoticeProcessor(self->conn, on_notice, NULL);
        configure_session(self);
    }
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

static int64_t begin(pf_db *db, bool durable)
{
    (void)durable;
    postgres_db *self = self_of(db);
    if (!self->conn) {
        connect_db(self);
    }
    pf_db_run(db, PF_SQL("BEGIN ISOLATION LEVEL READ COMMITTED"));
    evict_stalled(self);
    return pf_db_number(db, PF_SQL("SELECT (date_part('epoch', clock_timestamp()) * 1000)::bigint"));
}

static void commit(pf_db *db)
{
    pf_db_number(db, PF_SQL("COMMIT"));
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
    return PQsocket(self_of(db)->conn);
}

static void hear(pf_db *db, pf_buf *messages)
{
    postgres_db *self = self_of(db);
    if (!self->conn) {
        return;
    }
    if (!check(self, PQconsumeInput(self->conn))) {
        disconnect(self);
        return;
    }
    for (PGnotify *message; (message = PQnotifies(self->conn)); PQfreemem(message)) {
        if (message->be_pid != PQbackendPID(self->conn)) {
            pf_buf_add_text(messages, message->extra);
        }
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
    .execute = execute,
    .next = next,
    .number = number,
    .bytes = bytes,
    .release = release,
    .socket = socket_of,
    .hear = hear,
};

/* libpq quotes a URL that it cannot parse. And it takes part of a password with a bare "@" or "/" for a host, port or
 * database, which it then names in its messages. */
static bool is_well_formed(const char *url)
{
    const char *authority = strstr(url, "://") + 3;
    const char *after_user = authority + strcspn(authority, "@/");
    after_user += *after_user == '@';
    if (after_user[strcspn(after_user, "@?")] == '@') {
        return false;
    }
    PQconninfoOption *options = PQconninfoParse(url, NULL);
    bool parsed = options != NULL;
    PQconninfoFree(options);
    return parsed;
}

pf_err pf_postgres_check_url(const char *url, pf_why *why)
{
    if (!is_well_formed(url)) {
        return pf_fail(
            why, PF_EINVAL,
            "store is not a valid PostgreSQL URL: write postgresql://user:password@host:port/database, with "
            "only libpq's parameters after a \"?\", and with %%40 for @, %%2F for / and %%25 for %% in a password");
    }
    return PF_OK;
}

pf_db *pf_postgres_open(const char *url, int64_t stall_ms)
{
    postgres_db *self = PF_NEW(postgres_db);
    self->db.driver = &driver;
    self->url = pf_strdup(url);
    self->stall_ms = stall_ms;
    self->patience_ms = MAX(2 * stall_ms, MIN_PATIENCE_MS);
    return &self->db;
}
