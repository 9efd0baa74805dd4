/* A time that parses is written so that it parses to the same; a duration is in range. */
#include <assert.h>

#include "base/clock.h"
#include "fuzz.h"

/* Earlier and later years are not written with four digits. */
static bool is_writable(int64_t wall_ms)
{
    return wall_ms >= INT64_C(-30610224000000) && wall_ms < INT64_C(253402300800000);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};
    char out[PF_TIME_TEXT_SIZE];
    int64_t value_ms, again_ms;

    if (pf_rfc3339_parse(text, &value_ms) && is_writable(value_ms)) {
        bool parsed = pf_rfc3339_parse(pf_str_of(pf_rfc3339_format(value_ms, out)), &again_ms);
        assert(parsed && again_ms == value_ms);
    }
    if (pf_http_date_parse(text, &value_ms) && is_writable(value_ms)) {
        bool parsed = pf_http_date_parse(pf_str_of(pf_http_date_format(value_ms, out)), &again_ms);
        assert(parsed && again_ms == value_ms);
    }
    if (pf_duration_parse(text, &value_ms)) {
        bool parsed = pf_duration_parse(pf_str_of(pf_duration_format(value_ms, out)), &again_ms);
        assert(parsed && value_ms >= 0 && value_ms <= INT64_C(36525) * 86400000);
    }
    return 0;
}
