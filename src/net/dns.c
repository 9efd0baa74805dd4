#include "net/dns.h"

#include <ares.h>
#include <pthread.h>

#include "base/buf.h"
#include "base/map.h"

enum {
    FIRST_TRY_MS = 1000, /* c-ares doubles it for each further try */
    TRIES = 3,
    TICK_MS = 100,
};

struct pf_dns {
    ares_channel channel; /* asks the name servers, and nothing else */
    ares_channel hosts;   /* reads /etc/hosts, and nothing else */
    pf_defer_queue *deferred;
    uv_timer_t timer; /* runs while there are queries, so that c-ares can notice their timeouts */
    pf_list watches;
    pf_map newest_queries; /* by key */
    size_t query_count;
};

/* One of c-ares's sockets. */
typedef struct {
    pf_list link;
    uv_poll_t poll;
    pf_dns *dns;
    ares_socket_t fd;
} watch;

/* It may outlast its waiters, since c-ares cannot take back a single query. */
typedef struct {
    pf_dns *dns;
    pf_buf key; /* "4" or "6", and then the name with its final dot */
    uint64_t asked_ms;
    pf_list waiters;
} query;

static void on_poll(uv_poll_t *poll, int status, int events)
{
    watch *w = poll->data;
    if (status < 0) {
        /* libuv stops polling on an error, such as an ICMP refusal. c-ares learns of it by reading. */
        events = UV_READABLE;
        uv_poll_start(poll, events, on_poll);
    }
    ares_process_fd(w->dns->channel, events & UV_READABLE ? w->fd : ARES_SOCKET_BAD,
                    events & UV_WRITABLE ? w->fd : ARES_SOCKET_BAD);
}

static watch *watch_for(pf_dns *dns, ares_socket_t fd)
{
    PF_LIST_EACH (link, &dns->watches) {
        watch *w = PF_CONTAINER(link, watch, link);
        if (w->fd == fd) {
            return w;
        }
    }
    watch *w = PF_NEW(watch);
    if (uv_poll_init_socket(dns->timer.loop, &w->poll, fd) != 0) {
        free(w);
        return NULL; /* the query will time out */
    }
    w->poll.data = w;
    w->dns = dns;
    w->fd = fd;
    pf_list_append(&dns->watches, &w->link);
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
    pf_dns *dns = timer->data;
    ares_process_fd(dns->channel, ARES_SOCKET_BAD, ARES_SOCKET_BAD);
}

static void init_library(void)
{
    ares_library_init(ARES_LIB_INIT_ALL);
}

/* `source` is "b" for the name servers, or "f" for the hosts file. */
static pf_err open_channel(const char *source, const char *servers, pf_dns *dns, ares_channel *channel, pf_why *why)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, init_library);

    struct ares_options options = {
        .timeout = FIRST_TRY_MS,
        .tries = TRIES,
        .lookups = (char *)source,
        .ndomains = 0,
        .sock_state_cb = on_socket_state,
        .sock_state_cb_data = dns,
    };
    int mask = ARES_OPT_TIMEOUTMS | ARES_OPT_TRIES | ARES_OPT_LOOKUPS | ARES_OPT_DOMAINS | ARES_OPT_SOCK_STATE_CB;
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

pf_err pf_dns_check_servers(const char *servers, pf_why *why)
{
    ares_channel channel = NULL;
    pf_err err = open_channel("b", servers, NULL, &channel, why);
    if (err == PF_OK) {
        ares_destroy(channel);
    }
    return err;
}

pf_err pf_dns_new(uv_loop_t *loop, pf_defer_queue *deferred, const char *servers, pf_dns **dns, pf_why *why)
{
    pf_dns *created = PF_NEW(pf_dns);
    pf_err err = open_channel("b", servers, created, &created->channel, why);
    if (err == PF_OK) {
        err = open_channel("f", NULL, created, &created->hosts, why);
        if (err != PF_OK) {
            ares_destroy(created->channel);
        }
    }
    if (err != PF_OK) {
        free(created);
        return err;
    }
    created->deferred = deferred;
    pf_list_init(&created->watches);
    uv_timer_init(loop, &created->timer);
    created->timer.data = created;
    *dns = created;
    return PF_OK;
}

void pf_dns_close(pf_dns *dns)
{
    ares_destroy(dns->hosts);
    ares_destroy(dns->channel); /* ends the queries that nobody waits for, and reports each socket as closed */
    pf_map_deinit(&dns->newest_queries);
    uv_close((uv_handle_t *)&dns->timer, pf_free_handle_data);
}

void pf_dns_answer_init(pf_dns_answer *answer, int family, pf_deferred *on_ready)
{
    *answer = (pf_dns_answer){.family = family, .on_ready = on_ready};
    pf_list_init(&answer->link);
}

void pf_dns_give_up(pf_dns_answer *answer)
{
    pf_list_remove(&answer->link);
}

static void fill(pf_dns_answer *answer, int status, const struct ares_addrinfo *found)
{
    answer->state = status == ARES_SUCCESS || status == ARES_ENODATA ? PF_DNS_ANSWERED
                    : status == ARES_ENOTFOUND                       ? PF_DNS_NO_SUCH_NAME
                                                                     : PF_DNS_FAILED;
    /* c-ares says that it could not contact the servers also when each of them answered SERVFAIL or REFUSED. */
    answer->error = status == ARES_ECONNREFUSED ? "the name servers failed, refused or could not be reached"
                                                : ares_strerror(status);
    for (const struct ares_addrinfo_node *node = found ? found->nodes : NULL; node; node = node->ai_next) {
        if (node->ai_family == answer->family && answer->count < PF_DNS_MAX_ADDRESSES) {
            memcpy(&answer->addresses[answer->count++], node->ai_addr, MIN(node->ai_addrlen, sizeof(pf_address)));
        }
    }
}

static void start_getaddrinfo(ares_channel channel, const char *name, int family, ares_addrinfo_callback on_done,
                              void *context)
{
    /* Sorting would connect a socket to each address, before the policy has seen it. */
    struct ares_addrinfo_hints hints = {.ai_flags = ARES_AI_NOSORT, .ai_family = family, .ai_socktype = SOCK_STREAM};
    ares_getaddrinfo(channel, name, NULL, &hints, on_done, context);
}

static void on_query_done(void *context, int status, int timeouts, struct ares_addrinfo *found)
{
    query *q = context;
    pf_dns *dns = q->dns;
    (void)timeouts;

    for (pf_list *link; (link = pf_list_pop(&q->waiters));) {
        pf_dns_answer *answer = PF_CONTAINER(link, pf_dns_answer, link);
        fill(answer, status, found);
        pf_defer(dns->deferred, answer->on_ready);
    }
    if (pf_map_get(&dns->newest_queries, pf_buf_str(&q->key)) == q) {
        pf_map_remove(&dns->newest_queries, pf_buf_str(&q->key));
    }
    if (--dns->query_count == 0) {
        uv_timer_stop(&dns->timer);
    }
    if (found) {
        ares_freeaddrinfo(found);
    }
    pf_buf_deinit(&q->key);
    free(q);
}

void pf_dns_ask(pf_dns *dns, const char *name, pf_dns_answer *answer)
{
    uint64_t now_ms = uv_now(dns->timer.loop);
    pf_buf key = {0};
    pf_buf_printf(&key, "%c%s%s", answer->family == AF_INET ? '4' : '6', name,
                  pf_str_iends(pf_str_of(name), ".") ? "" : ".");
    pf_dns_give_up(answer);
    answer->state = PF_DNS_PENDING;
    answer->count = 0;

    /* A query that is past its first try pauses for seconds between tries, so a new one is likely to be quicker. */
    query *q = pf_map_get(&dns->newest_queries, pf_buf_str(&key));
    if (q && now_ms - q->asked_ms < FIRST_TRY_MS) {
        pf_list_append(&q->waiters, &answer->link);
        pf_buf_deinit(&key);
        return;
    }
    q = PF_NEW(query);
    *q = (query){.dns = dns, .key = key, .asked_ms = now_ms};
    const char *absolute = pf_buf_text(&q->key) + 1;
    pf_list_init(&q->waiters);
    pf_list_append(&q->waiters, &answer->link);
    pf_map_put(&dns->newest_queries, pf_buf_str(&q->key), q);
    if (dns->query_count++ == 0) {
        uv_timer_start(&dns->timer, on_tick, TICK_MS, TICK_MS);
    }
    start_getaddrinfo(dns->channel, absolute, answer->family, on_query_done, q);
}

static void on_hosts_read(void *context, int status, int timeouts, struct ares_addrinfo *found)
{
    pf_dns_answer *answers = context;
    (void)timeouts;

    if (found) {
        fill(&answers[0], status, found);
        fill(&answers[1], status, found);
        ares_freeaddrinfo(found);
    }
}

bool pf_dns_read_hosts(pf_dns *dns, const char *name, pf_dns_answer answers[2])
{
    /* With no server to ask, c-ares calls back before it returns. */
    start_getaddrinfo(dns->hosts, name, AF_UNSPEC, on_hosts_read, answers);
    return answers[0].count + answers[1].count > 0;
}
