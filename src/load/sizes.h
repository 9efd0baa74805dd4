/* The size of each push's payload: one size, or a weighted mix. A function of the push's number alone. */
#ifndef PF_LOAD_SIZES_H
#define PF_LOAD_SIZES_H

#include "base/buf.h"

enum {
    PF_MAX_SIZES = 16
};

typedef struct {
    uint32_t sizes[PF_MAX_SIZES], weights[PF_MAX_SIZES];
    size_t count;
    uint32_t smallest, total_weight, stride;
} pf_sizes;

/* "256", "100,3000" or "100:9,3000:1". A weight may end in "%". */
PF_MUST_USE pf_err pf_sizes_parse(pf_sizes *sizes, pf_str text, pf_why *why);

/* Any `total_weight` numbers in a row give each size exactly its weight, well shuffled. */
size_t pf_sizes_pick(const pf_sizes *sizes, uint64_t number);

/* "256 bytes", or "100 bytes (90%), 3000 bytes (10%)". */
void pf_sizes_describe(const pf_sizes *sizes, pf_buf *out);

#endif
