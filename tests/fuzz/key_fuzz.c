/* Any input gives a key or an explanation, and leaves nothing in the error queue of OpenSSL. The seeds hold the
 * example key of RFC 8291. */
#include <assert.h>

#include <openssl/err.h>

#include "fuzz.h"
#include "webpush/key.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_key *key;
    pf_why why = {""};
    pf_err err = pf_key_parse(data, size, &key, &why);

    assert(err ? !key && why.text[0] : pf_p256_point_valid(pf_key_point(key)));
    assert(err == PF_OK || err == PF_EINVAL || err == PF_EMISMATCH);
    assert(ERR_peek_error() == 0);
    pf_key_free(key);
    return 0;
}
