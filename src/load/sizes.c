#include "load/sizes.h"

#include "base/mem.h"
#include "webpush/message.h"

#define GOLDEN_SHARE 0.618

enum {
    MAX_WEIGHT = 1000000
};

static uint32_t common_factor(uint32_t a, uint32_t b)
{
    return b == 0 ? a : common_factor(b, a % b);
}

static bool add_size(pf_sizes *sizes, pf_str item)
{
    uint64_t size;
    uint64_t weight = 1;

    if (sizes->count == PF_MAX_SIZES || !pf_str_to_u64(pf_str_trim(pf_str_cut(&item, ':')), &size) ||
        size > PF_MAX_PAYLOAD_LEN) {
        return false;
    }
    if (item.ptr) {
        item = pf_str_trim(item);
        item.len -= pf_str_iends(item, "%");
        if (!pf_str_to_u64(item, &weight) || weight == 0 || weight > MAX_WEIGHT) {
            return false;
        }
    }
    sizes->sizes[sizes->count] = (uint32_t)size;
    sizes->weights[sizes->count++] = (uint32_t)weight;
    sizes->smallest = MIN(sizes->smallest, (uint32_t)size);
    sizes->total_weight += (uint32_t)weight;
    return true;
}

pf_err pf_sizes_parse(pf_sizes *sizes, pf_str text, pf_why *why)
{
    *sizes = (pf_sizes){.smallest = UINT32_MAX};
    do {
        if (!add_size(sizes, pf_str_cut(&text, ','))) {
            return pf_fail(why, PF_EINVAL,
                           "takes a size from 0 to %d, or up to %d sizes with whole weights, such as 100:9,3000:1",
                           PF_MAX_PAYLOAD_LEN, PF_MAX_SIZES);
        }
    } while (text.ptr);

    /* Steps of this length visit every unit of weight once, each far from the one before. */
    sizes->stride = (uint32_t)(sizes->total_weight * GOLDEN_SHARE);
    while (common_factor(sizes->stride, sizes->total_weight) != 1) {
        sizes->stride++;
    }
    return PF_OK;
}

size_t pf_sizes_pick(const pf_sizes *sizes, uint64_t number)
{
    uint64_t unit = number % sizes->total_weight * sizes->stride % sizes->total_weight;
    size_t i = 0;

    while (unit >= sizes->weights[i]) {
        unit -= sizes->weights[i++];
    }
    return sizes->sizes[i];
}

void pf_sizes_describe(const pf_sizes *sizes, pf_buf *out)
{
    for (size_t i = 0; i < sizes->count; i++) {
        pf_buf_printf(out, "%s%u bytes", i ? ", " : "", sizes->sizes[i]);
        if (sizes->count > 1) {
            pf_buf_printf(out, " (%.3g%%)", 100.0 * sizes->weights[i] / sizes->total_weight);
        }
    }
}
