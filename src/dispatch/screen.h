/* What can be settled about a row without sending it, once its job's message is known. No I/O. */
#ifndef PF_DISPATCH_SCREEN_H
#define PF_DISPATCH_SCREEN_H

#include "store/batch.h"
#include "webpush/keyring.h"
#include "webpush/verdict.h"

/* The row's own payload, or else the message's; absent if neither has one. */
pf_str pf_row_payload(const pf_row *row, const pf_message *message);

/* False, with a final verdict, if the row is not to be sent. With a NULL keyring, identities are not checked. */
bool pf_row_screen(const pf_row *row, const pf_message *message, pf_service service, pf_keyring *keyring,
                   pf_verdict *verdict);

extern const pf_verdict pf_expired_verdict;

void pf_verdict_unknown_identity(pf_verdict *verdict, pf_str identity);

/* Sets a verdict that no reply gave. */
PF_PRINTF(4, 5) void pf_verdict_set(pf_verdict *verdict, pf_status status, pf_reason reason, const char *format, ...);

#endif
