/* Logging to stderr, from any thread. Never pass a key, a token, a payload or an endpoint's path.
 * Control characters are escaped, so a peer's or a user's text cannot forge a line. */
#ifndef PF_BASE_LOG_H
#define PF_BASE_LOG_H

#include "base/err.h"

typedef enum {
    PF_LOG_DEBUG,
    PF_LOG_INFO,
    PF_LOG_WARN,
    PF_LOG_ERROR,
} pf_log_level;

typedef enum {
    PF_LOG_AUTO, /* text on a terminal, JSON otherwise */
    PF_LOG_TEXT,
    PF_LOG_JSON,
} pf_log_format;

/* Until this is called, the level is info and the format is text. */
void pf_log_configure(pf_log_level level, pf_log_format format);

PF_PRINTF(2, 3) void pf_log(pf_log_level level, const char *format, ...);

/* For faults that can come in floods. The first with a given `topic` is logged; its repeats are counted, and summed
 * up in one line every ten seconds. */
PF_PRINTF(3, 4) void pf_log_repeated(pf_log_level level, const char *topic, const char *format, ...);

/* Writes the summaries that are due. Call it every second or so. */
void pf_log_tick(void);

/* Writes every summary now, before exit. */
void pf_log_flush(void);

#endif
