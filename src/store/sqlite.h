/* The SQLite driver. */
#ifndef PF_STORE_SQLITE_H
#define PF_STORE_SQLITE_H

#include "store/db.h"

#define PF_SQLITE_FILE "pushfan.db"

/* Sets `path` to that of a file in the folder. */
void pf_sqlite_path(const char *data_dir, const char *name, pf_buf *path);

/* Locks the folder, or gives PF_ECONFLICT. NULL makes a scratch database. */
PF_MUST_USE pf_err pf_sqlite_open(const char *data_dir, pf_db **db, pf_why *why);

/* A further connection, which only reads. It neither waits for the writer nor holds it up. */
PF_MUST_USE pf_err pf_sqlite_open_reader(const char *data_dir, pf_db **db, pf_why *why);

#endif
