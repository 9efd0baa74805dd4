/* What can be read of a running sink. */
#include "sink/state.h"

#include "base/clock.h"
#include "base/json_write.h"

int64_t pf_sink_now_ms(const pf_sink *sink)
{
    return pf_wall_ms() + sink->options.clock_offset_ms;
}

const char *pf_sink_origin(const pf_sink *sink)
{
    return sink->address;
}

const char *pf_sink_browser_url(const pf_sink *sink)
{
    return sink->browser_address;
}

pf_str pf_sink_certificate(const pf_sink *sink)
{
    return pf_buf_str(&sink->certificate);
}

void pf_sink_mint(pf_sink *sink, uint64_t number, pf_buf *out)
{
    const char *origin = sink->origin_fixed ? sink->origin.text : sink->address;
    pf_mint_add_subscription(sink->mint, pf_str_of(origin), &(pf_mint_id){.number = number}, 0, out);
}

pf_sink_counts pf_sink_get_counts(const pf_sink *sink)
{
    return sink->history.tally.counts;
}

pf_str pf_sink_last_plaintext(const pf_sink *sink)
{
    return pf_buf_str(&sink->last_plaintext);
}

void pf_sink_write_stats(const pf_sink *sink, pf_buf *out)
{
    pf_json_open(out, NULL, '{');
    pf_json_uint(out, "connections_opened", pf_server_connections_opened(sink->server) - sink->connections_forgotten);
    pf_history_write_stats(&sink->history, out);
    pf_browsers_write_stats(sink->browsers, out);
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}
