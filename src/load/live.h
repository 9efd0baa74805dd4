/* The view of a run in progress, redrawn in place on stderr. */
#ifndef PF_LOAD_LIVE_H
#define PF_LOAD_LIVE_H

#include "load/meter.h"

/* Zeroed is ready. */
typedef struct {
    bool drawn;
    int64_t drawn_us;
} pf_live;

/* Draws if a frame is due. */
void pf_live_update(pf_live *live, const pf_load_result *result, const pf_load_gauges *gauges, int64_t now_us);
void pf_live_erase(pf_live *live);

#endif
