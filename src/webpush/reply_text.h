/* A push service's explanation of a refusal: finding it in the reply, and making it fit to keep. */
#ifndef PF_WEBPUSH_REPLY_TEXT_H
#define PF_WEBPUSH_REPLY_TEXT_H

#include "webpush/verdict.h"

typedef struct {
    char text[1024];
    size_t len;
} pf_reply_text;

/* Gathers the words of the X-WNS headers and of the body, which may be plain text, HTML or JSON, and cut anywhere. */
void pf_reply_text_read(const pf_service_reply *reply, pf_reply_text *words);

/* Writes them as one NUL-terminated line of UTF-8, without any word that quotes the endpoint's path or query, or a
 * JWT. Returns its length. */
size_t pf_reply_text_clean(const pf_reply_text *words, pf_str endpoint, char *out, size_t size);

#endif
