#include "sink/history.h"

#include <stdio.h>

#include "base/base64.h"
#include "base/json_write.h"
#include "base/mem.h"

enum {
    MAX_SENDERS = 10000,
    MAX_TRACKED = 1 << 30,
};

void pf_history_init(pf_history *history, size_t keep, bool track)
{
    *history = (pf_history){.anonymous.kind = "anonymous", .other.kind = "other", .keep = MAX(keep, 1), .track = track};
    history->kept = pf_alloc(history->keep, sizeof *history->kept);
}

void pf_history_deinit(pf_history *history)
{
    size_t cursor = 0;
    for (pf_sender_tally *sender; (sender = pf_map_next(&history->senders, &cursor));) {
        free(sender);
    }
    pf_map_deinit(&history->senders);
    for (size_t i = 0; i < history->keep; i++) {
        pf_buf_deinit(&history->kept[i].content);
    }
    free(history->kept);
    pf_map_deinit(&history->latest_by_topic);
    pf_buf_deinit(&history->scratch);
    pf_buf_deinit(&history->delivered);
}

static void reset_sender(pf_sender_tally *sender)
{
    sender->requests = 0;
    sender->accepted = 0;
}

void pf_history_reset(pf_history *history)
{
    size_t cursor = 0;
    for (pf_sender_tally *sender; (sender = pf_map_next(&history->senders, &cursor));) {
        reset_sender(sender);
    }
    reset_sender(&history->anonymous);
    reset_sender(&history->other);
    for (size_t i = 0; i < history->keep; i++) {
        history->kept[i].id = 0;
    }
    pf_map_deinit(&history->latest_by_topic);
    history->tally = (struct pf_tally){0};
    pf_buf_deinit(&history->delivered);
}

pf_sender_tally *pf_history_sender(pf_history *history, const char *kind, pf_str key, pf_str contact)
{
    /* Keys of different kinds differ in length, and none has a space. */
    pf_buf *name = &history->scratch;
    name->len = 0;
    pf_buf_add_str(name, key);
    pf_buf_add_char(name, ' ');
    pf_buf_add_str(name, contact);

    pf_sender_tally *sender = pf_map_get(&history->senders, pf_buf_str(name));
    if (sender) {
        return sender;
    }
    if (history->senders.count == MAX_SENDERS) {
        return &history->other;
    }
    sender = pf_alloc(1, sizeof *sender + name->len);
    const char *text = memcpy(sender + 1, name->ptr, name->len);
    sender->kind = kind;
    sender->key = (pf_str){text, key.len};
    sender->contact = (pf_str){contact.len > 0 ? text + key.len + 1 : NULL, contact.len};
    pf_map_put(&history->senders, (pf_str){text, name->len}, sender);
    return sender;
}

static pf_str topic_key(const pf_kept_message *message)
{
    const char *start = (const char *)message + offsetof(pf_kept_message, subscription);
    return (pf_str){start, sizeof message->subscription + strlen(message->topic)};
}

static bool has_topic(const pf_kept_message *message)
{
    return message->id > 0 && message->known && message->topic[0];
}

pf_kept_message *pf_history_add_message(pf_history *history)
{
    pf_kept_message *message = &history->kept[++history->last_id % history->keep];
    pf_buf content = {message->content.ptr, 0, message->content.capacity};

    if (has_topic(message) && !message->replaced) {
        pf_map_remove(&history->latest_by_topic, topic_key(message));
    }
    *message = (pf_kept_message){.id = history->last_id, .content = content};
    return message;
}

uint64_t pf_history_skip_id(pf_history *history)
{
    pf_history_add_message(history)->id = 0;
    return history->last_id;
}

void pf_history_note_topic(pf_history *history, pf_kept_message *message)
{
    if (has_topic(message)) {
        pf_kept_message *earlier = pf_map_get(&history->latest_by_topic, topic_key(message));
        if (earlier) {
            earlier->replaced = true;
        }
        pf_map_put(&history->latest_by_topic, topic_key(message), message);
    }
}

void pf_history_note_delivery(pf_history *history, uint64_t number)
{
    pf_buf *bits = &history->delivered;

    if (!history->track || number >= MAX_TRACKED) {
        return;
    }
    if (number / 8 >= bits->len) {
        size_t more = number / 8 + 1 - bits->len;
        memset(pf_buf_reserve(bits, more), 0, more);
        bits->len += more;
    }
    uint8_t *byte = (uint8_t *)&bits->ptr[number / 8];
    uint8_t bit = (uint8_t)(1U << number % 8);
    if (*byte & bit) {
        history->tally.counts.repeated++;
    } else {
        history->tally.counts.distinct++;
    }
    *byte |= bit;
}

pf_kept_message *pf_history_message(const pf_history *history, uint64_t id)
{
    pf_kept_message *message = &history->kept[id % history->keep];
    return id > 0 && message->id == id ? message : NULL;
}

uint64_t pf_history_oldest_id(const pf_history *history)
{
    return history->last_id > history->keep ? history->last_id - history->keep + 1 : 1;
}

bool pf_history_is_waiting(const pf_kept_message *message, int64_t now_ms)
{
    return !message->acknowledged && !message->replaced &&
           now_ms < message->received_ms + (int64_t)message->ttl_s * 1000;
}

static void write_base64(pf_buf *out, const char *name, pf_str bytes)
{
    pf_json_raw(out, name, PF_STR("\""));
    out->len += pf_base64_encode(pf_buf_reserve(out, PF_BASE64_SIZE(bytes.len)), bytes.ptr, bytes.len);
    pf_buf_add_char(out, '"');
}

void pf_history_write_message(const pf_kept_message *message, pf_buf *out)
{
    pf_str content = pf_buf_str(&message->content);
    char subscription[24];
    snprintf(subscription, sizeof subscription, "%llu", (unsigned long long)message->subscription);

    pf_json_open(out, NULL, '{');
    pf_json_uint(out, "id", message->id);
    pf_json_text(out, "subscription", message->known ? subscription : NULL);
    pf_json_time(out, "received_at", message->received_ms);
    pf_json_uint(out, "ttl", message->ttl_s);
    pf_json_text(out, "urgency", pf_urgency_name(message->urgency));
    pf_json_text(out, "topic", message->topic[0] ? message->topic : NULL);
    pf_json_text(out, "encoding", message->encoding ? pf_encoding_name(message->encoding) : NULL);
    if (message->content_kind == PF_CONTENT_SEALED) {
        write_base64(out, "body_base64", content);
    } else if (message->content_kind == PF_CONTENT_UNDECRYPTABLE) {
        pf_json_str(out, "error", content);
    } else if (message->content_kind == PF_CONTENT_DECRYPTED && pf_utf8_valid(content)) {
        pf_json_str(out, "payload", content);
    } else if (message->content_kind == PF_CONTENT_DECRYPTED) {
        write_base64(out, "payload_base64", content);
    }
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}

static void write_sender(const pf_sender_tally *sender, pf_buf *out)
{
    if (sender->requests > 0) {
        pf_json_open(out, NULL, '{');
        pf_json_text(out, "kind", sender->kind);
        pf_json_str(out, "key", sender->key);
        pf_json_str(out, "unverified_contact", sender->contact);
        pf_json_uint(out, "requests", sender->requests);
        pf_json_uint(out, "accepted", sender->accepted);
        pf_json_close(out, '}');
    }
}

static void write_outcomes(const struct pf_tally *tally, pf_buf *out)
{
    pf_json_open(out, "codes", '{');
    for (unsigned code = 0; code < PF_COUNT(tally->codes); code++) {
        if (tally->codes[code] > 0) {
            char name[8];
            snprintf(name, sizeof name, "%u", code);
            pf_json_uint(out, name, tally->codes[code]);
        }
    }
    pf_json_close(out, '}');

    pf_json_open(out, "faults", '{');
    for (pf_mishap mishap = PF_MISHAP_STATUS; mishap < PF_MISHAP_COUNT; mishap++) {
        if (tally->mishaps[mishap] > 0) {
            pf_json_uint(out, pf_mishap_name(mishap), tally->mishaps[mishap]);
        }
    }
    pf_json_close(out, '}');
}

void pf_history_write_stats(const pf_history *history, pf_buf *out)
{
    const struct pf_tally *tally = &history->tally;

    pf_json_uint(out, "requests", tally->counts.requests);
    pf_json_uint(out, "http2_requests", tally->http2_requests);
    pf_json_uint(out, "accepted", tally->counts.accepted);
    pf_json_uint(out, "decrypted", tally->counts.decrypted);
    pf_json_uint(out, "undecryptable", tally->counts.undecryptable);
    if (history->track) {
        pf_json_uint(out, "distinct", tally->counts.distinct);
        pf_json_uint(out, "repeated", tally->counts.repeated);
    }
    pf_json_uint(out, "tokens_verified", tally->tokens_verified);
    write_outcomes(tally, out);

    pf_json_open(out, "senders", '[');
    size_t cursor = 0;
    for (const pf_sender_tally *sender; (sender = pf_map_next(&history->senders, &cursor));) {
        write_sender(sender, out);
    }
    write_sender(&history->anonymous, out);
    write_sender(&history->other, out);
    pf_json_close(out, ']');
}
