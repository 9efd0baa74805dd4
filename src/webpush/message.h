/* A push message and the rules on it (RFC 8030 §5). The store keeps these enums' numbers. */
#ifndef PF_WEBPUSH_MESSAGE_H
#define PF_WEBPUSH_MESSAGE_H

#include "base/buf.h"

enum {
    PF_MAX_BODY_LEN = 4096,
    PF_MAX_PAYLOAD_LEN = 3993,
    PF_MAX_TOPIC_LEN = 32,
    PF_DEFAULT_TTL_S = 86400,
    PF_MAX_TTL_S = 0x7fffffff,
};

typedef enum {
    PF_URGENCY_UNSET, /* no header is sent, which means normal */
    PF_URGENCY_VERY_LOW,
    PF_URGENCY_LOW,
    PF_URGENCY_NORMAL,
    PF_URGENCY_HIGH,
} pf_urgency;

typedef enum {
    PF_ENCODING_UNSET, /* for a row, the message's; for a message, aes128gcm */
    PF_ENCODING_AES128GCM,
    PF_ENCODING_AESGCM,
} pf_encoding;

typedef struct {
    uint32_t ttl_s;
    pf_urgency urgency;
    pf_encoding encoding;
    char topic[PF_MAX_TOPIC_LEN + 1]; /* empty for none */
    uint16_t pad_to;                  /* shorter payloads are padded to this length; at most PF_MAX_PAYLOAD_LEN */
    bool has_payload;                 /* an empty payload is still encrypted; without one there is no body */
    uint16_t payload_len;
    char payload[PF_MAX_PAYLOAD_LEN];
} pf_message;

/* No payload, and the default TTL. */
void pf_message_init(pf_message *message);

/* Absent without a payload. */
pf_str pf_message_payload(const pf_message *message);

/* Each checks a user's value. `why` names the field and what it takes. */
PF_MUST_USE pf_err pf_message_set_payload(pf_message *message, pf_str payload, pf_why *why);
PF_MUST_USE pf_err pf_message_set_ttl(pf_message *message, pf_str seconds, pf_why *why);
PF_MUST_USE pf_err pf_message_set_topic(pf_message *message, pf_str topic, pf_why *why);
PF_MUST_USE pf_err pf_message_set_pad_to(pf_message *message, pf_str length, pf_why *why);
PF_MUST_USE pf_err pf_urgency_parse(pf_str name, pf_urgency *urgency, pf_why *why);
PF_MUST_USE pf_err pf_encoding_parse(pf_str name, pf_encoding *encoding, pf_why *why);

const char *pf_urgency_name(pf_urgency urgency);    /* NULL if unset */
const char *pf_encoding_name(pf_encoding encoding); /* "aes128gcm" if unset */

/* Lists what is legal in this message, yet fails on some service or is likely a mistake.
 * Returns how many sentences it gave. */
enum {
    PF_MAX_WARNINGS = 5
};
size_t pf_message_warnings(const pf_message *message, const char *warnings[PF_MAX_WARNINGS]);

#endif
