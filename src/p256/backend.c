#include "p256/backend.h"

#include "base/mem.h"
#include "base/str.h"

#ifdef __x86_64__
#define CPU_HAS(feature) __builtin_cpu_supports(feature)
#else
#define CPU_HAS(feature) false
#endif

static const char *const names[] = {"auto", "openssl", "portable", "avx2", "avx512", "ifma"};

const char *pf_crypto_name(pf_crypto crypto)
{
    return names[crypto];
}

bool pf_crypto_supported(pf_crypto crypto)
{
    return (crypto < PF_CRYPTO_AVX2 || CPU_HAS("avx2")) && (crypto < PF_CRYPTO_AVX512 || CPU_HAS("avx512f")) &&
           (crypto < PF_CRYPTO_IFMA || CPU_HAS("avx512ifma"));
}

pf_err pf_crypto_parse(const char *name, pf_crypto *crypto, pf_why *why)
{
    for (size_t i = 0; i < PF_COUNT(names); i++) {
        if (!pf_str_iis(pf_str_trim(pf_str_of(name)), names[i])) {
            continue;
        }
        if (!pf_crypto_supported((pf_crypto)i)) {
            return pf_fail(why, PF_EINVAL, "this CPU cannot run %s; auto picks the fastest that it can", names[i]);
        }
        *crypto = (pf_crypto)i;
        return PF_OK;
    }
    return pf_fail(why, PF_EINVAL, "the back end must be auto, openssl, portable, avx2, avx512 or ifma");
}
