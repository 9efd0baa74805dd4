/* The browsers that the sink knows, their subscriptions, and the messages that they have not yet acknowledged. All of
 * it is bounded. No I/O, and time is an argument. */
#ifndef PF_SINK_RELAY_H
#define PF_SINK_RELAY_H

#include "base/list.h"
#include "base/str.h"

enum {
    PF_CHANNEL_ID_LEN = 36
};

typedef struct {
    size_t browsers;        /* past this, the one absent longest is forgotten */
    size_t subscriptions;   /* of all browsers together */
    size_t browser_backlog; /* messages for one browser; past this, its oldest is dropped */
    size_t stored_bytes;    /* of all messages; past this, the oldest of all is dropped */
    size_t window;          /* messages sent to one browser and not yet acknowledged */
    int64_t redeliver_ms;   /* how long to wait for an acknowledgement */
} pf_relay_limits;

extern const pf_relay_limits pf_relay_default_limits;

/* One connection of a browser. Zeroed, it has not begun. */
typedef struct {
    struct pf_relay_browser *browser;
} pf_relay_session;

/* None may call the relay. */
typedef struct {
    void *context;
    /* The text may be lost, as on any connection. */
    void (*send)(pf_relay_session *session, pf_str text);
    /* Its browser has connected anew. The relay is done with this session, and its owner closes it. */
    void (*on_superseded)(pf_relay_session *session);
    void (*on_acknowledged)(void *context, uint64_t message_id);
} pf_relay_events;

typedef struct {
    uint64_t id;
    uint64_t subscription;
    uint64_t ttl_s;
    pf_str topic; /* or absent */
    pf_str text;  /* what the browser is sent */
} pf_relay_push;

typedef struct {
    /* Now. */
    size_t connected, known, subscriptions, waiting;
    struct pf_relay_totals {
        uint64_t relayed, redelivered; /* first and further sendings */
        uint64_t acknowledged;
        uint64_t undecryptable; /* of the acknowledged, by the browser's word */
        uint64_t expired, replaced, dropped;
    } totals;
} pf_relay_counts;

typedef struct pf_relay pf_relay;

/* Every session must have ended before it is freed. */
pf_relay *pf_relay_new(const pf_relay_limits *limits, const pf_relay_events *events);
void pf_relay_free(pf_relay *relay);

/* Gives the browser's uaid, which is a new one unless `uaid` is known; or NULL if there is no room. */
const char *pf_relay_begin_session(pf_relay *relay, pf_relay_session *session, pf_str uaid);

/* Safe on one that has not begun, or has ended. */
void pf_relay_end_session(pf_relay *relay, pf_relay_session *session);

/* Each gives the number of the browser's subscription for a channel, or 0 if there is none, or no room for one. */
uint64_t pf_relay_find_channel(const pf_relay_session *session, pf_str channel);
uint64_t pf_relay_subscribe(pf_relay *relay, pf_relay_session *session, pf_str channel);

/* Ignores a message that this browser was not sent. */
void pf_relay_acknowledge(pf_relay *relay, pf_relay_session *session, uint64_t message_id, bool undecryptable);

/* Sends what is waiting. Due after a session has begun, and after acknowledgements. */
void pf_relay_resume(pf_relay *relay, pf_relay_session *session, int64_t now_ms);

/* Whether a subscription's number is of the kind that the relay gives out; and its channel, or NULL if it has ended. */
bool pf_relay_owns(uint64_t number);
const char *pf_relay_channel(const pf_relay *relay, uint64_t number);

/* Each does nothing for a subscription that it does not know. */
void pf_relay_deliver(pf_relay *relay, const pf_relay_push *push, int64_t now_ms);
void pf_relay_withdraw(pf_relay *relay, uint64_t number, uint64_t message_id, int64_t now_ms);
void pf_relay_unsubscribe(pf_relay *relay, uint64_t number, int64_t now_ms);

/* Sends again what has waited too long for its acknowledgement. */
void pf_relay_tick(pf_relay *relay, int64_t now_ms);

/* Drops what has expired first, which takes a walk over every message. */
pf_relay_counts pf_relay_count(pf_relay *relay, int64_t now_ms);
void pf_relay_reset_totals(pf_relay *relay);

#endif
