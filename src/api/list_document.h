/* The JSON bodies that set up a list and change its subscriptions. A misspelt member is refused. No I/O. */
#ifndef PF_API_LIST_DOCUMENT_H
#define PF_API_LIST_DOCUMENT_H

#include "store/lists.h"

/* Sets the members that `body` names, and leaves the rest. An empty body names none. */
PF_MUST_USE pf_err pf_list_settings_read(pf_str body, pf_list_info *list, pf_why *why);

typedef struct {
    pf_buf add_tags, remove_tags; /* sets */
    bool sets_user, sets_identity;
    pf_buf user; /* empty to clear it, as is the next */
    char identity[PF_IDENTITY_SIZE];
    pf_row_state state;
} pf_list_patch;

/* Start from zero, and deinit it in any case. */
PF_MUST_USE pf_err pf_list_patch_read(pf_str body, pf_list_patch *patch, pf_why *why);
void pf_list_patch_deinit(pf_list_patch *patch);

/* The subscription then points into the patch and `tags`. PF_EINVAL if it would have too many tags. */
PF_MUST_USE pf_err pf_list_patch_apply(const pf_list_patch *patch, pf_subscription *subscription, pf_buf *tags,
                                       int64_t now_ms, pf_why *why);

#endif
