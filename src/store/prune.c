/* A job with an audience has a record in `prunings` from the start, which is looked at until the job has finished. If
 * it has `gone` results, its batches are then gone through twice: to add up the answers of each group of rows in
 * `pruning_groups`, and to prune by those that are believed.
 *
 * A group is the rows that one fault would hit alike: those of one origin, signed with one key, that started together.
 * Its name is the three, with spaces between them. */
#include "store/prune.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/mem.h"
#include "store/internal.h"
#include "store/list_editor.h"
#include "store/prune_policy.h"
#include "store/record.h"

enum {
    LOOKED_AT_JOBS = 256,
    MIN_LOOK_MS = 100,
    MAX_LOOK_MS = 60 * 1000,
    MAX_SCHEDULED_LOOK_MS = 3600 * 1000,

    READ_BATCHES = 64,
    ENOUGH_GONE = 128, /* for one step: each costs a bucket */
};

typedef struct {
    pf_origin_answers answers;
    char name[];
} group;

typedef struct {
    pf_store *store;
    pf_job job;
    bool counted;
    int64_t after_batch;

    /* Of one step. */
    pf_batch *batches[READ_BATCHES];
    size_t batch_count;
    pf_map groups;
    pf_buf name;
    pf_buf group_of_rows; /* pointers, for the rows of all the batches in order */
} pruning;

static pf_str identity_of(const pf_row *row, const char *usual)
{
    return row->identity.len > 0 ? row->identity : pf_str_of(usual);
}

static group *group_for(pruning *self, const pf_batch *batch, pf_str identity)
{
    self->name.len = 0;
    pf_buf_printf(&self->name, "%s %" PRId64 " ", batch->origin, MAX(batch->start_ms, self->job.started_ms));
    pf_buf_add_printable(&self->name, identity);
    group *one = pf_map_get(&self->groups, pf_buf_str(&self->name));
    if (!one) {
        one = pf_alloc(1, sizeof *one + self->name.len + 1);
        memcpy(one->name, self->name.ptr, self->name.len);
        pf_map_put(&self->groups, (pf_str){one->name, self->name.len}, one);
    }
    return one;
}

static void find_groups(pruning *self, const pf_batch *batch)
{
    group *usual = group_for(self, batch, pf_str_of(self->job.spec.identity));
    for (uint32_t i = 0; i < batch->count; i++) {
        pf_row row;
        pf_batch_row(batch, i, &row);
        group *one = row.identity.len > 0 ? group_for(self, batch, row.identity) : usual;
        pf_buf_add(&self->group_of_rows, (const void *)&one, sizeof(group *));
    }
}

#define ANSWER_COLUMNS "name, accepted, gone, longest_run, run"

static pf_origin_answers answers_at(const pf_cursor *row)
{
    return (pf_origin_answers){(uint64_t)pf_cursor_number(row, 1), (uint64_t)pf_cursor_number(row, 2),
                               (uint64_t)pf_cursor_number(row, 3), (uint64_t)pf_cursor_number(row, 4)};
}

static void on_answers(void *context, pf_cursor *row)
{
    ((group *)pf_map_get(context, pf_cursor_bytes(row, 0)))->answers = answers_at(row);
}

/* The next batches that have one of these statuses, and what is known of their groups. There may be none. */
static pf_err read_batches(pruning *self, unsigned statuses, pf_why *why)
{
    size_t count = READ_BATCHES;
    pf_err err = pf_store_read(self->store, self->job.seq, self->after_batch, statuses, self->batches, &count, why);
    if (err == PF_EINVAL) {
        pf_log(PF_LOG_ERROR, "the rest of job %s cannot be used for pruning: %s", self->job.id, why->text);
    }
    self->batch_count = err == PF_OK ? count : 0;
    for (size_t i = 0; i < self->batch_count; i++) {
        find_groups(self, self->batches[i]);
    }
    pf_db_set names = {0};
    size_t cursor = 0;
    for (const group *one; (one = pf_map_next(&self->groups, &cursor));) {
        pf_db_set_add(&names, PF_ARGS(PF_INT(self->job.seq), PF_TEXT(one->name)));
    }
    pf_db_each(self->store->db, &names, on_answers, &self->groups,
               "SELECT " ANSWER_COLUMNS " FROM {@*, }pruning_groups WHERE job" PF_IS("@1") " AND name" PF_IS("@2"));
    pf_db_wait(self->store->db);
    pf_db_set_deinit(&names);
    return err;
}

static void forget_batches(pruning *self)
{
    size_t cursor = 0;
    for (group *one; (one = pf_map_next(&self->groups, &cursor));) {
        free(one);
    }
    pf_map_deinit(&self->groups);
    pf_buf_deinit(&self->name);
    pf_buf_deinit(&self->group_of_rows);
    while (self->batch_count > 0) {
        pf_batch_free(self->batches[--self->batch_count]);
    }
}

static void count_answers(pruning *self)
{
    group **next = (group **)(void *)self->group_of_rows.ptr;
    for (size_t i = 0; i < self->batch_count; i++) {
        for (uint32_t row = 0; row < self->batches[i]->count; row++) {
            pf_origin_answers_add(&(*next++)->answers, &self->batches[i]->outcomes[row], 1);
        }
    }
    pf_db_set sums = {0};
    size_t cursor = 0;
    for (const group *one; (one = pf_map_next(&self->groups, &cursor));) {
        const pf_origin_answers *sum = &one->answers;
        pf_db_set_add(&sums, PF_ARGS(PF_INT(self->job.seq), PF_TEXT(one->name), PF_INT(sum->accepted),
                                     PF_INT(sum->gone), PF_INT(sum->longest_run), PF_INT(sum->run)));
    }
    pf_db_each(self->store->db, &sums, NULL, NULL,
               "INSERT INTO pruning_groups SELECT @1, @2, @3, @4, @5, @6{ FROM @*} WHERE true"
               " ON CONFLICT (job, name) DO UPDATE SET accepted = excluded.accepted, gone = excluded.gone,"
               " longest_run = excluded.longest_run, run = excluded.run");
    pf_db_set_deinit(&sums);
    self->counted = self->batch_count == 0;
    self->after_batch = self->counted ? 0 : self->batches[self->batch_count - 1]->id;
}

/* Adds the batch's rows that are believed to be gone. They point into it. */
static void gather_gone(const pf_batch *batch, group *const *groups, pf_buf *rows)
{
    for (uint32_t i = 0; i < batch->count; i++) {
        /* A placeholder is known by its name, and no service was asked. */
        const pf_outcome *outcome = &batch->outcomes[i];
        if (outcome->status == PF_GONE && (outcome->reason == PF_REASON_PLACEHOLDER ||
                                           pf_origin_answers_judge(&groups[i]->answers) == PF_GONE_BELIEVED)) {
            pf_row row;
            pf_batch_row(batch, i, &row);
            pf_buf_add(rows, &row, sizeof row);
        }
    }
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
    pf_err err = self->batch_count > 0 ? PF_OK : PF_ENOTFOUND;
    group **groups = (group **)(void *)self->group_of_rows.ptr;
    pf_buf rows = {0};
    for (size_t i = 0; i < self->batch_count && rows.len < ENOUGH_GONE * sizeof(pf_row); i++) {
        gather_gone(self->batches[i], groups, &rows);
        groups += self->batches[i]->count;
        self->after_batch = self->batches[i]->id;
    }
    if (rows.len > 0) {
        err = prune_rows(self, (const pf_row *)(const void *)rows.ptr, rows.len / sizeof(pf_row), step, why);
    }
    pf_buf_deinit(&rows);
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
    pf_str name = pf_cursor_bytes(row, 0);
    pf_str origin = pf_str_cut(&name, ' ');
    pf_str_cut(&name, ' ');
    if (pf_origin_answers_judge(&answers) == PF_GONE_SUSPECT && !pf_str_iends(origin, ".invalid")) {
        /* An origin's groups come together. */
        self->step->spared_origins += !pf_str_is(origin, self->origin);
        pf_str_copy(self->origin, sizeof self->origin, origin);
        pf_log_repeated(PF_LOG_WARN, "pruning spared",
                        "job %s: for the identity %.*s, %s accepted %" PRIu64 " and called %" PRIu64
                        " gone, up to %" PRIu64 " in a row; that looks like a fault or a wrong key, so none of them was"
                        " pruned from the list \"%s\"",
                        self->job->id, PF_STR_ARG(name), self->origin, answers.accepted, answers.gone,
                        answers.longest_run, self->job->spec.audience.list);
    }
}

static void report_suspects(const pruning *self, pf_upkeep_step *step)
{
    pf_db *db = self->store->db;
    suspects found = {.job = &self->job, .step = step};
    pf_db_ask(db, on_judged, &found,
              PF_SQL("SELECT " ANSWER_COLUMNS " FROM pruning_groups WHERE job = $1 AND gone > 1 ORDER BY name",
                     PF_INT(self->job.seq)));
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
    pf_err err = read_batches(self, 1U << PF_GONE | (self->counted ? 0 : 1U << PF_ACCEPTED), why);
    if (err == PF_OK && self->counted) {
        err = prune_some(self, step, why);
    } else if (err == PF_OK) {
        count_answers(self);
    }
    forget_batches(self);
    if (err != PF_OK) {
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
    pf_db_each(db, &self.needless, NULL, NULL, "DELETE FROM pruning_groups{ USING @*} WHERE job" PF_IS("@1"));

    step->worked = seq || self.count == LOOKED_AT_JOBS;
    step->wait_ms = self.unfinished.count ? MIN_LOOK_MS : next_ms ? MAX(next_ms - self.now_ms, MIN_LOOK_MS) : 0;
    pf_db_set_deinit(&self.unfinished);
    pf_db_set_deinit(&self.needless);
    return pf_db_status(db, why);
}
