/* pushfan never calls setlocale(), so strftime(), strptime() and strtod() work in the C locale. */
#include "base/clock.h"

#include <stdio.h>
#include <time.h>

#include "base/mem.h"

enum {
    SECOND = 1000,
    MINUTE = 60 * SECOND,
    HOUR = 60 * MINUTE,
    DAY = 24 * HOUR
};

static const char http_date[] = "%a, %d %b %Y %H:%M:%S GMT";

static int64_t read_clock_us(clockid_t id)
{
    struct timespec now;
    clock_gettime(id, &now);
    return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

int64_t pf_wall_ms(void)
{
    return read_clock_us(CLOCK_REALTIME) / 1000;
}

int64_t pf_monotonic_us(void)
{
    /* This clock also runs while the machine is suspended, as leases and peers' timers do. */
    return read_clock_us(CLOCK_BOOTTIME);
}

/* Never negative, even before 1970. */
static int millisecond_of(int64_t wall_ms)
{
    return (int)((wall_ms % SECOND + SECOND) % SECOND);
}

static struct tm break_down(int64_t wall_ms)
{
    time_t seconds = wall_ms / SECOND - (wall_ms % SECOND < 0);
    struct tm fields = {0};
    gmtime_r(&seconds, &fields);
    return fields;
}

/* Refuses days that the month lacks, which timegm() would carry into the next. */
static bool assemble(struct tm fields, int64_t *wall_ms)
{
    int day = fields.tm_mday;
    fields.tm_sec = MIN(fields.tm_sec, 59);
    *wall_ms = (int64_t)timegm(&fields) * SECOND;
    return fields.tm_mday == day;
}

const char *pf_rfc3339_format(int64_t wall_ms, char out[PF_TIME_TEXT_SIZE])
{
    struct tm fields = break_down(wall_ms);
    size_t len = strftime(out, PF_TIME_TEXT_SIZE, "%Y-%m-%dT%H:%M:%S", &fields);
    snprintf(out + len, PF_TIME_TEXT_SIZE - len, ".%03dZ", millisecond_of(wall_ms));
    return out;
}

bool pf_rfc3339_parse(pf_str text, int64_t *wall_ms)
{
    char copy[64];
    struct tm fields = {0};

    if (!pf_str_copy(copy, sizeof copy, text)) {
        return false;
    }
    /* strptime() takes short numbers, so the date and the time must each end in their place. */
    const char *rest = strptime(copy, "%Y-%m-%d", &fields);
    if (rest != copy + 10 || !*rest || !strchr("Tt ", *rest) || strptime(rest + 1, "%T", &fields) != copy + 19) {
        return false;
    }
    rest = copy + 19;
    int fraction_ms = 0;
    if (*rest == '.' && rest[1] >= '0' && rest[1] <= '9') {
        for (int scale = 100; *++rest >= '0' && *rest <= '9'; scale /= 10) {
            fraction_ms += (*rest - '0') * scale;
        }
    }
    rest = *rest == 'z' ? rest + 1 : strptime(rest, "%z", &fields);
    if (rest != copy + text.len || labs(fields.tm_gmtoff) >= DAY / SECOND || !assemble(fields, wall_ms)) {
        return false;
    }
    *wall_ms += fraction_ms - (int64_t)fields.tm_gmtoff * SECOND;
    return true;
}

const char *pf_http_date_format(int64_t wall_ms, char out[PF_TIME_TEXT_SIZE])
{
    struct tm fields = break_down(wall_ms);
    strftime(out, PF_TIME_TEXT_SIZE, http_date, &fields);
    return out;
}

bool pf_http_date_parse(pf_str text, int64_t *wall_ms)
{
    static const char *const forms[] = {http_date, "%A, %d-%b-%y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"};
    char copy[64];

    if (!pf_str_copy(copy, sizeof copy, text)) {
        return false;
    }
    for (size_t i = 0; i < PF_COUNT(forms); i++) {
        struct tm fields = {0};
        if (strptime(copy, forms[i], &fields) == copy + text.len) {
            return assemble(fields, wall_ms);
        }
    }
    return false;
}

static int unit_ms(pf_str name)
{
    static const struct {
        const char *name;
        int ms;
    } units[] = {{"ms", 1}, {"s", SECOND}, {"m", MINUTE}, {"h", HOUR}, {"d", DAY}};

    for (size_t i = 0; i < PF_COUNT(units); i++) {
        if (pf_str_iis(name, units[i].name)) {
            return units[i].ms;
        }
    }
    return 0;
}

bool pf_duration_parse(pf_str text, int64_t *duration_ms)
{
    static const char numeric[] = "0123456789.";
    char copy[64];
    double total_ms = 0;

    text = pf_str_trim(text);
    if (text.len == 0 || !pf_str_copy(copy, sizeof copy, text) || strlen(copy) != text.len) {
        return false;
    }
    for (char *rest = copy; *rest && !pf_str_is(text, "0");) {
        char *end;
        double number = strtod(rest, &end);
        pf_str unit = {end, strcspn(end, numeric)};
        int scale = unit_ms(pf_str_trim(unit));
        if (end == rest || end != rest + strspn(rest, numeric) || scale == 0) {
            return false;
        }
        total_ms += number * scale;
        rest = end + unit.len;
    }
    if (total_ms > 36525.0 * DAY) {
        return false;
    }
    *duration_ms = (int64_t)(total_ms + 0.5);
    return true;
}

const char *pf_duration_format(int64_t duration_ms, char out[PF_TIME_TEXT_SIZE])
{
    long long ms = duration_ms;

    if (ms < SECOND) {
        snprintf(out, PF_TIME_TEXT_SIZE, "%lldms", ms);
    } else if (ms < MINUTE) {
        snprintf(out, PF_TIME_TEXT_SIZE, "%.3gs", (double)ms / SECOND);
    } else if (ms < HOUR) {
        snprintf(out, PF_TIME_TEXT_SIZE, "%lldm%02llds", ms / MINUTE, ms % MINUTE / SECOND);
    } else if (ms < DAY) {
        snprintf(out, PF_TIME_TEXT_SIZE, "%lldh%02lldm", ms / HOUR, ms % HOUR / MINUTE);
    } else {
        snprintf(out, PF_TIME_TEXT_SIZE, "%lldd%02lldh", ms / DAY, ms % DAY / HOUR);
    }
    return out;
}
