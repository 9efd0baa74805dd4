/* Base64 (RFC 4648). OpenSSL's has neither the URL alphabet nor unpadded input, and Web Push needs both. */
#ifndef PF_BASE_BASE64_H
#define PF_BASE_BASE64_H

#include "base/buf.h"

/* Room for the encoding of `len` bytes in either alphabet, and a NUL. */
#define PF_BASE64_SIZE(len) (((len) + 2) / 3 * 4 + 1)

/* Each writes a NUL-terminated encoding and returns its length. The URL form has no padding. */
size_t pf_base64_encode(char *out, const void *bytes, size_t len);
size_t pf_base64url_encode(char *out, const void *bytes, size_t len);

void pf_buf_add_base64url(pf_buf *buf, const void *bytes, size_t len);

/* Takes either alphabet, padded or not, and a space for the "+" that form decoding ate.
 * PF_EINVAL if it is not base64. PF_ETOOBIG, with the length needed in `*len`, if `size` is too small. */
PF_MUST_USE pf_err pf_base64_decode(pf_str text, void *out, size_t size, size_t *len);

#endif
