#include "store/pipeline.h"

#include <endian.h>
#include <errno.h>
#include <inttypes.h>
#include <openssl/ssl.h>
#include <poll.h>

#include "base/log.h"
#include "base/mem.h"
#include "store/postgres_connect.h"

enum {
    MAX_EXPECTED = 1024,
    MAX_UNSENT_BYTES = 4 * 1024 * 1024,
};

typedef struct {
    pf_on_row *on_row;
    void *context;
    bool keep;
} expectation;

static const struct {
    Oid single, array;
} oids[] = {[PF_VALUE_INT] = {20, 1016}, [PF_VALUE_TEXT] = {25, 1009}, [PF_VALUE_BLOB] = {17, 1001}};

/* libpq writes a line for each host, and indents its guesses. */
static void fail_with(pf_pipeline *self, const char *message)
{
    pf_buf text = {0};
    for (pf_str rest = pf_str_of(message); rest.ptr;) {
        pf_str line = pf_str_cut(&rest, '\n');
        if (line.len > 0 && line.ptr[0] != '\t') {
            pf_buf_printf(&text, "%s%.*s", text.len ? "; " : "", PF_STR_ARG(line));
        }
    }
    pf_db_fail(self->db, "PostgreSQL: %s", text.len ? pf_buf_text(&text) : "the connection was lost");
    pf_buf_deinit(&text);
}

static bool check(pf_pipeline *self, bool succeeded)
{
    if (!succeeded) {
        fail_with(self, PQerrorMessage(self->conn));
    }
    return succeeded;
}

static void on_notice(void *context, const char *message)
{
    (void)context;
    pf_str rest = pf_str_of(message);
    pf_str line = pf_str_cut(&rest, '\n');
    pf_log(PF_LOG_DEBUG, "PostgreSQL: %.*s", PF_STR_ARG(line));
}

void pf_pipeline_open(pf_pipeline *self, pf_db *db, const char *url, int64_t patience_ms)
{
    *self = (pf_pipeline){.db = db, .conn = pf_postgres_connect(url, patience_ms), .patience_ms = patience_ms};
    if (check(self, PQstatus(self->conn) == CONNECTION_OK && PQsetnonblocking(self->conn, 1) == 0 &&
                        PQenterPipelineMode(self->conn))) {
        PQsetNoticeProcessor(self->conn, on_notice, NULL);
    }
}

void pf_pipeline_close(pf_pipeline *self)
{
    PQfinish(self->conn);
    pf_buf_deinit(&self->expected);
    *self = (pf_pipeline){0};
}

static size_t unanswered(const pf_pipeline *self)
{
    return self->expected.len / sizeof(expectation) - self->answered;
}

static void expect(pf_pipeline *self, int queued, expectation what)
{
    if (check(self, queued)) {
        pf_buf_add(&self->expected, &what, sizeof what);
        self->wanted += what.on_row != NULL;
    }
}

static void hand_out(pf_pipeline *self, PGresult *result)
{
    ExecStatusType status = PQresultStatus(result);
    if (status != PGRES_COMMAND_OK && status != PGRES_TUPLES_OK && status != PGRES_PIPELINE_SYNC) {
        /* Only the primary message: the detail may quote a row. */
        const char *message = PQresultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
        fail_with(self, message ? message : PQresultErrorMessage(result));
        PQclear(result);
        return;
    }
    expectation what;
    memcpy(&what, self->expected.ptr + self->answered++ * sizeof what, sizeof what);
    if (unanswered(self) == 0) {
        self->expected.len = self->answered = 0;
    }
    if (what.keep) {
        self->kept = result;
        return;
    }
    pf_cursor rows = {.db = self->db, .result = result, .row = -1};
    while (what.on_row && !rows.enough && pf_cursor_next(&rows)) {
        what.on_row(what.context, &rows);
    }
    self->wanted -= what.on_row != NULL;
    PQclear(result);
}

static void take_results(pf_pipeline *self)
{
    while (!self->db->failed && unanswered(self) > 0 && !PQisBusy(self->conn)) {
        PGresult *result = PQgetResult(self->conn);
        if (result) {
            hand_out(self, result);
        } else { /* between two statements */
            check(self, PQstatus(self->conn) == CONNECTION_OK);
        }
    }
}

/* libpq may read only part of a TLS record. The rest has left the socket, and will not wake poll(). */
static bool tls_holds_input(const pf_pipeline *self)
{
    const SSL *tls = PQsslStruct(self->conn, "OpenSSL");
    return tls && SSL_pending(tls) > 0;
}

void pf_pipeline_poll(pf_pipeline *self)
{
    do {
        check(self, PQconsumeInput(self->conn));
        take_results(self);
    } while (!self->db->failed && tls_holds_input(self));
}

static void await_results(pf_pipeline *self)
{
    self->db->round_trips++;
    while (!self->db->failed) {
        int unsent = PQflush(self->conn);
        check(self, unsent >= 0);
        /* Flushing also reads. */
        take_results(self);
        if (self->db->failed || unanswered(self) == 0) {
            return;
        }
        struct pollfd socket = {.fd = PQsocket(self->conn), .events = unsent ? POLLIN | POLLOUT : POLLIN};
        int ready = tls_holds_input(self) ? 1 : poll(&socket, 1, (int)self->patience_ms);
        if (ready == 0 || (ready < 0 && errno != EINTR)) {
            pf_db_fail(self->db, "PostgreSQL: no answer for %" PRId64 " ms", self->patience_ms);
        } else {
            pf_pipeline_poll(self);
        }
    }
}

static void add_sync(pf_pipeline *self)
{
    self->unsent_bytes = 0;
    expect(self, PQpipelineSync(self->conn), (expectation){0});
}

void pf_pipeline_wait(pf_pipeline *self)
{
    if (!self->db->failed) {
        add_sync(self);
        await_results(self);
    }
}

void pf_pipeline_send(pf_pipeline *self)
{
    if (!self->db->failed) {
        add_sync(self);
        if (PQflush(self->conn) != 0) {
            await_results(self);
        }
    }
}

void pf_pipeline_prepare(pf_pipeline *self, const char *name, const char *sql, const pf_db_call *call)
{
    Oid types[PF_DB_MAX_ARGS];
    for (unsigned i = 0; i < call->width; i++) {
        types[i] = call->from_set ? oids[call->args[i].type].array : oids[call->args[i].type].single;
    }
    expect(self, PQsendPrepare(self->conn, name, sql, (int)call->width, types), (expectation){0});
}

static void add_u32(pf_buf *out, size_t number)
{
    uint32_t bytes = htobe32((uint32_t)number);
    pf_buf_add(out, &bytes, sizeof bytes);
}

static void add_value(pf_buf *out, const pf_value *value)
{
    uint64_t number = htobe64((uint64_t)value->number);
    pf_buf_add_str(out, value->type == PF_VALUE_INT ? (pf_str){(const char *)&number, sizeof number} : value->bytes);
}

/* In the binary form: dimensions, whether any is NULL, type, length, first index, and each value after its size. */
static void add_array(pf_buf *out, const pf_db_call *call, unsigned column)
{
    const size_t head[] = {1, 0, oids[call->args[column].type].single, call->runs, 1};
    for (size_t i = 0; i < PF_COUNT(head); i++) {
        add_u32(out, head[i]);
    }
    for (size_t i = 0; i < call->runs; i++) {
        const pf_value *value = &call->args[i * call->width + column];
        add_u32(out, value->type == PF_VALUE_INT ? sizeof(int64_t) : value->bytes.len);
        add_value(out, value);
    }
}

static void queue_call(pf_pipeline *self, const char *name, const pf_db_call *call, expectation what)
{
    pf_buf encoded = {0};
    int lengths[PF_DB_MAX_ARGS];
    for (unsigned i = 0; i < call->width; i++) {
        size_t start = encoded.len;
        if (call->from_set) {
            add_array(&encoded, call, i);
        } else {
            add_value(&encoded, &call->args[i]);
        }
        lengths[i] = (int)(encoded.len - start);
    }
    const char *values[PF_DB_MAX_ARGS];
    int binary[PF_DB_MAX_ARGS];
    for (unsigned i = 0; i < call->width; i++) {
        values[i] = i == 0 ? pf_buf_str(&encoded).ptr : values[i - 1] + lengths[i - 1];
        binary[i] = 1;
    }
    expect(self, PQsendQueryPrepared(self->conn, name, (int)call->width, values, lengths, binary, 1), what);
    self->unsent_bytes += encoded.len;
    pf_buf_deinit(&encoded);
}

void pf_pipeline_run(pf_pipeline *self, const char *name, const pf_db_call *call)
{
    queue_call(self, name, call, (expectation){.on_row = call->on_row, .context = call->context});
    if (unanswered(self) >= MAX_EXPECTED || self->unsent_bytes >= MAX_UNSENT_BYTES) {
        pf_pipeline_wait(self);
    }
}

static PGresult *await_kept(pf_pipeline *self)
{
    pf_pipeline_wait(self);
    PGresult *result = self->kept;
    self->kept = NULL;
    return result;
}

PGresult *pf_pipeline_query(pf_pipeline *self, const char *name, const pf_db_call *call)
{
    queue_call(self, name, call, (expectation){.keep = true});
    return await_kept(self);
}

PGresult *pf_pipeline_query_once(pf_pipeline *self, const char *sql)
{
    if (!self->db->failed) {
        expect(self, PQsendQueryParams(self->conn, sql, 0, NULL, NULL, NULL, NULL, 0), (expectation){.keep = true});
    }
    return await_kept(self);
}
