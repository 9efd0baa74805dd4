/* Key derivation on eight lanes of AVX2. */
#include "webpush/ece_deriver.h"

#ifdef __x86_64__

#define LANES 8
#define TARGET "avx2"
#include "webpush/ece_lanes.h"

const pf_hkdf_kernel pf_hkdf_avx2 = {LANES, derive};

#endif
