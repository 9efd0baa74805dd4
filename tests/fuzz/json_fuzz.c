/* What we write is always valid JSON in UTF-8, and reading and writing it again changes nothing. */
#include <assert.h>

#include "base/json.h"
#include "base/json_write.h"
#include "fuzz.h"

static bool rewrite(pf_str text, pf_buf *out)
{
    pf_json *tree;

    if (pf_json_parse(text, &tree, &(pf_why){""}) != PF_OK) {
        return false;
    }
    pf_json_tree(out, NULL, tree);
    pf_json_free(tree);
    return true;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};
    pf_buf first = {0};
    pf_buf second = {0};

    if (!rewrite(text, &first)) {
        pf_json_str(&first, NULL, text);
    }
    bool valid = rewrite(pf_buf_str(&first), &second);
    assert(valid && pf_utf8_valid(pf_buf_str(&first)) && pf_str_eq(pf_buf_str(&first), pf_buf_str(&second)));
    pf_buf_deinit(&first);
    pf_buf_deinit(&second);
    return 0;
}
