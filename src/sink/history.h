/* What the sink remembers of pushes: counts, who sent them, and the latest messages. All of it is bounded. No I/O. */
#ifndef PF_SINK_HISTORY_H
#define PF_SINK_HISTORY_H

#include "base/map.h"
#include "sink/sink.h"

typedef struct {
    const char *kind; /* "vapid", "certificate", "anonymous" or "other" */
    pf_str key, contact;
    uint64_t requests, accepted;
} pf_sender_tally;

typedef enum {
    PF_CONTENT_NONE,
    PF_CONTENT_SEALED, /* the body as it came */
    PF_CONTENT_DECRYPTED,
    PF_CONTENT_UNDECRYPTABLE, /* why not */
} pf_content_kind;

typedef struct {
    uint64_t id; /* from 1; 0 for an empty slot */
    int64_t received_ms;
    bool known; /* otherwise it went to a made-up path, and has no `subscription` */
    uint64_t subscription;
    char topic[PF_MAX_TOPIC_LEN + 1]; /* right after `subscription`: together they are a key of `latest_by_topic` */
    uint64_t ttl_s;
    pf_urgency urgency;
    pf_encoding encoding;
    bool acknowledged;
    bool replaced;
    pf_content_kind content_kind;
    pf_buf content;
} pf_kept_message;

typedef struct {
    struct pf_tally {
        pf_sink_counts counts;
        uint64_t http2_requests;
        uint64_t tokens_verified;
        uint64_t codes[600];
        uint64_t mishaps[PF_MISHAP_COUNT];
    } tally;

    pf_map senders;
    pf_sender_tally anonymous, other;
    pf_buf scratch;

    pf_kept_message *kept; /* a ring, indexed by id */
    size_t keep;
    uint64_t last_id;
    pf_map latest_by_topic;

    bool track;
    pf_buf delivered; /* a bit for each minted number */
} pf_history;

void pf_history_init(pf_history *history, size_t keep, bool track);
void pf_history_deinit(pf_history *history);

/* Forgets the counts and the messages. Senders stay valid. */
void pf_history_reset(pf_history *history);

/* Finds or adds a sender, which lasts as long as the history. `kind` is a literal. Past a limit, all are "other". */
pf_sender_tally *pf_history_sender(pf_history *history, const char *kind, pf_str key, pf_str contact);

/* Takes the oldest message's place for a new one, which the caller fills in. */
pf_kept_message *pf_history_add_message(pf_history *history);

/* Uses up an id, for a message that is not kept. */
uint64_t pf_history_skip_id(pf_history *history);

/* Once the new message is filled in: it replaces its subscription's last one with the same topic. */
void pf_history_note_topic(pf_history *history, pf_kept_message *message);
void pf_history_note_delivery(pf_history *history, uint64_t number);

/* NULL if it is no longer kept. */
pf_kept_message *pf_history_message(const pf_history *history, uint64_t id);
uint64_t pf_history_oldest_id(const pf_history *history);

/* Whether a browser that connects now would get it: it is not acknowledged, expired or replaced (RFC 8030 §5.4). */
bool pf_history_is_waiting(const pf_kept_message *message, int64_t now_ms);

void pf_history_write_message(const pf_kept_message *message, pf_buf *out);

/* Adds members to an open JSON object. */
void pf_history_write_stats(const pf_history *history, pf_buf *out);

#endif
