/* Finding work. On PostgreSQL a survey is one round trip. */
#include "store/flow.h"
#include "store/internal.h"

enum {
    MAX_PROMOTED = 1000,
    MAX_EXPIRED = 256,
    CONTENDED_WAIT_MS = 10,
};

/* The earliest of each, or 0. */
typedef struct {
    int64_t due_ms, start_ms, expires_ms;
} next_times;

static void on_next_times(void *context, pf_cursor *row)
{
    *(next_times *)context = (next_times){pf_cursor_number(row, 0), pf_cursor_number(row, 1), pf_cursor_number(row, 2)};
}

static void ask_next_times(pf_store *store, next_times *next)
{
    pf_db_ask(store->db, on_next_times, next,
              PF_SQL("SELECT (SELECT min(due_ms) FROM queue WHERE due_ms > 0),"
                     " (SELECT min(start_ms) FROM queue WHERE start_ms > 0),"
                     " (SELECT min(expires_ms) FROM queue WHERE expires_ms > 0)"));
}

static bool has_come(int64_t time_ms, int64_t now_ms)
{
    return time_ms > 0 && time_ms <= now_ms;
}

#define CLEAR_TIME(column) \
    "UPDATE queue SET " column \
    " = 0 WHERE batch" PF_AMONG("SELECT batch FROM queue WHERE " column " > 0 AND " column " <= $1 ORDER BY " column \
                                " LIMIT $2" PF_SKIP_LOCKED) "{ RETURNING 1}"

/* On SQLite it is cheaper to look first, and on PostgreSQL, where looking is a round trip, to try. */
static void promote(pf_store *store, const pf_survey *survey, next_times *next, int64_t promoted[2])
{
    *next = (next_times){1, 1, 1};
    if (!pf_store_shared(store)) {
        ask_next_times(store, next);
    }
    unsigned earlier_writes = store->db->writes;
    if (has_come(next->expires_ms, survey->now_ms)) {
        pf_checkpoints_expire(store, survey->now_ms, MAX_EXPIRED);
    }
    if (has_come(next->due_ms, survey->retry_now_ms)) {
        pf_db_ask_number(store->db, &promoted[0],
                         PF_SQL(CLEAR_TIME("due_ms"), PF_INT(survey->retry_now_ms), PF_INT(MAX_PROMOTED)));
    }
    if (has_come(next->start_ms, survey->now_ms)) {
        pf_db_ask_number(store->db, &promoted[1],
                         PF_SQL(CLEAR_TIME("start_ms"), PF_INT(survey->now_ms), PF_INT(MAX_PROMOTED)));
    }
    if (store->db->writes != earlier_writes) {
        ask_next_times(store, next);
    }
}

static int64_t sooner(int64_t wait_ms, int64_t time_ms, int64_t now_ms)
{
    int64_t until_ms = MAX(time_ms - now_ms, 0);
    return time_ms > 0 && (wait_ms < 0 || until_ms < wait_ms) ? until_ms : wait_ms;
}

static int64_t wait_for(const next_times *next, int64_t now_ms, int64_t retry_now_ms)
{
    return sooner(sooner(sooner(-1, next->due_ms, retry_now_ms), next->start_ms, now_ms), next->expires_ms, now_ms);
}

#define NEXT_FLOW(after, before) \
    "(SELECT q.flow FROM queue q WHERE " PF_SQL_READY " AND q.flow > " after " AND q.flow < " before \
    " ORDER BY q.flow LIMIT 1)"

/* Walks from the flow $1 to each next one that is before $2, for at most $3 steps. */
#define WALK(after) \
    "WITH RECURSIVE walk (flow, steps) AS (SELECT $1{ COLLATE \"C\"}, 0 UNION ALL" \
    " SELECT " NEXT_FLOW(after, "$2") ", steps + 1 FROM walk WHERE flow IS NOT NULL AND steps < $3)"
#define FROM_WALK " FROM walk WHERE steps > 0 AND flow IS NOT NULL"

static void on_queue(void *context, pf_cursor *row)
{
    pf_queue_page *page = context;
    pf_ready_queue *queue = &page->queues[page->count++];
    queue->first_job = pf_flow_parse(pf_cursor_bytes(row, 0), &queue->key);
    queue->more_jobs = pf_cursor_bytes(row, 1).len > 0;
}

static void ask_queues(pf_store *store, pf_queue_page *page)
{
    char start[PF_FLOW_SIZE];
    pf_flow_format(page->after.priority, page->after.origin, page->after.identity, INT64_MAX, start);
    const char end[] = {(char)(start[0] + 1), '\0'};
    size_t max = page->count;
    page->count = 0;
    if (max > 0) {
        pf_db_ask(store->db, on_queue, page,
                  PF_SQL(WALK(PF_SQL_QUEUE_END("walk.flow")) " SELECT flow, " NEXT_FLOW(
                             "walk.flow", PF_SQL_QUEUE_END("walk.flow")) FROM_WALK,
                         PF_TEXT(start), PF_TEXT(end), PF_INT(max)));
    }
}

static void on_flow(void *context, pf_cursor *row)
{
    pf_flow_page *page = context;
    page->jobs[page->count++] = pf_flow_parse(pf_cursor_bytes(row, 0), NULL);
}

static void ask_flows(pf_store *store, pf_flow_page *page)
{
    const pf_queue_key *key = page->key;
    char start[PF_FLOW_SIZE];
    char end[PF_FLOW_SIZE];
    pf_flow_format(key->priority, key->origin, key->identity, page->after_job, start);
    pf_flow_format(key->priority, key->origin, key->identity, INT64_MAX, end);
    size_t max = page->count;
    page->count = 0;
    pf_db_ask(store->db, on_flow, page,
              PF_SQL(WALK("walk.flow") " SELECT flow" FROM_WALK, PF_TEXT(start), PF_TEXT(end), PF_INT(max)));
}

static void read_clocks(const pf_store *store, pf_survey *survey)
{
    survey->now_ms = pf_store_now(store);
    survey->retry_now_ms = survey->now_ms + store->clock.retry_offset_ms;
}

pf_err pf_store_survey(pf_store *store, pf_survey *survey, pf_why *why)
{
    pf_staging_write(store);
    read_clocks(store, survey);
    next_times next = {0};
    int64_t promoted[2] = {0};
    if (survey->promote) {
        promote(store, survey, &next, promoted);
    }
    for (size_t i = 0; i < PF_PRIORITY_COUNT; i++) {
        ask_queues(store, &survey->queue_pages[i]);
    }
    for (size_t i = 0; i < survey->flow_page_count; i++) {
        ask_flows(store, &survey->flow_pages[i]);
    }
    pf_db_wait(store->db);

    /* If nothing came of what was due, another node is at the same batches, and looking again at once would spin. */
    bool contended = pf_store_shared(store) && wait_for(&next, survey->now_ms, survey->retry_now_ms) == 0 &&
                     !promoted[0] && !promoted[1] && store->checkpoints.expired == 0;
    read_clocks(store, survey);
    survey->wait_ms = contended ? CONTENDED_WAIT_MS : wait_for(&next, survey->now_ms, survey->retry_now_ms);
    return pf_db_status(store->db, why);
}
