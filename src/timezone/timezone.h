/* Local times, and when they come in each time zone, by the system's data in $TZDIR or /usr/share/zoneinfo.
 *
 * A local time is a date and a time of day with no zone. It is held as the wall time at which UTC's clocks show it.
 * Any thread may call these. The first use of a zone for a local time reads a small file. */
#ifndef PF_TIMEZONE_TIMEZONE_H
#define PF_TIMEZONE_TIMEZONE_H

#include "base/clock.h"
#include "base/err.h"

enum {
    PF_ZONE_NAME_SIZE = 65,
    PF_MAX_ZONE_LEAD_MS = 14 * 3600 * 1000, /* no zone is further ahead of UTC */
};

/* "2030-01-31T09:00", perhaps with seconds, in the years 2000 to 2999. An offset is refused. */
bool pf_local_time_parse(pf_str text, int64_t *local_ms);
const char *pf_local_time_format(int64_t local_ms, char out[PF_TIME_TEXT_SIZE]);

/* The wall time at which the zone's clocks show `local_ms`, or 0 if the zone is unknown. `zone` may be any text, and
 * its case does not matter. A time that occurs twice is its first occurrence, and one that the clocks skip is read by
 * the offset before the change, as in RFC 5545 §3.3.5. */
int64_t pf_zone_instant(pf_str zone, int64_t local_ms);

/* The same, for a user who should hear why not: PF_EINVAL. */
PF_MUST_USE pf_err pf_zone_find_instant(pf_str zone, int64_t local_ms, int64_t *wall_ms, pf_why *why);

#endif
