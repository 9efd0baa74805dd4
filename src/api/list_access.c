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

/* Sending to the list would sign with these too. */
static pf_err check_own_identities(const pf_api_request *request, pf_store *store, const pf_list_info *list,
                                   pf_why *why)
{
    pf_buf names = {0};
    pf_err err = pf_lists_own_identities(store, list, &names, why);
    for (pf_str rest = pf_buf_str(&names); !err && rest.len > 0;) {
        if (!pf_grant_allows(request->grant, pf_str_cut(&rest, '\0'))) {
            err = pf_fail(why, PF_EFORBIDDEN,
                          "audience: some of the list's subscriptions have an identity of their own, which the API "
                          "key \"%s\" may not use",
                          request->grant->name);
        }
    }
    pf_buf_deinit(&names);
    return err;
}

pf_err pf_list_check_audience(const pf_api_request *request, pf_store *store, pf_job_spec *spec, pf_list_info *list,
                              pf_why *why)
{
    pf_err err = pf_list_get_visible(request, store, spec->audience.list, list, why);
    if (err) {
        return err;
    }
    if (spec->identity[0] && strcmp(spec->identity, list->identity) != 0) {
        return pf_fail(why, PF_EINVAL, "identity: a job for the list \"%s\" has the list's, \"%s\"; leave it out",
                       list->name, list->identity);
    }
    memcpy(spec->identity, list->identity, sizeof spec->identity);
    return request->grant->identity_count > 0 ? check_own_identities(request, store, list, why) : PF_OK;
}
