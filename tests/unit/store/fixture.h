/* An empty store for each test, and short ways to use it. Each helper is a transaction of its own. */
#ifndef PF_TESTS_STORE_FIXTURE_H
#define PF_TESTS_STORE_FIXTURE_H

#include <unistd.h>

#include "base/mem.h"
#include "store/internal.h"
#include "store/outcomes.h"
#include "store/private_postgres.h"
#include "store/queue.h"
#include "store/thread.h"
#include "store/upkeep.h"
#include "support/suite.h"

enum {
    ON_SQLITE,
    ON_POSTGRES,
    HOUR_MS = 3600000,
};

#define ORIGIN "https://push.example"

/* Adds a test that runs once on each database; it passes `_i` to empty_store(). */
#define add_store_test(tests, test) tcase_add_loop_test(tests, test, ON_SQLITE, ON_POSTGRES + 1)

/* Runs one call in a transaction, and gives its result. The explanation goes to `store_why`. */
#define TRY(store, call) (begin_or_fail(store), commit_unless_spoilt((store), (call)))
#define DO(store, call) ck_assert_msg(TRY(store, call) == PF_OK, "%s: %s", #call, store_why.text)
#define SQL(store, ...) DO(store, (pf_db_run((store)->db, PF_SQL(__VA_ARGS__)), pf_db_status((store)->db, &store_why)))
#define SQL_NUMBER(store, ...) \
    (begin_or_fail(store), commit_number((store), pf_db_number((store)->db, PF_SQL(__VA_ARGS__))))

/* The test's timeout bounds the wait. */
#define WAIT_UNTIL(condition) \
    while (!(condition)) { \
        usleep(2000); \
    }

extern pf_why store_why;

void begin_or_fail(pf_store *store);
pf_err commit_unless_spoilt(pf_store *store, pf_err err);
int64_t commit_number(pf_store *store, int64_t number);

void add_store_fixture(TCase *tests, bool with_postgres);

/* Options for a database with nothing in it, and leases that outlast any test. */
pf_store_options empty_store(int backend);

/* The fixture closes what is left open. */
pf_store *open_store(pf_store_options options);
void close_store(pf_store *store);

/* Rows from `first` on, whose ids are their indexes. The empty origin gives invalid rows. */
pf_rows *sample_rows(const char *origin, uint64_t first, uint32_t count);
void upload_rows(pf_store *store, pf_upload *upload, const char *origin, uint32_t count);

pf_job_spec default_spec(void);

/* A job of rows for ORIGIN. */
pf_job submit_job(pf_store *store, pf_job_spec spec, uint32_t rows);
pf_job job_now(pf_store *store, const pf_job *job);
uint64_t rows_with(pf_store *store, const pf_job *job, pf_status status);

/* The same, by reading every result. */
uint64_t results_with(pf_store *store, const pf_job *job, pf_status status);

typedef struct {
    pf_batch *batch; /* NULL if there was none to lease */
    int64_t fence;
    int64_t job_seq;
} held_batch;

/* The queue of a job's rows for ORIGIN. */
pf_queue_key queue_of(const pf_job *job);

/* The first is within the caller's transaction. */
pf_err try_lease(pf_store *store, pf_queue_key key, int64_t job_seq, held_batch *held, pf_why *why);
held_batch lease_batch(pf_store *store, const pf_job *job);

/* Promotes and expires, and returns how long there is to wait. The second looks `later_ms` ahead. */
int64_t promote(pf_store *store);
int64_t promote_later(pf_store *store, int64_t later_ms);

/* Begins a transaction in which it is `later_ms` later. Ending it with commit_later() leaves no trace of that. */
void begin_later(pf_store *store, int64_t later_ms);
pf_err commit_later(pf_store *store, pf_err err);

/* How many queues have a ready batch, up to ten of each priority. */
size_t ready_queues(pf_store *store);

/* Releases the batch, with its first row to be tried again at `due_ms` after a 429, and frees it. */
void retry_first_row(pf_store *store, held_batch held, int64_t due_ms);

/* Accepts the first `count` rows, and checkpoints within the caller's transaction. Returns whether it still holds. */
bool record_accepted(pf_store *store, held_batch held, uint32_t count, bool release);
bool accept_rows(pf_store *store, held_batch held, uint32_t count, bool release);
void send_whole_job(pf_store *store, const pf_job *job);

pf_holding renew_one(pf_store *store, held_batch held);
void sweep_all(pf_store *store);

/* How many events of this kind for this job are waiting for the store thread. */
unsigned events_of(const pf_store *store, pf_store_event event, int64_t job_seq);

#endif
