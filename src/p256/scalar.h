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

/* Writes whichever of k and n - k is odd, least significant word first. Returns 1 if that is n - k, and otherwise 0.
 * In constant time. */
uint64_t pf_scalar_make_odd(const pf_scalar *scalar, uint64_t odd[4]);

#endif
