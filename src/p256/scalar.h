/* Private keys. */
#ifndef PF_P256_SCALAR_H
#define PF_P256_SCALAR_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Big-endian, from 1 to n - 1, where n is the order of the group. */
typedef struct {
    uint8_t bytes[32];
} pf_scalar;

/* In constant time. */
bool pf_scalar_in_range(const pf_scalar *scalar);

/* Uniform, from OpenSSL's generator for private values. Aborts if that fails. The caller wipes them. */
void pf_scalars_draw(pf_scalar *scalars, size_t count);

#define PF_SCALAR_DIGITS(width) ((256 + (width)-1) / (width))

/* Writes the scalar, modulo n, as the sum of d_i * 2^(width * i), where every d_i is odd and |d_i| < 2^width <= 128.
 * Only odd numbers have that form, so an even k is written as -(n - k).
 *
 * digits[i * stride] gets |d_i| - 1, plus 1 if d_i is negative: an index among the odd multiples, above a sign bit.
 * In constant time. */
void pf_scalar_recode(const pf_scalar *scalar, unsigned width, uint8_t *digits, size_t stride);

#endif
