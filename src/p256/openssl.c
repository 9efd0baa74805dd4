/* EVP would build and check a key object for each side of each agreement, which doubles the cost. These are the calls
 * that it ends up making: EC_POINT_mul() takes constant time when given a single scalar. */
#include "p256/openssl.h"

#include <string.h>

#include <openssl/crypto.h>
#include <openssl/ec.h>
#include <openssl/obj_mac.h>

#include "base/log.h"
#include "base/mem.h"

/* The blocks that OpenSSL 3 allocates to multiply a point other than the generator. */
enum {
    SCALAR_COPY_SIZE = 33,
    TABLE_SIZE = (16 + 5) * 96 + 64, /* the five spare points end up holding the last entry that the key chose */
    BLOCKS_TO_RECLAIM = 8,           /* one more than glibc keeps at hand for a size */
};

struct pf_p256_openssl {
    EC_GROUP *group;
    BN_CTX *bn;
    BIGNUM *scalar;
    BIGNUM *x;
    EC_POINT *peer;
    EC_POINT *product;
};

pf_p256_openssl *pf_p256_openssl_new(void)
{
    pf_p256_openssl *openssl = PF_NEW(pf_p256_openssl);
    openssl->group = pf_must(EC_GROUP_new_by_curve_name(NID_X9_62_prime256v1));
    openssl->bn = pf_must(BN_CTX_secure_new());
    openssl->scalar = pf_must(BN_secure_new());
    openssl->x = pf_must(BN_secure_new());
    openssl->peer = pf_must(EC_POINT_new(openssl->group));
    openssl->product = pf_must(EC_POINT_new(openssl->group));
    BN_set_flags(openssl->scalar, BN_FLG_CONSTTIME);
    return openssl;
}

void pf_p256_openssl_free(pf_p256_openssl *openssl)
{
    EC_POINT_clear_free(openssl->product);
    EC_POINT_free(openssl->peer);
    BN_clear_free(openssl->x);
    BN_clear_free(openssl->scalar);
    BN_CTX_free(openssl->bn);
    EC_GROUP_free(openssl->group);
    free(openssl);
}

/* OpenSSL frees those blocks without wiping them. Allocators give out first what was freed last, so asking for the same
 * size gets them back. */
static void wipe_freed(size_t size)
{
    void *blocks[BLOCKS_TO_RECLAIM];

    for (size_t i = 0; i < PF_COUNT(blocks); i++) {
        blocks[i] = pf_must(OPENSSL_malloc(size));
        explicit_bzero(blocks[i], size);
    }
    for (size_t i = PF_COUNT(blocks); i-- > 0;) {
        OPENSSL_free(blocks[i]);
    }
}

static bool derive_secret(pf_p256_openssl *openssl, pf_agreement *agreement)
{
    bool multiplied =
        EC_POINT_oct2point(openssl->group, openssl->peer, agreement->peer, PF_P256_POINT_LEN, openssl->bn) &&
        EC_POINT_mul(openssl->group, openssl->product, NULL, openssl->peer, openssl->scalar, openssl->bn);

    wipe_freed(SCALAR_COPY_SIZE);
    wipe_freed(TABLE_SIZE);
    return multiplied &&
           EC_POINT_get_affine_coordinates(openssl->group, openssl->product, openssl->x, NULL, openssl->bn) &&
           BN_bn2binpad(openssl->x, agreement->secret, PF_P256_SECRET_LEN) == PF_P256_SECRET_LEN;
}

static bool derive_public_key(pf_p256_openssl *openssl, pf_agreement *agreement)
{
    return EC_POINT_mul(openssl->group, openssl->product, openssl->scalar, NULL, NULL, openssl->bn) &&
           EC_POINT_point2oct(openssl->group, openssl->product, POINT_CONVERSION_UNCOMPRESSED, agreement->public_key,
                              PF_P256_POINT_LEN, openssl->bn) == PF_P256_POINT_LEN;
}

void pf_p256_openssl_agree(pf_p256_openssl *openssl, const pf_scalar *scalar, pf_agreement *agreement)
{
    /* The public key comes second so that it overwrites the shared point. */
    if (!BN_bin2bn(scalar->bytes, sizeof scalar->bytes, openssl->scalar) || !derive_secret(openssl, agreement) ||
        !derive_public_key(openssl, agreement)) {
        /* With a valid peer and scalar, only a lack of memory leads here. */
        pf_log(PF_LOG_ERROR, "OpenSSL failed to agree on a key");
        abort();
    }
    BN_clear(openssl->scalar);
    BN_clear(openssl->x);
}
