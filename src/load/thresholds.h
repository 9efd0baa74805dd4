/* The limits that a run can be held to. */
#ifndef PF_LOAD_THRESHOLDS_H
#define PF_LOAD_THRESHOLDS_H

#include <stdbool.h>

typedef enum {
    PF_MAX_P99,
    PF_MAX_ERROR_RATE,
    PF_MIN_RATE,
    PF_MAX_DELIVERY_P99, /* from here on, they need receivers */
    PF_MAX_LOST,
    PF_MAX_REPEATED,
    PF_MAX_UNDECRYPTABLE,
    PF_THRESHOLD_COUNT,
} pf_threshold;

typedef enum {
    PF_UNIT_MS,
    PF_UNIT_SHARE,
    PF_UNIT_RATE,
} pf_threshold_unit;

typedef struct {
    const char *name, *flag, *label;
    pf_threshold_unit unit;
    double search_default; /* for --find-capacity, or negative */
} pf_threshold_kind;

extern const pf_threshold_kind pf_threshold_kinds[PF_THRESHOLD_COUNT];

typedef struct {
    bool set[PF_THRESHOLD_COUNT];
    double limit[PF_THRESHOLD_COUNT];
} pf_thresholds;

static inline void pf_threshold_set(pf_thresholds *thresholds, pf_threshold which, double limit)
{
    thresholds->set[which] = true;
    thresholds->limit[which] = limit;
}

#endif
