/* One connection, in a data folder that this process has locked, or to a scratch database. */
#include "store/sqlite.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sqlite3.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/mem.h"
#include "store/headroom.h"

enum {
    PAGE_SIZE_BYTES = 8192, /* as below */
    MAX_PAGES = 1073741823, /* SQLite's default */
};

static const char file_settings[] = "PRAGMA busy_timeout = 3000;"
                                    "PRAGMA page_size = 8192;"
                                    "PRAGMA journal_mode = WAL;"
                                    "PRAGMA synchronous = NORMAL;"
                                    "PRAGMA journal_size_limit = 16777216;"
                                    "PRAGMA cache_size = -8192;"
                                    "PRAGMA temp_store = MEMORY;"
                                    "PRAGMA secure_delete = FAST;";

static const char reader_settings[] = "PRAGMA busy_timeout = 3000;"
                                      "PRAGMA query_only = ON;"
                                      "PRAGMA cache_size = -2048;"
                                      "PRAGMA temp_store = MEMORY;";

/* A temporary database reaches its file only when its cache overflows. Large pages save system calls. */
static const char scratch_settings[] = "PRAGMA temp_store = FILE;"
                                       "PRAGMA page_size = 16384;"
                                       "PRAGMA journal_mode = MEMORY;"
                                       "PRAGMA synchronous = OFF;"
                                       "PRAGMA cache_size = -4096;"
                                       "PRAGMA secure_delete = OFF;";

typedef struct {
    pf_db db;
    sqlite3 *handle;
    bool scratch;
    int lock_fd;  /* -1 unless this is the writer of a data folder */
    bool durable; /* what `synchronous` is set for */
    bool limited; /* by `max_page_count` */
} sqlite_db;

static sqlite_db *self_of(pf_db *db)
{
    return PF_CONTAINER(db, sqlite_db, db);
}

static void check(pf_db *db, int code)
{
    if (code == SQLITE_OK || code == SQLITE_ROW || code == SQLITE_DONE) {
        return;
    }
    sqlite_db *self = self_of(db);
    int cause = code == SQLITE_IOERR || code == SQLITE_CANTOPEN ? sqlite3_system_errno(self->handle) : 0;
    pf_db_fail(db, "SQLite%s: %s%s%s", self->scratch ? " (scratch file in $TMPDIR or /var/tmp)" : "",
               sqlite3_errmsg(self->handle), cause ? ": " : "", cause ? strerror(cause) : "");
}

static void run_script(pf_db *db, const char *script)
{
    check(db, sqlite3_exec(self_of(db)->handle, script, NULL, NULL, NULL));
}

/* False if the disk is not ours to mind, does not say its size, or has ample room. */
static bool measure_disk(const sqlite_db *self, pf_usage *usage)
{
    struct statvfs disk;
    if (self->lock_fd < 0 || fstatvfs(self->lock_fd, &disk) != 0 || disk.f_blocks == 0) {
        return false;
    }
    usage->disk = (int64_t)(disk.f_blocks * disk.f_frsize);
    usage->disk_free = (int64_t)(disk.f_bavail * disk.f_frsize);
    return !pf_headroom_ample(usage->disk_free);
}

static bool measure(pf_db *db, pf_usage *usage)
{
    struct stat file;
    if (!measure_disk(self_of(db), usage) || stat(sqlite3_db_filename(self_of(db)->handle, "main"), &file) != 0) {
        return false;
    }
    usage->file = file.st_size;
    usage->database = PAGE_SIZE_BYTES * pf_db_number(db, PF_SQL("SELECT page_count FROM pragma_page_count"));
    usage->reusable = PAGE_SIZE_BYTES * pf_db_number(db, PF_SQL("SELECT freelist_count FROM pragma_freelist_count"));
    return !db->failed;
}

static bool has_room(pf_db *db, size_t bytes)
{
    pf_usage usage;
    return !measure(db, &usage) || pf_headroom_fits_upload(&usage, (int64_t)bytes);
}

static void set_max_pages(pf_db *db, int64_t pages)
{
    char pragma[64];
    snprintf(pragma, sizeof pragma, "PRAGMA max_page_count = %" PRId64, pages);
    run_script(db, pragma);
}

static void lift_limit(pf_db *db)
{
    if (self_of(db)->limited) {
        set_max_pages(db, MAX_PAGES);
        self_of(db)->limited = db->failed;
    }
}

static void limit_growth(pf_db *db)
{
    pf_usage usage;
    if (measure(db, &usage)) {
        set_max_pages(db, pf_headroom_limit(&usage) / PAGE_SIZE_BYTES);
        self_of(db)->limited = true;
    } else {
        lift_limit(db);
    }
}

static void begin(pf_db *db, bool durable)
{
    sqlite_db *self = self_of(db);
    if (self->lock_fd < 0) {
        pf_db_run(db, PF_SQL("BEGIN"));
        return;
    }
    if (durable != self->durable) {
        run_script(db, durable ? "PRAGMA synchronous = FULL" : "PRAGMA synchronous = NORMAL");
        self->durable = db->failed ? self->durable : durable;
    }
    /* A transaction that has read does not wait for another process's write lock: it fails at once. */
    pf_db_run(db, PF_SQL("BEGIN IMMEDIATE"));
    limit_growth(db);
}

static void commit(pf_db *db)
{
    pf_db_run(db, PF_SQL("COMMIT"));
}

static void rollback(pf_db *db)
{
    /* After some faults SQLite has rolled back by itself. */
    if (!sqlite3_get_autocommit(self_of(db)->handle)) {
        run_script(db, "ROLLBACK");
    }
}

static void flush(pf_db *db)
{
    check(db, sqlite3_wal_checkpoint_v2(self_of(db)->handle, NULL, SQLITE_CHECKPOINT_PASSIVE, NULL, NULL));
}

static void close_db(pf_db *db)
{
    sqlite_db *self = self_of(db);
    pf_db_forget_statements(db);
    sqlite3_close(self->handle);
    if (self->lock_fd >= 0) {
        close(self->lock_fd);
    }
    free(self);
}

static void *prepare(pf_db *db, const char *sql, const pf_db_call *call)
{
    (void)call;
    sqlite3_stmt *statement = NULL;
    check(db, sqlite3_prepare_v3(self_of(db)->handle, sql, -1, SQLITE_PREPARE_PERSISTENT, &statement, NULL));
    return statement;
}

static void finalize(void *statement)
{
    sqlite3_finalize(statement);
}

static int bind_value(sqlite3_stmt *statement, int place, const pf_value *value)
{
    const char *bytes = value->bytes.ptr ? value->bytes.ptr : "";
    switch (value->type) {
    case PF_VALUE_TEXT:
        return sqlite3_bind_text64(statement, place, bytes, value->bytes.len, SQLITE_STATIC, SQLITE_UTF8);
    case PF_VALUE_BLOB:
        return sqlite3_bind_blob64(statement, place, bytes, value->bytes.len, SQLITE_STATIC);
    default:
        return sqlite3_bind_int64(statement, place, value->number);
    }
}

/* A statement need not use its last arguments. */
static void bind_args(pf_db *db, sqlite3_stmt *statement, const pf_value *args, unsigned width)
{
    int count = MIN((int)width, sqlite3_bind_parameter_count(statement));
    for (int i = 0; i < count; i++) {
        check(db, bind_value(statement, i + 1, &args[i]));
    }
}

static void run(pf_db *db, void *statement, const pf_db_call *call)
{
    pf_cursor rows = {.db = db, .result = statement};
    for (size_t i = 0; i < call->runs && !rows.enough && !db->failed; i++) {
        bind_args(db, statement, call->args + i * call->width, call->width);
        while (!rows.enough && pf_cursor_next(&rows)) {
            if (call->on_row) {
                call->on_row(call->context, &rows);
            }
        }
        check(db, sqlite3_reset(statement));
    }
}

static void *query(pf_db *db, void *statement, const pf_db_call *call)
{
    bind_args(db, statement, call->args, call->width);
    return db->failed ? NULL : statement;
}

static bool next(pf_cursor *cursor)
{
    int code = sqlite3_step(cursor->result);
    check(cursor->db, code);
    return code == SQLITE_ROW;
}

static int64_t number(const pf_cursor *cursor, int column)
{
    return sqlite3_column_int64(cursor->result, column);
}

static pf_str bytes(const pf_cursor *cursor, int column)
{
    const char *start = sqlite3_column_blob(cursor->result, column);
    return (pf_str){start, (size_t)sqlite3_column_bytes(cursor->result, column)};
}

static void release(pf_cursor *cursor)
{
    check(cursor->db, sqlite3_reset(cursor->result));
}

/* Selecting a large value would copy it twice more. */
static void read_blob(pf_db *db, const char *table, const char *column, int64_t id, pf_buf *out)
{
    sqlite3_blob *blob = NULL;
    int code = sqlite3_blob_open(self_of(db)->handle, "main", table, column, id, 0, &blob);
    if (code == SQLITE_OK) {
        int len = sqlite3_blob_bytes(blob);
        code = sqlite3_blob_read(blob, pf_buf_reserve(out, (size_t)len), len, 0);
        out->len += code == SQLITE_OK ? (size_t)len : 0;
    }
    check(db, code == SQLITE_ERROR ? SQLITE_OK : code); /* that is how it says "no such record" */
    sqlite3_blob_close(blob);
}

static const pf_db_driver driver = {
    .begin = begin,
    .commit = commit,
    .rollback = rollback,
    .close = close_db,
    .prepare = prepare,
    .finalize = finalize,
    .run = run,
    .query = query,
    .next = next,
    .number = number,
    .bytes = bytes,
    .release = release,
    .read_blob = read_blob,
    .has_room = has_room,
    .lift_limit = lift_limit,
    .flush = flush,
};

void pf_sqlite_path(const char *data_dir, const char *name, pf_buf *path)
{
    path->len = 0;
    /* SQLite would take a relative path that starts with "file:" for a URI. */
    pf_buf_printf(path, "%s%s/%s", pf_str_istarts(pf_str_of(data_dir), "file:") ? "./" : "", data_dir, name);
}

/* Leaves the file's path in `path`. */
static pf_err open_private(const char *data_dir, const char *name, pf_buf *path, int *fd, pf_why *why)
{
    pf_sqlite_path(data_dir, name, path);
    *fd = open(pf_buf_text(path), O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (*fd < 0) {
        return pf_fail(why, PF_EIO, "cannot open %s: %s", path->ptr, strerror(errno));
    }
    /* A file restored from a backup may have lost its mode. Some volumes keep no modes, which is not our affair. */
    (void)fchmod(*fd, 0600);
    return PF_OK;
}

/* Locks the folder and makes the database's file, whose mode SQLite then gives to the files beside it. */
static pf_err claim_folder(sqlite_db *self, const char *data_dir, pf_buf *path, pf_why *why)
{
    pf_err err = pf_dir_create(data_dir, why);
    if (err == PF_OK) {
        err = open_private(data_dir, "pushfan.lock", path, &self->lock_fd, why);
    }
    if (err != PF_OK) {
        return err;
    }
    if (flock(self->lock_fd, LOCK_EX | LOCK_NB) != 0) {
        if (errno != EWOULDBLOCK) {
            return pf_fail(why, PF_EIO, "cannot lock %s: %s", path->ptr, strerror(errno));
        }
        return pf_fail(
            why, PF_ECONFLICT,
            "the data folder %s is in use by another pushfan; give each its own, or share a PostgreSQL store",
            data_dir);
    }
    int fd;
    err = open_private(data_dir, PF_SQLITE_FILE, path, &fd, why);
    if (err == PF_OK) {
        close(fd);
    }
    return err;
}

static pf_err open_handle(sqlite_db *self, const char *path, const char *settings, pf_why *why)
{
    pf_db *db = &self->db;
    check(db, sqlite3_open_v2(path, &self->handle, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL));
    if (!db->failed) {
        /* Plans must not depend on the values bound, or statements would be prepared again and again. */
        sqlite3_db_config(self->handle, SQLITE_DBCONFIG_ENABLE_QPSG, 1, NULL);
        run_script(db, settings);
    }
    if (!db->failed && self->lock_fd >= 0) {
        pf_usage usage = {.disk = INT64_MAX};
        measure_disk(self, &usage);
        sqlite3_wal_autocheckpoint(self->handle, (int)MAX(pf_headroom_log_bytes(usage.disk) / PAGE_SIZE_BYTES, 1));
    }
    if (db->failed && path[0]) {
        pf_why_prefix(&db->why, "%s", path);
    }
    return pf_db_status(db, why);
}

static pf_err open_db(const char *data_dir, const char *settings, pf_db **db, pf_why *why)
{
    sqlite_db *self = PF_NEW(sqlite_db);
    self->db = (pf_db){.driver = &driver, .connections = 1};
    self->scratch = settings == scratch_settings;
    self->lock_fd = -1;

    pf_buf path = {0};
    pf_err err = PF_OK;
    if (settings == file_settings) {
        err = claim_folder(self, data_dir, &path, why);
    } else if (settings == reader_settings) {
        pf_sqlite_path(data_dir, PF_SQLITE_FILE, &path);
    }
    if (err == PF_OK) {
        err = open_handle(self, pf_buf_text(&path), settings, why);
    }
    pf_buf_deinit(&path);
    if (err != PF_OK) {
        close_db(&self->db);
        return err;
    }
    *db = &self->db;
    return PF_OK;
}

pf_err pf_sqlite_open(const char *data_dir, pf_db **db, pf_why *why)
{
    return open_db(data_dir, data_dir ? file_settings : scratch_settings, db, why);
}

pf_err pf_sqlite_open_reader(const char *data_dir, pf_db **db, pf_why *why)
{
    return open_db(data_dir, reader_settings, db, why);
}
