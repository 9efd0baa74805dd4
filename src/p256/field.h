/* Numbers modulo p, one in each lane, in Montgomery form. Include field29.h or field52.h first.
 *
 * Reduction is lazy. An element is any small multiple of p above its residue, and only fe_to_bytes() makes it unique.
 * It is "carried" if every limb but the top one is below 2^LIMB_BITS, as holds for the result of every multiplication.
 * A product a * b is below p + a * b / R, so multiplying shrinks what adding has grown.
 *
 * Which results may feed which operations depends on the sizes of their limbs. tests/unit/p256/ranges.h runs a whole
 * kernel on ranges in place of numbers, and fails if any input at all could overflow or underflow one.
 *
 * An output may be the same object as an input. */
#ifndef PF_P256_FIELD_H
#define PF_P256_FIELD_H

#include <endian.h>
#include <string.h>

#define LIMB_MASK ((UINT64_C(1) << LIMB_BITS) - 1)

enum {
    TOP = LIMBS - 1,
    TOP_BITS = 256 - TOP * LIMB_BITS,
    FE_BYTES = 32,
};

INLINE void fe_set(fe *out, const uint64_t limbs[LIMBS])
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = lane_set(limbs[i]);
    }
}

INLINE void fe_select(fe *out, lane_mask mask, const fe *if_true, const fe *if_false)
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = lane_select(mask, if_true->limb[i], if_false->limb[i]);
    }
}

INLINE void fe_carry(fe *out, const fe *a)
{
    lane sum = a->limb[0];
    UNROLLED
    for (int i = 0; i < TOP; i++) {
        out->limb[i] = lane_and(sum, lane_set(LIMB_MASK));
        sum = lane_add(a->limb[i + 1], lane_shr(sum, LIMB_BITS));
    }
    out->limb[TOP] = sum;
}

/* A limb of 4p, after each has borrowed from the next so that none is less than that of a carried element. */
INLINE uint64_t bias(int i)
{
    return four_primes[i] + (i < TOP ? LIMB_MASK + 1 : 0) - (i > 0 ? 1 : 0);
}

/* The result is fit only to be the `c` of fe_mul_sub() or fe_sqr_sub(). */
INLINE void fe_add_lazily(fe *out, const fe *a, const fe *b)
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = lane_add(a->limb[i], b->limb[i]);
    }
}

INLINE void fe_add(fe *out, const fe *a, const fe *b)
{
    fe_add_lazily(out, a, b);
    if (FACTORS_NEED_CARRY) {
        fe_carry(out, out);
    }
}

/* `b` must be carried and below 4p. */
INLINE void fe_sub(fe *out, const fe *a, const fe *b)
{
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = lane_add(a->limb[i], lane_sub(lane_set(bias(i)), b->limb[i]));
    }
    if (FACTORS_NEED_CARRY) {
        fe_carry(out, out);
    }
}

INLINE void fe_negate(fe *out, const fe *a)
{
    fe zero;
    fe_set(&zero, (const uint64_t[LIMBS]){0});
    fe_sub(out, &zero, a);
}

/* Carried. */
INLINE void fe_triple(fe *out, const fe *a)
{
    fe sum;
    fe_add_lazily(&sum, a, a);
    fe_add_lazily(&sum, &sum, a);
    fe_carry(out, &sum);
}

/* Takes `c` from `a`, without carrying. The 16p that keeps the limbs positive would pile up from one point operation
 * to the next, so what passes 2^256 is folded back, as 2^224 - 2^192 - 2^96 + 1. */
INLINE void subtract_and_fold(fe *a, const fe *c)
{
    lane *limb = a->limb;
    UNROLLED
    for (int i = 0; i < LIMBS; i++) {
        limb[i] = lane_add(limb[i], lane_sub(lane_set(4 * bias(i)), c->limb[i]));
    }
    lane excess = lane_shr(limb[TOP], TOP_BITS);
    limb[TOP] = lane_and(limb[TOP], lane_set((UINT64_C(1) << TOP_BITS) - 1));
    limb[224 / LIMB_BITS] = lane_add(limb[224 / LIMB_BITS], lane_shl(excess, 224 % LIMB_BITS));
    limb[192 / LIMB_BITS] = lane_sub(limb[192 / LIMB_BITS], lane_shl(excess, 192 % LIMB_BITS));
    limb[96 / LIMB_BITS] = lane_sub(limb[96 / LIMB_BITS], lane_shl(excess, 96 % LIMB_BITS));
    limb[0] = lane_add(limb[0], excess);
}

/* Dearer than fe_sub(), but the result is carried and little more than 2^256 at most, whatever went in. */
FUNCTION void fe_sub_and_shrink(fe *out, const fe *a, const fe *b)
{
    fe difference = *a;
    subtract_and_fold(&difference, b);
    fe_carry(out, &difference);
}

INLINE void product_less(fe *out, product term, const fe *c)
{
    fe sum;
    multiply(&sum, term, term, false);
    if (c) {
        subtract_and_fold(&sum, c);
    }
    fe_carry(out, &sum);
}

INLINE void two_products(fe *out, product first, product second)
{
    fe sum;
    multiply(&sum, first, second, true);
    fe_carry(out, &sum);
}

/* Reducing and carrying cost about as much as multiplying, so each of these expressions does them once. There are
 * only four, as all must fit in the CPU's cache of decoded instructions together. */

/* ab - c, or ab if `c` is NULL */
FUNCTION void fe_mul_sub(fe *out, const fe *a, const fe *b, const fe *c)
{
    product_less(out, (product){a, b, .square = false}, c);
}

/* a^2 - c, or a^2 if `c` is NULL */
FUNCTION void fe_sqr_sub(fe *out, const fe *a, const fe *c)
{
    product_less(out, (product){a, a, .square = true}, c);
}

/* ab + cd */
FUNCTION void fe_mul_add_mul(fe *out, const fe *a, const fe *b, const fe *c, const fe *d)
{
    two_products(out, (product){a, b, .square = false}, (product){c, d, .square = false});
}

/* ab + c^2 */
FUNCTION void fe_mul_add_sqr(fe *out, const fe *a, const fe *b, const fe *c)
{
    two_products(out, (product){c, c, .square = true}, (product){a, b, .square = false});
}

INLINE void fe_mul(fe *out, const fe *a, const fe *b)
{
    fe_mul_sub(out, a, b, NULL);
}

INLINE void fe_sqr(fe *out, const fe *a)
{
    fe_sqr_sub(out, a, NULL);
}

/* a^(2^squarings) * b */
FUNCTION void fe_shift_in(fe *out, const fe *a, int squarings, const fe *b)
{
    fe power = *a;
    for (int i = 0; i < squarings; i++) {
        fe_sqr(&power, &power);
    }
    fe_mul(out, &power, b);
}

/* a^(p - 2). From the top, that exponent is 32 ones, 31 zeros, a one, 96 zeros, 94 ones, a zero and a one. */
FUNCTION void fe_invert(fe *out, const fe *a)
{
    fe ones2, ones3, ones6, ones15, ones30, ones32, power;

    fe_shift_in(&ones2, a, 1, a);
    fe_shift_in(&ones3, &ones2, 1, a);
    fe_shift_in(&ones6, &ones3, 3, &ones3);
    fe_shift_in(&power, &ones6, 6, &ones6);
    fe_shift_in(&ones15, &power, 3, &ones3);
    fe_shift_in(&ones30, &ones15, 15, &ones15);
    fe_shift_in(&ones32, &ones30, 2, &ones2);

    fe_shift_in(&power, &ones32, 32, a);
    fe_shift_in(&power, &power, 96 + 32, &ones32);
    fe_shift_in(&power, &power, 32, &ones32);
    fe_shift_in(&power, &power, 30, &ones30);
    fe_shift_in(out, &power, 2, a);
}

/* Inverts `count` elements, none of them zero, for one inversion and three multiplications each. The arrays must not
 * overlap. */
FUNCTION void fe_invert_all(fe *out, const fe *in, size_t count)
{
    out[0] = in[0];
    for (size_t i = 1; i < count; i++) {
        fe_mul(&out[i], &out[i - 1], &in[i]);
    }
    fe inverse;
    fe_invert(&inverse, &out[count - 1]);
    for (size_t i = count - 1; i > 0; i--) {
        fe_mul(&out[i], &inverse, &out[i - 1]);
        fe_mul(&inverse, &inverse, &in[i]);
    }
    out[0] = inverse;
}

FUNCTION void fe_one(fe *out)
{
    fe scale;
    fe_set(&scale, r_squared);
    fe_set(out, (const uint64_t[LIMBS]){1});
    fe_mul(out, out, &scale);
}

/* The Montgomery form of one half is R / 2. */
FUNCTION void fe_halve(fe *out, const fe *a)
{
    fe half;
    fe_set(&half, (const uint64_t[LIMBS]){[TOP] = UINT64_C(1) << (LIMB_BITS - 1)});
    fe_mul(out, a, &half);
}

/* Reads a big-endian number, at `offset` in each lane's bytes. */
FUNCTION void fe_from_bytes(fe *out, const uint8_t *const bytes[LANES], size_t offset)
{
    uint64_t limbs[LIMBS][LANES];
    for (int l = 0; l < LANES; l++) {
        uint64_t big[4];
        memcpy(big, bytes[l] + offset, sizeof big);
        uint64_t words[5] = {be64toh(big[3]), be64toh(big[2]), be64toh(big[1]), be64toh(big[0]), 0};
        UNROLLED
        for (int i = 0; i < LIMBS; i++) {
            int word = i * LIMB_BITS / 64;
            int shift = i * LIMB_BITS % 64;
            limbs[i][l] = (words[word] >> shift | words[word + 1] << 1 << (63 - shift)) & LIMB_MASK;
        }
    }
    for (int i = 0; i < LIMBS; i++) {
        out->limb[i] = lane_load(limbs[i]);
    }
    fe scale;
    fe_set(&scale, r_squared);
    fe_mul(out, out, &scale);
}

/* Leaves Montgomery form. Multiplying by a plain 1 gives at most p, so only p itself remains to be reduced. */
FUNCTION void fe_to_residue(fe *out, const fe *a)
{
    fe constant;
    fe_set(&constant, (const uint64_t[LIMBS]){1});
    fe_mul(out, a, &constant);

    lane is_prime = lane_set(1);
    for (int i = 0; i < LIMBS; i++) {
        is_prime = lane_select(lane_equal(out->limb[i], lane_set(prime[i])), is_prime, lane_set(0));
    }
    fe_set(&constant, (const uint64_t[LIMBS]){0});
    fe_select(out, lane_equal(is_prime, lane_set(1)), &constant, out);
}

/* Writes each lane's residue, big-endian. */
FUNCTION void fe_to_bytes(uint8_t bytes[LANES][FE_BYTES], const fe *a)
{
    fe residue;
    uint64_t limbs[LIMBS][LANES];

    fe_to_residue(&residue, a);
    for (int i = 0; i < LIMBS; i++) {
        lane_store(limbs[i], residue.limb[i]);
    }
    for (int l = 0; l < LANES; l++) {
        uint64_t words[5] = {0};
        UNROLLED
        for (int i = 0; i < LIMBS; i++) {
            int word = i * LIMB_BITS / 64;
            int shift = i * LIMB_BITS % 64;
            words[word] |= limbs[i][l] << shift;
            words[word + 1] |= limbs[i][l] >> 1 >> (63 - shift);
        }
        uint64_t big[4] = {htobe64(words[3]), htobe64(words[2]), htobe64(words[1]), htobe64(words[0])};
        memcpy(bytes[l], big, sizeof big);
    }
}

#endif
