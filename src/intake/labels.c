#include "intake/labels.h"

#include <ctype.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/mem.h"
#include "intake/text.h"

static const int64_t EARLIEST_MS = 100000000000; /* in 1973; as seconds, in the year 5138 */

enum {
    DATE_LEN = sizeof "2030-01-31" - 1,
    TIME_LEN = sizeof "09:00:00" - 1,
};

static int64_t date_ms(pf_str text)
{
    pf_str time = text.len > DATE_LEN ? pf_str_skip(text, DATE_LEN + 1) : PF_STR("00:00:00");
    size_t len = MIN(time.len, TIME_LEN);

    while (len < time.len && (time.ptr[len] == '.' || isdigit((unsigned char)time.ptr[len]))) {
        len++;
    }
    pf_str zone = pf_str_trim(pf_str_skip(time, len));
    if (zone.len == 0 || pf_str_iis(zone, "UTC")) {
        zone = PF_STR("Z");
    }
    char full[64];
    int64_t wall_ms;
    snprintf(full, sizeof full, "%.*sT%.*s%.*s%s", DATE_LEN, text.ptr, (int)len, time.ptr, PF_STR_ARG(zone),
             zone.len == sizeof "+01" - 1 ? ":00" : "");
    return pf_rfc3339_parse(pf_str_of(full), &wall_ms) ? wall_ms : 0;
}

int64_t pf_labels_time_ms(pf_str text)
{
    uint64_t number;
    int64_t wall_ms = 0;

    text = pf_text_trim(text);
    if (text.len >= DATE_LEN && text.ptr[4] == '-') {
        wall_ms = date_ms(text);
    } else if (pf_str_to_u64(pf_str_cut(&text, '.'), &number) && number < (uint64_t)EARLIEST_MS * 1000) {
        wall_ms = (int64_t)number * ((int64_t)number < EARLIEST_MS ? 1000 : 1);
    }
    return wall_ms >= EARLIEST_MS ? wall_ms : 0;
}

static bool is_scalar(const pf_value *value)
{
    return value->text.ptr && (value->type == PF_JSON_STRING || value->type == PF_JSON_NUMBER);
}

/* Absent unless it starts with a letter, and has only letters, digits and `others`. */
static pf_str word_of(const pf_value *value, size_t max_len, const char *others)
{
    pf_str text = pf_text_trim(value->text);

    for (size_t i = 0; i < text.len; i++) {
        unsigned char c = (unsigned char)text.ptr[i];
        if (!isalpha(c) && (i == 0 || c == 0 || !(isdigit(c) || strchr(others, c)))) {
            return (pf_str){0};
        }
    }
    return text.len > 0 && text.len <= max_len ? text : (pf_str){0};
}

/* Tags come with commas between them, bare or as the text of a JSON or PostgreSQL array. */
static bool join_tags(pf_str text, char joined[PF_MAX_TAGS_LEN], pf_str *tags)
{
    bool bracketed = text.len >= 2 && (text.ptr[0] == '[' || text.ptr[0] == '{');
    size_t len = 0;

    for (pf_str rest = bracketed ? (pf_str){text.ptr + 1, text.len - 2} : text; rest.ptr;) {
        pf_str tag = pf_text_trim(pf_str_cut(&rest, ','));
        if (bracketed && tag.len >= 2 && tag.ptr[0] == '"' && tag.ptr[tag.len - 1] == '"') {
            tag = (pf_str){tag.ptr + 1, tag.len - 2};
        }
        if (tag.len == 0) {
            continue;
        }
        if (len + (len > 0) + tag.len > PF_MAX_TAGS_LEN) {
            return false;
        }
        if (len > 0) {
            joined[len++] = ',';
        }
        memcpy(joined + len, tag.ptr, tag.len);
        len += tag.len;
    }
    *tags = len > 0 ? (pf_str){joined, len} : (pf_str){0};
    return true;
}

/* OneSignal's tags are pairs of a name and a value, which a list has no place for. */
static bool is_pairs(pf_str text)
{
    return text.len > 0 && (text.ptr[0] == '{' || text.ptr[0] == '[') && pf_str_icontains(text, "\":");
}

static unsigned cleared_fields(const pf_value *values, uint32_t named, const pf_row *row)
{
    static const pf_field fields[] = {PF_FIELD_ID,   PF_FIELD_ENCODING, PF_FIELD_IDENTITY, PF_FIELD_USER,
                                      PF_FIELD_TAGS, PF_FIELD_LANG,     PF_FIELD_TZ}; /* as the PF_ROW_ bits */
    unsigned cleared = 0;

    for (unsigned i = 0; i < PF_COUNT(fields); i++) {
        cleared |= (unsigned)(named >> fields[i] & 1 && !values[fields[i]].text.ptr) << i;
    }
    pf_str tags = values[PF_FIELD_TAGS].text;
    return cleared | (tags.ptr && !row->tags.ptr && !is_pairs(pf_text_trim(tags)) ? PF_ROW_TAGS : 0);
}

bool pf_labels_check(const pf_value *values, uint32_t named, bool for_list, pf_row_space *space, pf_row *row,
                     pf_why *why)
{
    if (values[PF_FIELD_LANG].type == PF_JSON_STRING) {
        row->lang = word_of(&values[PF_FIELD_LANG], PF_MAX_LANG_LEN, "-_");
    }
    if (values[PF_FIELD_TZ].type == PF_JSON_STRING) {
        row->tz = word_of(&values[PF_FIELD_TZ], PF_MAX_TZ_LEN, "/-_+");
    }
    if (!for_list) {
        return true;
    }
    pf_str tags = pf_text_trim(values[PF_FIELD_TAGS].text);
    if (!is_pairs(tags) && !join_tags(tags, space->tags, &row->tags)) {
        return pf_fail(why, false, "tags is over the limit of %d bytes", PF_MAX_TAGS_LEN);
    }
    row->user = is_scalar(&values[PF_FIELD_USER]) ? pf_text_trim(values[PF_FIELD_USER].text) : (pf_str){0};
    row->cleared = cleared_fields(values, named, row);
    row->state = pf_str_iis(values[PF_FIELD_STATE].text, "active") ? PF_ROW_ACTIVE : PF_ROW_STATE_UNSET;
    row->created_ms = pf_labels_time_ms(values[PF_FIELD_CREATED_AT].text);
    row->seen_ms = pf_labels_time_ms(values[PF_FIELD_SEEN_AT].text);
    return pf_row_check_text(PF_FIELD_USER, row->user, PF_MAX_USER_LEN, why) &&
           pf_row_check_text(PF_FIELD_TAGS, row->tags, PF_MAX_TAGS_LEN, why);
}
