#include "api/query.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/mem.h"

static bool parse_wait(pf_str value, pf_query *query)
{
    char with_unit[32];
    if (value.len + 2 > sizeof with_unit) {
        return false;
    }
    memcpy(with_unit, value.ptr, value.len);
    with_unit[value.len] = 's';
    bool has_unit = value.len > 0 && value.ptr[value.len - 1] == 's';
    bool ok = pf_duration_parse((pf_str){with_unit, value.len + !has_unit}, &query->wait_ms);
    query->wait_ms = MIN(query->wait_ms, PF_MAX_WAIT_MS);
    return ok && strspn(with_unit, "0123456789.") == value.len - has_unit;
}

static bool parse_state(pf_str value, pf_query *query)
{
    return pf_job_state_parse(value, &query->state);
}

bool pf_statuses_parse(pf_str names, unsigned *statuses)
{
    *statuses = 0;
    do {
        pf_status status;
        if (!pf_status_parse(pf_str_trim(pf_str_cut(&names, ',')), &status)) {
            return false;
        }
        *statuses |= 1U << status;
    } while (names.ptr);
    return true;
}

void pf_statuses_format(unsigned statuses, pf_buf *out)
{
    for (pf_status status = 0; status < PF_STATUS_COUNT; status++) {
        if (statuses & 1U << status) {
            pf_buf_printf(out, "%s%s", pf_status_name(status), statuses >> status > 1 ? "," : "");
        }
    }
}

static bool parse_status(pf_str value, pf_query *query)
{
    return pf_statuses_parse(value, &query->statuses);
}

static bool parse_reason(pf_str value, pf_query *query)
{
    for (pf_reason reason = PF_REASON_NONE + 1; reason < PF_REASON_COUNT; reason++) {
        query->reason = pf_str_is(value, pf_reason_name(reason)) ? reason : query->reason;
    }
    return query->reason != PF_REASON_NONE;
}

static bool parse_format(pf_str value, pf_query *query)
{
    query->csv = pf_str_is(value, "csv");
    return query->csv || pf_str_is(value, "ndjson");
}

static bool parse_page_format(pf_str value, pf_query *query)
{
    query->json = pf_str_is(value, "json");
    return query->json || parse_format(value, query);
}

static bool parse_limit(pf_str value, pf_query *query)
{
    uint64_t limit = 0;
    bool ok = pf_str_to_u64(value, &limit) && limit >= 1 && limit <= PF_MAX_LIMIT;
    query->limit = (size_t)limit;
    return ok;
}

static bool parse_cursor(pf_str value, pf_query *query)
{
    uint64_t key;
    uint64_t row;

    /* So that a paging loop needs no special first request. */
    if (value.len == 0) {
        return true;
    }
    if (!pf_str_to_u64(pf_str_cut(&value, '-'), &key) || !pf_str_to_u64(value, &row) || key == 0 || key > INT64_MAX ||
        row >= PF_BATCH_ROWS) {
        return false;
    }
    query->cursor = (pf_page_cursor){(int64_t)key, (uint32_t)row};
    return true;
}

static bool parse_seen_within(pf_str value, pf_query *query)
{
    return pf_duration_parse(value, &query->seen_within_ms);
}

static bool parse_list_state(pf_str value, pf_query *query)
{
    query->list_state = pf_str_is(value, "active") ? PF_ROW_ACTIVE
                        : pf_str_is(value, "gone") ? PF_ROW_GONE
                                                   : PF_ROW_STATE_UNSET;
    return query->list_state || pf_str_is(value, "any");
}

static bool parse_list_cursor(pf_str value, pf_query *query)
{
    return value.len == 0 ||
           (!pf_list_name_check(value, NULL) && pf_str_copy(query->after_list, sizeof query->after_list, value));
}

static bool parse_as(pf_str value, pf_query *query)
{
    query->as_registration = pf_str_is(value, "registration");
    return query->as_registration || pf_str_is(value, "import");
}

void pf_query_decode_text(pf_str value, pf_buf *out)
{
    while (value.ptr) {
        pf_url_decode(pf_str_cut(&value, '+'), out);
        pf_buf_add(out, " ", value.ptr != NULL);
    }
}

static bool parse_map(pf_str value, pf_query *query)
{
    return !memchr(value.ptr, 0, value.len) && pf_str_copy(query->map, sizeof query->map, value);
}

static bool parse_opted_out(pf_str value, pf_query *query)
{
    query->include_opted_out = pf_str_is(value, "true");
    return query->include_opted_out || pf_str_is(value, "false");
}

const char *pf_page_cursor_format(pf_page_cursor cursor, char out[PF_PAGE_CURSOR_SIZE])
{
    snprintf(out, PF_PAGE_CURSOR_SIZE, "%" PRId64 "-%" PRIu32, cursor.key, cursor.row);
    return out;
}

typedef struct {
    pf_param bit;
    const char *name;
    bool (*parse)(pf_str value, pf_query *query); /* NULL for one that is kept as it came */
    const char *takes;
} parameter;

static const parameter parameters[] = {
    {PF_PARAM_WAIT, "wait", parse_wait, "a number of seconds"},
    {PF_PARAM_STATE, "state", parse_state, "draft, scheduled, running, paused, done or cancelled"},
    {PF_PARAM_STATUS, "status", parse_status,
     "pending, accepted, gone, invalid, rejected, failed, expired or cancelled, or several with commas between them"},
    {PF_PARAM_REASON, "reason", parse_reason, "one of the reasons that results have, such as key_mismatch"},
    {PF_PARAM_FORMAT, "format", parse_format, "ndjson or csv"},
    {PF_PARAM_PAGE_FORMAT, "format", parse_page_format, "ndjson, json or csv"},
    {PF_PARAM_LIMIT, "limit", parse_limit, "a whole number from 1 to 10000 for results, or to 1000 for jobs"},
    {PF_PARAM_MAP, "map", parse_map, "FIELD=COLUMN, or several with commas between them, in under 512 bytes"},
    {PF_PARAM_OPTED_OUT, "include_opted_out", parse_opted_out, "true or false"},
    {PF_PARAM_CURSOR, "cursor", parse_cursor, "the cursor that the previous page gave"},
    {PF_PARAM_USER, "user", NULL, NULL},
    {PF_PARAM_TAGS, "tags", NULL, NULL},
    {PF_PARAM_ENDPOINT, "endpoint", NULL, NULL},
    {PF_PARAM_SEEN_WITHIN, "seen_within", parse_seen_within, "a duration, such as 90d"},
    {PF_PARAM_LIST_STATE, "state", parse_list_state, "active, gone or any"},
    {PF_PARAM_LIST_CURSOR, "cursor", parse_list_cursor, "the cursor that the previous page gave"},
    {PF_PARAM_AS, "as", parse_as, "import or registration"},
};

static pf_err refuse_name(pf_str name, unsigned allowed, pf_why *why)
{
    pf_buf known = {0};
    for (size_t i = 0; i < PF_COUNT(parameters); i++) {
        if (allowed & parameters[i].bit) {
            pf_buf_printf(&known, "%s%s", known.len ? ", " : "", parameters[i].name);
        }
    }
    name.len = MIN(name.len, 40);
    pf_why_set(why, "unknown query parameter \"%.*s\": this route takes %s", PF_STR_ARG(name),
               known.len ? pf_buf_text(&known) : "none");
    pf_buf_deinit(&known);
    return PF_EINVAL;
}

static pf_err parse_pair(pf_str pair, unsigned allowed, pf_query *query, pf_why *why)
{
    pf_str name = pf_str_cut(&pair, '=');
    const parameter *param = NULL;

    for (size_t i = 0; i < PF_COUNT(parameters); i++) {
        if ((allowed & parameters[i].bit) && pf_str_is(name, parameters[i].name)) {
            param = &parameters[i];
        }
    }
    if (!param) {
        return refuse_name(name, allowed, why);
    }
    if (query->given & param->bit) {
        return pf_fail(why, PF_EINVAL, "%s is given twice", param->name);
    }
    query->given |= param->bit;
    if (!param->parse) {
        *(param->bit == PF_PARAM_USER   ? &query->user
          : param->bit == PF_PARAM_TAGS ? &query->tags
                                        : &query->endpoint) = pair;
        return PF_OK;
    }

    pf_buf value = {0};
    pf_url_decode(pair, &value);
    bool ok = param->parse(pf_buf_str(&value), query);
    pf_buf_deinit(&value);
    return ok ? PF_OK : pf_fail(why, PF_EINVAL, "%s must be %s", param->name, param->takes);
}

pf_err pf_query_parse(pf_str text, unsigned allowed, pf_query *query, pf_why *why)
{
    *query = (pf_query){0};
    while (text.ptr) {
        pf_str pair = pf_str_cut(&text, '&');
        pf_err err = pair.len > 0 ? parse_pair(pair, allowed, query, why) : PF_OK;
        if (err) {
            return err;
        }
    }
    return PF_OK;
}
