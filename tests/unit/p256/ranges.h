/* Shows that no input can overflow a limb, which random cases cannot: the worst case is far too rare.
 *
 * This is a lane layer in which a lane is the range of values that it could hold. A kernel's path does not depend on
 * its input, so one run on the widest ranges covers every scalar and every peer. Each operation counts a violation if
 * some value in range would wrap, or would be too wide for the multiplier.
 *
 * The file that includes this defines LANES and FIELD, the header to check, and then that field's multiplications. */
#ifndef PF_TESTS_P256_RANGES_H
#define PF_TESTS_P256_RANGES_H

#include "p256/cases.h"
#include "support/suite.h"

#define INLINE static inline
#define FUNCTION static __attribute__((noinline))
#define UNROLLED

typedef struct {
    uint64_t min, max;
} lane;

typedef bool lane_mask; /* never known */
typedef uint64_t lane_entry;

#include FIELD

#include "p256/batch.h"

__extension__ typedef unsigned __int128 uint128;

static size_t violations;

static lane range(uint128 min, uint128 max)
{
    violations += max > UINT64_MAX;
    return (lane){(uint64_t)min, (uint64_t)max};
}

static void require_width(lane a, int bits)
{
    violations += a.max >> bits != 0;
}

INLINE lane lane_set(uint64_t value)
{
    return (lane){value, value};
}

/* A number in memory stands for every number up to it. */
INLINE lane lane_load(const uint64_t values[LANES])
{
    lane out = {0};
    for (int l = 0; l < LANES; l++) {
        out.max = MAX(out.max, values[l]);
    }
    return out;
}

INLINE void lane_store(uint64_t values[LANES], lane a)
{
    for (int l = 0; l < LANES; l++) {
        values[l] = a.max;
    }
}

INLINE lane lane_add(lane a, lane b)
{
    return range((uint128)a.min + b.min, (uint128)a.max + b.max);
}

INLINE lane lane_sub(lane a, lane b)
{
    violations += a.min < b.max;
    return (lane){a.min - b.max, a.max - b.min};
}

INLINE lane lane_and(lane a, lane b)
{
    return (lane){0, MIN(a.max, b.max)};
}

INLINE lane lane_shl(lane a, int bits)
{
    return range((uint128)a.min << bits, (uint128)a.max << bits);
}

INLINE lane lane_shr(lane a, int bits)
{
    return (lane){a.min >> bits, a.max >> bits};
}

INLINE lane_mask lane_equal(lane a, lane b)
{
    (void)a;
    (void)b;
    return false;
}

INLINE lane lane_select(lane_mask mask, lane if_true, lane if_false)
{
    (void)mask;
    return (lane){MIN(if_true.min, if_false.min), MAX(if_true.max, if_false.max)};
}

INLINE void lane_lookup(lane *x, lane *y, const lane_block table[LOOKUP_ENTRIES / LANES], lane index)
{
    *x = *y = lane_set(0);
    for (int block = 0; block < LOOKUP_ENTRIES / LANES; block++) {
        *x = lane_select(lane_equal(index, index), lane_load(table[block].x), *x);
        *y = lane_select(lane_equal(index, index), lane_load(table[block].y), *y);
    }
    require_width(*x, LIMB_BITS);
    require_width(*y, LIMB_BITS);
}

START_TEST(no_input_can_overflow_a_limb)
{
    static workspace work;
    pf_scalar scalars[PF_P256_BATCH];
    uint8_t largest[PF_P256_POINT_LEN];
    pf_agreement agreement = {.peer = memset(largest, 0xff, sizeof largest)};
    pf_agreement *batch[PF_P256_BATCH];

    memset(scalars, 0xff, sizeof scalars);
    for (size_t i = 0; i < PF_P256_BATCH; i++) {
        batch[i] = &agreement;
    }
    for (size_t count = LANES; count <= PF_P256_BATCH; count += LANES) {
        agree(&work, scalars, batch, count);
    }
    ck_assert_uint_eq(violations, 0);
}
END_TEST

START_TEST(a_missing_carry_is_caught)
{
    fe a;
    for (int i = 0; i < LIMBS; i++) {
        a.limb[i] = (lane){0, i < TOP ? 3 * LIMB_MASK : 0};
    }
    fe carried;
    fe_carry(&carried, &a);
    fe_sqr(&carried, &carried);
    ck_assert_uint_eq(violations, 0);
    fe_sqr(&a, &a);
    ck_assert_uint_gt(violations, 0);
}
END_TEST

static void add_range_tests(TCase *tests)
{
    tcase_add_test(tests, no_input_can_overflow_a_limb);
    tcase_add_test(tests, a_missing_carry_is_caught);
}

#endif
