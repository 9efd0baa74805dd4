/* The thin layer between the store's SQL and its two databases.
 *
 * A statement is a string literal, prepared on first use and found again by its address. Parameters are $1, $2 and so
 * on. Where the dialects differ, it says {PostgreSQL's way|SQLite's way}, or just {PostgreSQL's way}.
 *
 * Statements run in the order given. On PostgreSQL they are only queued, and travel together when something waits:
 * pf_db_wait(), a call that returns a result, or the commit. Each wait is a round trip.
 *
 * Failure is sticky: after the first, statements do nothing and queries find nothing until the transaction is rolled
 * back. So the logic above reads straight through and looks once, at the end. */
#ifndef PF_STORE_DB_H
#define PF_STORE_DB_H

#include "base/buf.h"
#include "base/map.h"

enum {
    PF_DB_MAX_ARGS = 16
};

typedef struct {
    enum {
        PF_VALUE_END,
        PF_VALUE_INT,
        PF_VALUE_TEXT,
        PF_VALUE_BLOB,
    } type;
    int64_t number;
    pf_str bytes;
} pf_value;

#define PF_INT(value) ((pf_value){.type = PF_VALUE_INT, .number = (int64_t)(value)})
#define PF_TEXT(text) ((pf_value){.type = PF_VALUE_TEXT, .bytes = pf_str_of(text)})
#define PF_BLOB(str) ((pf_value){.type = PF_VALUE_BLOB, .bytes = (str)})

#define PF_ARGS(...) ((const pf_value[]){__VA_ARGS__, {.type = PF_VALUE_END}})

/* A statement and its arguments, as the last two parameters of the calls below. */
#define PF_SQL(...) PF_SQL_ENDED(__VA_ARGS__, {.type = PF_VALUE_END})
#define PF_SQL_ENDED(text, ...) "" text, ((const pf_value[]){__VA_ARGS__})

#define PF_SKIP_LOCKED "{ FOR UPDATE SKIP LOCKED}"
/* Like IN, and like = in a join, but they leave PostgreSQL no choice of reading the whole table first. */
#define PF_AMONG(query) " {= ANY (ARRAY|IN }(" query "){)}"
#define PF_IS(value) " = {ANY (ARRAY[}" value "{])}"

typedef struct pf_db pf_db;

/* The rows of a query. It borrows the query's arguments, and its values last until the next row. */
typedef struct {
    pf_db *db;
    void *result; /* NULL if there is none */
    int row;
    bool enough; /* for a pf_on_row to set: it wants no more rows */
} pf_cursor;

/* It may spoil the transaction, but must run no statement. */
typedef void pf_on_row(void *context, pf_cursor *row);

/* The arguments for many runs of one statement. A zeroed set is empty and ready. */
typedef struct {
    size_t count;
    unsigned width;
    pf_buf values;
    pf_buf bytes;
} pf_db_set;

/* One use of a statement, as a driver gets it. */
typedef struct {
    const pf_value *args; /* `width` for each of `runs` */
    unsigned width;
    size_t runs;
    bool from_set;
    pf_on_row *on_row; /* or NULL */
    void *context;
} pf_db_call;

typedef struct {
    bool shared;
    void (*begin)(pf_db *db, bool durable);
    void (*commit)(pf_db *db);
    void (*rollback)(pf_db *db);
    void (*close)(pf_db *db);

    /* `sql` is in the driver's dialect. Returns NULL on failure. */
    void *(*prepare)(pf_db *db, const char *sql, const pf_db_call *call);
    void (*finalize)(void *statement);
    void (*run)(pf_db *db, void *statement, const pf_db_call *call);
    /* Returns a result for a cursor. */
    void *(*query)(pf_db *db, void *statement, const pf_db_call *call);
    bool (*next)(pf_cursor *cursor);
    int64_t (*number)(const pf_cursor *cursor, int column);
    pf_str (*bytes)(const pf_cursor *cursor, int column);
    void (*release)(pf_cursor *cursor);
    /* Adds one record's value to `out`, or nothing if there is no such record. NULL where it must be selected. */
    void (*read_blob)(pf_db *db, const char *table, const char *column, int64_t id, pf_buf *out);

    /* Both are NULL where statements are not queued. Sending does not wait for the answer. */
    void (*wait)(pf_db *db);
    void (*send)(pf_db *db);

    /* Both are NULL where the disk is not ours to mind; see headroom.h. */
    bool (*has_room)(pf_db *db, size_t upload_bytes);
    void (*lift_limit)(pf_db *db);

    /* The rest may be NULL. All are for use between transactions. */

    /* Moves what is committed to its final place, which takes room of its own. */
    void (*flush)(pf_db *db);
    /* A descriptor that is readable when there is something to hear, or -1. */
    int (*socket)(pf_db *db);
    /* Adds the messages sent on PF_DB_CHANNEL, each with a newline. Never blocks. */
    void (*hear)(pf_db *db, pf_buf *messages);
} pf_db_driver;

#define PF_DB_CHANNEL "pushfan"
/* The first half of our advisory locks' keys: "pfan". */
#define PF_DB_LOCK_SPACE "1885757806"

/* The first member of each driver's own state. */
struct pf_db {
    const pf_db_driver *driver;
    pf_map statements;
    unsigned connections; /* made so far */
    uint64_t round_trips; /* likewise */
    unsigned writes;      /* statements of this transaction that may have changed something */
    bool failed;
    pf_why why;
};

/* Spoils the transaction. The first explanation is kept. */
PF_PRINTF(2, 3) void pf_db_fail(pf_db *db, const char *format, ...);

/* PF_ESTORE if the transaction is spoilt. */
PF_MUST_USE pf_err pf_db_status(const pf_db *db, pf_why *why);

/* Lets this transaction use the disk's spare space, because it erases or the server cannot start without it. */
void pf_db_use_spare(pf_db *db);

/* For a driver whose connection is ending. */
void pf_db_forget_statements(pf_db *db);

/* Calls that do not wait. Results are handed over at once or later, but by the end of the next wait. */

void pf_db_run(pf_db *db, const char *sql, const pf_value *args);
void pf_db_ask(pf_db *db, pf_on_row *on_row, void *context, const char *sql, const pf_value *args);
void pf_db_ask_number(pf_db *db, int64_t *number, const char *sql, const pf_value *args); /* as pf_db_number() */

/* Copies the arguments, which have the same types each time. */
void pf_db_set_add(pf_db_set *set, const pf_value *args);
void pf_db_set_deinit(pf_db_set *set); /* leaves it empty and ready */

/* Runs a statement for each member of the set, whose arguments it calls @1, @2 and so on. SQLite runs it many times.
 * PostgreSQL runs it once, with @* as a table of all the members, and gives the rows in any order:
 *
 *     "UPDATE jobs SET state = @2{ FROM @*} WHERE seq" PF_IS("@1")
 *     "INSERT INTO trash SELECT @1{ FROM @*}"
 *
 * `on_row` may be NULL. The set is not needed after the call. */
void pf_db_each(pf_db *db, const pf_db_set *set, pf_on_row *on_row, void *context, const char *sql);

/* Calls that wait. */

/* For the results that were asked for. It costs nothing if there are none. */
void pf_db_wait(pf_db *db);

/* The first column of the first row; 0 for NULL or no row. */
int64_t pf_db_number(pf_db *db, const char *sql, const pf_value *args);

/* The first column of up to `max` rows. Returns how many. */
size_t pf_db_numbers(pf_db *db, int64_t *numbers, size_t max, const char *sql, const pf_value *args);

/* While a cursor is open, other statements may run if they do not change the tables it reads. */
pf_cursor pf_db_query(pf_db *db, const char *sql, const pf_value *args);
bool pf_cursor_next(pf_cursor *cursor);
int64_t pf_cursor_number(const pf_cursor *cursor, int column); /* 0 for NULL */
pf_str pf_cursor_bytes(const pf_cursor *cursor, int column);   /* empty for NULL */
void pf_cursor_close(pf_cursor *cursor);

#endif
