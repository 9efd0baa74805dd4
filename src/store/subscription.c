/* A packed subscription, in the terms of pack.h: its endpoint, a number of flags, `cleared`, encoding, state, created,
 * seen, state_ms, the origin, and then the keys and texts that the flags announce. The origin is only a length if the
 * endpoint starts with it. Whatever holds subscriptions carries the format's number. */
#include "store/subscription.h"

#include "base/mem.h"
#include "store/pack.h"

enum {
    HAS_KEYS = 1 << 0,
    HAS_OWN_ORIGIN = 1 << 1,
    HAS_FIRST_TEXT = 1 << 2,

    MAX_USER_LEN = 256,
};

/* The fields that are text, in their stored order. */
static const struct {
    size_t offset;
    unsigned bit; /* of `cleared` */
} texts[] = {
    {offsetof(pf_row, id), PF_ROW_ID},     {offsetof(pf_row, user), PF_ROW_USER},
    {offsetof(pf_row, tags), PF_ROW_TAGS}, {offsetof(pf_row, lang), PF_ROW_LANG},
    {offsetof(pf_row, tz), PF_ROW_TZ},     {offsetof(pf_row, identity), PF_ROW_IDENTITY},
};

static pf_str text_of(const pf_row *row, size_t which)
{
    return *(const pf_str *)(const void *)((const char *)row + texts[which].offset);
}

static void set_text(pf_row *row, size_t which, pf_str text)
{
    *(pf_str *)(void *)((char *)row + texts[which].offset) = text;
}

void pf_subscription_pack(const pf_subscription *subscription, pf_buf *out)
{
    const pf_row *row = &subscription->row;
    pf_str origin = subscription->origin;
    unsigned flags = row->p256dh ? HAS_KEYS : 0;
    flags |= pf_str_eq(origin, (pf_str){row->endpoint.ptr, MIN(row->endpoint.len, origin.len)}) ? 0 : HAS_OWN_ORIGIN;
    for (size_t i = 0; i < PF_COUNT(texts); i++) {
        flags |= text_of(row, i).len ? (unsigned)HAS_FIRST_TEXT << i : 0;
    }

    pf_pack_str(out, row->endpoint);
    pf_pack_number(out, flags);
    pf_pack_number(out, row->cleared);
    pf_pack_number(out, row->encoding);
    pf_pack_number(out, row->state);
    pf_pack_number(out, (uint64_t)row->created_ms);
    pf_pack_number(out, (uint64_t)row->seen_ms);
    pf_pack_number(out, (uint64_t)subscription->state_ms);
    pf_pack_number(out, origin.len);
    if (flags & HAS_OWN_ORIGIN) {
        pf_buf_add_str(out, origin);
    }
    if (row->p256dh) {
        pf_buf_add(out, row->p256dh, PF_P256_POINT_LEN);
        pf_buf_add(out, row->auth, PF_AUTH_LEN);
    }
    for (size_t i = 0; i < PF_COUNT(texts); i++) {
        if (text_of(row, i).len) {
            pf_pack_str(out, text_of(row, i));
        }
    }
}

bool pf_subscription_unpack(pf_str packed, pf_subscription *subscription)
{
    pf_unpacker in = {.rest = packed};
    pf_row *row = &subscription->row;
    *row = (pf_row){.endpoint = pf_unpack_str(&in, UINT32_MAX)};
    uint64_t flags = pf_unpack_number(&in, (HAS_FIRST_TEXT << PF_COUNT(texts)) - 1);
    row->cleared = (unsigned)pf_unpack_number(&in, PF_ROW_ALL);
    row->encoding = (pf_encoding)pf_unpack_number(&in, PF_ENCODING_AESGCM);
    row->state = (pf_row_state)pf_unpack_number(&in, PF_ROW_GONE);
    row->created_ms = (int64_t)pf_unpack_number(&in, INT64_MAX);
    row->seen_ms = (int64_t)pf_unpack_number(&in, INT64_MAX);
    subscription->state_ms = (int64_t)pf_unpack_number(&in, INT64_MAX);
    subscription->origin = flags & HAS_OWN_ORIGIN
                               ? pf_unpack_str(&in, UINT16_MAX)
                               : (pf_str){row->endpoint.ptr, pf_unpack_number(&in, row->endpoint.len)};
    if (flags & HAS_KEYS) {
        row->p256dh = (const uint8_t *)pf_unpack_bytes(&in, PF_P256_POINT_LEN).ptr;
        row->auth = (const uint8_t *)pf_unpack_bytes(&in, PF_AUTH_LEN).ptr;
    }
    for (size_t i = 0; i < PF_COUNT(texts); i++) {
        if (flags & (unsigned)HAS_FIRST_TEXT << i) {
            set_text(row, i, pf_unpack_str(&in, UINT16_MAX));
        }
    }
    return pf_unpack_complete(&in) && subscription->origin.len > 0;
}

pf_str pf_subscription_endpoint(pf_str packed)
{
    return pf_unpack_str(&(pf_unpacker){.rest = packed}, UINT32_MAX);
}

pf_err pf_subscription_check_user(pf_str user, pf_why *why)
{
    if (user.len == 0 || user.len > MAX_USER_LEN) {
        return pf_fail(why, PF_EINVAL, "a user has 1 to %d bytes, and this one has %zu", MAX_USER_LEN, user.len);
    }
    bool plain = pf_utf8_valid(user) && pf_str_trim(user).len == user.len;
    for (size_t i = 0; i < user.len; i++) {
        plain &= (uint8_t)user.ptr[i] >= ' ';
    }
    return plain ? PF_OK
                 : pf_fail(why, PF_EINVAL, "a user is UTF-8, with no control characters and no space at either end");
}

pf_err pf_subscription_from_row(const pf_row *row, pf_str origin, pf_buf *tags, pf_subscription *given, pf_why *why)
{
    if ((row->user.len > 0 && pf_subscription_check_user(row->user, why) != PF_OK) ||
        pf_tags_combine(row->tags, (pf_str){0}, (pf_str){0}, tags, why) != PF_OK) {
        return PF_EINVAL;
    }
    if (row->identity.len > 0 && memchr(row->identity.ptr, '\0', row->identity.len)) {
        return pf_fail(why, PF_EINVAL, "identity is not a name");
    }
    *given = (pf_subscription){.row = *row, .origin = origin};
    given->row.index = 0;
    given->row.payload = (pf_str){0};
    given->row.tags = pf_buf_str(tags);
    return PF_OK;
}

void pf_subscription_set_state(pf_subscription *subscription, pf_row_state state, int64_t now_ms)
{
    if (subscription->row.state != state) {
        subscription->row.state = state;
        subscription->state_ms = now_ms;
    }
}

static void take_fields(pf_row *row, const pf_row *given)
{
    for (size_t i = 0; i < PF_COUNT(texts); i++) {
        if (text_of(given, i).len > 0 || given->cleared & texts[i].bit) {
            set_text(row, i, text_of(given, i));
        }
    }
    if (given->encoding != PF_ENCODING_UNSET || given->cleared & PF_ROW_ENCODING) {
        row->encoding = given->encoding;
    }
    if (given->p256dh) {
        row->p256dh = given->p256dh;
        row->auth = given->auth;
    }
}

pf_subscription pf_subscription_merge(const pf_subscription *old, const pf_subscription *given, pf_upsert_kind kind,
                                      int64_t now_ms)
{
    /* A time still to come says nothing, and would count as new each time the file is imported. */
    int64_t created_ms = given->row.created_ms <= now_ms ? given->row.created_ms : 0;
    int64_t seen_ms = given->row.seen_ms <= now_ms ? given->row.seen_ms : 0;
    bool registers = kind == PF_UPSERT_REGISTRATION && seen_ms == 0;
    seen_ms = registers ? now_ms : seen_ms;

    pf_subscription merged = {.row = {.state = PF_ROW_ACTIVE}, .origin = given->origin};
    if (old) {
        merged = *old;
        merged.row.seen_ms = MAX(old->row.seen_ms, seen_ms);
    } else {
        merged.row.endpoint = given->row.endpoint;
        merged.row.created_ms = created_ms ? created_ms : seen_ms ? seen_ms : now_ms;
        merged.row.seen_ms = seen_ms ? seen_ms : merged.row.created_ms;
    }
    take_fields(&merged.row, &given->row);

    /* An import's own times cannot bring one back: a table may touch its rows for any reason. */
    if (given->row.state == PF_ROW_GONE) {
        pf_subscription_set_state(&merged, PF_ROW_GONE, now_ms);
    } else if (registers) {
        pf_subscription_set_state(&merged, PF_ROW_ACTIVE, now_ms);
    }
    return merged;
}
