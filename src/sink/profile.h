/* The rules and the wording of a push service: the RFCs' own, or a vendor's as far as it is publicly known. */
#ifndef PF_SINK_PROFILE_H
#define PF_SINK_PROFILE_H

#include "http_server/server.h"

typedef enum {
    PF_ANSWER_ACCEPTED,
    PF_ANSWER_UNKNOWN,
    PF_ANSWER_GONE,
    PF_ANSWER_NO_CREDENTIALS,
    PF_ANSWER_BAD_TOKEN,
    PF_ANSWER_WRONG_KEY,
    PF_ANSWER_NO_LENGTH,
    PF_ANSWER_TOO_LARGE,
    PF_ANSWER_BAD_TTL,
    PF_ANSWER_ZERO_TTL,
    PF_ANSWER_BAD_TOPIC,
    PF_ANSWER_BAD_URGENCY,
    PF_ANSWER_BAD_ENCRYPTION,
    PF_ANSWER_THROTTLED,
    PF_ANSWER_INTERNAL,
    PF_ANSWER_UNAVAILABLE,
    PF_ANSWER_OTHER,
    PF_ANSWER_COUNT,
} pf_answer_kind;

typedef struct {
    pf_answer_kind kind;
    unsigned code;
    const char *detail; /* our own explanation, which only the RFCs' profile gives; or NULL */
    uint64_t retry_after_s;
    pf_str date;     /* or absent for the true time */
    pf_str location; /* these two when accepted */
    uint64_t ttl_s;
} pf_answer;

typedef struct pf_profile {
    const char *name;
    size_t max_body_len;
    uint64_t max_ttl_s;
    unsigned max_streams; /* 0 for no limit of its own */
    bool http1_only;
    bool needs_vapid;
    bool needs_public_subject;
    bool needs_length;
    bool needs_encoding;
    bool needs_cache_policy_for_zero_ttl;
    bool decodes_topic;
    bool ignores_urgency;
    bool checks_token_before_expiry;
    const struct pf_wording *wording;
} pf_profile;

/* "rfc", "fcm", "mozilla", "apple" or "wns". NULL for any other name. */
const pf_profile *pf_profile_find(const char *name);

/* An answer with the profile's status and usual Retry-After. */
pf_answer pf_profile_answer(const pf_profile *profile, pf_answer_kind kind);

/* The answer that the RFCs give this status to. The profile may have another status for it. */
pf_answer pf_profile_answer_for_code(const pf_profile *profile, unsigned code);

void pf_profile_respond(const pf_profile *profile, const pf_answer *answer, pf_exchange *exchange);

#endif
