/* Key derivation on sixteen lanes of AVX-512. */
#include "webpush/ece_deriver.h"

#ifdef __x86_64__

#define LANES 16
#define TARGET "avx512f"
#include "webpush/ece_lanes.h"

const pf_hkdf_kernel pf_hkdf_avx512 = {LANES, derive};

#endif
