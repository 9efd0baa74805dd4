/* We walk the search list ourselves, because c-ares stops at the first domain that fails and waits for both families.
 * Here any failure leads on to the next name, and one family waits for the other only briefly. */
#include "net/resolver.h"

#include <resolv.h>

#include "base/buf.h"

enum {
    RESOLUTION_DELAY_MS = 50 /* RFC 8305 §3 */
};

enum {
    V6,
    V4,
    FAMILIES,
};

struct pf_resolver {
    uv_loop_t *loop;
    pf_defer_queue *deferred;
    pf_dns *dns;
    char *domains[MAXDNSRCH];
    size_t domain_count;
    size_t ndots;
};

struct pf_lookup {
    pf_resolver *resolver;
    pf_lookup_options options;
    size_t turn, turn_count; /* one for the name as written, and one for each search domain */
    size_t written_turn;     /* the first or the last */
    pf_dns_answer answers[FAMILIES];
    const char *error;
    bool delay_over;
    bool reported;
    pf_deferred review;
    uv_timer_t delay;
};

/* From the C library, since newer versions of c-ares do not tell what they have read. */
static void read_search_list(pf_resolver *resolver)
{
    struct __res_state state = {0};
    if (res_ninit(&state) != 0) {
        return;
    }
    resolver->ndots = state.ndots;
    for (size_t i = 0; i < MAXDNSRCH && state.dnsrch[i]; i++) {
        if (state.dnsrch[i][0] != '\0' && state.dnsrch[i][0] != '.') {
            resolver->domains[resolver->domain_count++] = pf_strdup(state.dnsrch[i]);
        }
    }
    res_nclose(&state);
}

pf_err pf_resolver_new(uv_loop_t *loop, pf_defer_queue *deferred, const char *servers, pf_resolver **resolver,
                       pf_why *why)
{
    pf_dns *dns = NULL;
    pf_err err = pf_dns_new(loop, deferred, servers, &dns, why);
    if (err != PF_OK) {
        return err;
    }
    *resolver = PF_NEW(pf_resolver);
    **resolver = (pf_resolver){.loop = loop, .deferred = deferred, .dns = dns};
    read_search_list(*resolver);
    return PF_OK;
}

void pf_resolver_close(pf_resolver *resolver)
{
    pf_dns_close(resolver->dns);
    for (size_t i = 0; i < resolver->domain_count; i++) {
        free(resolver->domains[i]);
    }
    free(resolver);
}

static void ask(pf_lookup *lookup)
{
    const pf_resolver *resolver = lookup->resolver;
    pf_buf name = {0};

    pf_buf_add_text(&name, lookup->options.host);
    if (lookup->turn != lookup->written_turn) {
        pf_buf_printf(&name, ".%s", resolver->domains[lookup->turn - (lookup->written_turn == 0)]);
    }
    uv_timer_stop(&lookup->delay);
    lookup->delay_over = false;
    pf_dns_ask(resolver->dns, pf_buf_text(&name), &lookup->answers[V4]);
    pf_dns_ask(resolver->dns, pf_buf_text(&name), &lookup->answers[V6]);
    pf_buf_deinit(&name);
}

static void report(pf_lookup *lookup, bool more)
{
    pf_address addresses[PF_MAX_ADDRESSES];
    pf_lookup_report news = {.addresses = addresses, .error = lookup->error, .more = more};

    for (pf_dns_answer *answer = lookup->answers; answer < lookup->answers + FAMILIES; answer++) {
        memcpy(addresses + news.count, answer->addresses, answer->count * sizeof *addresses);
        news.count += answer->count;
        answer->count = 0;
    }
    lookup->reported = true;
    if (!more) {
        pf_lookup_cancel(lookup);
    }
    lookup->options.on_report(lookup->options.context, &news);
}

static void on_delay_over(uv_timer_t *timer)
{
    pf_lookup *lookup = timer->data;
    lookup->delay_over = true;
    pf_defer(lookup->resolver->deferred, &lookup->review);
}

static void review(pf_deferred *task)
{
    pf_lookup *lookup = PF_CONTAINER(task, pf_lookup, review);
    const pf_dns_answer *v4 = &lookup->answers[V4];
    const pf_dns_answer *v6 = &lookup->answers[V6];
    bool found = lookup->reported || v4->count + v6->count > 0;
    bool pending = v4->state == PF_DNS_PENDING || v6->state == PF_DNS_PENDING;

    if (pending && !lookup->delay_over) {
        /* A bad answer to AAAA alone settles nothing, as some servers get those wrong (RFC 4074). */
        if (found || v4->state == PF_DNS_NO_SUCH_NAME || v4->state == PF_DNS_FAILED) {
            uv_timer_start(&lookup->delay, on_delay_over, RESOLUTION_DELAY_MS, 0);
        }
        return;
    }
    if (lookup->turn == lookup->written_turn && (v4->state == PF_DNS_FAILED || v6->state == PF_DNS_FAILED)) {
        lookup->error = v4->state == PF_DNS_FAILED ? v4->error : v6->error;
    }
    if (!found && ++lookup->turn < lookup->turn_count) {
        ask(lookup);
    } else {
        report(lookup, found && pending);
    }
}

static void add_address(pf_lookup *lookup, const char *text)
{
    pf_address address;
    if (pf_address_parse(text, &address)) {
        pf_dns_answer *answer = &lookup->answers[address.any.sa_family == AF_INET ? V4 : V6];
        answer->addresses[answer->count++] = address;
    }
}

static bool answer_locally(pf_lookup *lookup)
{
    const char *host = lookup->options.host;
    if (pf_host_is_localhost(host)) {
        add_address(lookup, "::1");
        add_address(lookup, "127.0.0.1");
    } else {
        add_address(lookup, host);
    }
    return lookup->answers[V4].count + lookup->answers[V6].count > 0 ||
           pf_dns_read_hosts(lookup->resolver->dns, host, lookup->answers);
}

static void plan_turns(pf_lookup *lookup)
{
    const pf_resolver *resolver = lookup->resolver;
    const char *host = lookup->options.host;
    size_t dots = 0;

    for (const char *c = host; *c; c++) {
        dots += *c == '.';
    }
    bool written_first = dots >= resolver->ndots || (dots > 0 && lookup->options.global);
    lookup->turn_count = pf_str_iends(pf_str_of(host), ".") ? 1 : 1 + resolver->domain_count;
    lookup->written_turn = written_first ? 0 : lookup->turn_count - 1;
}

pf_lookup *pf_lookup_start(pf_resolver *resolver, const pf_lookup_options *options)
{
    pf_lookup *lookup = PF_NEW(pf_lookup);
    lookup->resolver = resolver;
    lookup->options = *options;
    lookup->error = "no such host";
    pf_deferred_init(&lookup->review, review);
    pf_dns_answer_init(&lookup->answers[V6], AF_INET6, &lookup->review);
    pf_dns_answer_init(&lookup->answers[V4], AF_INET, &lookup->review);
    uv_timer_init(resolver->loop, &lookup->delay);
    lookup->delay.data = lookup;

    if (answer_locally(lookup)) {
        lookup->answers[V6].state = PF_DNS_ANSWERED;
        lookup->answers[V4].state = PF_DNS_ANSWERED;
        pf_defer(resolver->deferred, &lookup->review);
    } else {
        plan_turns(lookup);
        ask(lookup);
    }
    return lookup;
}

void pf_lookup_cancel(pf_lookup *lookup)
{
    pf_dns_give_up(&lookup->answers[V6]);
    pf_dns_give_up(&lookup->answers[V4]);
    pf_deferred_cancel(&lookup->review);
    uv_close((uv_handle_t *)&lookup->delay, pf_free_handle_data);
}
