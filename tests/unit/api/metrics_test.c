#include <stdio.h>

#include "api/metrics.h"
#include "support/suite.h"

static pf_origin_labels labels;
static pf_buf text;

static const char *render(pf_origin_stats *origins, size_t count)
{
    static const pf_api_counters api;
    static const pf_webhook_status webhooks;
    pf_snapshot snapshot = {.engine = {.origins = origins, .origin_count = count}, .api = &api, .webhooks = &webhooks};

    text.len = 0;
    pf_metrics_render(&text, &snapshot, &labels);
    return pf_buf_text(&text);
}

static void reset(void)
{
    pf_buf_deinit(&text);
    labels = (pf_origin_labels){0};
}

static const char *render_strangers(unsigned first)
{
    const unsigned count = 100;
    pf_origin_stats *origins = pf_alloc(count, sizeof *origins);
    for (unsigned i = 0; i < count; i++) {
        origins[i].connections = 1;
        snprintf(origins[i].origin, PF_ORIGIN_SIZE, "https://host%u.example", first + i);
    }
    const char *page = render(origins, count);
    free(origins);
    return page;
}

START_TEST(origin_labels_are_bounded_over_time)
{
    const char *page = render_strangers(0);
    ck_assert(strstr(page, "pushfan_origin_connections{origin=\"https://host24.example\"} 1\n"));
    ck_assert(strstr(page, "pushfan_origin_connections{origin=\"other\"} 75\n"));
    ck_assert(!strstr(page, "host25."));

    page = render_strangers(100);
    ck_assert(strstr(page, "pushfan_origin_connections{origin=\"other\"} 100\n"));
    ck_assert(strstr(page, "pushfan_connections 100\n"));
    ck_assert(strstr(render_strangers(24), "host24."));
}
END_TEST

START_TEST(strangers_cannot_crowd_out_real_or_configured_services)
{
    pf_origin_stats origins[] = {
        {.origin = "https://fcm.googleapis.com", .counters.connections_opened = 1},
        {.origin = "https://ours.example", .configured = true},
        {.origin = "https://made-up.notify.windows.com"},
    };
    render_strangers(0);
    const char *page = render(origins, PF_COUNT(origins));
    ck_assert(strstr(page, "fcm.googleapis.com"));
    ck_assert(strstr(page, "ours.example"));
    ck_assert(!strstr(page, "made-up"));
}
END_TEST

START_TEST(histograms_are_cumulative)
{
    pf_origin_stats origin = {.origin = "https://a.example"};
    pf_histogram_add(&origin.counters.request_latency, 0);
    pf_histogram_add(&origin.counters.request_latency, 1000.5);

    const char *page = render(&origin, 1);
    ck_assert(strstr(page, "_bucket{origin=\"https://a.example\",le=\"1\"} 1\n"));
    ck_assert(strstr(page, "_bucket{origin=\"https://a.example\",le=\"+Inf\"} 2\n"));
    ck_assert(strstr(page, "_sum{origin=\"https://a.example\"} 1000.5\n"));
}
END_TEST

START_TEST(an_unknown_backlog_is_left_out_rather_than_zero)
{
    ck_assert(!strstr(render(NULL, 0), "backlog"));
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, NULL, reset);
    tcase_add_test(tests, origin_labels_are_bounded_over_time);
    tcase_add_test(tests, strangers_cannot_crowd_out_real_or_configured_services);
    tcase_add_test(tests, histograms_are_cumulative);
    tcase_add_test(tests, an_unknown_backlog_is_left_out_rather_than_zero);
}
