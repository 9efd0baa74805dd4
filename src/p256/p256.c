#include "p256/p256.h"

#include <string.h>

#include "base/mem.h"
#include "p256/openssl.h"

struct pf_p256 {
    pf_p256_openssl *openssl;
};

const char *pf_crypto_name(pf_crypto crypto)
{
    static const char *const names[] = {"auto", "openssl", "portable", "avx2", "ifma"};
    return names[crypto];
}

bool pf_crypto_supported(pf_crypto crypto)
{
    return crypto == PF_CRYPTO_AUTO || crypto == PF_CRYPTO_OPENSSL;
}

pf_p256 *pf_p256_new(pf_crypto wanted)
{
    (void)wanted;
    pf_p256 *p256 = PF_NEW(pf_p256);
    p256->openssl = pf_p256_openssl_new();
    return p256;
}

void pf_p256_free(pf_p256 *p256)
{
    if (p256) {
        pf_p256_openssl_free(p256->openssl);
        free(p256);
    }
}

pf_crypto pf_p256_backend(const pf_p256 *p256)
{
    (void)p256;
    return PF_CRYPTO_OPENSSL;
}

void pf_p256_agree(pf_p256 *p256, pf_agreement *agreements, size_t count)
{
    pf_scalar scalar;
    for (pf_agreement *agreement = agreements; agreement < agreements + count; agreement++) {
        agreement->ok = pf_p256_point_valid(agreement->peer);
        if (agreement->ok) {
            pf_scalars_draw(&scalar, 1);
            pf_p256_openssl_agree(p256->openssl, &scalar, agreement);
        }
    }
    explicit_bzero(&scalar, sizeof scalar);
}
