/* What proves that a push was ours, with nothing stored. No I/O.
 *
 *     receipt   JOB.ROW                                    names one row of one job; only its recipient has it
 *     link      URL/click/RECEIPT/SIGNATURE.DESTINATION    stands in for a notification's `navigate`
 *
 * ROW is the row's index and a tag over it. The tag is SipHash under a key of the job's own, because one is made for
 * every push. SIGNATURE is an HMAC over the job and the destination, so a link leads only where its job did. */
#ifndef PF_TRACKING_LINK_H
#define PF_TRACKING_LINK_H

#include "base/buf.h"

#define PF_CLICK_PATH "/click/"

enum {
    PF_RECEIPT_JOB_LEN = 26,
    PF_RECEIPT_ROW_LEN = 20,
};

typedef struct {
    const char *url;    /* of the public listener, as browsers reach it; or NULL */
    const char *secret; /* or NULL */
} pf_tracking_settings;

static inline bool pf_tracking_possible(const pf_tracking_settings *settings)
{
    return settings->url && settings->secret;
}

typedef struct {
    uint64_t halves[2];
} pf_receipt_key;

typedef struct {
    char job_id[PF_RECEIPT_JOB_LEN + 1];
    uint64_t index;
} pf_receipt;

pf_receipt_key pf_receipt_key_of(const char *secret, const char *job_id);

/* Writes ROW, with no NUL. */
void pf_receipt_write_row(const pf_receipt_key *key, uint64_t index, char out[PF_RECEIPT_ROW_LEN]);

/* False unless `text` was made with this secret. */
PF_MUST_USE bool pf_receipt_read(const char *secret, pf_str text, pf_receipt *receipt);

/* Whether a link can stand in for it: it is an absolute http or https URL. */
bool pf_link_can_lead_to(pf_str destination);

/* Adds a link whose ROW is still to be written, and returns where in `out` that goes. It needs no escaping in JSON. */
size_t pf_link_add(pf_buf *out, const pf_tracking_settings *settings, const char *job_id, pf_str destination);

/* `text` is what follows PF_CLICK_PATH. Adds the destination, which is fit for a Location header. */
PF_MUST_USE bool pf_link_read(const char *secret, pf_str text, pf_receipt *receipt, pf_buf *destination);

#endif
