/* GLib reads the zones' files. libc could do so only through TZ in the environment, which other threads are reading.
 *
 * A name from outside is only ever a key into the names that the system's tzdata.zi lists, and paths are made from that
 * file's own text. It also has the old names that browsers still report, such as Asia/Calcutta, whose files Debian 13
 * and Ubuntu 24.04 leave out. */
#include "timezone/timezone.h"

#include <ctype.h>
#include <glib.h>
#include <pthread.h>
#include <stdio.h>

#include "base/file.h"
#include "base/log.h"
#include "base/map.h"
#include "base/mem.h"

enum {
    MAX_INDEX_BYTES = 4 << 20,
    REMEMBERED_TIMES = 8,
    DAY_S = 24 * 3600,
};

/* A zone's rules take far more memory than the few answers that the jobs of the moment need. */
typedef struct {
    char key[PF_ZONE_NAME_SIZE];
    char file[PF_ZONE_NAME_SIZE];
    struct {
        int64_t local_ms, wall_ms;
    } answers[REMEMBERED_TIMES];
    unsigned next_answer;
} known_zone;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pf_map zones; /* by their names in lower case */

bool pf_local_time_parse(pf_str text, int64_t *local_ms)
{
    char utc[PF_TIME_TEXT_SIZE];
    bool has_seconds = text.len == strlen("2030-01-31T09:00:00");

    if (!has_seconds && text.len != strlen("2030-01-31T09:00")) {
        return false;
    }
    snprintf(utc, sizeof utc, "%.*s%sZ", PF_STR_ARG(text), has_seconds ? "" : ":00");
    return utc[0] == '2' && pf_rfc3339_parse(pf_str_of(utc), local_ms);
}

const char *pf_local_time_format(int64_t local_ms, char out[PF_TIME_TEXT_SIZE])
{
    pf_rfc3339_format(local_ms, out);
    out[strlen(local_ms % 60000 ? "2030-01-31T09:00:00" : "2030-01-31T09:00")] = '\0';
    return out;
}

static const char *folder(void)
{
    const char *given = getenv("TZDIR");
    return given && given[0] == '/' ? given : "/usr/share/zoneinfo";
}

static bool make_key(pf_str name, char key[PF_ZONE_NAME_SIZE])
{
    if (name.len == 0 || !pf_str_copy(key, PF_ZONE_NAME_SIZE, name)) {
        return false;
    }
    for (size_t i = 0; i < name.len; i++) {
        key[i] = (char)tolower((unsigned char)key[i]);
    }
    return true;
}

static void add_zone(pf_str name, pf_str file)
{
    known_zone *zone = PF_NEW(known_zone);
    pf_str key = {zone->key, name.len};

    if (make_key(name, zone->key) && pf_str_copy(zone->file, sizeof zone->file, file) && !pf_map_get(&zones, key)) {
        pf_map_put(&zones, key, zone);
    } else {
        free(zone);
    }
}

/* Of zic's input, only the lines "Z NAME …" and "L TARGET NAME" matter here. */
static pf_err read_names(pf_why *why)
{
    pf_buf path = {0};
    pf_buf index = {0};

    pf_buf_printf(&path, "%s/tzdata.zi", folder());
    pf_err err = pf_file_read(pf_buf_text(&path), MAX_INDEX_BYTES, &index, why);
    for (pf_str rest = pf_buf_str(&index); !err && rest.len > 0;) {
        pf_str line = pf_str_cut(&rest, '\n');
        pf_str kind = pf_str_cut(&line, ' ');
        pf_str file = pf_str_cut(&line, ' ');
        if (pf_str_is(kind, "Z") || pf_str_is(kind, "L")) {
            add_zone(pf_str_is(kind, "Z") ? file : line, file);
        }
    }
    pf_buf_deinit(&path);
    pf_buf_deinit(&index);
    return err;
}

static int64_t offset_s_at(GTimeZone *rules, int64_t wall_s)
{
    return g_time_zone_get_offset(rules, g_time_zone_find_interval(rules, G_TIME_TYPE_UNIVERSAL, wall_s));
}

/* No zone changes its clocks twice within two days. */
static int64_t instant_by(GTimeZone *rules, int64_t local_s)
{
    int64_t before_s = offset_s_at(rules, local_s - DAY_S);
    int64_t after_s = offset_s_at(rules, local_s + DAY_S);
    bool only_after =
        offset_s_at(rules, local_s - before_s) != before_s && offset_s_at(rules, local_s - after_s) == after_s;

    return local_s - (only_after ? after_s : before_s);
}

static pf_err ask_zone(known_zone *zone, int64_t local_ms, int64_t *wall_ms, pf_why *why)
{
    for (size_t i = 0; i < REMEMBERED_TIMES; i++) {
        if (zone->answers[i].local_ms == local_ms) {
            *wall_ms = zone->answers[i].wall_ms;
            return PF_OK;
        }
    }
    pf_buf path = {0};
    pf_buf_printf(&path, "%s/%s", folder(), zone->file);
    GTimeZone *rules = g_time_zone_new_identifier(pf_buf_text(&path));
    pf_buf_deinit(&path);
    if (!rules) {
        return pf_fail(why, PF_EIO, "cannot read %s/%s", folder(), zone->file);
    }
    *wall_ms = instant_by(rules, local_ms / 1000) * 1000;
    g_time_zone_unref(rules);

    unsigned place = zone->next_answer++ % REMEMBERED_TIMES;
    zone->answers[place].local_ms = local_ms;
    zone->answers[place].wall_ms = *wall_ms;
    return PF_OK;
}

/* PF_EINVAL for a name that is not known. Any other failure is the system's. */
static pf_err look_up(pf_str name, int64_t local_ms, int64_t *wall_ms, pf_why *why)
{
    char key[PF_ZONE_NAME_SIZE];

    if (!make_key(name, key)) {
        return PF_EINVAL;
    }
    pthread_mutex_lock(&lock);
    pf_err err = zones.count > 0 ? PF_OK : read_names(why);
    if (!err) {
        known_zone *zone = pf_map_get(&zones, (pf_str){key, name.len});
        err = zone ? ask_zone(zone, local_ms, wall_ms, why) : PF_EINVAL;
    }
    pthread_mutex_unlock(&lock);
    return err;
}

int64_t pf_zone_instant(pf_str zone, int64_t local_ms)
{
    int64_t wall_ms = 0;
    pf_why why;
    pf_err err = look_up(zone, local_ms, &wall_ms, &why);

    if (err && err != PF_EINVAL) {
        pf_log_repeated(PF_LOG_ERROR, "time zones", "rows are being timed by their job's tz, not their own: %s",
                        why.text);
    }
    return wall_ms;
}

pf_err pf_zone_find_instant(pf_str zone, int64_t local_ms, int64_t *wall_ms, pf_why *why)
{
    pf_err err = look_up(zone, local_ms, wall_ms, why);

    if (err == PF_EINVAL) {
        return pf_fail(why, PF_EINVAL, "tz must be the name of a time zone, such as \"Europe/Vienna\"");
    }
    if (err) {
        pf_why_prefix(why, "the server lacks time zone data, which is in the package tzdata");
    }
    return err ? PF_EINVAL : PF_OK;
}
