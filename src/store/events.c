/* Events, on their way to the store thread and between nodes. A message is a list such as "0:17 2:16 ", of events and
 * the jobs they concern. Where there would be too many, job 0 stands for all. */
#include <inttypes.h>

#include "store/internal.h"

enum {
    MAX_EVENTS = 4096,
    MAX_MESSAGE_LEN = 4000, /* PostgreSQL takes twice this */
};

void pf_events_add_everything(pf_store *store)
{
    store->events.len = 0;
    for (pf_store_event event = 0; event <= PF_EVENT_FINISHED; event++) {
        pf_buf_add(&store->events, &(pf_job_event){.event = event}, sizeof(pf_job_event));
    }
}

void pf_events_add(pf_store *store, pf_store_event event, int64_t job_seq)
{
    if (store->events.len >= MAX_EVENTS * sizeof(pf_job_event)) {
        pf_events_add_everything(store);
    }
    pf_job_event item = {event, job_seq};
    pf_buf_add(&store->events, &item, sizeof item);
}

void pf_events_broadcast(pf_store *store)
{
    if (!pf_store_shared(store)) {
        return;
    }
    pf_buf message = {0};
    size_t cursor = 0;
    for (const pf_job_change *change; (change = pf_map_next(&store->changes.jobs, &cursor));) {
        for (pf_store_event event = 0; event <= PF_EVENT_FINISHED; event++) {
            if (change->events & 1U << event) {
                pf_buf_printf(&message, "%u:%" PRId64 " ", event, change->seq);
            }
        }
    }
    if (message.len > 0) {
        const char *text = message.len <= MAX_MESSAGE_LEN ? pf_buf_text(&message) : "0:0 1:0 2:0 ";
        store->db->writes++;
        pf_db_run(store->db, PF_SQL("SELECT pg_notify('" PF_DB_CHANNEL "', $1)", PF_TEXT(text)));
    }
    pf_buf_deinit(&message);
}

void pf_events_parse(pf_store *store, pf_str message)
{
    while (message.len > 0) {
        pf_str item = pf_str_cut(&message, ' ');
        uint64_t event;
        uint64_t seq;
        if (pf_str_to_u64(pf_str_cut(&item, ':'), &event) && event <= PF_EVENT_FINISHED && pf_str_to_u64(item, &seq) &&
            seq <= INT64_MAX) {
            pf_events_add(store, (pf_store_event)event, (int64_t)seq);
        }
    }
}

pf_err pf_events_hear(pf_store *store, pf_why *why)
{
    pf_db *db = store->db;
    if (!db->driver->hear) {
        return PF_OK;
    }
    pf_buf messages = {0};
    db->failed = false;
    db->driver->hear(db, &messages);
    pf_events_parse(store, pf_buf_str(&messages));
    pf_buf_deinit(&messages);
    return pf_db_status(db, why);
}
