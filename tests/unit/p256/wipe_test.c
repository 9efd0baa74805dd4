/* Once a call has returned, nothing is left of its private keys or of what was derived from them. */
#include <malloc.h>
#include <stdio.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <openssl/rand.h>

#include "base/mem.h"
#include "p256/cases.h"
#include "support/suite.h"
#include "webpush/ece_keys.h"

enum {
    MAX_COUNT = 32
};

/* A lone message, and one batch for each width of the IFMA kernel. */
static const size_t counts[] = {1, 17, MAX_COUNT};

static pf_p256 *p256;
static pf_ece *ece;
static size_t count;
static pf_agreement agreements[MAX_COUNT];
static pf_sealing sealings[MAX_COUNT];
static pf_prng key_source = {1};

/* Takes the place of OpenSSL's, so that a test can draw the same keys again. */
int RAND_priv_bytes_ex(OSSL_LIB_CTX *ctx, unsigned char *buf, size_t num, unsigned int strength)
{
    (void)ctx;
    (void)strength;
    for (size_t i = 0; i < num; i++) {
        buf[i] = (uint8_t)pf_prng_next(&key_source);
    }
    return 1;
}

static void agree(void)
{
    pf_p256_agree(p256, agreements, count);
}

static void seal(void)
{
    pf_ece_seal(ece, sealings, count);
}

static void start(pf_crypto crypto)
{
    static const uint8_t auth[PF_AUTH_LEN] = {1};
    static uint8_t bodies[MAX_COUNT][128];
    static p256_point peer;

    peer = p256_random_point(&(pf_prng){99});
    for (size_t i = 0; i < MAX_COUNT; i++) {
        agreements[i].peer = peer.bytes;
        sealings[i] = (pf_sealing){peer.bytes, auth, PF_STR("hi"), .body = bodies[i]};
    }
    p256 = pf_p256_new(crypto);
    ece = pf_ece_new(crypto);
    /* A first call also sets OpenSSL up. */
    count = 1;
    seal();
}

static void finish(void)
{
    pf_ece_free(ece);
    pf_p256_free(p256);
}

typedef struct {
    _Alignas(64) uint8_t bytes[1 << 17];
} observation;

/* Two runs differ only in their keys, so whatever differs afterwards came from those. */
static void require_same_after_each_run(void (*observe)(void (*work)(void), observation *seen))
{
    static observation seen[2];

    for (size_t i = 0; i < 2 * PF_COUNT(counts); i++) {
        count = counts[i / 2];
        memset(seen, 0, sizeof seen);
        observe(i % 2 ? seal : agree, &seen[0]);
        observe(i % 2 ? seal : agree, &seen[1]);
        for (size_t at = 0; at < sizeof seen[0]; at++) {
            if (seen[0].bytes[at] != seen[1].bytes[at]) {
                ck_abort_msg("after %s %zu, byte %zu differs", i % 2 ? "sealing" : "agreeing on", count, at);
            }
        }
    }
}

static void observe_stack(void (*work)(void), observation *seen)
{
    static observation stack;
    static ucontext_t blank, here, there;

    /* Both runs start from the same registers, which the callees save on the stack. */
    if (!blank.uc_link) {
        getcontext(&blank);
        blank.uc_stack = (stack_t){.ss_sp = &stack, .ss_size = sizeof stack};
        blank.uc_link = &here;
    }
    there = blank;
    memset(&stack, 0, sizeof stack);
    makecontext(&there, work, 0);
    swapcontext(&here, &there);
    *seen = stack;
}

START_TEST(the_stack_keeps_no_trace)
{
    start(_i);
    require_same_after_each_run(observe_stack);
    finish();
}
END_TEST

#if defined(__x86_64__)
#define CAN_READ_REGISTERS __builtin_cpu_supports("avx")

static void observe_registers(void (*work)(void), observation *seen)
{
    enum {
        VECTORS_AND_MASKS = 0xe6,
        HEADER_AT = 512, /* says which parts are in use, and that varies */
        HEADER_SIZE = 64,
    };
    work();
    __asm__ volatile("xsave %0" : "+m"(*seen) : "a"(VECTORS_AND_MASKS), "d"(0));
    memset(seen->bytes + HEADER_AT, 0, HEADER_SIZE);
}
#elif defined(__aarch64__)
#define CAN_READ_REGISTERS true

static void observe_registers(void (*work)(void), observation *seen)
{
    work();
    __asm__ volatile(".irp r, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, "
                     "16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31\n"
                     "str q\\r, [%0, 16 * \\r]\n"
                     ".endr" ::"r"(seen)
                     : "memory");
}
#else
#define CAN_READ_REGISTERS false
#define observe_registers NULL
#endif

START_TEST(the_vector_registers_keep_no_trace)
{
    start(_i);
    require_same_after_each_run(observe_registers);
    finish();
}
END_TEST

static struct {
    const uint8_t *start;
    size_t size;
} freed[256];
static size_t freed_count;

static void *on_malloc(size_t size, const char *file, int line)
{
    (void)file;
    (void)line;
    return malloc(size);
}

static void *on_realloc(void *block, size_t size, const char *file, int line)
{
    (void)file;
    (void)line;
    return realloc(block, size);
}

static void on_free(void *block, const char *file, int line)
{
    (void)file;
    (void)line;
    if (block && freed_count < PF_COUNT(freed)) {
        freed[freed_count].start = block;
        freed[freed_count++].size = malloc_usable_size(block);
    }
    free(block);
}

/* The allocator keeps its own notes at both ends of a free block. */
static void observe_freed_blocks(void (*work)(void), observation *seen)
{
    size_t len = 0;

    freed_count = 0;
    work();
    for (size_t i = 0; i < freed_count; i++) {
        for (size_t at = 32; at + 8 < freed[i].size && len < sizeof *seen; at++) {
            seen->bytes[len++] = freed[i].start[at];
        }
    }
    ck_assert_uint_gt(len, 0);
}

START_TEST(the_tables_that_openssl_frees_keep_no_trace)
{
    mallopt(M_TRIM_THRESHOLD, -1);
    start(PF_CRYPTO_OPENSSL);
    agree();
    require_same_after_each_run(observe_freed_blocks);
    finish();
}
END_TEST

enum {
    SNAPSHOT_SIZE = 256 << 20,
    MAX_PIECES = MAX_COUNT * 32,
};

/* Copies all writable memory. It allocates nothing from the heap, which could overwrite the evidence. */
static size_t take_snapshot(uint8_t *snapshot, FILE *maps)
{
    char line[512];
    size_t len = 0;

    rewind(maps);
    while (fgets(line, sizeof line, maps)) {
        char *rest;
        uintptr_t from = strtoul(line, &rest, 16), to = strtoul(rest + 1, &rest, 16);
        if (strncmp(rest, " rw-p", 5) == 0) {
            if (len + (to - from) > SNAPSHOT_SIZE) {
                ck_abort_msg("the snapshot is too small");
            }
            memcpy(snapshot + len, (const void *)from, to - from); /* NOLINT(performance-no-int-to-ptr) */
            len += to - from;
        }
    }
    return len;
}

static uint64_t pieces[MAX_PIECES];
static size_t piece_count;

/* Each eight bytes of it, in both byte orders. */
static void add_pieces(const uint8_t *secret, size_t len)
{
    for (size_t at = 0; at + 8 <= len; at += 8, piece_count += 2) {
        memcpy(&pieces[piece_count], secret + at, 8);
        pieces[piece_count + 1] = __builtin_bswap64(pieces[piece_count]);
    }
}

static void add_secrets(const pf_sealing *sealing, pf_scalar key)
{
    p256_point peer;
    pf_content_keys keys;
    BIGNUM *k = BN_bin2bn(key.bytes, sizeof key, NULL);

    memcpy(peer.bytes, sealing->p256dh, sizeof peer);
    p256_point public_key = p256_multiply(k, NULL), shared = p256_multiply(k, &peer);
    ck_assert_mem_eq(public_key.bytes, sealing->public_key, sizeof public_key);
    pf_content_keys_derive(&(pf_key_material){PF_ENCODING_AES128GCM, shared.bytes + 1, sealing->auth, sealing->salt,
                                              peer.bytes, public_key.bytes},
                           &keys);
    add_pieces(key.bytes, sizeof key);
    add_pieces(shared.bytes + 1, PF_P256_SECRET_LEN);
    add_pieces(keys.key, sizeof keys.key);
    ck_assert(BN_sub(k, EC_GROUP_get0_order(p256_group()), k) && BN_bn2binpad(k, key.bytes, sizeof key) > 0);
    add_pieces(key.bytes, sizeof key);
    BN_free(k);
}

static int compare_pieces(const void *a, const void *b)
{
    return memcmp(a, b, sizeof(uint64_t));
}

/* The secrets are worked out only after the snapshot, so that the test's own copies are not in it. */
START_TEST(no_part_of_a_key_or_a_secret_is_anywhere_in_memory)
{
    uint8_t *snapshot = mmap(NULL, SNAPSHOT_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    FILE *maps = pf_must(fopen("/proc/self/maps", "r"));

    ck_assert(snapshot != MAP_FAILED && fgetc(maps) != EOF);
    start(_i);
    for (size_t c = 0; c < PF_COUNT(counts); c++) {
        pf_prng same_keys = key_source;
        count = counts[c];
        seal();
        size_t len = take_snapshot(snapshot, maps);

        piece_count = 0;
        for (size_t i = 0; i < count; i++) {
            add_secrets(&sealings[i], p256_random_scalar(&same_keys));
        }
        qsort(pieces, piece_count, sizeof *pieces, compare_pieces);
        for (size_t at = 0; at + 8 <= len; at++) {
            if (snapshot[at + 1] + snapshot[at + 6] != 0 &&
                bsearch(snapshot + at, pieces, piece_count, sizeof *pieces, compare_pieces)) {
                ck_abort_msg("after sealing %zu, part of a secret is left", count);
            }
        }
    }
    finish();
    fclose(maps);
    munmap(snapshot, SNAPSHOT_SIZE);
}
END_TEST

void add_tests(TCase *tests)
{
    if (P256_SANITIZED) {
        skip_test("the wipes, since sanitizers move the stack and replace the allocator");
        return;
    }
    CRYPTO_set_mem_functions(on_malloc, on_realloc, on_free);
    p256_add_for_each(tests, the_stack_keeps_no_trace, PF_CRYPTO_OPENSSL);
    p256_add_for_each(tests, no_part_of_a_key_or_a_secret_is_anywhere_in_memory, PF_CRYPTO_OPENSSL);
    tcase_add_test(tests, the_tables_that_openssl_frees_keep_no_trace);
    if (CAN_READ_REGISTERS) {
        p256_add_for_each(tests, the_vector_registers_keep_no_trace, PF_CRYPTO_OPENSSL);
    } else {
        skip_test("the wipe of the registers, which cannot be read on this CPU");
    }
}
