/* A message is `queued` or `sent` in its browser's lists, oldest first, until it is acknowledged, replaced, expired or
 * dropped. Whatever makes room in a connected browser's window is followed by send_queued(), or for what
 * the browser itself said by pf_relay_resume(). Expiry is noticed when a message's turn comes, or its room is needed.
 */
#include "sink/relay.h"

#include <assert.h>
#include <stdio.h>

#include "base/map.h"
#include "base/random.h"
#include "sink/mint.h"

/* Minted numbers lie below PF_MINT_LIMIT, and those of POST /subscribe have that bit set. */
#define NUMBER_MARK (PF_MINT_LIMIT << 1)

enum {
    UAID_LEN = 32,
    MAX_BROWSER_SUBSCRIPTIONS = 1000,
};

const pf_relay_limits pf_relay_default_limits = {
    .browsers = 200000,
    .subscriptions = 1000000,
    .browser_backlog = 1000,
    .stored_bytes = 256 << 20,
    .window = 100,
    .redeliver_ms = 30000,
};

typedef struct pf_relay_browser {
    char uaid[UAID_LEN + 1];
    pf_relay_session *session; /* NULL while it is absent */
    pf_list absent_link;
    pf_list subscriptions, queued, sent;
    size_t subscription_count, message_count, sent_count;
} browser;

typedef struct {
    pf_list link;
    browser *owner;
    uint64_t number;
    char channel[PF_CHANNEL_ID_LEN + 1];
} subscription;

typedef struct {
    pf_list link;       /* in its browser's `queued` or `sent` */
    pf_list age_link;   /* among all messages */
    pf_list retry_link; /* among all that are `sent` */
    subscription *to;
    uint64_t id;
    int64_t expires_ms, sent_ms;
    bool sent_before;
    char topic[PF_MAX_TOPIC_LEN + 1];
    size_t len;
    char text[]; /* the notification, ready to send */
} message;

struct pf_relay {
    pf_relay_limits limits;
    pf_relay_events events;
    pf_map browsers, subscriptions;
    pf_list absent, by_age, by_retry; /* each oldest first */
    size_t connected, waiting, stored_bytes;
    struct pf_relay_totals totals;
};

static pf_str number_key(const uint64_t *number)
{
    return (pf_str){(const char *)number, sizeof *number};
}

/* Messages. */

static void forget_message(pf_relay *self, message *it)
{
    it->to->owner->sent_count -= !pf_list_empty(&it->retry_link);
    it->to->owner->message_count--;
    self->waiting--;
    self->stored_bytes -= sizeof *it + it->len;
    pf_list_remove(&it->link);
    pf_list_remove(&it->age_link);
    pf_list_remove(&it->retry_link);
    free(it);
}

static void transmit(pf_relay *self, message *it, int64_t now_ms)
{
    browser *owner = it->to->owner;

    ++*(it->sent_before ? &self->totals.redelivered : &self->totals.relayed);
    it->sent_before = true;
    it->sent_ms = now_ms;
    pf_list_remove(&it->retry_link);
    pf_list_append(&self->by_retry, &it->retry_link);
    self->events.send(owner->session, (pf_str){it->text, it->len});
}

static bool can_send(const pf_relay *self, const browser *owner)
{
    return owner->session && owner->sent_count < self->limits.window;
}

static void send_first(pf_relay *self, message *it, int64_t now_ms)
{
    pf_list_remove(&it->link);
    pf_list_append(&it->to->owner->sent, &it->link);
    it->to->owner->sent_count++;
    transmit(self, it, now_ms);
}

static void send_queued(pf_relay *self, browser *owner, int64_t now_ms)
{
    for (pf_list *link; can_send(self, owner) && (link = pf_list_pop(&owner->queued));) {
        message *it = PF_CONTAINER(link, message, link);
        if (now_ms < it->expires_ms) {
            send_first(self, it, now_ms);
        } else {
            self->totals.expired++;
            forget_message(self, it);
        }
    }
}

/* Gives up on a message that was not acknowledged. */
static void discard(pf_relay *self, message *it, int64_t now_ms)
{
    browser *owner = it->to->owner;

    ++*(now_ms < it->expires_ms ? &self->totals.dropped : &self->totals.expired);
    forget_message(self, it);
    send_queued(self, owner, now_ms);
}

/* The first for which `matches` holds, or NULL. */
static message *find_message(const browser *owner, bool (*matches)(const message *, const void *), const void *wanted)
{
    const pf_list *lists[] = {&owner->sent, &owner->queued};

    for (size_t i = 0; i < PF_COUNT(lists); i++) {
        PF_LIST_EACH (link, lists[i]) {
            if (matches(PF_CONTAINER(link, message, link), wanted)) {
                return PF_CONTAINER(link, message, link);
            }
        }
    }
    return NULL;
}

static bool has_id(const message *it, const void *id)
{
    return it->id == *(const uint64_t *)id;
}

static bool has_expired(const message *it, const void *now_ms)
{
    return it->expires_ms <= *(const int64_t *)now_ms;
}

static bool is_replaced_by(const message *it, const void *newer)
{
    const pf_relay_push *push = newer;
    return it->to->number == push->subscription && pf_str_is(push->topic, it->topic);
}

static void make_room(pf_relay *self, browser *owner, size_t size, int64_t now_ms)
{
    if (owner->message_count >= self->limits.browser_backlog) {
        message *expired = find_message(owner, has_expired, &now_ms);
        pf_list *oldest = pf_list_empty(&owner->sent) ? owner->queued.next : owner->sent.next;
        discard(self, expired ? expired : PF_CONTAINER(oldest, message, link), now_ms);
    }
    for (pf_list *link; self->stored_bytes + size > self->limits.stored_bytes && (link = pf_list_pop(&self->by_age));) {
        discard(self, PF_CONTAINER(link, message, age_link), now_ms);
    }
}

void pf_relay_deliver(pf_relay *relay, const pf_relay_push *push, int64_t now_ms)
{
    subscription *to = pf_map_get(&relay->subscriptions, number_key(&push->subscription));
    if (!to) {
        return;
    }
    browser *owner = to->owner;
    message *earlier = push->topic.len > 0 ? find_message(owner, is_replaced_by, push) : NULL;
    if (earlier) {
        ++*(has_expired(earlier, &now_ms) ? &relay->totals.expired : &relay->totals.replaced);
        forget_message(relay, earlier);
        send_queued(relay, owner, now_ms);
    }
    /* RFC 8030 §5.2: a TTL of 0 means now or never. */
    if (push->ttl_s == 0 && !can_send(relay, owner)) {
        relay->totals.expired++;
        return;
    }
    size_t size = sizeof(message) + push->text.len;
    make_room(relay, owner, size, now_ms);

    message *it = pf_alloc(1, size);
    *it = (message){.to = to, .id = push->id, .expires_ms = now_ms + (int64_t)push->ttl_s * 1000};
    it->len = push->text.len;
    memcpy(it->text, push->text.ptr, it->len);
    pf_str_copy(it->topic, sizeof it->topic, push->topic.ptr ? push->topic : PF_STR(""));
    pf_list_init(&it->retry_link);
    pf_list_append(&owner->queued, &it->link);
    pf_list_append(&relay->by_age, &it->age_link);
    owner->message_count++;
    relay->waiting++;
    relay->stored_bytes += size;
    if (can_send(relay, owner)) {
        send_first(relay, it, now_ms);
    }
}

void pf_relay_withdraw(pf_relay *relay, uint64_t number, uint64_t message_id, int64_t now_ms)
{
    const subscription *to = pf_map_get(&relay->subscriptions, number_key(&number));
    message *it = to ? find_message(to->owner, has_id, &message_id) : NULL;

    if (it) {
        discard(relay, it, now_ms);
    }
}

void pf_relay_tick(pf_relay *relay, int64_t now_ms)
{
    while (!pf_list_empty(&relay->by_retry)) {
        message *it = PF_CONTAINER(relay->by_retry.next, message, retry_link);
        if (now_ms - it->sent_ms < relay->limits.redeliver_ms) {
            return;
        }
        pf_list_append(&relay->by_retry, pf_list_pop(&relay->by_retry)); /* it has had its turn */
        if (has_expired(it, &now_ms)) {
            discard(relay, it, now_ms);
        } else {
            transmit(relay, it, now_ms);
        }
    }
}

/* Subscriptions and browsers. */

static void forget_subscription(pf_relay *self, subscription *it)
{
    browser *owner = it->owner;
    pf_list *lists[] = {&owner->sent, &owner->queued};

    for (size_t i = 0; i < PF_COUNT(lists); i++) {
        pf_list all;
        pf_list_init(&all);
        pf_list_splice(&all, lists[i]);
        for (pf_list *link; (link = pf_list_pop(&all));) {
            if (PF_CONTAINER(link, message, link)->to == it) {
                self->totals.dropped++;
                forget_message(self, PF_CONTAINER(link, message, link));
            } else {
                pf_list_append(lists[i], link);
            }
        }
    }
    pf_map_remove(&self->subscriptions, number_key(&it->number));
    pf_list_remove(&it->link);
    owner->subscription_count--;
    free(it);
}

void pf_relay_unsubscribe(pf_relay *relay, uint64_t number, int64_t now_ms)
{
    subscription *it = pf_map_get(&relay->subscriptions, number_key(&number));

    if (it) {
        browser *owner = it->owner;
        forget_subscription(relay, it);
        send_queued(relay, owner, now_ms);
    }
}

static void forget_browser(pf_relay *self, browser *it)
{
    PF_LIST_EACH (link, &it->subscriptions) {
        forget_subscription(self, PF_CONTAINER(link, subscription, link));
    }
    pf_map_remove(&self->browsers, pf_str_of(it->uaid));
    pf_list_remove(&it->absent_link);
    free(it);
}

static bool forget_longest_absent(pf_relay *self)
{
    pf_list *link = pf_list_pop(&self->absent);

    if (link) {
        forget_browser(self, PF_CONTAINER(link, browser, absent_link));
    }
    return link != NULL;
}

static browser *add_browser(pf_relay *self)
{
    browser *it = PF_NEW(browser);
    uint8_t bytes[UAID_LEN / 2];

    pf_random_bytes(bytes, sizeof bytes);
    for (size_t i = 0; i < sizeof bytes; i++) {
        snprintf(it->uaid + 2 * i, 3, "%02x", bytes[i]);
    }
    pf_list_init(&it->absent_link);
    pf_list_init(&it->subscriptions);
    pf_list_init(&it->queued);
    pf_list_init(&it->sent);
    pf_map_put(&self->browsers, pf_str_of(it->uaid), it);
    return it;
}

/* What was sent and not acknowledged goes back to the front of the queue. */
static void detach(pf_relay *self, browser *it)
{
    PF_LIST_EACH (link, &it->sent) {
        pf_list_remove(&PF_CONTAINER(link, message, link)->retry_link);
    }
    pf_list_splice(&it->sent, &it->queued);
    pf_list_splice(&it->queued, &it->sent);
    it->sent_count = 0;
    it->session->browser = NULL;
    it->session = NULL;
    self->connected--;
}

void pf_relay_end_session(pf_relay *relay, pf_relay_session *session)
{
    browser *it = session->browser;

    if (it) {
        detach(relay, it);
        pf_list_append(&relay->absent, &it->absent_link);
        if (it->subscription_count == 0) {
            forget_browser(relay, it);
        }
    }
}

const char *pf_relay_begin_session(pf_relay *relay, pf_relay_session *session, pf_str uaid)
{
    browser *it = uaid.ptr ? pf_map_get(&relay->browsers, uaid) : NULL;

    if (!it && relay->browsers.count >= relay->limits.browsers && !forget_longest_absent(relay)) {
        return NULL;
    }
    it = it ? it : add_browser(relay);
    pf_relay_session *former = it->session;
    if (former) {
        detach(relay, it);
        relay->events.on_superseded(former);
    }
    pf_list_remove(&it->absent_link);
    it->session = session;
    session->browser = it;
    relay->connected++;
    return it->uaid;
}

uint64_t pf_relay_find_channel(const pf_relay_session *session, pf_str channel)
{
    PF_LIST_EACH (link, &session->browser->subscriptions) {
        const subscription *it = PF_CONTAINER(link, subscription, link);
        if (pf_str_is(channel, it->channel)) {
            return it->number;
        }
    }
    return 0;
}

uint64_t pf_relay_subscribe(pf_relay *relay, pf_relay_session *session, pf_str channel)
{
    browser *owner = session->browser;
    uint64_t known = pf_relay_find_channel(session, channel);

    if (known || owner->subscription_count == MAX_BROWSER_SUBSCRIPTIONS ||
        (relay->subscriptions.count >= relay->limits.subscriptions && !forget_longest_absent(relay))) {
        return known;
    }
    subscription *it = PF_NEW(subscription);
    it->owner = owner;
    pf_str_copy(it->channel, sizeof it->channel, channel);
    do {
        pf_random_bytes(&it->number, sizeof it->number);
        it->number = (it->number | NUMBER_MARK) & ~PF_MINT_LIMIT;
    } while (pf_relay_channel(relay, it->number));
    pf_map_put(&relay->subscriptions, number_key(&it->number), it);
    pf_list_append(&owner->subscriptions, &it->link);
    owner->subscription_count++;
    return it->number;
}

void pf_relay_acknowledge(pf_relay *relay, pf_relay_session *session, uint64_t message_id, bool undecryptable)
{
    message *it = find_message(session->browser, has_id, &message_id);

    if (it && it->sent_before) {
        relay->totals.acknowledged++;
        relay->totals.undecryptable += undecryptable;
        forget_message(relay, it);
        relay->events.on_acknowledged(relay->events.context, message_id);
    }
}

void pf_relay_resume(pf_relay *relay, pf_relay_session *session, int64_t now_ms)
{
    send_queued(relay, session->browser, now_ms);
}

/* The whole. */

pf_relay *pf_relay_new(const pf_relay_limits *limits, const pf_relay_events *events)
{
    pf_relay *self = PF_NEW(pf_relay);

    assert(limits->browser_backlog > 0 && limits->redeliver_ms > 0);
    *self = (pf_relay){.limits = *limits, .events = *events};
    pf_list_init(&self->absent);
    pf_list_init(&self->by_age);
    pf_list_init(&self->by_retry);
    return self;
}

void pf_relay_free(pf_relay *relay)
{
    while (forget_longest_absent(relay)) {
    }
    assert(relay->browsers.count == 0 && relay->stored_bytes == 0);
    pf_map_deinit(&relay->browsers);
    pf_map_deinit(&relay->subscriptions);
    free(relay);
}

bool pf_relay_owns(uint64_t number)
{
    return (number & (NUMBER_MARK | PF_MINT_LIMIT)) == NUMBER_MARK;
}

const char *pf_relay_channel(const pf_relay *relay, uint64_t number)
{
    const subscription *it = pf_map_get(&relay->subscriptions, number_key(&number));
    return it ? it->channel : NULL;
}

pf_relay_counts pf_relay_count(pf_relay *relay, int64_t now_ms)
{
    /* One that is out may still be acknowledged. */
    PF_LIST_EACH (link, &relay->by_age) {
        message *it = PF_CONTAINER(link, message, age_link);
        if (has_expired(it, &now_ms) && pf_list_empty(&it->retry_link)) {
            relay->totals.expired++;
            forget_message(relay, it);
        }
    }
    return (pf_relay_counts){relay->connected, relay->browsers.count, relay->subscriptions.count, relay->waiting,
                             relay->totals};
}

void pf_relay_reset_totals(pf_relay *relay)
{
    relay->totals = (struct pf_relay_totals){0};
}
