/* Line charts as inline SVG, coloured by the classes in assets/report.css. Labels are trusted, and not escaped. */
#ifndef PF_LOAD_CHART_H
#define PF_LOAD_CHART_H

#include "base/buf.h"

enum {
    PF_CHART_POINTS = 256,
    PF_CHART_SERIES = 4,
};

typedef enum {
    PF_AXIS_COUNT,
    PF_AXIS_SECONDS,
    PF_AXIS_LOG_MS,
    PF_AXIS_NINES, /* a percentile, as its number of nines: 2 is p99 */
} pf_axis_kind;

typedef struct {
    const char *label; /* NULL if unused */
    const char *style;
} pf_series;

typedef struct {
    const char *title;
    pf_axis_kind x_kind, y_kind;
    double warmup_until; /* the x before which the chart is shaded */
    size_t count;
    double x[PF_CHART_POINTS];
    pf_series series[PF_CHART_SERIES];
    double y[PF_CHART_SERIES][PF_CHART_POINTS]; /* NaN leaves a gap */
} pf_chart;

/* Adds a <figure>. */
void pf_chart_write(const pf_chart *chart, pf_buf *out);

#endif
