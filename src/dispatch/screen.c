#include "dispatch/screen.h"

#include <stdarg.h>
#include <stdio.h>

const pf_verdict pf_expired_verdict = {.status = PF_EXPIRED, .detail = "its TTL ran out before it could be sent"};

void pf_verdict_set(pf_verdict *verdict, pf_status status, pf_reason reason, const char *format, ...)
{
    verdict->status = status;
    verdict->reason = reason;
    verdict->retry_after_ms = 0;

    va_list args;
    va_start(args, format);
    vsnprintf(verdict->detail, sizeof verdict->detail, format, args);
    va_end(args);
}

void pf_verdict_unknown_identity(pf_verdict *verdict, pf_str identity)
{
    pf_verdict_set(verdict, PF_INVALID, PF_REASON_UNKNOWN_IDENTITY, "identity: no key is configured for \"%.*s\"",
                   PF_STR_ARG(identity));
}

pf_str pf_row_payload(const pf_row *row, const pf_message *message)
{
    return row->payload.ptr ? row->payload : pf_message_payload(message);
}

bool pf_row_screen(const pf_row *row, const pf_message *message, pf_service service, pf_keyring *keyring,
                   pf_verdict *verdict)
{
    if (service == PF_SERVICE_PLACEHOLDER) {
        pf_verdict_set(verdict, PF_GONE, PF_REASON_PLACEHOLDER,
                       "the browser gave a placeholder under .invalid, which no push can reach");
    } else if (!row->p256dh && (row->payload.ptr || message->has_payload)) {
        pf_verdict_set(verdict, PF_INVALID, PF_REASON_BAD_KEYS,
                       "keys: p256dh and auth are missing, and a push with a payload needs them");
    } else if (keyring && row->identity.ptr && !pf_keyring_has(keyring, row->identity)) {
        pf_verdict_unknown_identity(verdict, row->identity);
    } else {
        return true;
    }
    return false;
}
