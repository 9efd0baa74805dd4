#include "sink/routes.h"

#include <stdio.h>

#include "base/json.h"
#include "base/json_write.h"
#include "sink/push.h"

enum {
    MAX_ENDED = 1000000,
    LISTING_CHUNK = 32 * 1024,
};

static void respond_empty(pf_sink_request *request)
{
    pf_exchange_respond(request->exchange, 204, NULL, 0, PF_STR(""));
}

static void respond_json(pf_sink_request *request)
{
    pf_header type = {PF_STR("content-type"), PF_STR("application/json")};
    pf_exchange_respond(request->exchange, 200, &type, 1, pf_buf_str(&request->text));
}

static bool body_fits(pf_sink_request *request)
{
    if (request->body.len > request->sink->options.profile->max_body_len) {
        pf_exchange_respond_problem(request->exchange, 413, "the body is too large");
        return false;
    }
    return true;
}

/* Each leaves its result alone if the parameter is absent, and returns false after answering for a bad value. */
static bool number_param(pf_sink_request *request, const char *name, uint64_t max, uint64_t *value)
{
    pf_buf *text = &request->sink->scratch;

    text->len = 0;
    if (pf_exchange_param(request->exchange, name, text) &&
        !(pf_str_to_u64(pf_buf_str(text), value) && *value <= max)) {
        char detail[96];
        snprintf(detail, sizeof detail, "%s must be a whole number up to %llu", name, (unsigned long long)max);
        pf_exchange_respond_problem(request->exchange, 400, detail);
        return false;
    }
    return true;
}

static bool vapid_param(pf_sink_request *request, pf_mint_id *id)
{
    pf_buf *text = &request->sink->scratch;
    pf_why why;

    text->len = 0;
    if (pf_exchange_param(request->exchange, "vapid", text) &&
        pf_mint_restrict(request->sink->mint, id, pf_buf_str(text), &why) != PF_OK) {
        pf_exchange_respond_problem(request->exchange, 400, why.text);
        return false;
    }
    return true;
}

/* Stops when the client falls behind, or has enough for this turn, so that a long listing holds up no push. */
static void continue_listing(pf_exchange *exchange)
{
    pf_sink_request *request = exchange->context;
    pf_buf *lines = &request->sink->scratch;

    do {
        lines->len = 0;
        while (request->next < request->end && lines->len < LISTING_CHUNK) {
            request->add_line(request, request->next++, lines);
        }
    } while (pf_exchange_write(exchange, pf_buf_str(lines)) && request->next < request->end);
    if (request->next >= request->end) {
        pf_exchange_end(exchange);
    }
}

static void list(pf_sink_request *request, uint64_t first, uint64_t end,
                 void (*add_line)(pf_sink_request *, uint64_t, pf_buf *))
{
    pf_header type = {PF_STR("content-type"), PF_STR("application/x-ndjson")};

    request->next = first;
    request->end = end;
    request->add_line = add_line;
    request->exchange->on_drain = continue_listing;
    pf_exchange_begin(request->exchange, 200, &type, 1);
    continue_listing(request->exchange);
}

/* RFC 8292 §4.1 */
static pf_err read_options(pf_sink_request *request, pf_mint_id *id, pf_why *why)
{
    pf_json *options;
    pf_err err = pf_json_parse(pf_buf_str(&request->body), &options, why);
    if (err != PF_OK) {
        return err;
    }
    if (options->type != PF_JSON_OBJECT) {
        err = pf_fail(why, PF_EINVAL, "the options must be a JSON object");
    } else if (pf_json_get(options, "vapid")) {
        pf_str key = pf_json_get_str(options, "vapid");
        err = pf_mint_restrict(request->sink->mint, id, key.ptr ? key : PF_STR(""), why);
    }
    pf_json_free(options);
    return err;
}

static bool has_options(const pf_exchange *exchange)
{
    pf_str type = pf_header_find(exchange->headers, exchange->header_count, "content-type");
    return type.ptr && pf_str_iis(pf_str_trim(pf_str_cut(&type, ';')), "application/webpush-options+json");
}

static void subscribe(pf_sink_request *request)
{
    pf_sink *sink = request->sink;
    pf_mint_id id = {0};
    pf_why why;

    if (has_options(request->exchange) && request->body.len > 0) {
        if (!body_fits(request)) {
            return;
        }
        if (read_options(request, &id, &why) != PF_OK) {
            pf_exchange_respond_problem(request->exchange, 400, why.text);
            return;
        }
    }
    pf_random_bytes(&id.number, sizeof id.number);
    id.number |= PF_MINT_LIMIT;

    pf_buf *location = &request->text;
    pf_buf_printf(location, "%s/subscription/", sink->origin.text);
    pf_mint_add_id(sink->mint, &id, location);

    pf_buf *link = &sink->scratch;
    link->len = 0;
    pf_buf_printf(link, "<%s/push/", sink->origin.text);
    pf_mint_add_id(sink->mint, &id, link);
    pf_buf_add_text(link, ">; rel=\"urn:ietf:params:push\"");

    pf_header headers[] = {{PF_STR("location"), pf_buf_str(location)}, {PF_STR("link"), pf_buf_str(link)}};
    pf_exchange_respond(request->exchange, 201, headers, PF_COUNT(headers), PF_STR(""));
}

static bool find_subscription(pf_sink_request *request)
{
    if (!pf_mint_parse_id(request->sink->mint, request->name, &request->id) ||
        pf_sink_has_ended(request->sink, &request->id.number)) {
        pf_exchange_respond_problem(request->exchange, 404, "there is no such subscription");
        return false;
    }
    return true;
}

static void unsubscribe(pf_sink_request *request)
{
    pf_map *ended = &request->sink->ended;

    if (!find_subscription(request)) {
        return;
    }
    if (pf_relay_owns(request->id.number)) {
        pf_relay_unsubscribe(request->sink->relay, request->id.number, pf_browsers_now_ms(request->sink->browsers));
        respond_empty(request);
        return;
    }
    if (ended->count == MAX_ENDED) {
        pf_exchange_respond_problem(request->exchange, 507, "too many subscriptions have been deleted");
        return;
    }
    uint64_t *number = PF_NEW(uint64_t);
    *number = request->id.number;
    pf_map_put(ended, (pf_str){(const char *)number, sizeof *number}, number);
    respond_empty(request);
}

static void add_minted(pf_sink_request *request, uint64_t number, pf_buf *out)
{
    request->id.number = number;
    pf_mint_add_subscription(request->sink->mint, pf_buf_str(&request->text), &request->id, request->endpoint_len, out);
}

static void mint(pf_sink_request *request)
{
    uint64_t first = 0;
    uint64_t count = 1;
    uint64_t endpoint_len = 0;

    if (number_param(request, "first", PF_MINT_LIMIT - 1, &first) &&
        number_param(request, "count", PF_MINT_LIMIT - first, &count) &&
        number_param(request, "endpoint_length", PF_MAX_URL_LEN, &endpoint_len) && vapid_param(request, &request->id)) {
        request->endpoint_len = endpoint_len;
        pf_buf_add_text(&request->text, request->sink->origin.text);
        list(request, first, first + count, add_minted);
    }
}

static void add_message(pf_sink_request *request, uint64_t id, pf_buf *out)
{
    const pf_kept_message *message = pf_history_message(&request->sink->history, id);

    if (message) {
        pf_history_write_message(message, out);
    }
}

static void list_messages(pf_sink_request *request)
{
    const pf_history *history = &request->sink->history;
    uint64_t after = 0;

    if (number_param(request, "after", INT64_MAX, &after)) {
        list(request, MAX(after + 1, pf_history_oldest_id(history)), history->last_id + 1, add_message);
    }
}

static void add_waiting_message(pf_sink_request *request, uint64_t id, pf_buf *out)
{
    const pf_kept_message *message = pf_history_message(&request->sink->history, id);

    if (message && message->known && message->subscription == request->id.number &&
        pf_history_is_waiting(message, pf_sink_now_ms(request->sink))) {
        pf_history_write_message(message, out);
    }
}

static void list_waiting_messages(pf_sink_request *request)
{
    const pf_history *history = &request->sink->history;

    if (find_subscription(request)) {
        list(request, pf_history_oldest_id(history), history->last_id + 1, add_waiting_message);
    }
}

static pf_kept_message *find_message(pf_sink_request *request)
{
    uint64_t id;
    pf_kept_message *message =
        pf_str_to_u64(request->name, &id) ? pf_history_message(&request->sink->history, id) : NULL;

    if (!message || message->acknowledged) {
        pf_exchange_respond_problem(request->exchange, 404, "there is no such message, or it is no longer kept");
        return NULL;
    }
    return message;
}

static void show_message(pf_sink_request *request)
{
    const pf_kept_message *message = find_message(request);

    if (message) {
        pf_history_write_message(message, &request->text);
        respond_json(request);
    }
}

static void acknowledge_message(pf_sink_request *request)
{
    pf_kept_message *message = find_message(request);

    if (message) {
        message->acknowledged = true;
        pf_relay_withdraw(request->sink->relay, message->subscription, message->id,
                          pf_browsers_now_ms(request->sink->browsers));
        respond_empty(request);
    }
}

static void show_stats(pf_sink_request *request)
{
    pf_sink_write_stats(request->sink, &request->text);
    respond_json(request);
}

static void reset_stats(pf_sink_request *request)
{
    pf_sink *sink = request->sink;

    pf_history_reset(&sink->history);
    pf_relay_reset_totals(sink->relay);
    sink->connections_forgotten = pf_server_connections_opened(sink->server);
    respond_empty(request);
}

static void replace_faults(pf_sink_request *request)
{
    pf_faults faults = request->sink->options.faults;
    pf_why why;

    faults.share_count = 0;
    if (!body_fits(request)) {
        return;
    }
    if (pf_faults_parse(&faults, pf_buf_str(&request->body), &why) != PF_OK) {
        pf_exchange_respond_problem(request->exchange, 400, why.text);
        return;
    }
    request->sink->options.faults = faults;
    respond_empty(request);
}

static void take_browser(pf_sink_request *request)
{
    pf_browsers_upgrade(request->sink->browsers, request->exchange, request->sink->origin.text);
}

typedef struct {
    const char *method;
    const char *path; /* a final "*" stands for a name */
    void (*handle)(pf_sink_request *request);
} route;

static const route routes[] = {
    {"POST", "/push/*", pf_sink_take_push},
    {"GET", "/push/*", list_waiting_messages},
    {"DELETE", "/push/*", unsubscribe},
    {"POST", "/subscribe", subscribe},
    {"POST", "/subscribe/", subscribe},
    {"GET", "/subscription/*", list_waiting_messages},
    {"DELETE", "/subscription/*", unsubscribe},
    {"GET", "/subscriptions", mint},
    {"GET", "/messages", list_messages},
    {"GET", "/message/*", show_message},
    {"DELETE", "/message/*", acknowledge_message},
    {"GET", "/stats", show_stats},
    {"DELETE", "/stats", reset_stats},
    {"PUT", "/faults", replace_faults},
    {"GET", "/", take_browser},
};

static bool path_matches(const route *candidate, pf_str path, pf_str *name)
{
    size_t len = strlen(candidate->path) - 1;

    if (candidate->path[len] != '*') {
        return pf_str_is(path, candidate->path);
    }
    if (path.len < len || memcmp(path.ptr, candidate->path, len) != 0) {
        return false;
    }
    *name = pf_str_skip(path, len);
    return true;
}

static void refuse_method(pf_sink_request *request)
{
    pf_header headers[] = {
        {PF_STR("allow"), pf_buf_str(&request->text)},
        {PF_STR("content-type"), PF_STR("application/problem+json")},
    };
    pf_problem_write(&request->body, 405, "the Allow header lists the methods of this path");
    pf_exchange_respond(request->exchange, 405, headers, PF_COUNT(headers), pf_buf_str(&request->body));
}

bool pf_sink_route(pf_sink_request *request)
{
    pf_exchange *exchange = request->exchange;
    pf_str method = pf_str_is(exchange->method, "HEAD") ? PF_STR("GET") : exchange->method;
    pf_buf *allowed = &request->text;

    for (size_t i = 0; i < PF_COUNT(routes); i++) {
        if (!path_matches(&routes[i], exchange->path, &request->name)) {
            continue;
        }
        if (pf_str_is(method, routes[i].method)) {
            allowed->len = 0;
            request->handle = routes[i].handle;
            return true;
        }
        pf_buf_printf(allowed, "%s%s", allowed->len > 0 ? ", " : "", routes[i].method);
    }
    if (allowed->len > 0) {
        refuse_method(request);
    } else {
        pf_exchange_respond_problem(exchange, 404, "pushes go to /push/…; GET /subscriptions gives one to try");
    }
    return false;
}
