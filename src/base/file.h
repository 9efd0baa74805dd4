/* Small whole files: keys, certificates, configuration. These calls block. */
#ifndef PF_BASE_FILE_H
#define PF_BASE_FILE_H

#include <sys/types.h>

#include "base/buf.h"

/* Appends the file to `out`. PF_ENOTFOUND, PF_ETOOBIG past `max_len`, or PF_EIO; `why` names the path. */
PF_MUST_USE pf_err pf_file_read(const char *path, size_t max_len, pf_buf *out, pf_why *why);

/* Both write all of the file or none, and flush it to disk. Creating gives PF_ECONFLICT if the path exists. */
PF_MUST_USE pf_err pf_file_create(const char *path, pf_str contents, mode_t mode, pf_why *why);
PF_MUST_USE pf_err pf_file_replace(const char *path, pf_str contents, mode_t mode, pf_why *why);

/* Writes everything, waiting if the descriptor is non-blocking. False with errno set on failure. */
PF_MUST_USE bool pf_write_all(int fd, pf_str bytes);

/* A file without a name, for reading and writing: in `folder` (which may be NULL), $TMPDIR, /var/tmp or /tmp, whichever
 * is the first to allow it. -1 with errno set if none does. */
int pf_file_open_temporary(const char *folder);

/* Makes a folder and its parents, private to their owner. */
PF_MUST_USE pf_err pf_dir_create(const char *path, pf_why *why);

/* Removes a folder with all that is in it, as far as it can. Links are not followed. */
void pf_dir_remove(const char *path);

/* A new name survives a power cut only once its folder is flushed too. */
void pf_file_sync_parent(const char *path);

#endif
