#ifndef PF_WEBPUSH_RECIPIENT_H
#define PF_WEBPUSH_RECIPIENT_H

#include "webpush/message.h"

/* Whom one push is for, and what it says. It borrows everything that it points to. */
typedef struct {
    pf_str endpoint;
    const uint8_t *p256dh; /* with `auth`; both NULL if the subscription has no keys */
    const uint8_t *auth;
    pf_str payload;       /* absent for the job's */
    pf_encoding encoding; /* unset for the job's */
} pf_recipient;

#endif
