/* Decoding stays within its room, and whatever is encoded decodes to itself. */
#include <assert.h>

#include "base/base64.h"
#include "base/mem.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};
    uint8_t small[16];
    uint8_t *decoded = pf_alloc(size, 1);
    char *encoded = pf_alloc(PF_BASE64_SIZE(size), 1);
    size_t len;

    pf_err err = pf_base64_decode(text, small, sizeof small, &len);
    assert(err == PF_EINVAL || (err == PF_ETOOBIG) == (len > sizeof small));

    len = size % 2 ? pf_base64_encode(encoded, data, size) : pf_base64url_encode(encoded, data, size);
    err = pf_base64_decode((pf_str){encoded, len}, decoded, size, &len);
    assert(!err && pf_str_eq(text, (pf_str){(const char *)decoded, len}));
    free(encoded);
    free(decoded);
    return 0;
}
