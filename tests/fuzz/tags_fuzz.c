#include <assert.h>

#include "fuzz.h"
#include "store/tags.h"

/* An expression, a newline, and tags. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str names = {(const char *)data, size};
    pf_str text = pf_str_cut(&names, '\n');
    pf_buf set = {0};
    pf_tag_expr expr;
    pf_why why;

    if (pf_tags_combine(names, (pf_str){0}, (pf_str){0}, &set, &why) == PF_OK &&
        pf_tag_expr_parse(text, &expr, &why) == PF_OK) {
        const uint64_t costs[PF_MAX_TAG_EXPR_NAMES] = {3, 1, 2};
        uint64_t chosen;
        bool found = !pf_tag_expr_cover(&expr, costs, &chosen);
        for (unsigned i = 0; i < expr.name_count; i++) {
            found |= chosen >> i & 1 && pf_tags_have(pf_buf_str(&set), expr.names[i]);
        }
        assert(!pf_tag_expr_matches(&expr, pf_buf_str(&set)) || found);
    }
    pf_buf_deinit(&set);
    return 0;
}
