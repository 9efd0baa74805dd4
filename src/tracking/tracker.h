/* Gives each push of a tracked job a payload of its own: every `navigate` becomes a link that has the row's receipt,
 * and
 * `"tracked": true` tells the service worker so. A payload is parsed once; each row then costs one short hash. No I/O.
 */
#ifndef PF_TRACKING_TRACKER_H
#define PF_TRACKING_TRACKER_H

#include "tracking/link.h"

/* Whether a payload can be tracked. PF_EINVAL if it is no declarative notification; PF_ETOOBIG if it would not fit. */
PF_MUST_USE pf_err pf_tracking_check(const pf_tracking_settings *settings, pf_str payload, pf_why *why);

typedef struct pf_tracker pf_tracker;

/* For one job, on one thread. It borrows the settings. */
pf_tracker *pf_tracker_new(const pf_tracking_settings *settings, const char *job_id);
void pf_tracker_free(pf_tracker *tracker); /* takes NULL */

/* The payload for one row, valid until the next call; or `payload` itself if that cannot be tracked. A `shared` one,
 * such as the job's or a translation, is remembered by its address and must last as long as the tracker. */
pf_str pf_tracker_payload(pf_tracker *tracker, pf_str payload, bool shared, uint64_t index);

#endif
