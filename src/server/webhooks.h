/* Tells each finished job's `webhook_url`, at least once, by the Standard Webhooks scheme. Loop thread only. */
#ifndef PF_SERVER_WEBHOOKS_H
#define PF_SERVER_WEBHOOKS_H

#include "api/services.h"
#include "config/config.h"
#include "store/thread.h"

typedef struct pf_webhooks pf_webhooks;

/* Borrows `settings`. It is idle until the first pf_webhooks_poll(). */
PF_MUST_USE pf_err pf_webhooks_new(uv_loop_t *loop, const pf_webhook_settings *settings, pf_store_thread *store_thread,
                                   pf_mailbox *mailbox, pf_webhooks **webhooks, pf_why *why);

/* Looks for webhooks that are due, now and from then on every second. Cheap to call often. */
void pf_webhooks_poll(pf_webhooks *webhooks);

/* It lasts as long as `webhooks`, and stays up to date. */
const pf_webhook_status *pf_webhooks_status(const pf_webhooks *webhooks);

/* Adopts `secret`, which may be NULL, and reads the CA file again. On failure nothing changes. */
PF_MUST_USE pf_err pf_webhooks_reload(pf_webhooks *webhooks, const char *secret, pf_why *why);

/* Starts no more. `on_stopped` runs on a later loop turn, once those in flight have ended and been recorded. */
void pf_webhooks_stop(pf_webhooks *webhooks, void (*on_stopped)(void *context), void *context);

/* Breaks off those in flight, which are then due again at once. */
void pf_webhooks_cancel(pf_webhooks *webhooks);

/* After on_stopped. */
void pf_webhooks_free(pf_webhooks *webhooks);

/* Adds the value of webhook-signature. `secret` is as the configuration allows: "whsec_" and then base64. */
void pf_webhook_sign(pf_buf *out, const char *secret, const char *id, const char *timestamp, pf_str body);

#endif
