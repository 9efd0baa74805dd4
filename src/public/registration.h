/* The body of a request to subscribe or unsubscribe, with every check that needs no list. No I/O. */
#ifndef PF_PUBLIC_REGISTRATION_H
#define PF_PUBLIC_REGISTRATION_H

#include "base/json.h"
#include "config/config.h"
#include "webpush/ece.h"

/* A subscription, and the secret that shows that it is the caller's. */
typedef struct {
    pf_str endpoint;
    uint8_t auth[PF_AUTH_LEN];
} pf_proof;

/* Start from zero, and deinit it in any case. Its strings are absent where the body has none. */
typedef struct {
    pf_proof subscription;

    /* Only when subscribing. */
    pf_origin origin;
    uint8_t p256dh[PF_P256_POINT_LEN];
    pf_proof replaces;
    pf_str lang, tz;
    pf_str public_key; /* that the browser subscribed with */
    bool sets_tags;
    pf_buf tags;
    pf_buf last_tags; /* for a browser that the list has forgotten. Those that are not public are ignored */
    bool sets_user;   /* by a token, or to nobody by a null one */
    pf_buf user, granted_tags;

    pf_json *tree;
} pf_registration;

/* These give 0, or the HTTP status to refuse it with. */
PF_MUST_USE unsigned pf_registration_read(pf_registration *self, pf_str body, const pf_config *config, const char *list,
                                          int64_t now_ms, pf_why *why);
PF_MUST_USE unsigned pf_registration_read_proof(pf_registration *self, pf_str body, pf_why *why);

/* Whether it asks only for tags that are public, or that its token grants. */
PF_MUST_USE unsigned pf_registration_check_tags(const pf_registration *self, pf_str public_tags, pf_why *why);

void pf_registration_deinit(pf_registration *self);

#endif
