/* Packed rows, format 1, in the terms of pack.h: the byte 1, and then for each row a byte of HAS_ flags, its index,
 * and the fields that the flags announce, in their order. The two keys are bytes of fixed length.
 *
 * Format 2 starts with the byte 2, and a row may then have an extension before it: the byte EXTENSION, which no row has
 * for its flags, a number of EXTRA_ flags, and the fields that those announce. Rows that need none stay in format 1. */
#include "store/batch.h"

#include <assert.h>

#include "base/map.h"
#include "base/mem.h"
#include "store/outcomes.h"
#include "store/pack.h"

enum {
    PLAIN_FORMAT = 1,
    EXTENDED_FORMAT = 2,

    HAS_ID = 1 << 0,
    HAS_ENDPOINT = 1 << 1,
    HAS_KEYS = 1 << 2,
    HAS_ENCODING = 1 << 3,
    HAS_PAYLOAD = 1 << 4,
    HAS_IDENTITY = 1 << 5,
    HAS_DEFECT = 1 << 6,
    HAS_DEFECT_TEXT = 1 << 7,
    EXTENSION = HAS_DEFECT_TEXT,

    EXTRA_LANG = 1 << 0,
    EXTRA_TZ = 1 << 1,
    EXTRA_USER = 1 << 2,
    EXTRA_TAGS = 1 << 3,
    EXTRA_CLEARED = 1 << 4,
    EXTRA_STATE = 1 << 5,
    EXTRA_TIMES = 1 << 6,
    EXTRA_ALL = (1 << 7) - 1,

    /* Twice what rows can refer to, so that a collection frees half and is rarely needed. */
    MAX_DETAIL_SLOTS = 2 * PF_BATCH_ROWS + 2,
};

typedef struct {
    uint16_t slot;
    uint16_t len;
    char text[];
} stored_detail;

typedef struct {
    pf_batch batch;
    pf_rows *rows;
    uint32_t *offsets; /* of each row in rows->packed */
    uint64_t first_index;

    /* Outcomes are their user's to overwrite, so unused details are found by looking rather than by counting. */
    stored_detail **details; /* by slot, from 1; NULL until the first is set */
    uint16_t next_slot;      /* none below it is free */
    pf_map details_by_text;
} open_batch;

/* The origin, a NUL and the time. `room` is large enough. */
static pf_str write_key(pf_str origin, int64_t start_ms, char *room)
{
    pf_str_copy(room, origin.len + 1, origin);
    memcpy(room + origin.len + 1, &start_ms, sizeof start_ms);
    return (pf_str){room, origin.len + 1 + sizeof start_ms};
}

pf_str pf_rows_make_key(pf_str origin, int64_t start_ms, char room[PF_ROWS_KEY_SIZE])
{
    return write_key((pf_str){origin.ptr, MIN(origin.len, PF_ORIGIN_SIZE - 1)}, start_ms, room);
}

pf_rows *pf_rows_new_for(pf_str origin, int64_t start_ms)
{
    pf_rows *rows = PF_NEW(pf_rows);
    rows->origin = pf_alloc(1, origin.len + 1 + sizeof start_ms);
    rows->start_ms = start_ms;
    write_key(origin, start_ms, rows->origin);
    return rows;
}

pf_rows *pf_rows_new(const char *origin)
{
    return pf_rows_new_for(pf_str_of(origin), 0);
}

pf_str pf_rows_key(const pf_rows *rows)
{
    return (pf_str){rows->origin, strlen(rows->origin) + 1 + sizeof rows->start_ms};
}

void pf_rows_free(pf_rows *rows)
{
    if (rows) {
        pf_buf_deinit(&rows->packed);
        free(rows->origin);
        free(rows);
    }
}

static unsigned pack_optional(pf_buf *out, pf_str field, unsigned flag)
{
    if (!field.ptr) {
        return 0;
    }
    pf_pack_str(out, field);
    return flag;
}

static void pack_extension(pf_buf *out, const pf_row *row)
{
    out->ptr[0] = EXTENDED_FORMAT;
    pf_buf_add_char(out, (char)EXTENSION);
    size_t flags_at = out->len;
    pf_buf_add_char(out, 0);

    unsigned flags = pack_optional(out, row->lang, EXTRA_LANG);
    flags |= pack_optional(out, row->tz, EXTRA_TZ);
    flags |= pack_optional(out, row->user, EXTRA_USER);
    flags |= pack_optional(out, row->tags, EXTRA_TAGS);
    if (row->cleared) {
        flags |= EXTRA_CLEARED;
        pf_pack_number(out, row->cleared);
    }
    if (row->state != PF_ROW_STATE_UNSET) {
        flags |= EXTRA_STATE;
        pf_pack_number(out, row->state);
    }
    if (row->created_ms || row->seen_ms) {
        flags |= EXTRA_TIMES;
        pf_pack_number(out, (uint64_t)row->created_ms);
        pf_pack_number(out, (uint64_t)row->seen_ms);
    }
    out->ptr[flags_at] = (char)flags;
}

void pf_rows_add(pf_rows *rows, const pf_row *row)
{
    assert(rows->count < PF_BATCH_ROWS);
    pf_buf *out = &rows->packed;
    rows->names_identity |= row->identity.ptr != NULL;
    if (rows->count++ == 0) {
        pf_buf_add_char(out, PLAIN_FORMAT);
    }
    if (row->lang.ptr || row->tz.ptr || row->user.ptr || row->tags.ptr || row->cleared || row->state ||
        row->created_ms || row->seen_ms) {
        pack_extension(out, row);
    }
    size_t flags_at = out->len;
    pf_buf_add_char(out, 0);
    pf_pack_number(out, row->index);

    unsigned flags = pack_optional(out, row->id, HAS_ID);
    flags |= pack_optional(out, row->endpoint, HAS_ENDPOINT);
    if (row->p256dh) {
        flags |= HAS_KEYS;
        pf_buf_add(out, row->p256dh, PF_P256_POINT_LEN);
        pf_buf_add(out, row->auth, PF_AUTH_LEN);
    }
    if (row->encoding != PF_ENCODING_UNSET) {
        flags |= HAS_ENCODING;
        pf_pack_number(out, row->encoding);
    }
    flags |= pack_optional(out, row->payload, HAS_PAYLOAD);
    flags |= pack_optional(out, row->identity, HAS_IDENTITY);
    if (row->defect != PF_REASON_NONE) {
        flags |= HAS_DEFECT;
        pf_pack_number(out, row->defect);
        flags |= pack_optional(out, row->defect_text, HAS_DEFECT_TEXT);
    }
    out->ptr[flags_at] = (char)flags;
}

bool pf_rows_full(const pf_rows *rows)
{
    return rows->count >= PF_BATCH_ROWS || rows->packed.len >= PF_BATCH_BYTES;
}

static pf_str unpack_optional(pf_unpacker *in, bool present)
{
    return present ? pf_unpack_str(in, UINT32_MAX) : (pf_str){0};
}

static void unpack_extension(pf_unpacker *in, unsigned flags, pf_row *row)
{
    row->lang = unpack_optional(in, flags & EXTRA_LANG);
    row->tz = unpack_optional(in, flags & EXTRA_TZ);
    row->user = unpack_optional(in, flags & EXTRA_USER);
    row->tags = unpack_optional(in, flags & EXTRA_TAGS);
    row->cleared = flags & EXTRA_CLEARED ? (unsigned)pf_unpack_number(in, PF_ROW_ALL) : 0;
    row->state = flags & EXTRA_STATE ? (pf_row_state)pf_unpack_number(in, PF_ROW_GONE) : PF_ROW_STATE_UNSET;
    row->created_ms = flags & EXTRA_TIMES ? (int64_t)pf_unpack_number(in, INT64_MAX) : 0;
    row->seen_ms = flags & EXTRA_TIMES ? (int64_t)pf_unpack_number(in, INT64_MAX) : 0;
}

static void unpack_row(pf_unpacker *in, pf_row *row)
{
    unsigned flags = pf_unpack_byte(in);
    if (flags == EXTENSION) {
        unpack_extension(in, (unsigned)pf_unpack_number(in, EXTRA_ALL), row);
        flags = pf_unpack_byte(in);
    } else {
        unpack_extension(in, 0, row);
    }
    row->index = pf_unpack_number(in, INT64_MAX);
    row->id = unpack_optional(in, flags & HAS_ID);
    row->endpoint = unpack_optional(in, flags & HAS_ENDPOINT);
    row->p256dh = flags & HAS_KEYS ? (const uint8_t *)pf_unpack_bytes(in, PF_P256_POINT_LEN).ptr : NULL;
    row->auth = flags & HAS_KEYS ? (const uint8_t *)pf_unpack_bytes(in, PF_AUTH_LEN).ptr : NULL;
    row->encoding = flags & HAS_ENCODING ? (pf_encoding)pf_unpack_number(in, PF_ENCODING_AESGCM) : PF_ENCODING_UNSET;
    row->payload = unpack_optional(in, flags & HAS_PAYLOAD);
    row->identity = unpack_optional(in, flags & HAS_IDENTITY);
    row->defect = flags & HAS_DEFECT ? (pf_reason)pf_unpack_number(in, PF_REASON_COUNT - 1) : PF_REASON_NONE;
    row->defect_text = unpack_optional(in, flags & HAS_DEFECT_TEXT);
}

/* Checks and locates every row, and settles those that can never be sent. */
static bool index_rows(open_batch *self)
{
    pf_batch *batch = &self->batch;
    pf_str packed = pf_buf_str(&self->rows->packed);
    pf_unpacker in = {.rest = packed};
    unsigned format = batch->count > 0 ? pf_unpack_byte(&in) : PLAIN_FORMAT;
    if (packed.len > UINT32_MAX || (format != PLAIN_FORMAT && format != EXTENDED_FORMAT)) {
        return false;
    }
    for (uint32_t i = 0; i < batch->count; i++) {
        self->offsets[i] = (uint32_t)(packed.len - in.rest.len);
        pf_row row;
        unpack_row(&in, &row);
        if (batch->outcomes[i].status == PF_PENDING && (row.defect != PF_REASON_NONE || !batch->origin[0])) {
            batch->outcomes[i].status = (uint8_t)pf_defect_status(row.defect);
            batch->outcomes[i].reason = (uint8_t)(row.defect != PF_REASON_NONE ? row.defect : PF_REASON_BAD_ROW);
        }
    }
    return pf_unpack_complete(&in);
}

pf_err pf_batch_open(pf_rows *rows, pf_str outcomes, uint64_t first_index, pf_batch **batch, pf_why *why)
{
    *batch = NULL;
    pf_outcomes stored;
    if (!pf_outcomes_unpack(outcomes, rows->count, &stored)) {
        pf_rows_free(rows);
        return pf_fail(why, PF_EINVAL, "a batch's outcomes are damaged, or from a later version of pushfan");
    }

    open_batch *self = PF_NEW(open_batch);
    self->rows = rows;
    self->first_index = first_index;
    self->offsets = pf_alloc(rows->count, sizeof *self->offsets);
    self->batch = (pf_batch){
        .origin = rows->origin,
        .count = rows->count,
        .outcomes = pf_alloc(rows->count, sizeof(pf_outcome)),
        .size = sizeof *self + rows->packed.capacity + outcomes.len +
                rows->count * (sizeof(pf_outcome) + sizeof *self->offsets),
    };
    for (uint32_t i = 0; i < rows->count; i++) {
        uint16_t detail = stored.rows[i].detail;
        self->batch.outcomes[i] = stored.rows[i];
        self->batch.outcomes[i].detail = 0;
        if (detail) {
            pf_batch_set_detail(&self->batch, i, stored.details[detail - 1]);
        }
    }
    if (!index_rows(self)) {
        pf_batch_free(&self->batch);
        return pf_fail(why, PF_EINVAL, "a batch's rows are damaged, or from a later version of pushfan");
    }
    *batch = &self->batch;
    return PF_OK;
}

static unsigned detail_slots(const pf_batch *batch)
{
    return 2 * batch->count + 2;
}

void pf_batch_free(pf_batch *batch)
{
    if (!batch) {
        return;
    }
    open_batch *self = PF_CONTAINER(batch, open_batch, batch);
    for (unsigned slot = 1; self->details && slot < detail_slots(batch); slot++) {
        free(self->details[slot]);
    }
    free(self->details);
    pf_map_deinit(&self->details_by_text);
    pf_rows_free(self->rows);
    free(self->offsets);
    free(batch->outcomes);
    free(self);
}

void pf_batch_row(const pf_batch *batch, uint32_t i, pf_row *row)
{
    assert(i < batch->count);
    const open_batch *self = PF_CONTAINER(batch, open_batch, batch);
    const pf_buf *packed = &self->rows->packed;
    pf_unpacker in = {.rest = pf_str_skip(pf_buf_str(packed), self->offsets[i])};
    unpack_row(&in, row);
    row->index += self->first_index;
}

static pf_str text_of(const stored_detail *detail)
{
    return (pf_str){detail->text, detail->len};
}

static void collect_details(open_batch *self)
{
    bool used[MAX_DETAIL_SLOTS] = {false};
    for (uint32_t i = 0; i < self->batch.count; i++) {
        used[self->batch.outcomes[i].detail] = true;
    }
    for (unsigned slot = 1; slot < detail_slots(&self->batch); slot++) {
        if (!used[slot]) {
            pf_map_remove(&self->details_by_text, text_of(self->details[slot]));
            free(self->details[slot]);
            self->details[slot] = NULL;
        }
    }
    self->next_slot = 1;
}

static stored_detail *add_detail(open_batch *self, pf_str text)
{
    /* Copied first, since `text` may be part of a detail that is about to be collected. */
    stored_detail *detail = pf_alloc(1, sizeof *detail + text.len);
    detail->len = (uint16_t)text.len;
    memcpy(detail->text, text.ptr, text.len);

    if (!self->details) {
        self->details = pf_alloc(detail_slots(&self->batch), sizeof(stored_detail *));
        self->next_slot = 1;
    } else if (self->details_by_text.count + 1 == detail_slots(&self->batch)) {
        collect_details(self);
    }
    while (self->details[self->next_slot]) {
        self->next_slot++;
    }
    detail->slot = self->next_slot;
    self->details[detail->slot] = detail;
    pf_map_put(&self->details_by_text, text_of(detail), detail);
    return detail;
}

void pf_batch_set_detail(pf_batch *batch, uint32_t i, pf_str detail)
{
    assert(i < batch->count);
    if (detail.len == 0) {
        batch->outcomes[i].detail = 0;
        return;
    }
    open_batch *self = PF_CONTAINER(batch, open_batch, batch);
    detail.len = MIN(detail.len, PF_MAX_DETAIL_LEN);
    stored_detail *known = pf_map_get(&self->details_by_text, detail);
    batch->outcomes[i].detail = (known ? known : add_detail(self, detail))->slot;
}

pf_str pf_batch_detail(const pf_batch *batch, uint32_t i)
{
    const open_batch *self = PF_CONTAINER(batch, open_batch, batch);
    const pf_outcome *outcome = &batch->outcomes[i];
    if (outcome->detail) {
        return text_of(self->details[outcome->detail]);
    }
    pf_row row = {0};
    if (outcome->status == PF_INVALID || outcome->reason == PF_REASON_OPTED_OUT) {
        pf_batch_row(batch, i, &row);
    }
    return row.defect_text;
}

void pf_batch_pack_outcomes(const pf_batch *batch, pf_buf *out)
{
    const open_batch *self = PF_CONTAINER(batch, open_batch, batch);
    uint16_t numbers[MAX_DETAIL_SLOTS] = {0};
    pf_outcomes outcomes;
    outcomes.count = batch->count;
    outcomes.detail_count = 0;

    for (uint32_t i = 0; i < batch->count; i++) {
        uint16_t slot = batch->outcomes[i].detail;
        if (slot && !numbers[slot]) {
            outcomes.details[outcomes.detail_count++] = text_of(self->details[slot]);
            numbers[slot] = (uint16_t)outcomes.detail_count;
        }
        outcomes.rows[i] = batch->outcomes[i];
        outcomes.rows[i].detail = numbers[slot];
    }
    pf_outcomes_pack(&outcomes, out);
}
