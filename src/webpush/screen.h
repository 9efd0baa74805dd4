/* What can be settled about a push without sending it. No I/O. */
#ifndef PF_WEBPUSH_SCREEN_H
#define PF_WEBPUSH_SCREEN_H

#include "webpush/recipient.h"
#include "webpush/verdict.h"

/* False, with a final verdict, if nothing is to be sent to this recipient. */
bool pf_recipient_screen(const pf_recipient *to, bool job_has_payload, pf_service service, pf_verdict *verdict);

void pf_verdict_unknown_identity(pf_verdict *verdict, pf_str identity);

/* Sets a verdict that no reply gave. */
PF_PRINTF(4, 5) void pf_verdict_set(pf_verdict *verdict, pf_status status, pf_reason reason, const char *format, ...);

#endif
