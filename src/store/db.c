#include "store/db.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/mem.h"

typedef struct {
    const char *source; /* its address is the key */
    void *prepared;     /* NULL if this dialect has nothing to do */
    bool writes;
} statement;

void pf_db_fail(pf_db *db, const char *format, ...)
{
    if (!db->failed) {
        db->failed = true;
        va_list args;
        va_start(args, format);
        vsnprintf(db->why.text, sizeof db->why.text, format, args);
        va_end(args);
    }
}

pf_err pf_db_status(const pf_db *db, pf_why *why)
{
    return db->failed ? pf_fail(why, PF_ESTORE, "%s", db->why.text) : PF_OK;
}

void pf_db_use_spare(pf_db *db)
{
    if (db->driver->lift_limit) {
        db->driver->lift_limit(db);
    }
}

void pf_db_forget_statements(pf_db *db)
{
    size_t cursor = 0;
    for (statement *known; (known = pf_map_next(&db->statements, &cursor));) {
        if (known->prepared) {
            db->driver->finalize(known->prepared);
        }
        free(known);
    }
    pf_map_deinit(&db->statements);
}

static void add_set_as_table(unsigned width, pf_buf *out)
{
    for (unsigned i = 1; i <= width; i++) {
        pf_buf_printf(out, "%s$%u", i == 1 ? "unnest(" : ", ", i);
    }
    for (unsigned i = 1; i <= width; i++) {
        pf_buf_printf(out, "%sc%u", i == 1 ? ") AS arg (" : ", ", i);
    }
    pf_buf_add_char(out, ')');
}

static void translate(const char *source, bool postgres, const pf_db_call *call, pf_buf *out)
{
    bool in_choice = false;
    bool wanted = true;
    for (const char *c = source; *c; c++) {
        if (*c == '{' || *c == '}') {
            in_choice = *c == '{';
            wanted = postgres || !in_choice;
        } else if (*c == '|' && in_choice && c[1] != '|' && c[-1] != '|') {
            wanted = !postgres;
        } else if (!wanted) {
            continue;
        } else if (*c != (call->from_set ? '@' : '$')) {
            pf_buf_add_char(out, *c);
        } else if (!postgres) {
            pf_buf_add_char(out, '?');
        } else if (c[1] == '*') {
            add_set_as_table(call->width, out);
            c++;
        } else {
            pf_buf_add_text(out, call->from_set ? "arg.c" : "$");
        }
    }
}

static bool may_write(const char *sql)
{
    if (pf_str_istarts(pf_str_of(sql), "WITH")) {
        return strstr(sql, "INSERT INTO ") || strstr(sql, "DELETE FROM ") || strstr(sql, " SET ");
    }
    return !pf_str_istarts(pf_str_of(sql + (sql[0] == '(')), "SELECT");
}

static statement *learn(pf_db *db, const char *source, const pf_db_call *call)
{
    statement *known = NULL;
    pf_buf sql = {0};
    translate(source, db->driver->shared, call, &sql);
    void *prepared = sql.len ? db->driver->prepare(db, pf_buf_text(&sql), call) : NULL;
    if (!db->failed) {
        known = PF_NEW(statement);
        *known = (statement){source, prepared, prepared && may_write(pf_buf_text(&sql))};
        pf_map_put(&db->statements, (pf_str){(const char *)&known->source, sizeof known->source}, known);
    }
    pf_buf_deinit(&sql);
    return known;
}

/* Returns the driver's statement, or NULL if there is nothing to do. */
static void *prepare(pf_db *db, const char *source, const pf_db_call *call)
{
    if (db->failed) {
        return NULL;
    }
    statement *known = pf_map_get(&db->statements, (pf_str){(const char *)&source, sizeof source});
    if (!known && !(known = learn(db, source, call))) {
        return NULL;
    }
    db->writes += known->writes;
    return known->prepared;
}

static unsigned count_args(const pf_value *args)
{
    unsigned count = 0;
    while (args[count].type != PF_VALUE_END) {
        count++;
    }
    assert(count <= PF_DB_MAX_ARGS);
    return count;
}

static void run(pf_db *db, const char *sql, const pf_db_call *call)
{
    void *prepared = prepare(db, sql, call);
    if (prepared) {
        db->driver->run(db, prepared, call);
    }
}

void pf_db_ask(pf_db *db, pf_on_row *on_row, void *context, const char *sql, const pf_value *args)
{
    run(db, sql, &(pf_db_call){args, count_args(args), .runs = 1, .on_row = on_row, .context = context});
}

void pf_db_run(pf_db *db, const char *sql, const pf_value *args)
{
    pf_db_ask(db, NULL, NULL, sql, args);
}

static void on_number(void *context, pf_cursor *row)
{
    *(int64_t *)context = pf_cursor_number(row, 0);
    row->enough = true;
}

void pf_db_ask_number(pf_db *db, int64_t *number, const char *sql, const pf_value *args)
{
    *number = 0;
    pf_db_ask(db, on_number, number, sql, args);
}

void pf_db_set_add(pf_db_set *set, const pf_value *args)
{
    set->width = count_args(args);
    set->count++;
    pf_buf_add(&set->values, args, set->width * sizeof *args);
    for (unsigned i = 0; i < set->width; i++) {
        pf_buf_add_str(&set->bytes, args[i].bytes);
    }
}

void pf_db_set_deinit(pf_db_set *set)
{
    pf_buf_deinit(&set->values);
    pf_buf_deinit(&set->bytes);
    set->count = 0;
}

void pf_db_each(pf_db *db, const pf_db_set *set, pf_on_row *on_row, void *context, const char *sql)
{
    if (set->count == 0) {
        return;
    }
    /* The copies may have moved as the set grew, so only now do the values get to point at them. */
    pf_value *values = (void *)set->values.ptr;
    const char *copy = pf_buf_str(&set->bytes).ptr;
    for (size_t i = 0; i < set->count * set->width; i++) {
        values[i].bytes.ptr = copy;
        copy += values[i].bytes.len;
    }
    run(db, sql, &(pf_db_call){values, set->width, set->count, .from_set = true, .on_row = on_row, .context = context});
}

void pf_db_wait(pf_db *db)
{
    if (db->driver->wait && !db->failed) {
        db->driver->wait(db);
    }
}

pf_cursor pf_db_query(pf_db *db, const char *sql, const pf_value *args)
{
    pf_db_call call = {args, count_args(args), .runs = 1};
    void *prepared = prepare(db, sql, &call);
    return (pf_cursor){.db = db, .result = prepared ? db->driver->query(db, prepared, &call) : NULL, .row = -1};
}

bool pf_cursor_next(pf_cursor *cursor)
{
    cursor->row++;
    return cursor->result && !cursor->db->failed && cursor->db->driver->next(cursor);
}

int64_t pf_cursor_number(const pf_cursor *cursor, int column)
{
    return cursor->db->driver->number(cursor, column);
}

pf_str pf_cursor_bytes(const pf_cursor *cursor, int column)
{
    pf_str bytes = cursor->db->driver->bytes(cursor, column);
    return bytes.ptr ? bytes : PF_STR("");
}

void pf_cursor_close(pf_cursor *cursor)
{
    if (cursor->result) {
        cursor->db->driver->release(cursor);
        cursor->result = NULL;
    }
}

size_t pf_db_numbers(pf_db *db, int64_t *numbers, size_t max, const char *sql, const pf_value *args)
{
    size_t count = 0;
    pf_cursor rows = pf_db_query(db, sql, args);
    while (count < max && pf_cursor_next(&rows)) {
        numbers[count++] = pf_cursor_number(&rows, 0);
    }
    pf_cursor_close(&rows);
    return count;
}

int64_t pf_db_number(pf_db *db, const char *sql, const pf_value *args)
{
    int64_t number = 0;
    pf_db_numbers(db, &number, 1, sql, args);
    return number;
}
