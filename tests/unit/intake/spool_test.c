#include "intake/spool.h"

#include "base/random.h"
#include "support/suite.h"

enum {
    RECORDS = 20000,
    KEY_BITS = 10,
};

typedef struct {
    uint32_t key, number;
} record;

static record record_of(pf_str bytes)
{
    record one;
    memcpy(&one, bytes.ptr, sizeof one);
    return one;
}

static uint32_t key_of(void *context, pf_str bytes)
{
    (void)context;
    return record_of(bytes).key;
}

/* All in memory; spilled; and with more of one key than memory holds. */
static const struct {
    size_t memory;
    uint32_t keys;
} cases[] = {{1 << 20, 1 << KEY_BITS}, {16384, 1 << KEY_BITS}, {16384, 3}};

START_TEST(every_record_comes_back_once_and_equal_keys_keep_their_order)
{
    pf_spool *spool =
        pf_spool_new(&(pf_spool_options){"/no/such/folder", cases[_i].memory, KEY_BITS, .key_of = key_of});
    pf_prng prng = {5};
    for (uint32_t number = 1; number <= RECORDS; number++) {
        record one = {(uint32_t)(pf_prng_next(&prng) % cases[_i].keys), number};
        pf_spool_add(spool, (pf_str){(const char *)&one, sizeof one});
        if (pf_spool_full(spool)) {
            assert_ok(pf_spool_spill(spool, NULL));
        }
    }
    uint32_t last_numbers[1 << KEY_BITS] = {0};
    size_t total = 0;
    bool in_order = true;
    do {
        assert_ok(pf_spool_load(spool, NULL));
        ck_assert_uint_le(pf_spool_count(spool) * sizeof(record), cases[_i].memory);
        for (size_t i = 0; i < pf_spool_count(spool); i++, total++) {
            record one = record_of(pf_spool_record(spool, i));
            in_order &= one.key == pf_spool_key(spool, i) && (i == 0 || one.key >= pf_spool_key(spool, i - 1)) &&
                        one.number > last_numbers[one.key];
            last_numbers[one.key] = one.number;
        }
    } while (pf_spool_has_more(spool));
    ck_assert(in_order);
    ck_assert_uint_eq(total, RECORDS);
    pf_spool_free(spool);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_loop_test(tests, every_record_comes_back_once_and_equal_keys_keep_their_order, 0, 3);
}
