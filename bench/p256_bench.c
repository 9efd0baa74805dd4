/* Times key pair plus ECDH on each back end that this CPU has, against one ECDH as `openssl speed ecdhp256` does it.
 *
 *   p256_bench [BATCH]
 *
 * Times are thread CPU time. The contenders take turns in short rounds, so that they meet the same noise, and the
 * median round is reported. */
#include <stdio.h>
#include <string.h>
#include <time.h>

#include <openssl/ec.h>
#include <openssl/evp.h>

#include "base/mem.h"
#include "p256/kernel.h"

enum {
    ROUNDS = 101,
    MAX_BATCH = 1024,
    MIN_PER_ROUND = 64,
    VALIDATIONS_PER_ROUND = 4096,
};

static uint8_t peers[MAX_BATCH][PF_P256_POINT_LEN];
static pf_agreement agreements[MAX_BATCH];

static double cpu_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static void require(bool condition, const char *what)
{
    if (!condition) {
        fprintf(stderr, "p256_bench: %s\n", what);
        exit(EXIT_FAILURE);
    }
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double rounds[ROUNDS])
{
    qsort(rounds, ROUNDS, sizeof *rounds, compare);
    return rounds[ROUNDS / 2];
}

static void make_peers(pf_p256 *p256)
{
    for (size_t i = 0; i < MAX_BATCH; i++) {
        pf_agreement pair = {.peer = pf_p256_generator};
        pf_p256_agree(p256, &pair, 1);
        memcpy(peers[i], pair.public_key, PF_P256_POINT_LEN);
        agreements[i].peer = peers[i];
    }
}

static EVP_PKEY_CTX *new_yardstick(void)
{
    EVP_PKEY *ours = pf_must(EVP_EC_gen("P-256"));
    EVP_PKEY *theirs = pf_must(EVP_EC_gen("P-256"));
    EVP_PKEY_CTX *derive = pf_must(EVP_PKEY_CTX_new(ours, NULL));
    require(EVP_PKEY_derive_init(derive) == 1 && EVP_PKEY_derive_set_peer(derive, theirs) == 1, "cannot set up ECDH");
    EVP_PKEY_free(ours);
    EVP_PKEY_free(theirs);
    return derive;
}

static double time_yardstick(EVP_PKEY_CTX *derive)
{
    double start = cpu_us();
    for (int i = 0; i < MIN_PER_ROUND; i++) {
        uint8_t secret[PF_P256_SECRET_LEN];
        size_t len = sizeof secret;
        require(EVP_PKEY_derive(derive, secret, &len) == 1, "ECDH failed");
    }
    return (cpu_us() - start) / MIN_PER_ROUND;
}

/* The fastest back ends get longer rounds, so that each round has its share of the sampled rechecks. */
static double time_agreements(pf_p256 *p256, size_t batch)
{
    bool fast = pf_p256_backend(p256) >= PF_CRYPTO_AVX2 && batch >= PF_P256_BATCH;
    size_t done = 0;
    double start = cpu_us();
    for (; done < (fast ? MAX_BATCH : MIN_PER_ROUND); done += batch) {
        pf_p256_agree(p256, agreements, batch);
    }
    return (cpu_us() - start) / (double)done;
}

static double time_validation(void)
{
    double start = cpu_us();
    for (size_t i = 0; i < VALIDATIONS_PER_ROUND; i++) {
        require(pf_p256_point_valid(peers[i % MAX_BATCH]), "a peer is not on the curve");
    }
    return (cpu_us() - start) / VALIDATIONS_PER_ROUND;
}

int main(int argc, char **argv)
{
    size_t batch = argc > 1 ? strtoul(argv[1], NULL, 10) : PF_P256_BATCH;
    require(argc <= 2 && batch >= 1 && batch <= MAX_BATCH, "usage: p256_bench [BATCH], where BATCH is 1 to 1024");

    pf_p256 *backends[PF_CRYPTO_IFMA + 1] = {0};
    for (pf_crypto crypto = PF_CRYPTO_OPENSSL; crypto <= PF_CRYPTO_IFMA; crypto++) {
        backends[crypto] = pf_crypto_supported(crypto) ? pf_p256_new(crypto) : NULL;
    }
    make_peers(backends[PF_CRYPTO_OPENSSL]);
    EVP_PKEY_CTX *derive = new_yardstick();

    double yardstick[ROUNDS], validation[ROUNDS], times[PF_COUNT(backends)][ROUNDS];
    for (int round = 0; round < ROUNDS; round++) {
        yardstick[round] = time_yardstick(derive);
        validation[round] = time_validation();
        for (pf_crypto crypto = PF_CRYPTO_OPENSSL; crypto <= PF_CRYPTO_IFMA; crypto++) {
            times[crypto][round] = backends[crypto] ? time_agreements(backends[crypto], batch) : 0;
        }
    }

    printf("one OpenSSL ECDH  %7.2f us\npoint validation  %7.2f us\n", median(yardstick), median(validation));
    printf("key pair plus ECDH, in batches of %zu:\n", batch);
    for (pf_crypto crypto = PF_CRYPTO_OPENSSL; crypto <= PF_CRYPTO_IFMA; crypto++) {
        if (!backends[crypto]) {
            printf("  %-15s not supported by this CPU\n", pf_crypto_name(crypto));
            continue;
        }
        require(pf_p256_backend(backends[crypto]) == crypto, "a back end fell back to OpenSSL");
        printf("  %-15s %7.2f us  %5.3f of one OpenSSL ECDH\n", pf_crypto_name(crypto), median(times[crypto]),
               median(times[crypto]) / median(yardstick));
        pf_p256_free(backends[crypto]);
    }
    EVP_PKEY_CTX_free(derive);
    return EXIT_SUCCESS;
}
