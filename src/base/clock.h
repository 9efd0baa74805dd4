/* Clocks, and times and durations as text. Wall times are milliseconds since 1970, UTC. */
#ifndef PF_BASE_CLOCK_H
#define PF_BASE_CLOCK_H

#include "base/str.h"

enum {
    PF_TIME_TEXT_SIZE = 40
};

int64_t pf_wall_ms(void);
int64_t pf_monotonic_us(void);

/* "2026-03-01T10:00:00.000Z". Parsing takes any RFC 3339 time; the offset is required. */
const char *pf_rfc3339_format(int64_t wall_ms, char out[PF_TIME_TEXT_SIZE]);
bool pf_rfc3339_parse(pf_str text, int64_t *wall_ms);

/* "Sun, 01 Mar 2026 10:00:00 GMT". Parsing also takes the two obsolete forms of RFC 9110 §5.6.7. */
const char *pf_http_date_format(int64_t wall_ms, char out[PF_TIME_TEXT_SIZE]);
bool pf_http_date_parse(pf_str text, int64_t *wall_ms);

/* Numbers with the units ms, s, m, h and d: "90s", "1.5h", "1h 30m". Only "0" needs no unit. At most 100 years. */
bool pf_duration_parse(pf_str text, int64_t *duration_ms);

/* Rounded for people: "250ms", "12.3s", "5m03s", "2h05m", "3d04h". */
const char *pf_duration_format(int64_t duration_ms, char out[PF_TIME_TEXT_SIZE]);

#endif
