/* The query strings of the API's routes, read and checked in one place. No I/O. */
#ifndef PF_API_QUERY_H
#define PF_API_QUERY_H

#include "store/batch.h"
#include "store/job.h"

typedef enum {
    PF_PARAM_WAIT = 1 << 0,
    PF_PARAM_STATE = 1 << 1,
    PF_PARAM_STATUS = 1 << 2,
    PF_PARAM_FORMAT = 1 << 3,
    PF_PARAM_LIMIT = 1 << 4,
    PF_PARAM_CURSOR = 1 << 5,
    PF_PARAM_MAP = 1 << 12,
    PF_PARAM_OPTED_OUT = 1 << 13,
    PF_PARAMS_READER = PF_PARAM_MAP | PF_PARAM_OPTED_OUT,
    PF_PARAM_REASON = 1 << 14,
    PF_PARAM_PAGE_FORMAT = 1 << 15, /* `format`, which may also be json */

    /* Those of lists. */
    PF_PARAM_USER = 1 << 16,
    PF_PARAM_TAGS = 1 << 17,
    PF_PARAM_ENDPOINT = 1 << 18,
    PF_PARAM_SEEN_WITHIN = 1 << 19,
    PF_PARAM_LIST_STATE = 1 << 20,
    PF_PARAM_LIST_CURSOR = 1 << 21,
    PF_PARAM_AS = 1 << 22,
} pf_param;

enum {
    PF_MAX_WAIT_MS = 3600 * 1000,
    PF_MAX_LIMIT = 10000,
    PF_PAGE_CURSOR_SIZE = 32,
    PF_MAP_SIZE = 512,
};

/* A place in a listing: a job's number, or a batch's and a row in it. All zero is the beginning. */
typedef struct {
    int64_t key;
    uint32_t row;
} pf_page_cursor;

typedef struct {
    unsigned given; /* of pf_param; what was not given is zero */
    int64_t wait_ms;
    pf_job_state state;
    unsigned statuses; /* a bit for each pf_status */
    pf_reason reason;
    bool csv, json;
    size_t limit;
    pf_page_cursor cursor;

    pf_str user, tags, endpoint; /* still encoded; they point into the text that was parsed */
    int64_t seen_within_ms;
    pf_row_state list_state; /* unset for any */
    char after_list[PF_LIST_NAME_SIZE];
    bool as_registration;
    char map[PF_MAP_SIZE]; /* as in pf_reader_options */
    bool include_opted_out;
} pf_query;

/* PF_EINVAL for a bad value, and for a parameter that is repeated or not among `allowed`: a misspelt status filter
 * must not give every subscriber to a script that deletes what it gets. A longer wait than the limit is cut to it. */
PF_MUST_USE pf_err pf_query_parse(pf_str text, unsigned allowed, pf_query *query, pf_why *why);

/* Statuses by name, with commas between them, as a bit for each. */
bool pf_statuses_parse(pf_str names, unsigned *statuses);
void pf_statuses_format(unsigned statuses, pf_buf *out);

/* Adds a value as a form would have sent it, with "+" for a space. */
void pf_query_decode_text(pf_str value, pf_buf *out);

const char *pf_page_cursor_format(pf_page_cursor cursor, char out[PF_PAGE_CURSOR_SIZE]);

#endif
