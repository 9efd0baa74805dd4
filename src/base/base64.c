#include "base/base64.h"

#define LETTERS_AND_DIGITS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

enum {
    BAD = 0xff
};

/* The value of each ASCII character. */
/* clang-format off */
static const uint8_t values[128] = {
    BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD,
    BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD,
     62, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD, BAD,  62, BAD,  62, BAD,  63,
     52,  53,  54,  55,  56,  57,  58,  59,  60,  61, BAD, BAD, BAD, BAD, BAD, BAD,
    BAD,   0,   1,   2,   3,   4,   5,   6,   7,   8,   9,  10,  11,  12,  13,  14,
     15,  16,  17,  18,  19,  20,  21,  22,  23,  24,  25, BAD, BAD, BAD, BAD,  63,
    BAD,  26,  27,  28,  29,  30,  31,  32,  33,  34,  35,  36,  37,  38,  39,  40,
     41,  42,  43,  44,  45,  46,  47,  48,  49,  50,  51, BAD, BAD, BAD, BAD, BAD,
};
/* clang-format on */

static size_t encode(char *out, const uint8_t *bytes, size_t len, const char *alphabet)
{
    size_t count = 0;
    uint32_t bits = 0;
    unsigned held = 0;

    for (size_t i = 0; i < len; i++) {
        bits = bits << 8 | bytes[i];
        for (held += 8; held >= 6; held -= 6) {
            out[count++] = alphabet[bits >> (held - 6) & 63];
        }
    }
    if (held > 0) {
        out[count++] = alphabet[bits << (6 - held) & 63];
    }
    out[count] = '\0';
    return count;
}

size_t pf_base64_encode(char *out, const void *bytes, size_t len)
{
    size_t count = encode(out, bytes, len, LETTERS_AND_DIGITS "+/");
    while (count % 4 != 0) {
        out[count++] = '=';
    }
    out[count] = '\0';
    return count;
}

size_t pf_base64url_encode(char *out, const void *bytes, size_t len)
{
    return encode(out, bytes, len, LETTERS_AND_DIGITS "-_");
}

void pf_buf_add_base64url(pf_buf *buf, const void *bytes, size_t len)
{
    char *out = pf_buf_reserve(buf, PF_BASE64_SIZE(len));
    buf->len += pf_base64url_encode(out, bytes, len);
}

pf_err pf_base64_decode(pf_str text, void *out, size_t size, size_t *len)
{
    for (int i = 0; i < 2 && text.len > 0 && text.ptr[text.len - 1] == '='; i++) {
        text.len--;
    }
    uint8_t *bytes = out;
    size_t count = 0;
    uint32_t bits = 0;
    unsigned seen = 0; /* the top bit is set by any character that is not base64 */

    size_t i = 0;
    for (; text.len - i >= 4 && size - count >= 3; i += 4, count += 3) {
        const uint8_t *c = (const uint8_t *)text.ptr + i;
        uint32_t v[] = {values[c[0] & 0x7f], values[c[1] & 0x7f], values[c[2] & 0x7f], values[c[3] & 0x7f]};
        seen |= c[0] | c[1] | c[2] | c[3] | v[0] | v[1] | v[2] | v[3];
        bits = v[0] << 18 | v[1] << 12 | v[2] << 6 | v[3];
        bytes[count] = (uint8_t)(bits >> 16);
        bytes[count + 1] = (uint8_t)(bits >> 8);
        bytes[count + 2] = (uint8_t)bits;
    }
    /* The last characters, and any that there is no room for. */
    for (; i < text.len; i++) {
        uint8_t c = (uint8_t)text.ptr[i];
        uint8_t value = values[c & 0x7f];
        seen |= (unsigned)c | value;
        bits = bits << 6 | value;
        if (i % 4 != 0 && count++ < size) {
            bytes[count - 1] = (uint8_t)(bits >> (6 - 2 * (i % 4)));
        }
    }
    *len = count;
    if (seen & 0x80 || text.len % 4 == 1) {
        return PF_EINVAL;
    }
    return count > size ? PF_ETOOBIG : PF_OK;
}
