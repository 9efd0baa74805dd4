/* The view of a run in progress, redrawn in place on stderr. */
#ifndef PF_LOAD_LIVE_H
#define PF_LOAD_LIVE_H

#include "load/figures.h"
#include "load/meter.h"

/* Zeroed is ready. */
typedef struct {
    bool drawn;
    int64_t drawn_us;
} pf_live;

typedef struct {
    const pf_schedule *schedule;
    const pf_load_result *result; /* with a timeline of at least one point */
    const pf_load_gauges *gauges;
    int64_t now_us;
    bool ending;
    size_t browsers_connected;
    uint64_t missing; /* accepted, and not yet received */
} pf_live_view;

/* Each draws if a frame is due. */
void pf_live_update(pf_live *live, const pf_live_view *view);
void pf_live_connecting(pf_live *live, size_t connected, size_t browsers);

void pf_live_erase(pf_live *live);

/* Adds a frame's lines. In a narrow terminal the graphs give way, and the figures stay whole. No I/O. */
void pf_live_write_frame(const pf_live_view *view, const pf_page *page);

#endif
