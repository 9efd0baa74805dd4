/* The node's figures in Prometheus's text format. No I/O. */
#ifndef PF_API_METRICS_H
#define PF_API_METRICS_H

#include "api/services.h"
#include "sender/stats.h"

enum {
    PF_HTTP_CODE_LIMIT = 600,
    PF_LABELS_PER_KIND = 25,
    PF_MAX_LIST_LABELS = 100,
};

typedef struct {
    uint64_t responses[PF_HTTP_CODE_LIMIT];
    uint64_t jobs_submitted;
    uint64_t subscriptions_created;
} pf_api_counters;

/* The first lists, by name. */
typedef struct {
    struct {
        char name[PF_LIST_NAME_SIZE];
        uint64_t active, gone;
    } lists[PF_MAX_LIST_LABELS];
    size_t count;
} pf_list_sizes;

typedef struct {
    bool ready;
    bool store_up;
    const pf_backlog *backlog;  /* NULL if it could not be read */
    const pf_list_sizes *lists; /* likewise */
    pf_list_upkeep_counts list_upkeep;
    uint64_t tokens_signed;
    pf_stats engine;
    const pf_api_counters *api;
    const pf_webhook_status *webhooks;
    const pf_public_counters *public_listener; /* or NULL */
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
