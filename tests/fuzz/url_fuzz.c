/* An accepted URL has a target that is safe to send, and an origin that parses to itself. */
#include <assert.h>

#include "base/url.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};
    pf_origin origin, again;
    pf_str target;
    pf_buf out = {0};
    pf_why why;

    if (pf_url_parse(text, &origin, &target, &why) == PF_OK) {
        assert(pf_str_eq(target, pf_url_target(text)));
        for (size_t i = 0; i < target.len; i++) {
            assert(target.ptr[i] > ' ' && target.ptr[i] < 0x7f && target.ptr[i] != '#');
        }
        pf_err err = pf_url_parse(pf_str_of(origin.text), &again, NULL, NULL);
        assert(!err && strcmp(origin.text, again.text) == 0 && pf_host_matches(origin.host, again.host));
        pf_origin_add_unicode(&origin, &out);
    }
    if (pf_host_port_parse(text, origin.host, &origin.port, &why) == PF_OK) {
        assert(!strpbrk(origin.host, "[]/ "));
    }
    out.len = 0;
    pf_url_decode(text, &out);
    assert(out.len <= size);
    pf_buf_deinit(&out);
    return 0;
}
