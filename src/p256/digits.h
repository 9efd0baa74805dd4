/* Private keys as signed digits, one key in each lane.
 *
 * An odd k is the sum of d_i * 2^(wi), where every d_i is odd and |d_i| < 2^w. Digit i is 2b + 1 - 2^w, where b is the
 * w bits of k from bit wi + 1. The top digit is 2b + 1, since nothing above it lends the 2^w. No digit depends on
 * another, so each is read from the key when it is needed.
 *
 * An even key is replaced by n - k, which negates its products. */
#ifndef PF_P256_DIGITS_H
#define PF_P256_DIGITS_H

#include "p256/lanes.h"
#include "p256/scalar.h"

#define DIGIT_COUNT(width) ((256 + (width)-1) / (width))

typedef struct {
    uint64_t bits[9][LANES]; /* row r starts at bit 32r, so every digit lies whole in one row */
    uint64_t negated[LANES];
} key_lanes;

typedef struct {
    lane index;    /* of |d| among the odd numbers */
    lane negative; /* 0 or 1 */
} digit;

INLINE void key_set_lane(key_lanes *keys, size_t l, const pf_scalar *scalar)
{
    uint64_t k[5] = {0};

    keys->negated[l] = pf_scalar_make_odd(scalar, k);
    for (int i = 0; i < 4; i++) {
        keys->bits[2 * i][l] = k[i];
        keys->bits[2 * i + 1][l] = k[i] >> 32 | k[i + 1] << 32;
    }
    keys->bits[8][l] = 0;
}

INLINE digit key_digit(const key_lanes *keys, int width, int position)
{
    int start = width * position + 1;
    lane bits = lane_shr(lane_load(keys->bits[start / 32]), start % 32);
    lane last_index = lane_set((UINT64_C(1) << (width - 1)) - 1);
    lane low = lane_and(bits, last_index);

    if (position == DIGIT_COUNT(width) - 1) {
        return (digit){low, lane_set(0)};
    }
    lane negative = lane_sub(lane_set(1), lane_and(lane_shr(bits, width - 1), lane_set(1)));
    return (digit){lane_select(lane_equal(negative, lane_set(1)), lane_sub(last_index, low), low), negative};
}

#endif
