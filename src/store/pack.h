/* The pieces of the store's packed formats: bytes, LEB128 numbers, and strings that follow their length. */
#ifndef PF_STORE_PACK_H
#define PF_STORE_PACK_H

#include "base/buf.h"

static inline void pf_pack_number(pf_buf *out, uint64_t number)
{
    uint8_t *at = (uint8_t *)pf_buf_reserve(out, 10);
    size_t len = 0;
    for (; number >= 0x80; number >>= 7) {
        at[len++] = (uint8_t)(number | 0x80);
    }
    at[len++] = (uint8_t)number;
    out->len += len;
}

static inline void pf_pack_str(pf_buf *out, pf_str str)
{
    pf_pack_number(out, str.len);
    pf_buf_add_str(out, str);
}

/* After a fault, `damaged` stays set and every read gives zero or nothing, so one check at the end is enough. */
typedef struct {
    pf_str rest;
    bool damaged;
} pf_unpacker;

static inline pf_str pf_unpack_bytes(pf_unpacker *in, size_t len)
{
    if (in->damaged || len > in->rest.len || !in->rest.ptr) {
        in->damaged = true;
        return (pf_str){0};
    }
    pf_str bytes = {in->rest.ptr, len};
    in->rest = pf_str_skip(in->rest, len);
    return bytes;
}

static inline uint8_t pf_unpack_byte(pf_unpacker *in)
{
    pf_str byte = pf_unpack_bytes(in, 1);
    return byte.ptr ? (uint8_t)byte.ptr[0] : 0;
}

static inline uint64_t pf_unpack_number(pf_unpacker *in, uint64_t max)
{
    uint64_t number = 0;
    for (unsigned shift = 0; shift < 63; shift += 7) {
        uint8_t byte = pf_unpack_byte(in);
        number |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80) {
            in->damaged |= number > max;
            return in->damaged ? 0 : number;
        }
    }
    in->damaged = true;
    return 0;
}

static inline pf_str pf_unpack_str(pf_unpacker *in, size_t max_len)
{
    return pf_unpack_bytes(in, pf_unpack_number(in, max_len));
}

/* Whether all was read, and all was well. */
static inline bool pf_unpack_complete(const pf_unpacker *in)
{
    return !in->damaged && in->rest.len == 0;
}

#endif
