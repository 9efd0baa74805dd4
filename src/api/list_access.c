#include "api/list_access.h"

bool pf_list_refuse_bad_name(pf_api_request *request)
{
    pf_why why;
    if (pf_list_name_check(pf_str_of(request->name), &why)) {
        pf_api_request_fail(request, PF_EINVAL, &why);
        return true;
    }
    return false;
}

pf_err pf_list_check_visible(const pf_api_request *request, const pf_list_info *list, pf_why *why)
{
    return pf_api_request_may_use(request, list->identity) ? PF_OK : pf_lists_not_found(list->name, why);
}

pf_err pf_list_get_visible(const pf_api_request *request, pf_store *store, const char *name, pf_list_info *list,
                           pf_why *why)
{
    pf_err err = pf_lists_get(store, name, list, why);
    return err ? err : pf_list_check_visible(request, list, why);
}
