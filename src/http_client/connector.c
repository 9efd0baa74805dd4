#include "http_client/connector.h"

#include <errno.h>
#include <unistd.h>

#include "http_client/network.h"

enum {
    STAGGER_MS = 250,
    PATIENCE_MS = 2000, /* after this, an attempt yields its socket to an address not yet tried */
    MAX_ATTEMPTS = 2,   /* at once */
};

typedef struct {
    pf_list link;
    uv_poll_t poll;
    pf_connector *connector;
    int fd;
    uint64_t started_ms;
} attempt;

struct pf_connector {
    pf_client *client;
    pf_connector_options options;
    pf_lookup *lookup;        /* NULL once it has said all */
    const char *lookup_error; /* in case it finds nothing */
    const char *special;      /* what kind the addresses are, in case all are refused */
    pf_address plan[PF_MAX_ADDRESSES];
    size_t planned, tried;
    pf_list attempts; /* oldest first */
    size_t attempt_count;
    pf_socket_permit second_socket; /* the first is the caller's to account for */
    bool has_second_socket;
    int error; /* the most telling errno so far */
    uv_timer_t timer;
};

size_t pf_connector_plan(const pf_address *found, size_t count, bool public_only, unsigned rotation, pf_address *plan)
{
    const pf_address *families[2][PF_MAX_ADDRESSES];
    size_t sizes[2] = {0};
    for (size_t i = 0; i < count; i++) {
        if (!public_only || !pf_address_special(&found[i])) {
            size_t family = found[i].any.sa_family == AF_INET;
            families[family][sizes[family]++] = &found[i];
        }
    }
    size_t planned = 0;
    for (size_t i = 0; i < count; i++) {
        for (size_t family = 0; family < 2; family++) {
            if (i < sizes[family]) {
                plan[planned++] = *families[family][(i + rotation) % sizes[family]];
            }
        }
    }
    return planned;
}

void pf_explain_blocked(pf_why *why, const char *host, const char *kind)
{
    pf_why_set(why, "%s is not a public address (%s); allow_private permits it", host, kind);
}

/* Returns the socket, which is then the caller's. */
static int end_attempt(attempt *a)
{
    a->connector->attempt_count--;
    pf_list_remove(&a->link);
    uv_close((uv_handle_t *)&a->poll, pf_free_handle_data);
    return a->fd;
}

void pf_connector_cancel(pf_connector *connector)
{
    if (connector->lookup) {
        pf_lookup_cancel(connector->lookup);
    }
    PF_LIST_EACH (link, &connector->attempts) {
        close(end_attempt(PF_CONTAINER(link, attempt, link)));
    }
    if (connector->has_second_socket) {
        pf_budget_release(&connector->client->budget, &connector->second_socket);
    }
    uv_close((uv_handle_t *)&connector->timer, pf_free_handle_data);
}

static void finish(pf_connector *connector, int fd, pf_fault fault, const char *text)
{
    pf_connector_cancel(connector);
    connector->options.on_done(connector->options.context, fd, fault, text);
}

static bool lacks_family(int error)
{
    return error == ENETUNREACH || error == EAFNOSUPPORT || error == EADDRNOTAVAIL;
}

static void note_error(pf_connector *connector, int error)
{
    /* That this machine lacks one address family says less than any other failure. */
    if (connector->error == 0 || !lacks_family(error)) {
        connector->error = error;
    }
}

static void try_next(pf_connector *connector);

static void on_connected(uv_poll_t *poll, int status, int events)
{
    attempt *a = poll->data;
    pf_connector *connector = a->connector;
    int fd = end_attempt(a);
    (void)events;

    int error = 0;
    socklen_t size = sizeof error;
    if (getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) == 0 && error == 0 && status == 0) {
        finish(connector, fd, PF_FAULT_NONE, NULL);
        return;
    }
    close(fd);
    note_error(connector, error != 0 ? error : ECONNRESET);
    try_next(connector);
}

/* Returns 0 or an errno. */
static int start_attempt(pf_connector *connector, pf_address address)
{
    bool v4 = address.any.sa_family == AF_INET;
    *(v4 ? &address.v4.sin_port : &address.v6.sin6_port) = htons(connector->options.port);

    int fd = socket(address.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (fd < 0) {
        return errno;
    }

    attempt *a = PF_NEW(attempt);
    bool begun = connect(fd, &address.any, v4 ? sizeof address.v4 : sizeof address.v6) == 0 || errno == EINPROGRESS;
    int error = begun ? -uv_poll_init_socket(connector->client->loop, &a->poll, fd) : errno;
    if (error != 0) {
        close(fd);
        free(a);
        return error;
    }
    a->poll.data = a;
    a->connector = connector;
    a->fd = fd;
    a->started_ms = uv_now(connector->client->loop);
    pf_list_append(&connector->attempts, &a->link);
    connector->attempt_count++;
    uv_poll_start(&a->poll, UV_WRITABLE, on_connected);
    return 0;
}

static void on_stagger(uv_timer_t *timer)
{
    pf_connector *connector = timer->data;
    pf_budget *budget = &connector->client->budget;

    if (!connector->has_second_socket && pf_budget_spare(budget)) {
        pf_budget_take(budget, &connector->second_socket);
        connector->has_second_socket = true;
    }
    if (connector->attempt_count == (connector->has_second_socket ? MAX_ATTEMPTS : 1)) {
        attempt *oldest = PF_CONTAINER(connector->attempts.next, attempt, link);
        if (uv_now(timer->loop) - oldest->started_ms < PATIENCE_MS) {
            return;
        }
        close(end_attempt(oldest));
        note_error(connector, ETIMEDOUT);
    }
    try_next(connector);
}

static void on_addresses_used_up(pf_connector *connector)
{
    const pf_connector_options *options = &connector->options;
    pf_why why;

    /* A late family is waited for, unless IPv4 has given a clear answer: AAAA queries are often never answered. */
    bool settled =
        connector->planned > 0 && connector->plan[0].any.sa_family == AF_INET && !lacks_family(connector->error);
    if (connector->lookup && !settled) {
        uv_timer_stop(&connector->timer);
    } else if (connector->planned > 0) {
        pf_why_set(&why, "cannot connect to %s port %u: %s", options->host, options->port,
                   uv_strerror(-connector->error));
        finish(connector, -1, PF_FAULT_CONNECT, why.text);
    } else if (connector->special) {
        pf_explain_blocked(&why, options->host, connector->special);
        finish(connector, -1, PF_FAULT_BLOCKED_ADDRESS, why.text);
    } else {
        pf_why_set(&why, "cannot resolve %s: %s", options->host, connector->lookup_error);
        finish(connector, -1, PF_FAULT_DNS, why.text);
    }
}

static void try_next(pf_connector *connector)
{
    while (connector->tried < connector->planned) {
        int error = start_attempt(connector, connector->plan[connector->tried++]);
        if (error == 0) {
            break;
        }
        note_error(connector, error);
    }

    if (connector->attempt_count == 0) {
        on_addresses_used_up(connector);
    } else if (connector->tried < connector->planned) {
        uv_timer_start(&connector->timer, on_stagger, STAGGER_MS, STAGGER_MS);
    } else {
        uv_timer_stop(&connector->timer);
    }
}

static void on_resolved(void *context, const pf_lookup_report *report)
{
    pf_connector *connector = context;
    const pf_connector_options *options = &connector->options;

    if (!report->more) {
        connector->lookup = NULL;
    }
    if (report->count > 0) {
        connector->special = pf_address_special(&report->addresses[0]);
    }
    connector->lookup_error = report->error;
    connector->planned += pf_connector_plan(report->addresses, report->count, options->public_only, options->rotation,
                                            connector->plan + connector->planned);
    if (connector->attempt_count == 0) {
        try_next(connector);
    } else if (connector->tried < connector->planned) {
        uv_timer_start(&connector->timer, on_stagger, STAGGER_MS, STAGGER_MS);
    }
}

pf_connector *pf_connector_start(pf_client *client, const pf_connector_options *options)
{
    pf_connector *connector = PF_NEW(pf_connector);
    connector->client = client;
    connector->options = *options;
    pf_list_init(&connector->attempts);
    uv_timer_init(client->loop, &connector->timer);
    connector->timer.data = connector;
    pf_lookup_options lookup = {options->host, options->global_name, connector, on_resolved};
    connector->lookup = pf_lookup_start(client->resolver, &lookup);
    return connector;
}

bool pf_connector_resolving(const pf_connector *connector)
{
    return connector->lookup && connector->attempt_count == 0;
}
