/* The example of RFC 8291 §5 and Appendix A, in base64url. */
#ifndef PF_TESTS_WEBPUSH_VECTORS_H
#define PF_TESTS_WEBPUSH_VECTORS_H

#include "base/base64.h"
#include "support/suite.h"

#define RFC_PLAINTEXT "When I grow up, I want to be a watermelon"
#define RFC_AUTH "BTBZMqHH6r4Tts7J_aSIgg"
#define RFC_SALT "DGv6ra1nlYgDCS1FRnbzlw"
#define RFC_SECRET "kyrL1jIIOHEzg3sM2ZWRHDRB62YACZhhSlknJ672kSs"
#define RFC_BROWSER_PRIVATE "q1dXpw3UpT5VOmu_cf_v6ih07Aems3njxI-JWgLcM94"
#define RFC_BROWSER_PUBLIC "BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4"
#define RFC_SENDER_PRIVATE "yfWPiYE-n46HLnH0KqZOF1fJJU3MYrct3AELtAQ-oRw"
#define RFC_SENDER_PUBLIC "BP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27mlmlMoZIIgDll6e3vCYLocInmYWAmS6TlzAC8wEqKK6PBru3jl7A8"

/* `text` must decode to exactly `len` bytes. */
static inline void decode(const char *text, void *out, size_t len)
{
    size_t decoded_len;
    assert_ok(pf_base64_decode(pf_str_of(text), out, len, &decoded_len));
    ck_assert_uint_eq(decoded_len, len);
}

#endif
