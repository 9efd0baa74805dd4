/* SQLite's own backup starts again whenever another process writes, and so never ends beside a busy server. VACUUM INTO
 * reads one snapshot instead, and also leaves out what has been erased. */
#include "store/backup.h"

#include <errno.h>
#include <fcntl.h>
#include <sqlite3.h>
#include <stdio.h>
#include <unistd.h>

#include "base/buf.h"
#include "base/file.h"
#include "base/mem.h"
#include "store/sqlite.h"

static pf_err copy_database(const char *from, const char *to, pf_why *why)
{
    sqlite3 *handle;
    sqlite3_stmt *statement = NULL;
    bool copied = sqlite3_open_v2(from, &handle, SQLITE_OPEN_READWRITE, NULL) == SQLITE_OK &&
                  sqlite3_busy_timeout(handle, 10000) == SQLITE_OK &&
                  sqlite3_prepare_v2(handle, "VACUUM INTO ?", -1, &statement, NULL) == SQLITE_OK &&
                  sqlite3_bind_text(statement, 1, to, -1, SQLITE_STATIC) == SQLITE_OK &&
                  sqlite3_step(statement) == SQLITE_DONE;
    pf_err err = copied ? PF_OK : pf_fail(why, PF_EIO, "cannot copy %s: %s", from, sqlite3_errmsg(handle));
    sqlite3_finalize(statement);
    sqlite3_close(handle);
    return err;
}

static pf_err write_copy(const char *database, char *partial, const char *path, pf_why *why)
{
    int fd = mkostemp(partial, O_CLOEXEC);
    if (fd < 0) {
        return pf_fail(why, PF_EIO, "cannot write %s: %s", path, strerror(errno));
    }
    pf_err err = copy_database(database, partial, why);
    if (err == PF_OK && (fsync(fd) != 0 || rename(partial, path) != 0)) {
        err = pf_fail(why, PF_EIO, "cannot write %s: %s", path, strerror(errno));
    }
    close(fd);
    if (err == PF_OK) {
        pf_file_sync_parent(path);
    } else {
        unlink(partial);
    }
    return err;
}

pf_err pf_store_backup(const char *data_dir, const char *path, pf_why *why)
{
    pf_buf database = {0};
    pf_buf partial = {0};
    pf_sqlite_path(data_dir, PF_SQLITE_FILE, &database);
    pf_buf_printf(&partial, "%s%s.partial-XXXXXX", path[0] == '/' ? "" : "./", path);

    pf_err err;
    if (access(pf_buf_text(&database), R_OK) != 0) {
        err =
            pf_fail(why, errno == ENOENT ? PF_ENOTFOUND : PF_EIO, "cannot read %s: %s", database.ptr, strerror(errno));
    } else if (access(path, F_OK) == 0) {
        err = pf_fail(why, PF_ECONFLICT, "%s already exists, and was left alone", path);
    } else {
        err = write_copy(database.ptr, pf_buf_text(&partial), path, why);
    }
    pf_buf_deinit(&database);
    pf_buf_deinit(&partial);
    return err;
}
