#include "net/resolver.h"

#include <ares.h>
#include <pthread.h>

enum {
    FIRST_TRY_MS = 1000, /* c-ares doubles it for each further try */
    TRIES = 3,
    TICK_MS = 100,
};

struct pf_resolver {
    ares_channel channel;
    pf_defer_queue *deferred;
    uv_timer_t timer; /* runs while there are queries, so that c-ares can notice their timeouts */
    pf_list watches;
    size_t queries;
};

/* One of c-ares's sockets. */
typedef struct {
    pf_list link;
    uv_poll_t poll;
    pf_resolver *resolver;
    ares_socket_t fd;
} watch;

struct pf_lookup {
    pf_deferred report;
    pf_resolver *resolver;
    pf_lookup_cb on_done; /* NULL once cancelled: c-ares cannot take back a single query */
    void *context;
    bool answered;
    int status;
    pf_address addresses[PF_MAX_ADDRESSES];
    size_t count;
};

static void on_poll(uv_poll_t *poll, int status, int events)
{
    watch *w = poll->data;
    if (status < 0) {
        /* libuv stops polling on an error, such as an ICMP refusal. c-ares learns of it by reading. */
        events = UV_READABLE;
        uv_poll_start(poll, events, on_poll);
    }
    ares_process_fd(w->resolver->channel, events & UV_READABLE ? w->fd : ARES_SOCKET_BAD,
                    events & UV_WRITABLE ? w->fd : ARES_SOCKET_BAD);
}

static watch *watch_for(pf_resolver *resolver, ares_socket_t fd)
{
    PF_LIST_EACH (link, &resolver->watches) {
        watch *w = PF_CONTAINER(link, watch, link);
        if (w->fd == fd) {
            return w;
        }
    }
    watch *w = PF_NEW(watch);
    if (uv_poll_init_socket(resolver->timer.loop, &w->poll, fd) != 0) {
        free(w);
        return NULL; /* the query will time out */
    }
    w->poll.data = w;
    w->resolver = resolver;
    w->fd = fd;
    pf_list_append(&resolver->watches, &w->link);
    return w;
}

static void on_socket_state(void *context, ares_socket_t fd, int readable, int writable)
{
    watch *w = watch_for(context, fd);
    if (w && (readable || writable)) {
        uv_poll_start(&w->poll, (readable ? UV_READABLE : 0) | (writable ? UV_WRITABLE : 0), on_poll);
    } else if (w) {
        pf_list_remove(&w->link);
        uv_close((uv_handle_t *)&w->poll, pf_free_handle_data);
    }
}

static void on_tick(uv_timer_t *timer)
{
    pf_resolver *resolver = timer->data;
    ares_process_fd(resolver->channel, ARES_SOCKET_BAD, ARES_SOCKET_BAD);
}

static void init_library(void)
{
    ares_library_init(ARES_LIB_INIT_ALL);
}

static pf_err open_channel(const char *servers, pf_resolver *resolver, ares_channel *channel, pf_why *why)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, init_library);

    struct ares_options options = {
        .timeout = FIRST_TRY_MS, .tries = TRIES, .sock_state_cb = on_socket_state, .sock_state_cb_data = resolver};
    int mask = ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_SOCK_STATE_CB;
#ifdef ARES_OPT_QUERY_CACHE
    mask |= ARES_OPT_QUERY_CACHE; /* with a lifetime of 0, which turns it off */
#endif
    int status = ares_init_options(channel, &options, mask);
    if (status != ARES_SUCCESS) {
        return pf_fail(why, PF_EIO, "cannot set up DNS: %s", ares_strerror(status));
    }
    if (servers && (!*servers || ares_set_servers_ports_csv(*channel, servers) != ARES_SUCCESS)) {
        ares_destroy(*channel);
        return pf_fail(why, PF_EINVAL, "network.resolver must be a list of address:port, with commas between");
    }
    return PF_OK;
}

pf_err pf_resolver_check_servers(const char *servers, pf_why *why)
{
    ares_channel channel = NULL;
    pf_err err = open_channel(servers, NULL, &channel, why);
    if (err == PF_OK) {
        ares_destroy(channel);
    }
    return err;
}

pf_err pf_resolver_new(uv_loop_t *loop, pf_defer_queue *deferred, const char *servers, pf_resolver **resolver,
                       pf_why *why)
{
    pf_resolver *created = PF_NEW(pf_resolver);
    pf_err err = open_channel(servers, created, &created->channel, why);
    if (err != PF_OK) {
        free(created);
        return err;
    }
    created->deferred = deferred;
    pf_list_init(&created->watches);
    uv_timer_init(loop, &created->timer);
    created->timer.data = created;
    *resolver = created;
    return PF_OK;
}

void pf_resolver_close(pf_resolver *resolver)
{
    ares_destroy(resolver->channel); /* ends cancelled lookups, and reports each socket as closed */
    uv_close((uv_handle_t *)&resolver->timer, pf_free_handle_data);
}

static void report(pf_deferred *task)
{
    pf_lookup *lookup = PF_CONTAINER(task, pf_lookup, report);
    bool unknown = lookup->status == ARES_SUCCESS || lookup->status == ARES_ENOTFOUND || lookup->status == ARES_ENODATA;
    lookup->on_done(lookup->context, lookup->addresses, lookup->count,
                    unknown ? "no such host" : ares_strerror(lookup->status));
    free(lookup);
}

static void keep_family(pf_lookup *lookup, const struct ares_addrinfo *answer, int family)
{
    size_t limit = lookup->count + PF_MAX_ADDRESSES / 2;
    for (const struct ares_addrinfo_node *node = answer->nodes; node && lookup->count < limit; node = node->ai_next) {
        if (node->ai_family == family) {
            memcpy(&lookup->addresses[lookup->count++], node->ai_addr, MIN(node->ai_addrlen, sizeof(pf_address)));
        }
    }
}

static void on_answer(void *context, int status, int timeouts, struct ares_addrinfo *answer)
{
    pf_lookup *lookup = context;
    pf_resolver *resolver = lookup->resolver;
    (void)timeouts;

    if (--resolver->queries == 0) {
        uv_timer_stop(&resolver->timer);
    }
    if (answer) {
        keep_family(lookup, answer, AF_INET6);
        keep_family(lookup, answer, AF_INET);
        ares_freeaddrinfo(answer);
    }
    if (!lookup->on_done) {
        free(lookup);
        return;
    }
    lookup->answered = true;
    lookup->status = status;
    pf_defer(resolver->deferred, &lookup->report);
}

pf_lookup *pf_lookup_start(pf_resolver *resolver, const char *host, pf_lookup_cb on_done, void *context)
{
    pf_lookup *lookup = PF_NEW(pf_lookup);
    pf_deferred_init(&lookup->report, report);
    lookup->resolver = resolver;
    lookup->on_done = on_done;
    lookup->context = context;

    if (pf_address_parse(host, &lookup->addresses[0])) {
        lookup->count = 1;
    } else if (pf_host_is_localhost(host)) {
        pf_address_parse("::1", &lookup->addresses[lookup->count++]);
        pf_address_parse("127.0.0.1", &lookup->addresses[lookup->count++]);
    }
    if (lookup->count > 0) {
        lookup->answered = true;
        pf_defer(resolver->deferred, &lookup->report);
        return lookup;
    }

    if (resolver->queries++ == 0) {
        uv_timer_start(&resolver->timer, on_tick, TICK_MS, TICK_MS);
    }
    /* Sorting would connect a socket to each address, before the policy has seen it. */
    struct ares_addrinfo_hints hints = {.ai_flags = ARES_AI_NOSORT, .ai_socktype = SOCK_STREAM};
    ares_getaddrinfo(resolver->channel, host, NULL, &hints, on_answer, lookup);
    return lookup;
}

void pf_lookup_cancel(pf_lookup *lookup)
{
    lookup->on_done = NULL;
    if (lookup->answered) {
        pf_deferred_cancel(&lookup->report);
        free(lookup);
    }
}
