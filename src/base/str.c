#include "base/str.h"

#include "base/mem.h"

static int lower(char c)
{
    return c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c;
}

static bool same_folded(const char *a, const char *b, size_t len)
{
    for (size_t i = 0; i < len; i++) {
        if (lower(a[i]) != lower(b[i])) {
            return false;
        }
    }
    return true;
}

bool pf_str_iis(pf_str str, const char *text)
{
    return str.len == strlen(text) && same_folded(str.ptr, text, str.len);
}

bool pf_str_istarts(pf_str str, const char *prefix)
{
    size_t len = strlen(prefix);
    return str.len >= len && same_folded(str.ptr, prefix, len);
}

bool pf_str_iends(pf_str str, const char *suffix)
{
    size_t len = strlen(suffix);
    return len == 0 || (str.len >= len && same_folded(str.ptr + str.len - len, suffix, len));
}

bool pf_str_icontains(pf_str str, const char *part)
{
    size_t len = strlen(part);
    for (size_t at = 0; at < str.len && len <= str.len - at; at++) {
        if (same_folded(str.ptr + at, part, len)) {
            return true;
        }
    }
    return len == 0;
}

pf_str pf_str_trim(pf_str str)
{
    while (str.len > 0 && pf_is_space(str.ptr[0])) {
        str.ptr++;
        str.len--;
    }
    while (str.len > 0 && pf_is_space(str.ptr[str.len - 1])) {
        str.len--;
    }
    return str;
}

pf_str pf_str_cut(pf_str *rest, char separator)
{
    pf_str piece = *rest;
    const char *found = piece.len ? memchr(piece.ptr, separator, piece.len) : NULL;

    if (!found) {
        *rest = (pf_str){0};
        return piece;
    }
    piece.len = (size_t)(found - piece.ptr);
    *rest = (pf_str){found + 1, rest->len - piece.len - 1};
    return piece;
}

bool pf_str_to_u64(pf_str str, uint64_t *value)
{
    uint64_t sum = 0;
    for (size_t i = 0; i < str.len; i++) {
        unsigned digit = (unsigned char)str.ptr[i] - (unsigned)'0';
        if (digit > 9 || sum > (UINT64_MAX - digit) / 10) {
            return false;
        }
        sum = sum * 10 + digit;
    }
    *value = sum;
    return str.len > 0;
}

pf_str pf_str_from_u64(uint64_t value, char room[PF_U64_DIGITS])
{
    size_t start = PF_U64_DIGITS;
    do {
        room[--start] = (char)('0' + value % 10);
        value /= 10;
    } while (value > 0);
    return (pf_str){room + start, PF_U64_DIGITS - start};
}

const char *pf_count_text(uint64_t count, char out[PF_COUNT_TEXT_SIZE])
{
    char room[PF_U64_DIGITS];
    pf_str digits = pf_str_from_u64(count, room);
    char *end = out;

    for (size_t i = 0; i < digits.len; i++) {
        if (i > 0 && (digits.len - i) % 3 == 0) {
            *end++ = ',';
        }
        *end++ = digits.ptr[i];
    }
    *end = '\0';
    return out;
}

char *pf_str_dup(pf_str str)
{
    return str.ptr ? memcpy(pf_alloc(str.len + 1, 1), str.ptr, str.len) : NULL;
}

bool pf_str_copy(char *out, size_t size, pf_str str)
{
    size_t len = MIN(str.len, size - 1);
    if (len > 0) {
        memcpy(out, str.ptr, len);
    }
    out[len] = '\0';
    return len == str.len;
}

size_t pf_utf8_char_len(pf_str str)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)str.ptr;

    if (str.len == 0 || bytes[0] < 0x80) {
        return str.len > 0;
    }
    size_t len = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    if (bytes[0] < 0xc0 || bytes[0] > 0xf4 || len > str.len) {
        return 0;
    }
    uint32_t point = bytes[0] & (0x7fU >> len);
    for (size_t i = 1; i < len; i++) {
        if ((bytes[i] & 0xc0) != 0x80) {
            return 0;
        }
        point = point << 6 | (bytes[i] & 0x3fU);
    }
    bool surrogate = point >= 0xd800 && point <= 0xdfff;
    return point >= smallest[len] && point <= 0x10ffff && !surrogate ? len : 0;
}

bool pf_utf8_valid(pf_str str)
{
    while (str.len > 0) {
        size_t len = pf_utf8_char_len(str);
        if (len == 0) {
            return false;
        }
        str = pf_str_skip(str, len);
    }
    return true;
}

size_t pf_str_distance(pf_str a, pf_str b)
{
    size_t row[65];
    size_t a_len = MIN(a.len, PF_COUNT(row) - 1);
    size_t b_len = MIN(b.len, PF_COUNT(row) - 1);

    for (size_t j = 0; j < PF_COUNT(row); j++) {
        row[j] = j;
    }
    for (size_t i = 0; i < a_len; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 0; j < b_len; j++) {
            size_t replace = diagonal + (lower(a.ptr[i]) != lower(b.ptr[j]));
            size_t shift = MIN(row[j], row[j + 1]) + 1;
            diagonal = row[j + 1];
            row[j + 1] = MIN(replace, shift);
        }
    }
    return row[b_len];
}
