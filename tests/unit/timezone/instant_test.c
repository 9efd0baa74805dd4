#include <stdio.h>
#include <time.h>

#include "base/mem.h"
#include "support/suite.h"
#include "timezone/timezone.h"

static int64_t local_time(const char *text)
{
    int64_t local_ms = 0;
    ck_assert_msg(pf_local_time_parse(pf_str_of(text), &local_ms), "%s", text);
    return local_ms;
}

static const struct {
    const char *zone, *local, *utc;
} instants[] = {
    {"UTC", "2030-01-31T09:00", "2030-01-31T09:00:00.000Z"},
    {"Europe/Vienna", "2024-01-31T09:00", "2024-01-31T08:00:00.000Z"},
    {"europe/VIENNA", "2024-07-31T09:00:30", "2024-07-31T07:00:30.000Z"},
    {"Asia/Calcutta", "2024-01-31T09:00", "2024-01-31T03:30:00.000Z"},
    {"Pacific/Kiritimati", "2024-01-31T09:00", "2024-01-30T19:00:00.000Z"},
    {"Etc/GMT+12", "2024-01-31T09:00", "2024-01-31T21:00:00.000Z"},
    /* Around skipped times, which move on by as much as the clocks did. */
    {"Europe/Vienna", "2024-03-31T01:59", "2024-03-31T00:59:00.000Z"},
    {"Europe/Vienna", "2024-03-31T02:00", "2024-03-31T01:00:00.000Z"},
    {"Europe/Vienna", "2024-03-31T02:30", "2024-03-31T01:30:00.000Z"},
    {"Europe/Vienna", "2024-03-31T03:00", "2024-03-31T01:00:00.000Z"},
    {"America/New_York", "2024-03-10T02:30", "2024-03-10T07:30:00.000Z"},
    {"Australia/Lord_Howe", "2024-10-06T02:15", "2024-10-05T15:45:00.000Z"},
    {"Pacific/Apia", "2011-12-30T09:00", "2011-12-30T19:00:00.000Z"},
    /* Around repeated ones. */
    {"Europe/Vienna", "2024-10-27T02:00", "2024-10-27T00:00:00.000Z"},
    {"Europe/Vienna", "2024-10-27T02:59", "2024-10-27T00:59:00.000Z"},
    {"Europe/Vienna", "2024-10-27T03:00", "2024-10-27T02:00:00.000Z"},
    {"Europe/Dublin", "2024-10-27T01:30", "2024-10-27T00:30:00.000Z"},
    {"America/New_York", "2024-11-03T01:30", "2024-11-03T05:30:00.000Z"},
};

START_TEST(skipped_times_move_on_and_repeated_ones_come_first)
{
    char text[PF_TIME_TEXT_SIZE];

    /* The second time, some answers are remembered and some have been forgotten. */
    for (size_t n = 0; n < 2 * PF_COUNT(instants); n++) {
        size_t i = n % PF_COUNT(instants);
        int64_t local_ms = local_time(instants[i].local);
        ck_assert_str_eq(pf_rfc3339_format(pf_zone_instant(pf_str_of(instants[i].zone), local_ms), text),
                         instants[i].utc);
        ck_assert_str_eq(pf_local_time_format(local_ms, text), instants[i].local);
    }
}
END_TEST

START_TEST(libc_shows_the_same_time_in_every_zone)
{
    /* The last is beyond the changes that a zone's file lists, where its rule takes over. */
    const int64_t times_ms[] = {local_time("2030-01-15T09:00"), local_time("2045-07-15T09:00")};
    FILE *table = fopen("/usr/share/zoneinfo/zone1970.tab", "r");
    char line[512];
    char zone[PF_ZONE_NAME_SIZE];
    unsigned count = 0;

    ck_assert_ptr_nonnull(table);
    while (fgets(line, sizeof line, table)) {
        if (line[0] == '#' || sscanf(line, "%*s %*s %64s", zone) != 1) {
            continue;
        }
        setenv("TZ", zone, 1);
        tzset();
        for (size_t i = 0; i < PF_COUNT(times_ms); i++) {
            time_t instant_s = pf_zone_instant(pf_str_of(zone), times_ms[i]) / 1000;
            struct tm shown;
            ck_assert_msg(timegm(localtime_r(&instant_s, &shown)) * 1000 == times_ms[i], "%s", zone);
            ck_assert_int_ge(instant_s * 1000, times_ms[i] - PF_MAX_ZONE_LEAD_MS);
        }
        count++;
    }
    fclose(table);
    ck_assert_uint_gt(count, 300);
}
END_TEST

START_TEST(only_listed_names_are_zones)
{
    const pf_str names[] = {
        {0},
        PF_STR(""),
        PF_STR("Europe"),
        PF_STR("Europe/Atlantis"),
        PF_STR("Europe/../UTC"),
        PF_STR("./UTC"),
        PF_STR("/usr/share/zoneinfo/UTC"),
        PF_STR("posix/UTC"),
        PF_STR("localtime"),
        PF_STR("tzdata.zi"),
        PF_STR("UTC\0"),
        PF_STR("ABC5"),
        PF_STR("+01:00"),
        PF_STR("Europe/Vienna/0123456789012345678901234567890123456789012345678901234567890123456789"),
    };
    for (size_t i = 0; i < PF_COUNT(names); i++) {
        ck_assert_msg(pf_zone_instant(names[i], local_time("2030-01-31T09:00")) == 0, "name %zu", i);
    }
}
END_TEST

START_TEST(a_local_time_has_no_offset)
{
    static const char *const texts[] = {
        "",
        "09:00",
        "2030-01-31",
        "2030-01-31T09:00Z",
        "2030-01-31T09:00+01",
        "2030-01-31T09:00:00Z",
        "2030-02-30T09:00",
        "2030-01-31T24:00",
        "1999-01-31T09:00",
    };
    int64_t local_ms;

    for (size_t i = 0; i < PF_COUNT(texts); i++) {
        ck_assert_msg(!pf_local_time_parse(pf_str_of(texts[i]), &local_ms), "%s", texts[i]);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, skipped_times_move_on_and_repeated_ones_come_first);
    tcase_add_test(tests, libc_shows_the_same_time_in_every_zone);
    tcase_add_test(tests, only_listed_names_are_zones);
    tcase_add_test(tests, a_local_time_has_no_offset);
}
