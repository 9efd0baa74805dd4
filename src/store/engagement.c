#include "store/engagement.h"

#include "base/mem.h"
#include "store/internal.h"

enum {
    WORD_BITS = 64
};

typedef struct {
    int64_t number;
    char job_id[32];
} word_key;

_Static_assert(sizeof(word_key) == 40 && PF_JOB_ID_SIZE <= 32, "a key is hashed whole, so it has no padding");

typedef struct pf_engagement_word {
    word_key key;
    struct pf_engagement_word *newer;
    uint64_t shown, clicked;

    /* While saving. */
    int64_t job_seq; /* 0 if there is no such job */
    uint64_t stored_shown, stored_clicked;
} word;

static pf_str bytes_of(const word_key *key)
{
    return (pf_str){(const char *)key, sizeof *key};
}

static word_key key_of(pf_str job_id, int64_t number)
{
    word_key key = {.number = number};
    pf_str_copy(key.job_id, sizeof key.job_id, job_id);
    return key;
}

void pf_engagement_deinit(pf_engagement *reports)
{
    size_t cursor = 0;
    for (word *one; (one = pf_map_next(&reports->words, &cursor));) {
        free(one);
    }
    pf_map_deinit(&reports->words);
    *reports = (pf_engagement){0};
}

static void append(pf_engagement *reports, word *one)
{
    one->newer = NULL;
    *(reports->oldest ? &reports->newest->newer : &reports->oldest) = one;
    reports->newest = one;
    pf_map_put(&reports->words, bytes_of(&one->key), one);
}

void pf_engagement_move(pf_engagement *to, pf_engagement *from, size_t max)
{
    for (word *one; to->words.count < max && (one = from->oldest);) {
        from->oldest = one->newer;
        pf_map_remove(&from->words, bytes_of(&one->key));
        append(to, one);
    }
}

void pf_engagement_add(pf_engagement *reports, const char *job_id, uint64_t index, bool clicked)
{
    word_key key = key_of(pf_str_of(job_id), (int64_t)(index / WORD_BITS));
    word *one = pf_map_get(&reports->words, bytes_of(&key));
    if (!one) {
        one = PF_NEW(word);
        one->key = key;
        append(reports, one);
    }
    uint64_t bit = UINT64_C(1) << index % WORD_BITS;
    one->shown |= bit;
    one->clicked |= clicked ? bit : 0;
}

static void on_stored(void *context, pf_cursor *row)
{
    const pf_engagement *reports = context;
    word_key key = key_of(pf_cursor_bytes(row, 0), pf_cursor_number(row, 1));
    word *one = pf_map_get(&reports->words, bytes_of(&key));
    if (one) {
        one->job_seq = pf_cursor_number(row, 2);
        one->stored_shown = (uint64_t)pf_cursor_number(row, 3);
        one->stored_clicked = (uint64_t)pf_cursor_number(row, 4);
    }
}

/* Locks the jobs' totals, which keeps other nodes off their words, and reads those. */
static void read_stored(pf_db *db, pf_engagement *reports)
{
    pf_map seen = {0};
    pf_db_set jobs = {0};
    pf_db_set words = {0};
    size_t cursor = 0;

    for (word *one; (one = pf_map_next(&reports->words, &cursor));) {
        one->job_seq = 0;
        pf_db_set_add(&words, PF_ARGS(PF_TEXT(one->key.job_id), PF_INT(one->key.number)));
        if (!pf_map_get(&seen, pf_str_of(one->key.job_id))) {
            pf_map_put(&seen, pf_str_of(one->key.job_id), one);
            pf_db_set_add(&jobs, PF_ARGS(PF_TEXT(one->key.job_id)));
        }
    }
    pf_db_each(db, &jobs, NULL, NULL,
               "INSERT INTO engagement SELECT seq, 0, 0 FROM {@*, }jobs WHERE id" PF_IS(
                   "@1") " ORDER BY seq ON CONFLICT (job) DO UPDATE SET shown = engagement.shown");
    pf_db_each(db, &words, on_stored, reports,
               "SELECT id, @2, seq, (SELECT shown FROM engagement_bits WHERE job = seq AND word = @2),"
               " (SELECT clicked FROM engagement_bits WHERE job = seq AND word = @2)"
               " FROM {@*, }jobs WHERE id" PF_IS("@1"));
    pf_db_wait(db);
    pf_db_set_deinit(&jobs);
    pf_db_set_deinit(&words);
    pf_map_deinit(&seen);
}

pf_err pf_engagement_save(pf_store *store, pf_engagement *reports, pf_why *why)
{
    pf_db *db = store->db;
    pf_db_set words = {0};
    pf_db_set gains = {0};
    size_t cursor = 0;

    read_stored(db, reports);
    for (const word *one; (one = pf_map_next(&reports->words, &cursor));) {
        int shown = __builtin_popcountll(one->shown & ~one->stored_shown);
        int clicked = __builtin_popcountll(one->clicked & ~one->stored_clicked);
        if (one->job_seq && shown + clicked > 0) {
            pf_db_set_add(&words,
                          PF_ARGS(PF_INT(one->job_seq), PF_INT(one->key.number), PF_INT(one->shown | one->stored_shown),
                                  PF_INT(one->clicked | one->stored_clicked)));
            pf_db_set_add(&gains, PF_ARGS(PF_INT(one->job_seq), PF_INT(shown), PF_INT(clicked)));
        }
    }
    pf_db_each(db, &words, NULL, NULL,
               "INSERT INTO engagement_bits SELECT @1, @2, @3, @4{ FROM @*} WHERE true"
               " ON CONFLICT (job, word) DO UPDATE SET shown = excluded.shown, clicked = excluded.clicked");
    pf_db_each(db, &gains, NULL, NULL,
               "INSERT INTO engagement SELECT @1, {sum(@2), sum(@3) FROM @* GROUP BY 1|@2, @3 WHERE true}"
               " ON CONFLICT (job) DO UPDATE"
               " SET shown = engagement.shown + excluded.shown, clicked = engagement.clicked + excluded.clicked");
    pf_db_set_deinit(&words);
    pf_db_set_deinit(&gains);
    return pf_db_status(db, why);
}
