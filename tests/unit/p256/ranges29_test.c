#define LANES 4
#define FIELD "p256/field29.h"
#include "p256/ranges.h"

INLINE lane lane_mul(lane a, lane b)
{
    require_width(a, 32);
    require_width(b, 32);
    return (lane){a.min * b.min, a.max * b.max};
}

INLINE lane lane_pin(lane a)
{
    return a;
}

/* Either half may then be anything that either was. */
INLINE lane lane_pack(lane low, lane high)
{
    lane either = lane_select(false, low, high);
    require_width(either, 32);
    return either;
}

INLINE void lane_unpack(lane *low, lane *high, lane packed)
{
    *low = *high = packed;
}

void add_tests(TCase *tests)
{
    add_range_tests(tests);
}
