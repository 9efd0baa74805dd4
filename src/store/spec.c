/* A job's spec as it is stored. In the terms of pack.h:
 *
 *     format 1: 1, ttl, urgency, encoding, topic, pad_to, has_payload, payload, identity, priority, send_at,
 *               the 64 bits of rate as two halves (high first), webhook_url, draft
 *     format 2: 2, the same, and then a tag and a value for each optional field that is set, in order of tag */
#include "store/spec.h"

#include <stddef.h>

#include "base/mem.h"
#include "store/pack.h"

enum {
    FIRST_FORMAT = 1,
    FORMAT = 2,
};

typedef struct {
    unsigned tag;
    enum {
        FIELD_BOOL,
        FIELD_NUMBER, /* an int64_t that is not negative */
        FIELD_TEXT,   /* an array of char that ends with a NUL */
    } kind;
    size_t offset, size;
} optional_field;

#define MEMBER(name) offsetof(pf_job_spec, name), sizeof((pf_job_spec *)0)->name

/* In order of tag. A tag is never used again for something else. False, 0 and "" are not stored. */
static const optional_field optional_fields[] = {
    {1, FIELD_BOOL, MEMBER(pause_on_trouble)},
    {10, FIELD_TEXT, MEMBER(name)},
    {11, FIELD_TEXT, MEMBER(retry_of)},
    /* The audience. */
    {20, FIELD_TEXT, MEMBER(audience.list)},
    {21, FIELD_TEXT, MEMBER(audience.tags)},
    {22, FIELD_TEXT, MEMBER(audience.seen_within)},
    {23, FIELD_BOOL, MEMBER(audience.by_user)},
    {24, FIELD_NUMBER, MEMBER(audience.user_count)},
    {25, FIELD_NUMBER, MEMBER(audience.list_id)},
    {26, FIELD_NUMBER, MEMBER(audience.list_version)},

    {40, FIELD_BOOL, MEMBER(dedupe)},
    {41, FIELD_BOOL, MEMBER(is_notification)},
    {42, FIELD_TEXT, MEMBER(translations)},
    {50, FIELD_BOOL, MEMBER(track)},

    {60, FIELD_NUMBER, MEMBER(local.time_ms)},
    {61, FIELD_TEXT, MEMBER(local.tz)},
    {62, FIELD_NUMBER, MEMBER(local.tz_start_ms)},
};

static void pack_optional(const pf_job_spec *spec, const optional_field *field, pf_buf *out)
{
    const char *member = (const char *)spec + field->offset;
    int64_t number = field->kind == FIELD_NUMBER ? *(const int64_t *)member : *member != 0;
    if (number <= 0) {
        return;
    }
    pf_pack_number(out, field->tag);
    if (field->kind == FIELD_TEXT) {
        pf_pack_str(out, pf_str_of(member));
    } else {
        pf_pack_number(out, (uint64_t)number);
    }
}

void pf_spec_pack(const pf_job_spec *spec, pf_buf *out)
{
    const pf_message *message = &spec->message;
    uint64_t rate;
    memcpy(&rate, &spec->rate, sizeof rate);

    pf_buf_add_char(out, FORMAT);
    pf_pack_number(out, message->ttl_s);
    pf_pack_number(out, message->urgency);
    pf_pack_number(out, message->encoding);
    pf_pack_str(out, pf_str_of(message->topic));
    pf_pack_number(out, message->pad_to);
    pf_pack_number(out, message->has_payload);
    pf_pack_str(out, (pf_str){message->payload, message->payload_len});
    pf_pack_str(out, pf_str_of(spec->identity));
    pf_pack_number(out, spec->priority);
    pf_pack_number(out, spec->send_at_ms > 0 ? (uint64_t)spec->send_at_ms : 0);
    pf_pack_number(out, rate >> 32);
    pf_pack_number(out, rate & UINT32_MAX);
    pf_pack_str(out, pf_str_of(spec->webhook_url));
    pf_pack_number(out, spec->draft);
    for (size_t i = 0; i < PF_COUNT(optional_fields); i++) {
        pack_optional(spec, &optional_fields[i], out);
    }
}

/* `out` is zeroed. */
static size_t unpack_into(pf_unpacker *in, char *out, size_t max_len)
{
    pf_str text = pf_unpack_str(in, max_len);
    if (text.len > 0) {
        memcpy(out, text.ptr, text.len);
    }
    return text.len;
}

/* Leaves what follows unread if it is not this field. */
static void unpack_optional(pf_unpacker *in, const optional_field *field, pf_job_spec *spec)
{
    pf_unpacker ahead = *in;
    if (pf_unpack_number(&ahead, UINT32_MAX) != field->tag) {
        return;
    }
    *in = ahead;
    char *member = (char *)spec + field->offset;
    switch (field->kind) {
    case FIELD_BOOL:
        *(bool *)member = pf_unpack_number(in, 1);
        break;
    case FIELD_NUMBER:
        *(int64_t *)member = (int64_t)pf_unpack_number(in, INT64_MAX);
        break;
    case FIELD_TEXT:
        unpack_into(in, member, field->size - 1);
        break;
    }
}

bool pf_spec_unpack(pf_str packed, pf_job_spec *spec)
{
    pf_unpacker in = {.rest = packed};
    pf_message *message = &spec->message;
    memset(spec, 0, sizeof *spec);
    uint8_t format = pf_unpack_byte(&in);
    if (format != FIRST_FORMAT && format != FORMAT) {
        return false;
    }
    message->ttl_s = (uint32_t)pf_unpack_number(&in, UINT32_MAX);
    message->urgency = (pf_urgency)pf_unpack_number(&in, PF_URGENCY_HIGH);
    message->encoding = (pf_encoding)pf_unpack_number(&in, PF_ENCODING_AESGCM);
    unpack_into(&in, message->topic, PF_MAX_TOPIC_LEN);
    message->pad_to = (uint16_t)pf_unpack_number(&in, PF_MAX_PAYLOAD_LEN);
    message->has_payload = pf_unpack_number(&in, 1);
    message->payload_len = (uint16_t)unpack_into(&in, message->payload, PF_MAX_PAYLOAD_LEN);
    unpack_into(&in, spec->identity, PF_IDENTITY_SIZE - 1);
    spec->priority = (pf_priority)pf_unpack_number(&in, PF_PRIORITY_COUNT - 1);
    spec->send_at_ms = (int64_t)pf_unpack_number(&in, INT64_MAX);
    uint64_t rate = pf_unpack_number(&in, UINT32_MAX) << 32;
    rate |= pf_unpack_number(&in, UINT32_MAX);
    memcpy(&spec->rate, &rate, sizeof rate);
    unpack_into(&in, spec->webhook_url, PF_WEBHOOK_URL_SIZE - 1);
    spec->draft = pf_unpack_number(&in, 1);
    for (size_t i = 0; format == FORMAT && i < PF_COUNT(optional_fields); i++) {
        unpack_optional(&in, &optional_fields[i], spec);
    }
    return pf_unpack_complete(&in);
}
