#include "p256/scalar.h"

#include <stdlib.h>

#include <openssl/rand.h>

#include "base/log.h"

static const pf_scalar order = {{0xff, 0xff, 0xff, 0xff, 0x00, 0x00, 0x00, 0x00, 0xff, 0xff, 0xff,
                                 0xff, 0xff, 0xff, 0xff, 0xff, 0xbc, 0xe6, 0xfa, 0xad, 0xa7, 0x17,
                                 0x9e, 0x84, 0xf3, 0xb9, 0xca, 0xc2, 0xfc, 0x63, 0x25, 0x51}};

bool pf_scalar_in_range(const pf_scalar *scalar)
{
    unsigned borrow = 0;
    unsigned any = 0;
    for (size_t i = sizeof scalar->bytes; i-- > 0;) {
        borrow = (scalar->bytes[i] - borrow - order.bytes[i]) >> 8 & 1;
        any |= scalar->bytes[i];
    }
    return borrow & (any + 0xff) >> 8;
}

static void fill(pf_scalar *scalars, size_t count)
{
    if (RAND_priv_bytes_ex(NULL, (unsigned char *)scalars, count * sizeof *scalars, 0) != 1) {
        pf_log(PF_LOG_ERROR, "OpenSSL's random generator failed");
        abort();
    }
}

void pf_scalars_draw(pf_scalar *scalars, size_t count)
{
    fill(scalars, count);
    for (size_t i = 0; i < count; i++) {
        /* One draw in 2^32 is refused. That shows nothing about the one that replaces it. */
        while (!pf_scalar_in_range(&scalars[i])) {
            fill(&scalars[i], 1);
        }
    }
}
