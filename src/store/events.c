/* A message is its sender's number, and then events and the jobs they concern: "42 0:17 2:16". */
#include "store/events.h"

#include <inttypes.h>

enum {
    MAX_EVENTS = 4096,
    MAX_MESSAGE_LEN = 7900, /* PostgreSQL takes up to 8,000 */
};

void pf_events_add_everything(pf_buf *events)
{
    events->len = 0;
    for (pf_store_event event = 0; event <= PF_EVENT_FINISHED; event++) {
        pf_buf_add(events, &(pf_job_event){.event = event}, sizeof(pf_job_event));
    }
}

void pf_events_add(pf_buf *events, pf_store_event event, int64_t job_seq)
{
    if (pf_events_count(events) >= MAX_EVENTS) {
        pf_events_add_everything(events);
    }
    pf_buf_add(events, &(pf_job_event){event, job_seq}, sizeof(pf_job_event));
}

void pf_events_add_all(pf_buf *events, const pf_buf *more)
{
    for (size_t i = 0; i < pf_events_count(more); i++) {
        pf_job_event item = pf_events_at(more, i);
        pf_events_add(events, item.event, item.job_seq);
    }
}

void pf_events_format(const pf_buf *events, int64_t sender, pf_buf *message)
{
    pf_buf_printf(message, "%" PRId64, sender);
    size_t head_len = message->len;
    for (size_t i = 0; i < pf_events_count(events); i++) {
        pf_job_event item = pf_events_at(events, i);
        pf_buf_printf(message, " %u:%" PRId64, item.event, item.job_seq);
    }
    if (message->len > MAX_MESSAGE_LEN) {
        message->len = head_len;
        pf_buf_add_text(message, " 0:0 1:0 2:0");
    }
}

static void parse_items(pf_buf *events, pf_str items)
{
    while (items.len > 0) {
        pf_str item = pf_str_cut(&items, ' ');
        uint64_t event;
        uint64_t seq;
        if (pf_str_to_u64(pf_str_cut(&item, ':'), &event) && event <= PF_EVENT_FINISHED && pf_str_to_u64(item, &seq) &&
            seq <= INT64_MAX) {
            pf_events_add(events, (pf_store_event)event, (int64_t)seq);
        }
    }
}

void pf_events_parse(pf_buf *events, int64_t self, pf_str messages)
{
    while (messages.len > 0) {
        pf_str message = pf_str_cut(&messages, '\n');
        uint64_t sender;
        if (pf_str_to_u64(pf_str_cut(&message, ' '), &sender) && sender != (uint64_t)self) {
            parse_items(events, message);
        }
    }
}
