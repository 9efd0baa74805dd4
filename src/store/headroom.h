/* How far a SQLite database may grow. No I/O: the figures are passed in.
 *
 * One that has filled its disk cannot be emptied, since deleting writes to the log, and the log is reused only once the
 * file has grown to take it in. So part of the disk is kept spare, and a new page counts twice: in the log and in the
 * file. Uploads leave all the spare space, and other writes half of it, so that running jobs outlast new ones. */
#ifndef PF_STORE_HEADROOM_H
#define PF_STORE_HEADROOM_H

#include <stdbool.h>
#include <stdint.h>

/* In bytes. */
typedef struct {
    int64_t disk, disk_free;
    int64_t database; /* with what is only in the log so far */
    int64_t file;
    int64_t reusable;
} pf_usage;

/* With this much free there is no limit, and no need to find the other figures. */
bool pf_headroom_ample(int64_t disk_free);

/* How long the log may get before it is folded into the file. */
int64_t pf_headroom_log_bytes(int64_t disk);

bool pf_headroom_fits_upload(const pf_usage *usage, int64_t bytes);

/* The size that the database may reach, unless it is erasing. */
int64_t pf_headroom_limit(const pf_usage *usage);

#endif
