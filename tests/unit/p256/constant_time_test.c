/* Runs itself again under Valgrind, with the scalars marked as undefined memory. Memcheck then reports any branch or
 * address that depends on them, in the machine code that ships. Valgrind has no AVX-512, so `avx2` and the twin
 * stand in for those kernels. */
#include <spawn.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/mem.h"
#include "p256/cases.h"
#include "support/suite.h"
#include "webpush/ece_deriver.h"

#if !P256_SANITIZED && !defined(PF_EMULATED)

#include <valgrind/memcheck.h>

enum {
    COUNT = 9 /* more than one vector, and the last part-filled */
};

static unsigned count_leaks(const pf_kernel *kernel)
{
    pf_prng prng = {1};
    pf_scalar scalars[COUNT];
    pf_agreement agreements[COUNT];
    pf_agreement *batch[COUNT];
    void *scratch = p256_scratch(kernel);

    for (size_t i = 0; i < COUNT; i++) {
        scalars[i] = p256_random_scalar(&prng);
        agreements[i] = (pf_agreement){.peer = pf_p256_generator};
        batch[i] = &agreements[i];
    }
    unsigned before = VALGRIND_COUNT_ERRORS;
    VALGRIND_MAKE_MEM_UNDEFINED(scalars, sizeof scalars);
    volatile bool in_range = pf_scalar_in_range(&scalars[0]);
    (void)in_range;
    kernel->agree(scratch, scalars, batch, COUNT);
    unsigned leaks = VALGRIND_COUNT_ERRORS - before;
    free(scratch);

    /* Had Memcheck lost track of the scalars on the way, its silence would mean nothing. */
    for (size_t i = 0; i < COUNT; i++) {
        uint8_t undefined_bits[2] = {0};
        (void)VALGRIND_GET_VBITS(&agreements[i].secret[16], &undefined_bits[0], 1);
        (void)VALGRIND_GET_VBITS(&agreements[i].public_key[16], &undefined_bits[1], 1);
        ck_assert(undefined_bits[0] && undefined_bits[1]);
    }
    return leaks;
}

START_TEST(no_branch_or_address_depends_on_a_scalar)
{
    ck_assert_uint_eq(count_leaks(pf_kernel_find(_i)), 0);
}
END_TEST

START_TEST(no_branch_or_address_depends_on_a_secret_that_is_hashed)
{
    uint8_t secret[PF_P256_SECRET_LEN] = {0}, undefined_bits = 0;
    const uint8_t *point = pf_p256_generator;
    const pf_key_material *material = &(pf_key_material){PF_ENCODING_AES128GCM, secret, secret, point, point, point};
    pf_content_keys *keys = &(pf_content_keys){0};
    unsigned before = VALGRIND_COUNT_ERRORS;

    VALGRIND_MAKE_MEM_UNDEFINED(secret, sizeof secret);
    pf_hkdf_kernel_find(_i)->derive(&material, &keys, 1);
    ck_assert_uint_eq(VALGRIND_COUNT_ERRORS, before);
    (void)VALGRIND_GET_VBITS(keys->key, &undefined_bits, 1);
    ck_assert(undefined_bits);
}
END_TEST

static volatile uint8_t observable[256];
static bool leak_by_branch;

static void agree_and_leak(void *scratch, const pf_scalar *scalars, pf_agreement *const *batch, size_t count)
{
    (void)scratch;
    for (size_t i = 0; i < count; i++) {
        batch[i]->secret[16] = batch[i]->public_key[16] = scalars[i].bytes[0];
    }
    if (!leak_by_branch) {
        observable[0] = observable[batch[0]->secret[16]];
    } else if (batch[0]->secret[16] & 1) {
        observable[0]++;
    }
}

START_TEST(a_planted_branch_or_address_is_caught)
{
    leak_by_branch = _i;
    ck_assert_uint_gt(count_leaks(&(pf_kernel){PF_CRYPTO_PORTABLE, 1, agree_and_leak}), 0);
}
END_TEST

/* The planted leaks are reported too, so Valgrind's output is shown only on failure. */
START_TEST(the_checks_pass_under_valgrind)
{
    char *self = pf_must(realpath("/proc/self/exe", NULL));
    char *argv[] = {"valgrind", "--quiet", "--leak-check=no", self, NULL};
    FILE *output = pf_must(tmpfile());
    posix_spawn_file_actions_t actions;
    pid_t pid;
    int status;

    setenv("CK_FORK", "no", 1);
    unsetenv("TEST_TALLY");
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, fileno(output), STDERR_FILENO);
    ck_assert_msg(posix_spawnp(&pid, argv[0], &actions, NULL, argv, environ) == 0, "valgrind is not installed");
    ck_assert_int_eq(waitpid(pid, &status, 0), pid);

    char report[3000] = "";
    ck_assert_int_ge(pread(fileno(output), report, sizeof report - 1, 0), 0);
    ck_assert_msg(status == 0, "%s", report);
    posix_spawn_file_actions_destroy(&actions);
    fclose(output);
    free(self);
}
END_TEST

void add_tests(TCase *tests)
{
    if (RUNNING_ON_VALGRIND) {
        p256_add_for_each(tests, no_branch_or_address_depends_on_a_scalar, PF_CRYPTO_PORTABLE);
        p256_add_for_each(tests, no_branch_or_address_depends_on_a_secret_that_is_hashed, PF_CRYPTO_AVX2);
        tcase_add_loop_test(tests, a_planted_branch_or_address_is_caught, 0, 2);
    } else {
        tcase_add_test(tests, the_checks_pass_under_valgrind);
    }
}

#else

void add_tests(TCase *tests)
{
    (void)tests;
    skip_test("constant time, since Valgrind cannot run a sanitized or emulated program");
}

#endif
