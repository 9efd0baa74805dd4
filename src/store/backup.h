/* Copying a SQLite store, whether or not a server is using it. */
#ifndef PF_STORE_BACKUP_H
#define PF_STORE_BACKUP_H

#include "base/err.h"

/* Writes the store as it is at one moment to a new private file: all of it, flushed, or none. The server is not held
 * up. PF_ECONFLICT if the path exists, and PF_ENOTFOUND if the folder has no store. */
PF_MUST_USE pf_err pf_store_backup(const char *data_dir, const char *path, pf_why *why);

#endif
