#include "store/db.h"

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

static void translate(const char *source, bool postgres, pf_buf *out)
{
    bool in_choice = false;
    bool wanted = true;
    for (const char *c = source; *c; c++) {
        if (*c == '{' || *c == '}') {
            in_choice = *c == '{';
            wanted = postgres || !in_choice;
        } else if (*c == '|' && in_choice) {
            wanted = !postgres;
        } else if (wanted) {
            pf_buf_add(out, *c == '$' && !postgres ? "?" : c, 1);
        }
    }
}

static statement *prepare(pf_db *db, const char *source, const pf_value *args)
{
    statement *known = pf_map_get(&db->statements, (pf_str){(const char *)&source, sizeof source});
    if (known) {
        return known;
    }
    pf_buf sql = {0};
    translate(source, db->driver->shared, &sql);
    void *prepared = sql.len ? db->driver->prepare(db, pf_buf_text(&sql), args) : NULL;
    if (!db->failed) {
        known = PF_NEW(statement);
        known->source = source;
        known->prepared = prepared;
        known->writes = !pf_str_istarts(pf_buf_str(&sql), "SELECT") && !pf_str_istarts(pf_buf_str(&sql), "WITH");
        pf_map_put(&db->statements, (pf_str){(const char *)&known->source, sizeof known->source}, known);
    }
    pf_buf_deinit(&sql);
    return known;
}

static void *execute(pf_db *db, const char *sql, const pf_value *args, bool want_result)
{
    statement *known = db->failed ? NULL : prepare(db, sql, args);
    if (!known || !known->prepared) {
        return NULL;
    }
    db->writes += known->writes;
    return db->driver->execute(db, known->prepared, args, want_result);
}

void pf_db_run(pf_db *db, const char *sql, const pf_value *args)
{
    execute(db, sql, args, false);
}

pf_cursor pf_db_query(pf_db *db, const char *sql, const pf_value *args)
{
    return (pf_cursor){.db = db, .result = execute(db, sql, args, true), .row = -1};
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
