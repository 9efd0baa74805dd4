#include "webpush/screen.h"

#include <stdarg.h>
#include <stdio.h>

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

bool pf_recipient_screen(const pf_recipient *to, bool job_has_payload, pf_service service, pf_verdict *verdict)
{
    if (service == PF_SERVICE_PLACEHOLDER) {
        pf_verdict_set(verdict, PF_GONE, PF_REASON_PLACEHOLDER,
                       "the browser gave a placeholder under .invalid, which no push can reach");
    } else if (!to->p256dh && (to->payload.ptr || job_has_payload)) {
        pf_verdict_set(verdict, PF_INVALID, PF_REASON_BAD_KEYS,
                       "keys: p256dh and auth are missing, and a push with a payload needs them");
    } else {
        return true;
    }
    return false;
}
