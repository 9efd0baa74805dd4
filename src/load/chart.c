#include "load/chart.h"

#include <math.h>

#include "base/mem.h"
#include "load/figures.h"

enum {
    WIDTH = 520,
    HEIGHT = 250,
    LEFT = 64,
    RIGHT = WIDTH - 22,
    TOP = 12,
    BOTTOM = HEIGHT - 26,
};

/* `low`, `high` and `step` are in the axis's own measure, which for PF_AXIS_LOG_MS is the logarithm. */
typedef struct {
    pf_axis_kind kind;
    double low, high, step;
    double from_px, to_px;
} axis;

static double round_step(double rough)
{
    double power = pow(10, floor(log10(rough)));
    double digit = rough / power;
    return power * (digit <= 1 ? 1 : digit <= 2 ? 2 : digit <= 5 ? 5 : 10);
}

static axis fit(pf_axis_kind kind, double least, double most, double from_px, double to_px)
{
    axis result = {kind, 0, most > 0 ? most : 1, 1, from_px, to_px};

    if (kind == PF_AXIS_LOG_MS) {
        result.low = floor(log10(most > 0 ? fmax(least, 0.01) : 1));
        result.high = fmax(ceil(log10(result.high)), result.low + 1);
    } else if (kind == PF_AXIS_SECONDS) {
        result.step = result.high > 600 ? 60 * round_step(result.high / 60 / 7) : round_step(result.high / 7);
    } else if (kind == PF_AXIS_COUNT) {
        result.step = round_step(result.high / 5);
        result.high = ceil(result.high / result.step) * result.step;
    }
    return result;
}

static double pixel_of_measure(const axis *along, double measure)
{
    double share = (measure - along->low) / (along->high - along->low);
    return along->from_px + fmin(fmax(share, 0), 1) * (along->to_px - along->from_px);
}

static double pixel_of(const axis *along, double value)
{
    return pixel_of_measure(along, along->kind == PF_AXIS_LOG_MS ? log10(fmax(value, 1e-3)) : value);
}

static void add_tick_label(pf_axis_kind kind, double tick, double step, pf_buf *out)
{
    switch (kind) {
    case PF_AXIS_COUNT:
        pf_buf_add_text(out, PF_FIGURE(count, tick));
        break;
    case PF_AXIS_SECONDS:
        pf_buf_printf(out, "%g %s", step > 100 ? tick / 60 : tick, step > 100 ? "min" : "s");
        break;
    case PF_AXIS_LOG_MS:
        pf_buf_printf(out, "%g %s", pow(10, tick < 3 ? tick : tick - 3), tick < 3 ? "ms" : "s");
        break;
    case PF_AXIS_NINES:
        pf_buf_printf(out, "%.10g%%", 100 - 100 / pow(10, tick));
        break;
    }
}

static void add_ticks(const axis *along, bool vertical, pf_buf *out)
{
    for (int i = 0; along->low + i * along->step <= along->high + along->step / 1000; i++) {
        double tick = along->low + i * along->step;
        double at = pixel_of_measure(along, tick);
        if (vertical) {
            pf_buf_printf(out, "<path class=grid d='M%d %.1fH%d'/><text class=y x=%d y=%.1f>", LEFT, at, RIGHT,
                          LEFT - 8, at + 4);
        } else {
            pf_buf_printf(out, "<path class=grid d='M%.1f %dv5'/><text x=%.1f y=%d>", at, BOTTOM, at, BOTTOM + 19);
        }
        add_tick_label(along->kind, tick, along->step, out);
        pf_buf_add_text(out, "</text>\n");
    }
}

static void add_line(const pf_chart *chart, size_t series, const axis *x, const axis *y, pf_buf *out)
{
    const double *values = chart->y[series];

    pf_buf_printf(out, "<path class='line %s' d='", chart->series[series].style);
    for (size_t i = 0; i < chart->count; i++) {
        if (!isnan(values[i])) {
            /* "h0" makes a dot of a point that has no neighbours. */
            bool starts = i == 0 || isnan(values[i - 1]);
            pf_buf_printf(out, "%c%.1f %.1f%s", starts ? 'M' : 'L', pixel_of(x, chart->x[i]), pixel_of(y, values[i]),
                          starts ? "h0" : "");
        }
    }
    pf_buf_add_text(out, "'/>\n");
}

void pf_chart_write(const pf_chart *chart, pf_buf *out)
{
    double least = INFINITY;
    double most = 0;

    pf_buf_printf(out, "<figure><figcaption><h2>%s</h2>", chart->title);
    for (size_t j = 0; j < PF_CHART_SERIES; j++) {
        const pf_series *series = &chart->series[j];
        if (!series->label) {
            continue;
        }
        pf_buf_printf(out, "<span class='key %s'>%s</span>", series->style, series->label);
        for (size_t i = 0; i < chart->count; i++) {
            least = fmin(least, chart->y[j][i]);
            most = fmax(most, chart->y[j][i]);
        }
    }
    axis x = fit(chart->x_kind, 0, chart->count ? chart->x[chart->count - 1] : 0, LEFT, RIGHT);
    axis y = fit(chart->y_kind, least, most, BOTTOM, TOP);

    pf_buf_printf(out, "</figcaption>\n<svg viewBox='0 0 %d %d' role=img aria-label='%s'>\n", WIDTH, HEIGHT,
                  chart->title);
    if (chart->warmup_until > 0) {
        pf_buf_printf(out, "<path class=warmup d='M%d %dH%.1fV%dH%dz'/>\n", LEFT, TOP,
                      pixel_of(&x, chart->warmup_until), BOTTOM, LEFT);
    }
    add_ticks(&y, true, out);
    add_ticks(&x, false, out);
    for (size_t i = PF_CHART_SERIES; i-- > 0;) {
        if (chart->series[i].label) {
            add_line(chart, i, &x, &y, out);
        }
    }
    pf_buf_add_text(out, "</svg></figure>\n");
}
