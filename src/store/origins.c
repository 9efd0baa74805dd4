#include "store/origins.h"

#include "base/mem.h"
#include "store/internal.h"
#include "store/queue.h"

enum {
    MAX_NEWS = 1024,
    RATE_UNIT = 1000000, /* rates are stored in millionths */
};

static const int64_t history_life_ms = 30LL * 24 * 3600 * 1000;

void pf_origin_exchange_deinit(pf_origin_exchange *exchange)
{
    pf_db_set_deinit(&exchange->health);
    pf_db_set_deinit(&exchange->inquiries);
    pf_db_set_deinit(&exchange->limits);
    pf_db_set_deinit(&exchange->lifted);
    free(exchange->news);
    *exchange = (pf_origin_exchange){0};
}

void pf_origin_exchange_tell_health(pf_origin_exchange *exchange, const char *origin, const pf_origin_health *health,
                                    bool inquire)
{
    pf_db_set_add(&exchange->health,
                  PF_ARGS(PF_TEXT(origin), PF_INT(health->worked), PF_INT(health->failing_since_ms)));
    if (inquire) {
        pf_db_set_add(&exchange->inquiries, PF_ARGS(PF_TEXT(origin)));
    }
}

void pf_origin_exchange_tell_limit(pf_origin_exchange *exchange, const char *origin, const char *identity,
                                   const pf_stored_limit *limit)
{
    if (limit->expires_ms == 0) {
        pf_db_set_add(&exchange->lifted, PF_ARGS(PF_TEXT(origin), PF_TEXT(identity), PF_INT(exchange->node)));
        return;
    }
    pf_db_set_add(&exchange->limits,
                  PF_ARGS(PF_TEXT(origin), PF_TEXT(identity), PF_INT(exchange->node), PF_INT(limit->down),
                          PF_INT(MIN(limit->rate, 1e9) * RATE_UNIT), PF_INT(limit->paused_until_ms),
                          PF_INT(limit->shared), PF_INT(limit->expires_ms), PF_INT(exchange->last_resume)));
}

/* Its columns are the members of pf_origin_news, in order. */
static void on_news(void *context, pf_cursor *row)
{
    pf_origin_exchange *exchange = context;

    exchange->news = pf_realloc(exchange->news, exchange->news_count + 1, sizeof *exchange->news);
    pf_origin_news *news = &exchange->news[exchange->news_count++];
    *news = (pf_origin_news){
        .kind = (unsigned)pf_cursor_number(row, 0),
        .worked = pf_cursor_number(row, 3) > 0,
        .at_ms = pf_cursor_number(row, 4),
        .resume = pf_cursor_number(row, 5),
    };
    pf_str_copy(news->origin, sizeof news->origin, pf_cursor_bytes(row, 1));
    pf_str_copy(news->identity, sizeof news->identity, pf_cursor_bytes(row, 2));
}

static void tell(pf_store *store, pf_origin_exchange *exchange)
{
    pf_db *db = store->db;
    int64_t now_ms = pf_store_now(store);

    /* Nodes write the same records, in any order. */
    pf_store_lock(store);
    pf_db_each(db, &exchange->health, NULL, NULL,
               "INSERT INTO origins SELECT @1, @2, @3, 0, 0{ FROM @*} WHERE true ON CONFLICT (origin) DO UPDATE SET"
               " worked = {greatest|max}(origins.worked, excluded.worked), seen_ms = 0,"
               " failing_since_ms = CASE WHEN origins.failing_since_ms > 0 AND excluded.failing_since_ms > 0"
               " AND origins.seen_ms > excluded.failing_since_ms - 3600000"
               " THEN origins.failing_since_ms ELSE excluded.failing_since_ms END");
    pf_db_run(db, PF_SQL("UPDATE origins SET seen_ms = $1 WHERE seen_ms = 0", PF_INT(now_ms)));
    pf_db_each(db, &exchange->inquiries, on_news, exchange,
               "SELECT 2, origin, '', worked, failing_since_ms, 0 FROM {@*, }origins WHERE origin" PF_IS("@1"));
    pf_db_each(db, &exchange->lifted, NULL, NULL,
               "DELETE FROM limits{ USING @*} WHERE origin" PF_IS("@1") " AND identity = @2 AND node = @3");
    pf_db_each(
        db, &exchange->limits, NULL, NULL,
        "INSERT INTO limits SELECT @1, @2, @3, @4, @5, @6, @7, @8{ FROM @*}"
        " WHERE NOT EXISTS (SELECT 1 FROM origins WHERE origin = @1 AND resume > @9)"
        " ON CONFLICT (origin, identity, node) DO UPDATE SET down = excluded.down, rate = excluded.rate,"
        " paused_until_ms = excluded.paused_until_ms, shared = excluded.shared, expires_ms = excluded.expires_ms");
    pf_db_run(db, PF_SQL("DELETE FROM limits WHERE expires_ms < $1", PF_INT(now_ms)));
    /* The latest resume stays, so that their numbers never go back. */
    pf_db_run(db, PF_SQL("DELETE FROM origins WHERE seen_ms < $1 AND (resume = 0 OR"
                         " resume < (SELECT max(resume) FROM origins WHERE resume > 0))",
                         PF_INT(now_ms - history_life_ms)));
}

_Static_assert(PF_NEWS_RESUMED == 0 && PF_NEWS_PAUSED == 1 && PF_NEWS_HISTORY == 2, "statements spell these out");

pf_err pf_store_exchange_origins(pf_store *store, pf_origin_exchange *exchange, pf_why *why)
{
    if (exchange->listen) {
        pf_db_ask(store->db, on_news, exchange,
                  PF_SQL("SELECT 0, origin, '', 0, 0, resume FROM origins WHERE resume > 0 AND resume > $1"
                         " ORDER BY resume LIMIT $2",
                         PF_INT(exchange->last_resume), PF_INT(MAX_NEWS)));
        pf_db_ask(store->db, on_news, exchange,
                  PF_SQL("SELECT 1, origin, identity, 0, paused_until_ms, 0 FROM limits WHERE expires_ms > $1"
                         " AND shared = 1 AND paused_until_ms > $1 AND node <> $2 ORDER BY expires_ms DESC LIMIT $3",
                         PF_INT(pf_store_now(store)), PF_INT(exchange->node), PF_INT(MAX_NEWS)));
    }
    if (exchange->health.count + exchange->limits.count + exchange->lifted.count > 0) {
        tell(store, exchange);
    }
    return pf_db_status(store->db, why);
}

pf_err pf_store_resume_origin(pf_store *store, const char *origin, pf_why *why)
{
    pf_store_lock(store);
    pf_db_run(store->db,
              PF_SQL("INSERT INTO origins VALUES ($1, 0, 0, $2,"
                     " 1 + coalesce((SELECT max(resume) FROM origins WHERE resume > 0), 0))"
                     " ON CONFLICT (origin) DO UPDATE SET seen_ms = excluded.seen_ms, resume = excluded.resume",
                     PF_TEXT(origin), PF_INT(pf_store_now(store))));
    pf_db_run(store->db, PF_SQL("DELETE FROM limits WHERE origin = $1", PF_TEXT(origin)));
    pf_queue_wake_origin(store, origin);
    pf_changes_announce(&store->changes, PF_EVENT_WORK, 0);
    return pf_db_status(store->db, why);
}

/* A job's first replies. */

static void on_tallied(void *context, pf_cursor *row)
{
    ((pf_reply_tally *)context)->trouble = pf_cursor_number(row, 0) >= PF_TROUBLE_REPLIES;
}

pf_err pf_store_tally_replies(pf_store *store, pf_reply_tally *tallies, size_t count, pf_why *why)
{
    bool counted = false;

    pf_store_lock(store);
    for (pf_reply_tally *tally = tallies; tally < tallies + count; tally++) {
        pf_db_ask(store->db, tally->count > 0 ? on_tallied : NULL, tally,
                  PF_SQL("INSERT INTO first_replies SELECT $1, $2, $3, $4, $5"
                         " WHERE EXISTS (SELECT 1 FROM jobs WHERE seq = $1) ON CONFLICT (job, origin) DO UPDATE SET"
                         " replies = first_replies.replies + CASE WHEN first_replies.status = $3 THEN $4 ELSE 0 END,"
                         " closed = CASE WHEN first_replies.status = $3 THEN $5 ELSE 1 END"
                         " WHERE first_replies.closed = 0 AND first_replies.replies < $6 RETURNING replies",
                         PF_INT(tally->job_seq), PF_TEXT(tally->origin), PF_INT(tally->status), PF_INT(tally->count),
                         PF_INT(tally->closed), PF_INT(PF_TROUBLE_REPLIES)));
        counted |= tally->count > 0;
    }
    if (counted) {
        pf_db_wait(store->db);
    }
    return pf_db_status(store->db, why);
}

/* Explaining. */

static void on_trouble(void *context, pf_cursor *row)
{
    pf_job_notes *notes = context;
    pf_job_trouble *trouble = &notes->troubles[notes->trouble_count++];

    pf_str_copy(trouble->origin, sizeof trouble->origin, pf_cursor_bytes(row, 0));
    trouble->status = pf_cursor_number(row, 1) == PF_GONE ? PF_GONE : PF_REJECTED;
}

static void on_wait(void *context, pf_cursor *row)
{
    pf_job_notes *notes = context;
    pf_job_wait *wait = &notes->waits[notes->wait_count++];
    double learnt = (double)pf_cursor_number(row, 3) / RATE_UNIT;
    double configured = (double)pf_cursor_number(row, 4) / RATE_UNIT;

    pf_str_copy(wait->origin, sizeof wait->origin, pf_cursor_bytes(row, 0));
    wait->rows = (uint64_t)pf_cursor_number(row, 1);
    wait->rate = learnt > 0 && (configured == 0 || learnt < configured) ? learnt : configured;
    wait->until_ms = pf_cursor_number(row, 5);
    wait->start_ms = pf_cursor_number(row, 6);
    wait->cause = pf_cursor_number(row, 2) ? PF_WAIT_DOWN
                  : wait->until_ms         ? PF_WAIT_PAUSED
                  : wait->rate == learnt   ? PF_WAIT_THROTTLED
                                           : PF_WAIT_ORIGIN_RATE;
}

/* The job's batches are read only if some limit is in force. */
static void ask_waits(pf_store *store, pf_job *job)
{
    pf_db_ask(
        store->db, on_wait, &job->notes,
        PF_SQL("WITH l AS (SELECT origin, max(down) AS down,"
               " CAST(sum(CASE WHEN identity <> '' THEN rate ELSE 0 END) AS bigint) AS learnt,"
               " CAST(sum(CASE WHEN identity = '' THEN rate ELSE 0 END) AS bigint) AS configured,"
               " max(CASE WHEN paused_until_ms > $3 THEN paused_until_ms ELSE 0 END) AS until_ms"
               " FROM limits WHERE expires_ms > $3 AND identity IN ($2, '') GROUP BY origin),"
               " b AS (SELECT origin, CAST(sum(pending) AS bigint) AS pending, max(start_ms) AS start_ms FROM batches"
               " WHERE owner = (SELECT $1 FROM l LIMIT 1) AND pending > 0 AND start_ms <= $3 GROUP BY origin)"
               " SELECT l.origin, pending, down, learnt, configured, until_ms, start_ms"
               " FROM l JOIN b ON b.origin = l.origin"
               " ORDER BY pending DESC, l.origin LIMIT $4",
               PF_INT(job->seq), PF_TEXT(job->spec.identity), PF_INT(pf_store_now(store)), PF_INT(PF_MAX_JOB_NOTES)));
}

static void on_zone(void *context, pf_cursor *row)
{
    pf_job_notes *notes = context;
    notes->zones[notes->zone_count++] = (pf_job_zone){pf_cursor_number(row, 0), (uint64_t)pf_cursor_number(row, 1)};
}

static void on_engagement(void *context, pf_cursor *row)
{
    pf_job_notes *notes = context;
    notes->shown = (uint64_t)pf_cursor_number(row, 0);
    notes->clicked = (uint64_t)pf_cursor_number(row, 1);
}

pf_err pf_store_explain_jobs(pf_store *store, pf_job *jobs, size_t count, pf_why *why)
{
    for (pf_job *job = jobs; job < jobs + count; job++) {
        job->notes.now_ms = pf_store_now(store);
        job->notes.wait_count = job->notes.trouble_count = job->notes.zone_count = 0;
        if (job->state == PF_JOB_RUNNING && !store->expected.unlimited) {
            ask_waits(store, job);
        }
        if (job->spec.local.time_ms && !job->finished_ms) {
            pf_db_ask(store->db, on_zone, &job->notes,
                      PF_SQL("SELECT {greatest|max}(start_ms, $2), CAST(sum(pending) AS bigint) FROM batches"
                             " WHERE owner = $1 AND pending > 0 GROUP BY 1 ORDER BY 1 LIMIT $3",
                             PF_INT(job->seq), PF_INT(job->started_ms), PF_INT(PF_MAX_JOB_ZONES)));
        }
        if (job->spec.track) {
            pf_db_ask(store->db, on_engagement, &job->notes,
                      PF_SQL("SELECT shown, clicked FROM engagement WHERE job = $1", PF_INT(job->seq)));
        }
        if (job->total >= PF_TROUBLE_REPLIES) {
            pf_db_ask(store->db, on_trouble, &job->notes,
                      PF_SQL("SELECT origin, status FROM first_replies WHERE job = $1 AND replies >= $2"
                             " ORDER BY origin LIMIT $3",
                             PF_INT(job->seq), PF_INT(PF_TROUBLE_REPLIES), PF_INT(PF_MAX_JOB_NOTES)));
        }
    }
    pf_db_wait(store->db);
    return pf_db_status(store->db, why);
}
