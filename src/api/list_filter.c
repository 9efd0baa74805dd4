#include "api/list_filter.h"

#include "base/mem.h"

pf_err pf_query_filter_init(pf_query_filter *self, const pf_query *query, pf_row_state default_state, int64_t now_ms,
                            pf_why *why)
{
    pf_list_filter *filter = &self->filter;
    *self = (pf_query_filter){.filter.state = query->given & PF_PARAM_LIST_STATE ? query->list_state : default_state};

    if (query->given & PF_PARAM_SEEN_WITHIN) {
        filter->seen_since_ms = MAX(now_ms - query->seen_within_ms, 1);
    }
    if (query->given & PF_PARAM_ENDPOINT) {
        /* An endpoint has no spaces, so a "+" in it is taken for itself. */
        pf_url_decode(query->endpoint, &self->endpoint);
        filter->endpoint = pf_buf_str(&self->endpoint);
        if (filter->endpoint.len == 0) {
            return pf_fail(why, PF_EINVAL, "endpoint is empty");
        }
    }
    if (query->given & PF_PARAM_USER) {
        pf_query_decode_text(query->user, &self->user);
        if (pf_subscription_check_user(pf_buf_str(&self->user), why)) {
            return PF_EINVAL;
        }
        pf_buf_add_char(&self->user, '\0');
        filter->users = pf_buf_str(&self->user);
    }
    if (query->given & PF_PARAM_TAGS) {
        pf_tag_expr expr;
        pf_query_decode_text(query->tags, &self->tags);
        filter->tags = pf_buf_str(&self->tags);
        return pf_tag_expr_parse(filter->tags, &expr, why);
    }
    return PF_OK;
}

void pf_query_filter_deinit(pf_query_filter *self)
{
    pf_buf_deinit(&self->user);
    pf_buf_deinit(&self->tags);
    pf_buf_deinit(&self->endpoint);
}
