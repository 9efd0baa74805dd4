/* The node's figures in Prometheus's text format. No I/O. */
#ifndef PF_API_METRICS_H
#define PF_API_METRICS_H

#include "api/services.h"
#include "dispatch/stats.h"

enum {
    PF_HTTP_CODE_LIMIT = 600,
    PF_LABELS_PER_KIND = 25,
};

typedef struct {
    uint64_t responses[PF_HTTP_CODE_LIMIT];
    uint64_t jobs_submitted;
} pf_api_counters;

typedef struct {
    bool ready;
    bool store_up;
    const pf_backlog *backlog; /* NULL if it could not be read */
    uint64_t tokens_signed;
    pf_stats engine;
    const pf_api_counters *api;
    const pf_webhook_status *webhooks;
} pf_snapshot;

typedef struct {
    char origins[PF_LABELS_PER_KIND][PF_ORIGIN_SIZE];
    size_t count;
} pf_label_set;

/* Endpoints come from strangers, so only configured origins and the first few others seen get a label, and they keep
 * it for good. The browsers' own services have places apart, which junk cannot fill. It starts zeroed. */
typedef struct {
    pf_label_set well_known;
    pf_label_set unknown;
} pf_origin_labels;

void pf_metrics_render(pf_buf *out, const pf_snapshot *snapshot, pf_origin_labels *labels);

#endif
