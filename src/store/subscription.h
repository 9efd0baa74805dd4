/* A subscription as a list keeps it, and the rules by which one changes. No I/O. */
#ifndef PF_STORE_SUBSCRIPTION_H
#define PF_STORE_SUBSCRIPTION_H

#include "store/batch.h"
#include "store/tags.h"

/* It borrows everything it points to. In a list, its `state` and times are always set, and `cleared` is 0. */
typedef struct {
    pf_row row; /* with no index, payload or defect; `tags` is a set */
    pf_str origin;
    int64_t state_ms; /* when it last went or came back; 0 if it never did */
} pf_subscription;

void pf_subscription_pack(const pf_subscription *subscription, pf_buf *out);
PF_MUST_USE bool pf_subscription_unpack(pf_str packed, pf_subscription *subscription);

/* Without unpacking the rest. Absent if it is damaged. */
pf_str pf_subscription_endpoint(pf_str packed);

/* Whether `user` may be a subscription's. */
PF_MUST_USE pf_err pf_subscription_check_user(pf_str user, pf_why *why);

/* Makes what a list is given from a row that intake has found good. Its tags then lie in `tags`. */
PF_MUST_USE pf_err pf_subscription_from_row(const pf_row *row, pf_str origin, pf_buf *tags, pf_subscription *given,
                                            pf_why *why);

typedef enum {
    PF_UPSERT_IMPORT,       /* a copy of someone's table, which may be older than what the list knows */
    PF_UPSERT_REGISTRATION, /* word from the browser, now: it sets `seen_ms`, and brings back one that has gone */
} pf_upsert_kind;

/* What an upsert leaves in the list. `old` is NULL if the endpoint is new to it. */
pf_subscription pf_subscription_merge(const pf_subscription *old, const pf_subscription *given, pf_upsert_kind kind,
                                      int64_t now_ms);

void pf_subscription_set_state(pf_subscription *subscription, pf_row_state state, int64_t now_ms);

#endif
