/* A job with an audience has a record in `prunings` from the start, which is looked at until the job has finished. If
 * it has `gone` results, its batches are then gone through twice: to add up each origin's answers in `pruning_origins`,
 * and to prune by those that are believed. */
#include "store/prune.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"
#include "store/list_editor.h"
#include "store/outcomes.h"
#include "store/prune_policy.h"
#include "store/record.h"

enum {
    LOOKED_AT_JOBS = 256,
    MIN_LOOK_MS = 100,
    MAX_LOOK_MS = 60 * 1000,
    MAX_SCHEDULED_LOOK_MS = 3600 * 1000,

    COUNTED_BATCHES = 256,
    READ_BATCHES = 64,
    ENOUGH_GONE = 128, /* for one step: each costs a bucket */
};

typedef struct {
    pf_origin_answers answers;
    char name[];
} origin;

typedef struct {
    pf_store *store;
    pf_job job;
    bool counted;
    int64_t after_batch;
    size_t batches_seen;
    pf_map origins;
} pruning;

static origin *origin_named(pruning *self, pf_str name)
{
    origin *one = pf_map_get(&self->origins, name);
    if (!one) {
        one = pf_alloc(1, sizeof *one + name.len + 1);
        pf_str_copy(one->name, name.len + 1, name);
        pf_map_put(&self->origins, (pf_str){one->name, name.len}, one);
    }
    return one;
}

static void forget_origins(pruning *self)
{
    size_t cursor = 0;
    for (origin *one; (one = pf_map_next(&self->origins, &cursor));) {
        free(one);
    }
    pf_map_deinit(&self->origins);
    self->origins = (pf_map){0};
}

static void on_outcomes(void *context, pf_cursor *row)
{
    pruning *self = context;
    pf_outcomes outcomes;
    self->after_batch = pf_cursor_number(row, 0);
    self->batches_seen++;
    if (pf_outcomes_unpack(pf_cursor_bytes(row, 3), (uint32_t)pf_cursor_number(row, 2), &outcomes)) {
        pf_origin_answers_add(&origin_named(self, pf_cursor_bytes(row, 1))->answers, outcomes.rows, outcomes.count);
    }
}

static void count_answers(pruning *self)
{
    pf_db *db = self->store->db;
    pf_db_ask(db, on_outcomes, self,
              PF_SQL("SELECT id, origin, row_count, outcomes FROM batches WHERE owner = $1 AND id > $2"
                     " ORDER BY id LIMIT $3",
                     PF_INT(self->job.seq), PF_INT(self->after_batch), PF_INT(COUNTED_BATCHES)));
    pf_db_wait(db);

    pf_db_set sums = {0};
    size_t cursor = 0;
    for (const origin *one; (one = pf_map_next(&self->origins, &cursor));) {
        pf_db_set_add(&sums, PF_ARGS(PF_INT(self->job.seq), PF_TEXT(one->name), PF_INT(one->answers.accepted),
                                     PF_INT(one->answers.gone), PF_INT(one->answers.longest_run)));
    }
    pf_db_each(db, &sums, NULL, NULL,
               "INSERT INTO pruning_origins AS o SELECT @1, @2, @3, @4, @5{ FROM @*} WHERE true"
               " ON CONFLICT (job, origin) DO UPDATE SET accepted = o.accepted + excluded.accepted,"
               " gone = o.gone + excluded.gone, longest_run = {greatest|max}(o.longest_run, excluded.longest_run)");
    pf_db_set_deinit(&sums);
    forget_origins(self);
    if (self->batches_seen < COUNTED_BATCHES) {
        self->counted = true;
        self->after_batch = 0;
    }
}

#define ANSWER_COLUMNS "origin, accepted, gone, longest_run"

static pf_origin_answers answers_at(const pf_cursor *row)
{
    return (pf_origin_answers){(uint64_t)pf_cursor_number(row, 1), (uint64_t)pf_cursor_number(row, 2),
                               (uint64_t)pf_cursor_number(row, 3), 0};
}

static void on_answers(void *context, pf_cursor *row)
{
    origin_named(context, pf_cursor_bytes(row, 0))->answers = answers_at(row);
}

static void read_answers(pruning *self, pf_batch *const *batches, size_t count)
{
    pf_db_set names = {0};
    for (size_t i = 0; i < count; i++) {
        pf_db_set_add(&names, PF_ARGS(PF_INT(self->job.seq), PF_TEXT(batches[i]->origin)));
    }
    pf_db_each(self->store->db, &names, on_answers, self,
               "SELECT " ANSWER_COLUMNS " FROM {@*, }pruning_origins WHERE job" PF_IS("@1") " AND origin" PF_IS("@2"));
    pf_db_wait(self->store->db);
    pf_db_set_deinit(&names);
}

/* Adds the batch's rows that are believed to be gone. They point into it. */
static void gather_gone(pruning *self, const pf_batch *batch, pf_buf *rows)
{
    bool believed = pf_origin_answers_judge(&origin_named(self, pf_str_of(batch->origin))->answers) == PF_GONE_BELIEVED;
    for (uint32_t i = 0; i < batch->count; i++) {
        /* A placeholder is known by its name, and no service was asked. */
        const pf_outcome *outcome = &batch->outcomes[i];
        if (outcome->status == PF_GONE && (believed || outcome->reason == PF_REASON_PLACEHOLDER)) {
            pf_row row;
            pf_batch_row(batch, i, &row);
            pf_buf_add(rows, &row, sizeof row);
        }
    }
}

static pf_str identity_of(const pf_row *row, const char *usual)
{
    return row->identity.len > 0 ? row->identity : pf_str_of(usual);
}

static pf_err prune_rows(const pruning *self, const pf_row *rows, size_t count, pf_upkeep_step *step, pf_why *why)
{
    pf_list_editor *editor;
    pf_err err = pf_list_editor_open(self->store, self->job.spec.audience.list, &editor, why);
    if (err != PF_OK) {
        return err;
    }
    for (size_t i = 0; i < count; i++) {
        pf_list_editor_want(editor, rows[i].endpoint);
    }
    err = pf_list_editor_load(editor, why);
    for (size_t i = 0; err == PF_OK && i < count; i++) {
        /* An answer to another key than the subscription has now says nothing about it. */
        pf_subscription one;
        if (pf_list_editor_find(editor, rows[i].endpoint, &one) &&
            pf_prune_applies(&one, self->job.started_ms, self->store->options.prune_min_age_ms) &&
            pf_str_eq(identity_of(&rows[i], self->job.spec.identity),
                      identity_of(&one.row, pf_list_editor_list(editor)->identity))) {
            pf_list_editor_prune(editor, &one);
            step->pruned++;
        }
    }
    err = err == PF_OK ? pf_list_editor_save(editor, why) : err;
    pf_list_editor_free(editor);
    return err;
}

/* PF_ENOTFOUND when there is no more to do, or no list to do it in. */
static pf_err prune_some(pruning *self, pf_upkeep_step *step, pf_why *why)
{
    pf_batch *batches[READ_BATCHES];
    size_t count = READ_BATCHES;
    pf_err err = pf_store_read(self->store, self->job.seq, self->after_batch, 1U << PF_GONE, batches, &count, why);
    if (err == PF_EINVAL) {
        pf_log(PF_LOG_ERROR, "the rest of job %s cannot be used for pruning: %s", self->job.id, why->text);
    }
    if (err != PF_OK || count == 0) {
        return err == PF_ESTORE ? err : PF_ENOTFOUND;
    }
    read_answers(self, batches, count);
    pf_buf rows = {0};
    for (size_t i = 0; i < count && rows.len < ENOUGH_GONE * sizeof(pf_row); i++) {
        gather_gone(self, batches[i], &rows);
        self->after_batch = batches[i]->id;
    }
    if (rows.len > 0) {
        err = prune_rows(self, (const pf_row *)(const void *)rows.ptr, rows.len / sizeof(pf_row), step, why);
    }
    pf_buf_deinit(&rows);
    forget_origins(self);
    while (count > 0) {
        pf_batch_free(batches[--count]);
    }
    return err;
}

typedef struct {
    const pf_job *job;
    pf_upkeep_step *step;
    char origin[PF_ORIGIN_SIZE];
} suspects;

static void on_judged(void *context, pf_cursor *row)
{
    suspects *self = context;
    pf_origin_answers answers = answers_at(row);
    if (pf_origin_answers_judge(&answers) == PF_GONE_SUSPECT && !pf_str_iends(pf_cursor_bytes(row, 0), ".invalid")) {
        pf_str_copy(self->origin, sizeof self->origin, pf_cursor_bytes(row, 0));
        self->step->spared_origins++;
        pf_log_repeated(PF_LOG_WARN, "pruning spared",
                        "job %s: %s accepted %" PRIu64 " and called %" PRIu64 " gone, up to %" PRIu64
                        " in a row; that looks like a fault, so none of them was pruned from the list \"%s\"",
                        self->job->id, self->origin, answers.accepted, answers.gone, answers.longest_run,
                        self->job->spec.audience.list);
    }
}

static void report_suspects(const pruning *self, pf_upkeep_step *step)
{
    pf_db *db = self->store->db;
    suspects found = {.job = &self->job, .step = step};
    pf_db_ask(
        db, on_judged, &found,
        PF_SQL("SELECT " ANSWER_COLUMNS " FROM pruning_origins WHERE job = $1 AND gone > 1", PF_INT(self->job.seq)));
    pf_db_wait(db);
    if (found.origin[0]) {
        pf_db_run(db, PF_SQL("UPDATE lists SET spared_origin = $2, spared_ms = $3 WHERE name = $1 AND identity = $4",
                             PF_TEXT(self->job.spec.audience.list), PF_TEXT(found.origin),
                             PF_INT(self->job.finished_ms), PF_TEXT(self->job.spec.identity)));
    }
}

/* The longer a job has run, the less often it is looked at. */
static int64_t next_look_ms(int64_t started_ms, int64_t now_ms)
{
    if (started_ms > now_ms) {
        return MIN(started_ms, now_ms + MAX_SCHEDULED_LOOK_MS);
    }
    return now_ms + MIN(MAX((now_ms - started_ms) / 8, MIN_LOOK_MS), MAX_LOOK_MS);
}

void pf_pruning_expect(pf_store *store, const pf_job *job)
{
    pf_db_run(store->db, PF_SQL("INSERT INTO prunings VALUES ($1, $2, 0, 0)", PF_INT(job->seq),
                                PF_INT(next_look_ms(job->started_ms, pf_store_now(store)))));
}

typedef struct {
    int64_t now_ms;
    size_t count;
    pf_db_set unfinished, needless;
    pruning *chosen;
} look;

static void on_due_job(void *context, pf_cursor *row)
{
    look *self = context;
    int64_t seq = pf_cursor_number(row, 0);
    bool exists = pf_cursor_number(row, 3) != 0;
    pf_tally tally;

    self->count++;
    if (exists && pf_cursor_number(row, 5) == 0) {
        pf_db_set_add(&self->unfinished,
                      PF_ARGS(PF_INT(seq), PF_INT(next_look_ms(pf_cursor_number(row, 4), self->now_ms))));
    } else if (!exists || !pf_tally_unpack(pf_cursor_bytes(row, 6), &tally) || pf_tally_count(&tally, PF_GONE) == 0) {
        pf_db_set_add(&self->needless, PF_ARGS(PF_INT(seq)));
    } else if (!self->chosen->job.seq) {
        self->chosen->job.seq = seq;
        self->chosen->counted = pf_cursor_number(row, 1);
        self->chosen->after_batch = pf_cursor_number(row, 2);
    }
}

/* Returns whether it is the last. */
static bool take_step(pruning *self, pf_upkeep_step *step, pf_why *why)
{
    int64_t seq = self->job.seq;
    if (pf_store_job_by_seq(self->store, seq, &self->job, why) != PF_OK) {
        return true;
    }
    if (!self->counted) {
        count_answers(self);
    } else if (prune_some(self, step, why) != PF_OK) {
        report_suspects(self, step);
        return true;
    }
    /* Jobs take turns. */
    pf_db_run(self->store->db,
              PF_SQL("UPDATE prunings SET due_ms = $2, counted = $3, after_batch = $4 WHERE job = $1", PF_INT(seq),
                     PF_INT(pf_store_now(self->store)), PF_INT(self->counted), PF_INT(self->after_batch)));
    return false;
}

pf_err pf_lists_prune(pf_store *store, pf_upkeep_step *step, pf_why *why)
{
    pf_db *db = store->db;
    pruning chosen = {.store = store};
    look self = {.now_ms = pf_store_now(store), .chosen = &chosen};
    int64_t next_ms;
    pf_db_ask(
        db, on_due_job, &self,
        PF_SQL("SELECT job, counted, after_batch, seq, started_ms, finished_ms, tally FROM (SELECT * FROM prunings"
               " WHERE due_ms <= $1 ORDER BY due_ms LIMIT $2" PF_SKIP_LOCKED
               ") AS due LEFT JOIN jobs ON seq" PF_IS("job"),
               PF_INT(self.now_ms), PF_INT(LOOKED_AT_JOBS)));
    pf_db_ask_number(db, &next_ms, PF_SQL("SELECT min(due_ms) FROM prunings WHERE due_ms > $1", PF_INT(self.now_ms)));
    pf_db_wait(db);

    int64_t seq = chosen.job.seq;
    if (seq && take_step(&chosen, step, why)) {
        pf_db_set_add(&self.needless, PF_ARGS(PF_INT(seq)));
    }
    pf_db_each(db, &self.unfinished, NULL, NULL, "UPDATE prunings SET due_ms = @2{ FROM @*} WHERE job" PF_IS("@1"));
    pf_db_each(db, &self.needless, NULL, NULL, "DELETE FROM prunings{ USING @*} WHERE job" PF_IS("@1"));
    pf_db_each(db, &self.needless, NULL, NULL, "DELETE FROM pruning_origins{ USING @*} WHERE job" PF_IS("@1"));

    step->worked = seq || self.count == LOOKED_AT_JOBS;
    step->wait_ms = self.unfinished.count ? MIN_LOOK_MS : next_ms ? MAX(next_ms - self.now_ms, MIN_LOOK_MS) : 0;
    pf_db_set_deinit(&self.unfinished);
    pf_db_set_deinit(&self.needless);
    return pf_db_status(db, why);
}
