#include "store/headroom.h"

#include "base/mem.h"

enum {
    AMPLE_BYTES = 1 << 30,
    MAX_SPARE_BYTES = 32 << 20,
    MAX_LOG_BYTES = 4 << 20, /* which keeps the pause for folding it short */
};

static int64_t spare(int64_t disk)
{
    return MIN(disk / 8, MAX_SPARE_BYTES);
}

static int64_t unfolded(const pf_usage *usage)
{
    return MAX(usage->database - usage->file, 0);
}

bool pf_headroom_ample(int64_t disk_free)
{
    return disk_free >= AMPLE_BYTES;
}

int64_t pf_headroom_log_bytes(int64_t disk)
{
    return MIN(spare(disk) / 4, MAX_LOG_BYTES);
}

bool pf_headroom_fits_upload(const pf_usage *usage, int64_t bytes)
{
    return usage->reusable >= bytes || usage->disk_free >= 2 * (unfolded(usage) + bytes) + spare(usage->disk);
}

int64_t pf_headroom_limit(const pf_usage *usage)
{
    return usage->database + MAX(usage->disk_free - unfolded(usage) - spare(usage->disk) / 2, 0) / 2;
}
