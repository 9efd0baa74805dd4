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
#include "store/queue.h"

enum {
    ENDPOINT_LEN = 200,
    /* A transaction takes about as much as one of a busy server's. */
    GROUP_ROWS = 4000,
    GROUP_BATCHES = 64,
    LEASE_BYTES = 4 << 20,
};

typedef struct {
    pf_store *store;
    uint64_t rows, jobs, origins;
    char prefix[32]; /* of its origins */
    pf_queue_key first_queue;
    pf_prng prng;
    uint64_t group_rows, group_batches;
    pf_job job; /* the last one made */
} bench;

typedef struct {
    pf_checkpoint leases[GROUP_BATCHES];
    uint32_t rows[GROUP_BATCHES];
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
    pf_store_expect_jobs(self->store, MIN(self->jobs, GROUP_BATCHES));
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

static size_t add_checkpoints(const group *held, bool finished, pf_checkpoint *checkpoints)
{
    static pf_row_result accepted[PF_BATCH_ROWS];
    for (uint32_t row = 0; !accepted[PF_BATCH_ROWS - 1].row; row++) {
        accepted[row] = (pf_row_result){.row = row, .outcome = {.status = PF_ACCEPTED, .code = 201, .attempts = 1}};
    }
    size_t count = 0;
    for (size_t i = 0; i < held->count; i++) {
        uint32_t half = held->rows[i] / 2;
        checkpoints[count] = held->leases[i];
        checkpoints[count].results = accepted + (finished ? half : 0);
        checkpoints[count].result_count = finished ? held->rows[i] - half : half;
        checkpoints[count].release = finished;
        count += checkpoints[count].result_count > 0;
    }
    return count;
}

/* Asks for a batch of each flow that is ready, and goes round them again while there is room. */
static size_t choose_flows(bench *self, pf_ready_queue *queues, pf_lease_request *requests)
{
    int64_t seqs[GROUP_BATCHES];
    pf_flow_page flows = {.key = &self->first_queue, .jobs = seqs, .count = self->jobs > 1 ? GROUP_BATCHES : 0};
    pf_survey survey = {.promote = true, .flow_pages = &flows, .flow_page_count = 1};
    pf_queue_page *page = &survey.queue_pages[PF_PRIORITY_NORMAL];
    *page = (pf_queue_page){{.priority = PF_PRIORITY_NORMAL}, queues, GROUP_BATCHES};
    memcpy(page->after.origin, self->prefix, sizeof self->prefix);
    must(pf_store_survey(self->store, &survey, &why));

    size_t count = 0;
    for (; count < flows.count; count++) {
        requests[count] = (pf_lease_request){.key = flows.key, .job_seq = seqs[count]};
    }
    for (size_t i = 0; flows.count == 0 && i < page->count && strstr(queues[i].key.origin, self->prefix); i++) {
        requests[count++] = (pf_lease_request){.key = &queues[i].key, .job_seq = queues[i].first_job};
    }
    for (size_t i = 0; count > 0 && count < GROUP_BATCHES / 4; i++) {
        requests[count++] = requests[i];
    }
    return count;
}

static group lease_group(bench *self, uint64_t *rows)
{
    static pf_ready_queue queues[GROUP_BATCHES];
    static pf_job job;
    pf_lease_request requests[GROUP_BATCHES];
    size_t count = choose_flows(self, queues, requests);
    for (size_t i = 0; i < count; i++) {
        requests[i].job = &job;
    }
    must(pf_store_lease(self->store, requests, count, LEASE_BYTES, &why));

    group held = {0};
    for (const pf_lease_request *request = requests; request < requests + count; request++) {
        if (request->batch) {
            held.leases[held.count] =
                (pf_checkpoint){.job_seq = request->job_seq, .batch_id = request->batch_id, .fence = request->fence};
            held.rows[held.count++] = request->batch->count;
            *rows += request->batch->count;
            pf_batch_free(request->batch);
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
        pf_checkpoint checkpoints[2 * GROUP_BATCHES];
        size_t count = add_checkpoints(&begun, false, checkpoints);
        count += add_checkpoints(&half_done, true, checkpoints + count);
        must(pf_store_checkpoint(self->store, checkpoints, count, &why));
        half_done = begun;
        begun = lease_group(self, &rows);
        next_transaction(self, false);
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
    self.first_queue = (pf_queue_key){.priority = PF_PRIORITY_NORMAL, .identity = PF_DEFAULT_IDENTITY};
    snprintf(self.first_queue.origin, sizeof self.first_queue.origin, "%s0.example", self.prefix);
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
