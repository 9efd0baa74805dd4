/* Points of the curve, one in each lane.
 *
 * Every y here is twice the usual one, so that y^2 = 4(x^3 - 3x + b). That takes most of the small multiples out of
 * doubling, which is over half of all the work.
 *
 * There is no point at infinity here, and the additions are wrong for two points with the same x. batch.h shows that
 * it never asks for either. The group's order is an odd prime, so doubling has no exception.
 *
 * Statements are ordered so that neighbours seldom depend on each other, which lets the CPU overlap them. */
#ifndef PF_P256_CURVE_H
#define PF_P256_CURVE_H

#include "p256/field.h"

typedef struct {
    fe x, y;
} affine;

/* Stands for (x / z^2, y / z^3). */
typedef struct {
    fe x, y, z;
} jacobian;

/* Reads an uncompressed point for each lane. */
FUNCTION void point_from_bytes(affine *out, const uint8_t *const points[LANES])
{
    fe_from_bytes(&out->x, points, 1);
    fe_from_bytes(&out->y, points, 1 + FE_BYTES);
    fe_add_lazily(&out->y, &out->y, &out->y);
    fe_carry(&out->y, &out->y);
}

FUNCTION void point_to_bytes(uint8_t x[LANES][FE_BYTES], uint8_t y[LANES][FE_BYTES], const affine *p)
{
    fe usual_y;
    fe_halve(&usual_y, &p->y);
    fe_to_bytes(x, &p->x);
    fe_to_bytes(y, &usual_y);
}

FUNCTION void point_from_affine(jacobian *out, const affine *p)
{
    out->x = p->x;
    out->y = p->y;
    fe_one(&out->z);
}

/* (x * factor^2, y * factor^3): with the inverse of a point's z, that is its affine form. */
FUNCTION void point_scale(affine *out, const fe *x, const fe *y, const fe *factor)
{
    fe square, y_factor;
    fe_sqr(&square, factor);
    fe_mul(&y_factor, y, factor);
    fe_mul(&out->x, x, &square);
    fe_mul(&out->y, &y_factor, &square);
}

/* p = -2p. With that sign, y is a sum of two products rather than a difference, and they share one reduction.
 *
 *   slope = 3(x - z^2)(x + z^2)    x' = slope^2 - 2xy^2    y' = 2 slope (x' - xy^2) + y^4    z' = yz */
FUNCTION void point_double_and_negate(jacobian *p)
{
    fe zz, yy, xyy, slope, left, right;

    fe_sqr(&zz, &p->z);
    fe_sqr(&yy, &p->y);
    fe_sub(&left, &p->x, &zz);
    fe_add(&right, &p->x, &zz);
    fe_mul(&slope, &left, &right);
    fe_mul(&xyy, &p->x, &yy);
    fe_triple(&slope, &slope);
    fe_add_lazily(&right, &xyy, &xyy);
    fe_sqr_sub(&p->x, &slope, &right);
    fe_mul(&p->z, &p->y, &p->z);
    fe_add(&slope, &slope, &slope);
    fe_sub(&left, &p->x, &xyy);
    fe_mul_add_sqr(&p->y, &slope, &left, &yy);
}

/* p += q, where dx and dy are the differences of their coordinates at p's scale, and h is 2dx.
 *
 *   x' = dy^2 - dx h^2 - 2x h^2    y' = 2(dy(x h^2 - x') - y dx h^2)    z' = zh */
FUNCTION void point_add(jacobian *p, const affine *q)
{
    fe zz, dx, dy, h, hh, dx_hh, x_hh, sum;

    fe_sqr(&zz, &p->z);
    fe_mul(&dy, &q->y, &p->z);
    fe_mul_sub(&dx, &q->x, &zz, &p->x);
    fe_mul_sub(&dy, &dy, &zz, &p->y);
    fe_add(&h, &dx, &dx);
    fe_sqr(&hh, &h);
    fe_mul(&p->z, &p->z, &h);
    fe_mul(&dx_hh, &dx, &hh);
    fe_mul(&x_hh, &p->x, &hh);
    fe_add_lazily(&sum, &x_hh, &x_hh);
    fe_add_lazily(&sum, &sum, &dx_hh);
    fe_sqr_sub(&p->x, &dy, &sum);
    fe_negate(&dx_hh, &dx_hh);
    fe_sub(&sum, &x_hh, &p->x);
    fe_mul_add_mul(&p->y, &dy, &sum, &p->y, &dx_hh);
    fe_add(&p->y, &p->y, &p->y);
}

/* Meloni's addition of two points that share a z, which is left out. The sum's z is `growth` times that, and `step`
 * is rescaled to share it. */
FUNCTION void point_add_same_z(affine *sum, fe *growth, const affine *p, affine *step)
{
    fe dy, hh, p_x, scratch;

    fe_sub_and_shrink(growth, &step->x, &p->x);
    fe_sub_and_shrink(&dy, &step->y, &p->y);
    fe_add(growth, growth, growth);
    fe_sqr(&hh, growth);
    fe_mul(&p_x, &p->x, &hh);
    fe_mul(&step->x, &step->x, &hh);
    fe_add_lazily(&scratch, &p_x, &step->x);
    fe_sqr_sub(&sum->x, &dy, &scratch);
    fe_add(&step->y, &step->y, &step->y);
    fe_sub(&scratch, &step->x, &p_x);
    fe_mul(&step->y, &step->y, &scratch);
    fe_sub(&scratch, &step->x, &sum->x);
    fe_add(&scratch, &scratch, &scratch);
    fe_mul_sub(&sum->y, &dy, &scratch, &step->y);
}

/* Tables of P, 3P, 5P and so on are made in two halves, so that many can share the inversion in between.
 *
 * Given P in table[0], this fills the other entries, each at a scale of its own: that of entry i is growth[i] times
 * the one before, and the last is `z`. */
FUNCTION void odd_multiples_begin(affine *table, fe *growth, size_t count, fe *z)
{
    jacobian twice;
    point_from_affine(&twice, &table[0]);
    point_double_and_negate(&twice);
    fe_negate(z, &twice.z);

    affine step = {twice.x, twice.y};
    affine first;
    point_scale(&first, &table[0].x, &table[0].y, z);
    for (size_t i = 1; i < count; i++) {
        point_add_same_z(&table[i], &growth[i], i == 1 ? &first : &table[i - 1], &step);
        fe_mul(z, z, &growth[i]);
    }
}

/* Makes every entry affine. */
FUNCTION void odd_multiples_finish(affine *table, const fe *growth, size_t count, const fe *z_inverse)
{
    fe inverse = *z_inverse;
    for (size_t i = count - 1; i > 0; i--) {
        point_scale(&table[i], &table[i].x, &table[i].y, &inverse);
        fe_mul(&inverse, &inverse, &growth[i]);
    }
}

#endif
