#include <assert.h>

#include "api/list_document.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str body = {(const char *)data, size};
    pf_list_info list = {0};
    pf_list_patch patch = {0};
    pf_why why;

    /* PostgreSQL would fail a transaction over text that is not UTF-8. */
    if (pf_list_settings_read(body, &list, &why) == PF_OK) {
        assert(pf_utf8_valid(pf_str_of(list.sites)) && pf_utf8_valid(pf_str_of(list.public_tags)));
    }
    if (pf_list_patch_read(body, &patch, &why) == PF_OK) {
        assert(pf_utf8_valid(pf_buf_str(&patch.add_tags)) && pf_utf8_valid(pf_buf_str(&patch.user)));
    }
    pf_list_patch_deinit(&patch);
    return 0;
}
