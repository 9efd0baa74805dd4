/* What an API key may do with a list. One whose identity it may not use is answered for as one that does not exist. */
#ifndef PF_API_LIST_ACCESS_H
#define PF_API_LIST_ACCESS_H

#include "api/request.h"
#include "store/lists.h"

/* Answers and returns true if the path's {list} cannot be a list's name. */
bool pf_list_refuse_bad_name(pf_api_request *request);

/* The rest are for the store thread. */

PF_MUST_USE pf_err pf_list_check_visible(const pf_api_request *request, const pf_list_info *list, pf_why *why);
PF_MUST_USE pf_err pf_list_get_visible(const pf_api_request *request, pf_store *store, const char *name,
                                       pf_list_info *list, pf_why *why);

/* Checks a new job's audience, and gives the job its list's identity. */
PF_MUST_USE pf_err pf_list_check_audience(const pf_api_request *request, pf_store *store, pf_job_spec *spec,
                                          pf_list_info *list, pf_why *why);

#endif
