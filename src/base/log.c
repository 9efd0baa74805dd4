#include "base/log.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file.h"
#include "base/json_write.h"
#include "base/map.h"
#include "base/mem.h"

enum {
    MESSAGE_SIZE = 1024,
    SUMMARY_PERIOD_US = 10000000,
    MAX_TOPICS = 32
};

typedef struct {
    int64_t since_us; /* 0: this slot is free */
    uint64_t topic_hash;
    uint64_t repeats;
    pf_log_level level;
    char last[MESSAGE_SIZE];
} flood;

static _Atomic pf_log_level threshold = PF_LOG_INFO;
static atomic_bool as_json;
static pthread_mutex_t floods_lock = PTHREAD_MUTEX_INITIALIZER;
static flood floods[MAX_TOPICS];

void pf_log_configure(pf_log_level level, pf_log_format format)
{
    threshold = level;
    as_json = format == PF_LOG_JSON || (format == PF_LOG_AUTO && !isatty(STDERR_FILENO));
}

static void write_line(pf_log_level level, const char *message, uint64_t repeats)
{
    static const char *const names[] = {"debug", "info", "warn", "error"};
    char time[PF_TIME_TEXT_SIZE];
    pf_buf line = {0};

    pf_rfc3339_format(pf_wall_ms(), time);
    if (as_json) {
        pf_json_open(&line, NULL, '{');
        pf_json_text(&line, "time", time);
        pf_json_text(&line, "level", names[level]);
        pf_json_text(&line, "message", message);
        if (repeats > 0) {
            pf_json_uint(&line, "repeats", repeats);
        }
        pf_json_close(&line, '}');
    } else {
        /* On a terminal, first erase any progress bar. */
        pf_buf_printf(&line, "%s%.8s %-5s ", isatty(STDERR_FILENO) ? "\r\033[K" : "", strchr(time, 'T') + 1,
                      names[level]);
        pf_buf_add_printable(&line, pf_str_of(message));
        if (repeats > 0) {
            pf_buf_printf(&line, " (%" PRIu64 " more like this)", repeats);
        }
    }
    pf_buf_add_char(&line, '\n');
    if (!pf_write_all(STDERR_FILENO, pf_buf_str(&line))) {
        /* There is nowhere left to complain. */
    }
    pf_buf_deinit(&line);
}

void pf_log(pf_log_level level, const char *format, ...)
{
    if (level < threshold) {
        return;
    }
    char message[MESSAGE_SIZE];
    va_list args;
    va_start(args, format);
    vsnprintf(message, sizeof message, format, args);
    va_end(args);
    write_line(level, message, 0);
}

/* When every slot is taken, further topics share the last, so that many topics are no flood either. */
static flood *find_flood_locked(uint64_t topic_hash)
{
    flood *spare = &floods[MAX_TOPICS - 1];
    for (size_t i = MAX_TOPICS; i-- > 0;) {
        if (floods[i].since_us == 0) {
            spare = &floods[i];
        } else if (floods[i].topic_hash == topic_hash) {
            return &floods[i];
        }
    }
    return spare;
}

void pf_log_repeated(pf_log_level level, const char *topic, const char *format, ...)
{
    if (level < threshold) {
        return;
    }
    uint64_t topic_hash = pf_hash(pf_str_of(topic));
    va_list args;

    pthread_mutex_lock(&floods_lock);
    flood *entry = find_flood_locked(topic_hash);
    va_start(args, format);
    vsnprintf(entry->last, sizeof entry->last, format, args);
    va_end(args);
    entry->level = level;
    if (entry->since_us != 0) {
        entry->repeats++;
    } else {
        entry->since_us = pf_monotonic_us();
        entry->topic_hash = topic_hash;
        write_line(level, entry->last, 0);
    }
    pthread_mutex_unlock(&floods_lock);
}

static void summarise(int64_t min_age_us)
{
    pthread_mutex_lock(&floods_lock);
    int64_t now_us = pf_monotonic_us();
    for (flood *entry = floods; entry < floods + MAX_TOPICS; entry++) {
        if (entry->since_us != 0 && now_us - entry->since_us >= min_age_us) {
            if (entry->repeats > 0) {
                write_line(entry->level, entry->last, entry->repeats);
            }
            entry->since_us = entry->repeats > 0 ? now_us : 0;
            entry->repeats = 0;
        }
    }
    pthread_mutex_unlock(&floods_lock);
}

void pf_log_tick(void)
{
    summarise(SUMMARY_PERIOD_US);
}

void pf_log_flush(void)
{
    summarise(0);
}
