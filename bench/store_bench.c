/* The store's own ceiling: recipients a second through intake, lease and outcome, with no sending.
 *
 *     store_bench STORE [ROWS [JOBS [ORIGINS]]]
 *
 * STORE is a postgresql:// URL, a data folder for SQLite, or "scratch". Use a store that no server is using. The rows
 * (1,000,000) are split evenly among the jobs (1), and each job's among the origins (1). Rows have 200-byte endpoints.
 * Every batch is checkpointed twice: half done, and finished. Several may run at once on PostgreSQL, as nodes do; each
 * works on its own origins. */
#include <inttypes.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/mem.h"
#include "base/random.h"
#include "store/store.h"

enum {
    ENDPOINT_LEN = 200,
    /* A transaction takes about as much as one of a busy server's. */
    GROUP_ROWS = 4000,
    GROUP_BATCHES = 32,
};

typedef struct {
    pf_store *store;
    uint64_t rows, jobs, origins;
    char prefix[32]; /* of its origins */
    pf_prng prng;
    uint64_t group_rows, group_batches;
    pf_job job; /* the last one made */
} bench;

typedef struct {
    pf_batch *batches[GROUP_BATCHES];
    int64_t fences[GROUP_BATCHES];
    size_t count;
} group;

static pf_why why;

static void must(pf_err err)
{
    if (err != PF_OK) {
        fprintf(stderr, "store_bench: %s\n", why.text);
        exit(EXIT_FAILURE);
    }
}

static void next_transaction(bench *self, bool durable)
{
    must(pf_store_commit(self->store, &why));
    must(pf_store_begin(self->store, durable, &why));
    self->group_rows = 0;
    self->group_batches = 0;
}

static bool group_is_full(bench *self, uint32_t more_rows)
{
    self->group_rows += more_rows;
    return ++self->group_batches >= GROUP_BATCHES || self->group_rows >= GROUP_ROWS;
}

static void add_row(bench *self, pf_rows *rows, uint64_t index)
{
    uint64_t noise[(ENDPOINT_LEN + PF_P256_POINT_LEN + PF_AUTH_LEN) / 8 + 1];
    for (size_t i = 0; i < PF_COUNT(noise); i++) {
        noise[i] = pf_prng_next(&self->prng);
    }
    const uint8_t *keys = (const uint8_t *)noise + ENDPOINT_LEN;
    pf_rows_add(rows, &(pf_row){.index = index,
                                .id = PF_STR("user-0123456"),
                                .endpoint = {(const char *)noise, ENDPOINT_LEN},
                                .p256dh = keys,
                                .auth = keys + PF_P256_POINT_LEN});
}

static void take_in_job(bench *self)
{
    pf_upload upload = {0};
    for (uint64_t i = 0; i < self->origins; i++) {
        char origin[PF_ORIGIN_SIZE];
        snprintf(origin, sizeof origin, "%s%" PRIu64 ".example", self->prefix, i);
        for (uint64_t left = self->rows / self->jobs / self->origins; left > 0;) {
            pf_rows *rows = pf_rows_new(origin);
            for (; left > 0 && !pf_rows_full(rows); left--) {
                add_row(self, rows, upload.rows + rows->count);
            }
            must(pf_store_upload_add(self->store, &upload, rows, &why));
            if (group_is_full(self, rows->count)) {
                next_transaction(self, self->jobs > 1);
            }
            pf_rows_free(rows);
        }
    }
    pf_job_spec spec;
    pf_job_spec_init(&spec);
    must(pf_store_job_create(self->store, &spec, &upload, NULL, &self->job, &why));
}

static void checkpoint_group(bench *self, const group *held, bool finished)
{
    for (size_t i = 0; i < held->count; i++) {
        pf_batch *batch = held->batches[i];
        for (uint32_t row = 0; row < (finished ? batch->count : batch->count / 2); row++) {
            batch->outcomes[row] = (pf_outcome){.status = PF_ACCEPTED, .code = 201, .attempts = 1};
        }
        pf_buf outcomes = {0};
        pf_batch_pack_outcomes(batch, &outcomes);
        pf_checkpoint checkpoint = {batch->id, held->fences[i], pf_buf_str(&outcomes), .release = finished};
        must(pf_store_checkpoint(self->store, &checkpoint, 1, &why));
        pf_buf_deinit(&outcomes);
        if (finished) {
            pf_batch_free(batch);
        }
    }
}

static group lease_group(bench *self)
{
    pf_flow_key flows[GROUP_BATCHES];
    size_t flow_count = PF_COUNT(flows);
    pf_flow_key first = {.priority = PF_PRIORITY_NORMAL};
    memcpy(first.origin, self->prefix, sizeof self->prefix);
    must(pf_store_ready_flows(self->store, &first, flows, &flow_count, &why));

    group held = {0};
    bool full = false;
    for (size_t i = 0; i < flow_count && !full && pf_str_istarts(pf_str_of(flows[i].origin), self->prefix); i++) {
        pf_job job;
        must(pf_store_job_by_seq(self->store, flows[i].job_seq, &job, &why));
        while (!full) {
            must(pf_store_lease(self->store, &flows[i], &held.batches[held.count], &held.fences[held.count], &why));
            if (!held.batches[held.count]) {
                break;
            }
            full = group_is_full(self, held.batches[held.count++]->count);
        }
    }
    return held;
}

/* As in a busy server, the leases of some batches share a transaction with the outcomes of earlier ones. Returns how
 * many rows it worked through. */
static uint64_t work(bench *self)
{
    uint64_t rows = 0;
    group begun = {0};
    group half_done = {0};
    do {
        group leased = lease_group(self);
        rows += self->group_rows;
        checkpoint_group(self, &begun, false);
        checkpoint_group(self, &half_done, true);
        next_transaction(self, false);
        half_done = begun;
        begun = leased;
    } while (begun.count > 0 || half_done.count > 0);
    return rows;
}

static void report(const bench *self, const char *phase, int64_t elapsed_us)
{
    double seconds = (double)elapsed_us / 1e6;
    printf("%-18s %8.2f s %12.0f recipients/s\n", phase, seconds, (double)self->rows / seconds);
}

static void report_usage(void)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    double seconds = (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                     (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;
    printf("%-18s %8.2f s of CPU, %ld MiB at most\n", "this process", seconds, usage.ru_maxrss / 1024);
}

static bool read_arguments(bench *self, int argc, char **argv)
{
    uint64_t *numbers[] = {&self->rows, &self->jobs, &self->origins};
    if (argc < 2 || argc > 5 || argv[1][0] == '-') {
        return false;
    }
    for (int i = 2; i < argc; i++) {
        if (!pf_str_to_u64(pf_str_of(argv[i]), numbers[i - 2]) || *numbers[i - 2] == 0) {
            return false;
        }
    }
    self->rows = self->rows / self->jobs / self->origins * self->jobs * self->origins;
    return self->rows > 0;
}

int main(int argc, char **argv)
{
    bench self = {.rows = 1000000, .jobs = 1, .origins = 1};
    if (!read_arguments(&self, argc, argv)) {
        fputs("usage: store_bench postgresql://...|FOLDER|scratch [ROWS [JOBS [ORIGINS]]]\n", stderr);
        return 2;
    }
    pf_store_options options = {
        .url = strstr(argv[1], "://") ? argv[1] : "sqlite",
        .data_dir = strcmp(argv[1], "scratch") == 0 ? NULL : argv[1],
        .max_backlog = UINT64_MAX,
    };
    snprintf(self.prefix, sizeof self.prefix, "https://node%d.push", getpid());
    must(pf_store_open(&options, &self.store, &why));
    must(pf_store_begin(self.store, true, &why));

    int64_t start_us = pf_monotonic_us();
    for (uint64_t i = 0; i < self.jobs; i++) {
        take_in_job(&self);
    }
    next_transaction(&self, true);
    next_transaction(&self, false);
    int64_t stored_us = pf_monotonic_us();

    uint64_t worked = work(&self);
    int64_t end_us = pf_monotonic_us();

    must(pf_store_job_by_seq(self.store, self.job.seq, &self.job, &why));
    pf_store_rollback(self.store);
    pf_store_close(self.store);
    if (worked != self.rows || self.job.state != PF_JOB_DONE) {
        fprintf(stderr, "store_bench: worked through %" PRIu64 " of %" PRIu64 " rows\n", worked, self.rows);
        return EXIT_FAILURE;
    }
    report(&self, "intake", stored_us - start_us);
    report(&self, "lease and outcome", end_us - stored_us);
    report(&self, "overall", end_us - start_us);
    report_usage();
    return EXIT_SUCCESS;
}
