/* Judges a row's values, and names the likely mistake behind a bad one. Private to intake. */
#ifndef PF_INTAKE_ROW_CHECK_H
#define PF_INTAKE_ROW_CHECK_H

#include "base/json.h"
#include "base/url.h"
#include "intake/names.h"
#include "intake/reader.h"

typedef struct {
    pf_str text; /* absent if missing */
    pf_json_type type;
    bool conflicting; /* the row gave two values under one name */
} pf_value;

/* Holds what checking decodes. Starts zeroed. */
typedef struct {
    pf_origin origin;
    uint8_t p256dh[PF_P256_POINT_LEN];
    uint8_t auth[PF_AUTH_LEN];
    char payload[PF_MAX_PAYLOAD_LEN];
    char tags[PF_MAX_TAGS_LEN];
} pf_row_space;

/* `values` is indexed by pf_field. Fills a zeroed `row`, which then points into both `values` and `space`; or gives
 * the defect, explained in `why` without quoting any value. */
pf_reason pf_row_check(const pf_value *values, pf_row_space *space, pf_row *row, pf_why *why);

/* Takes base64 as exports have it: in either alphabet, in lines, or with spaces for "+". False unless it is `wanted`
 * long. */
bool pf_row_decode_key(pf_str text, uint8_t *key, size_t wanted);

/* Whether a field is UTF-8, and within its limit. */
bool pf_row_check_text(pf_field field, pf_str text, size_t max_len, pf_why *why);

/* An invalid row, with as much of its id and endpoint as fits. */
pf_row pf_row_invalid(const pf_value *values, pf_reason defect, pf_str text);

#endif
