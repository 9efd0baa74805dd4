/* The batch: up to PF_BATCH_ROWS recipients of one job and one origin, the unit of storage and of leasing.
 * Its rows are packed once and never change. Its outcomes are packed apart, and rewritten as work goes on. */
#ifndef PF_STORE_BATCH_H
#define PF_STORE_BATCH_H

#include "base/url.h"
#include "webpush/ece.h"
#include "webpush/outcome.h"
#include "webpush/recipient.h"

enum {
    PF_BATCH_ROWS = 1000,
    PF_BATCH_BYTES = 512 * 1024, /* a batch is also full once its packed rows reach this */
};

/* Bits for the fields that a list keeps when an import leaves them out. */
enum {
    PF_ROW_ID = 1 << 0,
    PF_ROW_ENCODING = 1 << 1,
    PF_ROW_IDENTITY = 1 << 2,
    PF_ROW_USER = 1 << 3,
    PF_ROW_TAGS = 1 << 4,
    PF_ROW_LANG = 1 << 5,
    PF_ROW_TZ = 1 << 6,
    PF_ROW_ALL = (1 << 7) - 1,
};

typedef enum {
    PF_ROW_STATE_UNSET,
    PF_ROW_ACTIVE,
    PF_ROW_GONE,
} pf_row_state;

/* One recipient. It borrows everything it points to; strings are absent where the input had none. */
typedef struct {
    uint64_t index; /* counts from 0: within its upload when packed, within its job when read from a batch */
    pf_str id;
    pf_str endpoint;
    const uint8_t *p256dh; /* with `auth`; both NULL if the row has no keys */
    const uint8_t *auth;
    pf_encoding encoding;
    pf_str payload;
    pf_str identity;
    pf_reason defect;   /* PF_REASON_NONE unless intake settled the row: see pf_defect_status() */
    pf_str defect_text; /* its line and its likely mistake */
    pf_str lang;
    pf_str tz;

    /* Only in rows that go to a list or come from one. */
    pf_str user;
    pf_str tags;      /* with commas between them */
    unsigned cleared; /* PF_ROW_ bits: absent fields that the input gave as null or empty, rather than left out */
    pf_row_state state;
    int64_t created_ms, seen_ms; /* 0 if not given */
} pf_row;

static inline pf_recipient pf_row_recipient(const pf_row *row)
{
    return (pf_recipient){row->endpoint, row->p256dh, row->auth, row->payload, row->encoding};
}

/* What becomes of a row with this defect: it is invalid, unless it was only left out. */
static inline pf_status pf_defect_status(pf_reason defect)
{
    return defect == PF_REASON_OPTED_OUT || defect == PF_REASON_DUPLICATE ? PF_CANCELLED : PF_INVALID;
}

/* Rows on their way into the store. Those with a defect are kept apart, under the empty origin. */
typedef struct {
    char *origin;
    int64_t
        start_ms; /* when their job's `send_at_local` comes for them; 0 if it has none, or they have no known zone */
    uint32_t count;
    bool names_identity; /* some row has an identity of its own */
    pf_buf packed;
} pf_rows;

enum {
    PF_ROWS_KEY_SIZE = PF_ORIGIN_SIZE + sizeof(int64_t)
};

pf_rows *pf_rows_new(const char *origin);

/* Rows may share a batch if they have the same key. pf_rows_key() points into the rows. */
pf_str pf_rows_make_key(pf_str origin, int64_t start_ms, char room[PF_ROWS_KEY_SIZE]);
pf_rows *pf_rows_new_for(pf_str origin, int64_t start_ms);
pf_str pf_rows_key(const pf_rows *rows);

void pf_rows_free(pf_rows *rows);
void pf_rows_add(pf_rows *rows, const pf_row *row);
bool pf_rows_full(const pf_rows *rows);

/* While a row is pending, its code, reason and detail are those of its last attempt. */
typedef struct {
    int64_t due_ms;  /* pending: no attempt before this time on the retry clock */
    uint16_t code;   /* the HTTP status, or 0 */
    uint16_t detail; /* see pf_batch_detail(); 0 for none */
    uint8_t status;  /* pf_status */
    uint8_t reason;  /* pf_reason */
    uint8_t attempts;
} pf_outcome;

typedef struct {
    int64_t id;
    char *origin;
    int64_t start_ms; /* its TTL runs from this wall time or from its job's start, whichever is later */
    uint32_t count;
    pf_outcome *outcomes; /* one for each row */
    size_t size;          /* roughly the memory it holds */
} pf_batch;

/* Takes over `rows`. Empty `outcomes` means that none was tried. PF_EINVAL if either is damaged or from a later
 * format. `first_index` is added to each row's index. */
PF_MUST_USE pf_err pf_batch_open(pf_rows *rows, pf_str outcomes, uint64_t first_index, pf_batch **batch, pf_why *why);
void pf_batch_free(pf_batch *batch);

/* Cheap, in any order. The row points into the batch. */
void pf_batch_row(const pf_batch *batch, uint32_t i, pf_row *row);

/* Equal texts are kept once, and those no outcome refers to are not stored. An empty text clears the detail. */
void pf_batch_set_detail(pf_batch *batch, uint32_t i, pf_str detail);
pf_str pf_batch_detail(const pf_batch *batch, uint32_t i); /* absent for none; or the row's defect text */

void pf_batch_pack_outcomes(const pf_batch *batch, pf_buf *out);

#endif
