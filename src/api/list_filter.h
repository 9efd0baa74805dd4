/* The filters of the routes on a list's subscriptions, read from their query. No I/O. */
#ifndef PF_API_LIST_FILTER_H
#define PF_API_LIST_FILTER_H

#include "api/query.h"
#include "store/lists.h"

enum {
    PF_FILTER_PARAMS = PF_PARAM_USER | PF_PARAM_TAGS | PF_PARAM_ENDPOINT | PF_PARAM_SEEN_WITHIN | PF_PARAM_LIST_STATE
};

/* A filter, with the texts that it points to. */
typedef struct {
    pf_list_filter filter;
    pf_buf user, tags, endpoint;
} pf_query_filter;

/* An empty value is refused: a script whose variable was unset must not select everyone. Deinit it in any case. */
PF_MUST_USE pf_err pf_query_filter_init(pf_query_filter *self, const pf_query *query, pf_row_state default_state,
                                        int64_t now_ms, pf_why *why);
void pf_query_filter_deinit(pf_query_filter *self);

#endif
