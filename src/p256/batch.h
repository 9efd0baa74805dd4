/* A kernel: for each scalar k and peer P, the public key kG and the x of kP.
 *
 * Both multiplications read k as odd signed digits of w bits (see digits.h), from the top. No digit is zero,
 * so every lane does the same additions, each with an affine point from a table of odd multiples:
 *
 *   kP   w = 5. Five doublings and one addition for each digit. The tables are made for each batch.
 *   kG   w = 7. One addition for each digit, from a table for that position. The tables are made once.
 *
 * A batch makes two inversions: one for the peers' tables and one for the results.
 *
 * No addition is exceptional. Let k be odd with 0 < k < n, and let k_i = (k >> wi) | 1, which is what the digits from
 * position i upwards add up to. Step i adds d_i times the base point to 2^w k_(i+1) times it, where for kG the base
 * point is 2^(wi) G. Any point on the curve has order n, so the step fails only if 2^w k_(i+1) is 0, d_i or -d_i
 * modulo n.
 *
 *   - For i > 0, |d_i| < 2^w <= 2^w k_(i+1) < n - 2^w, so it is none of them.
 *   - For i = 0, 2^w k_1 = k - d_0 is even and between 0 and 2n, so it is not 0 modulo n. It is not -d_0, as k is
 *     not 0. It is d_0 only if k = n + 2 d_0 with d_0 negative. But d_0 = (k mod 2^(w+1)) - 2^w, which then gives
 *     n mod 2^(w+1) = 2^w + |d_0|: bit w of n would be set. The low byte of n is 0x51, so bits 5 and 7 are clear.
 *
 * Widths 4 and 6 do have an exceptional scalar. The tables add 2P to P, 3P, ... 125P, which are never 2P or -2P. So no
 * z is ever zero, and the shared inversions are safe. */
#ifndef PF_P256_BATCH_H
#define PF_P256_BATCH_H

#include <pthread.h>

#include "base/mem.h"
#include "p256/curve.h"
#include "p256/digits.h"
#include "p256/kernel.h"

enum {
    VECTORS = PF_P256_BATCH / LANES,

    PEER_WIDTH = 5,
    PEER_DIGITS = DIGIT_COUNT(PEER_WIDTH),
    PEER_ENTRIES = 1 << (PEER_WIDTH - 1),

    BASE_WIDTH = 7,
    BASE_DIGITS = DIGIT_COUNT(BASE_WIDTH),
    BASE_ENTRIES = 1 << (BASE_WIDTH - 1),
};

_Static_assert(PF_P256_BATCH % LANES == 0, "a batch is whole vectors");
_Static_assert((int)BASE_ENTRIES == (int)LOOKUP_ENTRIES, "lane_lookup() reads one table of the generator");
_Static_assert(!(0x51 >> PEER_WIDTH & 1) && !(0x51 >> BASE_WIDTH & 1), "these widths have an exceptional addition");

/* The work of LANES agreements. */
typedef struct {
    affine table[PEER_ENTRIES];
    fe growth[PEER_ENTRIES];
    struct {
        jacobian shared;
        jacobian public_key;
        key_lanes keys;
    } secret;
} vector;

/* A vector's table in the form that is quickest to scan. */
typedef struct {
    fe entry[PEER_ENTRIES][PAIR_PARTS];
} packed_table;

typedef struct {
    vector vectors[VECTORS];
    packed_table table;
    fe z[2 * VECTORS];
    fe z_inverse[2 * VECTORS];
} workspace;

/* Limb by limb, the odd multiples of 2^(7i) G for one position i. */
typedef struct {
    _Alignas(PF_KERNEL_ALIGNMENT) lane_block limb[LIMBS][BASE_ENTRIES / LANES];
} base_table;

static base_table base_tables[BASE_DIGITS];
static pthread_once_t base_tables_once = PTHREAD_ONCE_INIT;

/* Copies lane l into the table for position first + l. */
FUNCTION void store_base_entry(size_t first, size_t entry, const affine *point)
{
    for (int i = 0; i < LIMBS; i++) {
        uint64_t x[LANES], y[LANES];
        lane_store(x, point->x.limb[i]);
        lane_store(y, point->y.limb[i]);
        for (size_t l = 0; l < LANES && first + l < BASE_DIGITS; l++) {
            lane_block *block = &base_tables[first + l].limb[i][entry / LANES];
            block->x[entry % LANES] = (lane_entry)x[l];
            block->y[entry % LANES] = (lane_entry)y[l];
        }
    }
}

/* Puts `power` times 2^(7l) in lane l of `out`, and leaves `power` where the next vector starts. */
FUNCTION void spread_powers(affine *out, jacobian *power)
{
    jacobian spread = *power;
    for (int l = 0; l < LANES; l++) {
        uint64_t chosen[LANES] = {0};
        chosen[l] = 1;
        lane_mask mask = lane_equal(lane_load(chosen), lane_set(1));
        fe_select(&spread.x, mask, &power->x, &spread.x);
        fe_select(&spread.y, mask, &power->y, &spread.y);
        fe_select(&spread.z, mask, &power->z, &spread.z);
        for (int i = 0; i < BASE_WIDTH; i++) {
            point_double_and_negate(power);
        }
        /* That negated it an odd number of times. */
        fe_negate(&power->z, &power->z);
    }
    fe_invert(&spread.z, &spread.z);
    point_scale(out, &spread.x, &spread.y, &spread.z);
}

FUNCTION void make_base_tables(void)
{
    /* Too large for the stack of a thread that a user of the library made. */
    affine *table = pf_must(aligned_alloc(PF_KERNEL_ALIGNMENT, BASE_ENTRIES * sizeof(affine)));
    fe *growth = pf_must(aligned_alloc(PF_KERNEL_ALIGNMENT, BASE_ENTRIES * sizeof(fe)));
    const uint8_t *generators[LANES];
    jacobian power;

    for (int l = 0; l < LANES; l++) {
        generators[l] = pf_p256_generator;
    }
    point_from_bytes(&table[0], generators);
    point_from_affine(&power, &table[0]);
    for (size_t first = 0; first < BASE_DIGITS; first += LANES) {
        fe z;
        spread_powers(&table[0], &power);
        odd_multiples_begin(table, growth, BASE_ENTRIES, &z);
        fe_invert(&z, &z);
        odd_multiples_finish(table, growth, BASE_ENTRIES, &z);
        for (size_t entry = 0; entry < BASE_ENTRIES; entry++) {
            store_base_entry(first, entry, &table[entry]);
        }
    }
    free(growth);
    free(table);
}

/* `negative` is 0 or 1 in each lane. */
INLINE void apply_sign(affine *point, lane negative, bool opposite)
{
    fe negated;
    fe_negate(&negated, &point->y);
    fe_select(&point->y, lane_equal(negative, lane_set(!opposite)), &negated, &point->y);
}

FUNCTION void look_up_base(affine *out, const vector *v, int position)
{
    digit d = key_digit(&v->secret.keys, BASE_WIDTH, position);
    for (int i = 0; i < LIMBS; i++) {
        lane_lookup(&out->x.limb[i], &out->y.limb[i], base_tables[position].limb[i], d.index);
    }
    apply_sign(out, d.negative, false);
}

FUNCTION void pack_table(packed_table *out, const affine table[PEER_ENTRIES])
{
    for (int entry = 0; entry < PEER_ENTRIES; entry++) {
        fe_pack(out->entry[entry], &table[entry].x, &table[entry].y);
    }
}

/* Each lane has a table of its own, so this one is scanned. The five doublings between digits negate the running
 * sum, so every other digit is negated to match. The sign of the result does not show in its x. */
FUNCTION void look_up_peer(affine *out, const packed_table *table, const vector *v, int position)
{
    digit d = key_digit(&v->secret.keys, PEER_WIDTH, position);
    fe found[PAIR_PARTS];

    UNROLLED
    for (int part = 0; part < PAIR_PARTS; part++) {
        found[part] = table->entry[0][part];
        UNROLLED
        for (uint64_t entry = 1; entry < PEER_ENTRIES; entry++) {
            lane_mask wanted = lane_equal(d.index, lane_set(entry));
            fe_select(&found[part], wanted, &table->entry[entry][part], &found[part]);
        }
    }
    fe_unpack(&out->x, &out->y, found);
    apply_sign(out, d.negative, position % 2);
}

/* All vectors take each position together, so that its table is fetched once. */
FUNCTION void multiply_base(vector *vectors, size_t count)
{
    affine entry;
    for (size_t v = 0; v < count; v++) {
        look_up_base(&entry, &vectors[v], BASE_DIGITS - 1);
        point_from_affine(&vectors[v].secret.public_key, &entry);
    }
    for (int position = BASE_DIGITS - 2; position >= 0; position--) {
        for (size_t v = 0; v < count; v++) {
            look_up_base(&entry, &vectors[v], position);
            point_add(&vectors[v].secret.public_key, &entry);
        }
    }
}

FUNCTION void multiply_peers(vector *v, packed_table *table)
{
    affine entry;

    pack_table(table, v->table);
    look_up_peer(&entry, table, v, PEER_DIGITS - 1);
    point_from_affine(&v->secret.shared, &entry);
    for (int position = PEER_DIGITS - 2; position >= 0; position--) {
        for (int i = 0; i < PEER_WIDTH; i++) {
            point_double_and_negate(&v->secret.shared);
        }
        look_up_peer(&entry, table, v, position);
        point_add(&v->secret.shared, &entry);
    }
}

/* Takes up to LANES of the `count` agreements. Spare lanes repeat the first. */
FUNCTION void load_vector(vector *v, const pf_scalar *scalars, pf_agreement *const *agreements, size_t count)
{
    const uint8_t *peers[LANES];
    for (size_t l = 0; l < LANES; l++) {
        size_t source = l < count ? l : 0;
        peers[l] = agreements[source]->peer;
        key_set_lane(&v->secret.keys, l, &scalars[source]);
    }
    point_from_bytes(&v->table[0], peers);
}

/* z_inverse[0] belongs to the public key and z_inverse[1] to the shared point. */
FUNCTION void store_vector(const vector *v, const fe z_inverse[2], pf_agreement *const *agreements, size_t count)
{
    affine public_key;
    fe shared_x;
    uint8_t x[LANES][FE_BYTES], y[LANES][FE_BYTES], secret[LANES][FE_BYTES];

    point_scale(&public_key, &v->secret.public_key.x, &v->secret.public_key.y, &z_inverse[0]);
    apply_sign(&public_key, lane_load(v->secret.keys.negated), false);
    fe_sqr(&shared_x, &z_inverse[1]);
    fe_mul(&shared_x, &shared_x, &v->secret.shared.x);
    point_to_bytes(x, y, &public_key);
    fe_to_bytes(secret, &shared_x);
    for (size_t l = 0; l < LANES && l < count; l++) {
        agreements[l]->public_key[0] = 0x04;
        memcpy(agreements[l]->public_key + 1, x[l], FE_BYTES);
        memcpy(agreements[l]->public_key + 1 + FE_BYTES, y[l], FE_BYTES);
        memcpy(agreements[l]->secret, secret[l], FE_BYTES);
    }
}

FUNCTION void agree(void *scratch, const pf_scalar *scalars, pf_agreement *const *agreements, size_t count)
{
    workspace *work = scratch;
    vector *vectors = work->vectors;
    size_t used = (count + LANES - 1) / LANES;

    pthread_once(&base_tables_once, make_base_tables);

    for (size_t i = 0; i < used; i++) {
        load_vector(&vectors[i], scalars + i * LANES, agreements + i * LANES, count - i * LANES);
        odd_multiples_begin(vectors[i].table, vectors[i].growth, PEER_ENTRIES, &work->z[i]);
    }
    fe_invert_all(work->z_inverse, work->z, used);
    for (size_t i = 0; i < used; i++) {
        odd_multiples_finish(vectors[i].table, vectors[i].growth, PEER_ENTRIES, &work->z_inverse[i]);
    }

    for (size_t i = 0; i < used; i++) {
        multiply_peers(&vectors[i], &work->table);
    }
    multiply_base(vectors, used);

    for (size_t i = 0; i < used; i++) {
        work->z[2 * i] = vectors[i].secret.public_key.z;
        work->z[2 * i + 1] = vectors[i].secret.shared.z;
    }
    fe_invert_all(work->z_inverse, work->z, 2 * used);
    for (size_t i = 0; i < used; i++) {
        store_vector(&vectors[i], &work->z_inverse[2 * i], agreements + i * LANES, count - i * LANES);
        explicit_bzero(&vectors[i].secret, sizeof vectors[i].secret);
    }
    explicit_bzero(work->z, 2 * used * sizeof(fe));
    explicit_bzero(work->z_inverse, 2 * used * sizeof(fe));
}

#endif
