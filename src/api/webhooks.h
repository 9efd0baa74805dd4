/* Tells each finished job's `webhook_url`, at least once, by the Standard Webhooks scheme. Loop thread only. */
#ifndef PF_API_WEBHOOKS_H
#define PF_API_WEBHOOKS_H

#include "config/config.h"
#include "store/keeper.h"

typedef struct {
    uint64_t delivered, retried, abandoned;
} pf_webhook_counters;

typedef struct pf_webhooks pf_webhooks;

/* Borrows `settings`. It is idle until the first pf_webhooks_poll(). */
PF_MUST_USE pf_err pf_webhooks_new(uv_loop_t *loop, const pf_webhook_settings *settings, pf_keeper *keeper,
                                   pf_mailbox *mailbox, pf_webhooks **webhooks, pf_why *why);

/* Looks for webhooks that are due, now and from then on every second. Cheap to call often. */
void pf_webhooks_poll(pf_webhooks *webhooks);

/* Whether there is a secret to sign with. Without one, what is due is left in the store. */
bool pf_webhooks_enabled(const pf_webhooks *webhooks);

const pf_webhook_counters *pf_webhooks_counters(const pf_webhooks *webhooks);

/* Adopts `secret`, which may be NULL, and reads the CA file again. On failure nothing changes. */
PF_MUST_USE pf_err pf_webhooks_reload(pf_webhooks *webhooks, const char *secret, pf_why *why);

/* Starts no more. `on_stopped` runs on a later loop turn, once those in flight have ended and been recorded. */
void pf_webhooks_stop(pf_webhooks *webhooks, void (*on_stopped)(void *context), void *context);

/* Breaks off those in flight, which are then due again at once. */
void pf_webhooks_cancel(pf_webhooks *webhooks);

/* After on_stopped. */
void pf_webhooks_free(pf_webhooks *webhooks);

/* The rest have no I/O, and are for any thread. */

/* Adds the value of webhook-signature. `secret` is as the configuration allows: "whsec_" and then base64. */
void pf_webhook_sign(pf_buf *out, const char *secret, const char *id, const char *timestamp, pf_str body);

/* PF_EINVAL if the URL alone shows that `policy` would refuse it. */
PF_MUST_USE pf_err pf_webhook_url_check(const pf_network_settings *policy, const char *url, pf_why *why);

#endif
