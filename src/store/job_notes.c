#include "store/job_notes.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/mem.h"

const char *pf_wait_cause_name(pf_wait_cause cause)
{
    static const char *const names[] = {"throttled", "paused", "down", "origin_rate"};
    return names[cause];
}

const char *pf_trouble_text(const char *origin, pf_status status, char text[PF_NOTE_TEXT_SIZE])
{
    snprintf(text, PF_NOTE_TEXT_SIZE,
             status == PF_GONE
                 ? "%s called all of this job's first %d subscriptions gone: check the endpoints before you delete any"
                 : "%s rejected all of this job's first %d pushes for their VAPID key or token: check the identity's "
                   "key and subject, and this machine's clock",
             origin, PF_TROUBLE_REPLIES);
    return text;
}

const char *pf_wait_warning(const pf_job_wait *wait, int64_t now_ms, int64_t expires_ms, char text[PF_NOTE_TEXT_SIZE])
{
    double sending_s = (double)(expires_ms - MAX(now_ms, wait->until_ms)) / 1000;

    if (expires_ms == 0 || wait->cause == PF_WAIT_DOWN) {
        return NULL;
    }
    if (wait->until_ms >= expires_ms) {
        snprintf(text, PF_NOTE_TEXT_SIZE,
                 "%s has asked for a pause that outlasts the TTL: %" PRIu64 " rows will expire", wait->origin,
                 wait->rows);
        return text;
    }
    if (wait->rate == 0 || wait->rate * sending_s + 1 >= (double)wait->rows) {
        return NULL;
    }
    snprintf(text, PF_NOTE_TEXT_SIZE,
             "%s %s about %.0f pushes a minute: at that rate about %.0f of this job's %" PRIu64
             " rows for it will expire",
             wait->origin, wait->cause == PF_WAIT_ORIGIN_RATE ? "is configured for" : "is taking", wait->rate * 60,
             (double)wait->rows - wait->rate * MAX(sending_s, 0), wait->rows);
    return text;
}
