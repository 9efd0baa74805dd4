#define LANES 8
#define FIELD "p256/field52.h"
#include "p256/ranges.h"

static uint128 largest_product(lane a, lane b)
{
    require_width(a, LIMB_BITS);
    require_width(b, LIMB_BITS);
    return (uint128)a.max * b.max;
}

INLINE lane lane_mul_low(lane sum, lane a, lane b)
{
    uint128 largest = largest_product(a, b);
    return lane_add(sum, range(0, MIN(largest, LIMB_MASK)));
}

INLINE lane lane_mul_high(lane sum, lane a, lane b)
{
    return lane_add(sum, range(0, largest_product(a, b) >> LIMB_BITS));
}

INLINE lane lane_factor(lane a)
{
    return lane_and(a, lane_set(LIMB_MASK));
}

void add_tests(TCase *tests)
{
    add_range_tests(tests);
}
