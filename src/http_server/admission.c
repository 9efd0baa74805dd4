#include "http_server/admission.h"

#include "base/log.h"
#include "base/mem.h"
#include "http_server/wake.h"
#include "net/address.h"

enum {
    MIN_IDLE_MS = 1000,
    MAX_BEYOND_LIMIT = PF_SERVER_EXTRA_CONNECTIONS / 2,
};

typedef struct pf_server_client {
    pf_buf name;
    pf_list conns;
    size_t count;
} client;

static void leave_client(pf_server_conn *conn)
{
    client *owner = conn->client;

    conn->client = NULL;
    pf_list_remove(&conn->client_link);
    if (--owner->count == 0) {
        pf_map_remove(&conn->server->clients, pf_buf_str(&owner->name));
        pf_buf_deinit(&owner->name);
        free(owner);
    }
}

static void move_to(pf_list *list, pf_server_conn *conn)
{
    pf_list_remove(&conn->link);
    pf_list_append(list, &conn->link);
}

void pf_server_note_use(pf_server_conn *conn)
{
    conn->used_ms = uv_now(conn->server->loop);
    if (conn->admitted) {
        move_to(&conn->server->admitted, conn);
    }
}

void pf_server_dismiss(pf_server_conn *conn)
{
    if (conn->client) {
        leave_client(conn);
    }
    if (conn->admitted) {
        conn->admitted = false;
        conn->server->admitted_count--;
        move_to(&conn->server->others, conn);
    }
}

static void give_place(pf_server_conn *conn)
{
    conn->admitted = true;
    conn->server->admitted_count++;
    pf_server_note_use(conn);
}

static bool is_idle(const pf_server_conn *conn)
{
    return pf_list_empty(&conn->exchanges) && !conn->retiring && !conn->on_upgraded &&
           pf_socket_backlog(conn->sock) == 0;
}

static bool make_room(pf_server *server)
{
    if (server->admitted_count < server->options.max_connections) {
        return true;
    }
    PF_LIST_EACH (link, &server->admitted) {
        pf_server_conn *conn = PF_CONTAINER(link, pf_server_conn, link);
        if (uv_now(server->loop) - conn->used_ms < MIN_IDLE_MS) {
            break;
        }
        if (is_idle(conn)) {
            pf_server_conn_retire(conn);
            pf_server_dismiss(conn);
            return true;
        }
    }
    return false;
}

static pf_server_conn *longest_idle(const client *owner)
{
    pf_server_conn *found = NULL;
    PF_LIST_EACH (link, &owner->conns) {
        pf_server_conn *conn = PF_CONTAINER(link, pf_server_conn, client_link);
        if (is_idle(conn) && uv_now(conn->server->loop) - conn->used_ms >= MIN_IDLE_MS &&
            (!found || conn->used_ms < found->used_ms)) {
            found = conn;
        }
    }
    return found;
}

/* NULL if the connection is under no limit. */
static client *client_of(const pf_server_conn *conn)
{
    pf_server *server = conn->server;
    char address[INET6_ADDRSTRLEN] = ""; /* as it stays if the client has left already */
    pf_buf name = {0};

    if (server->options.max_client_connections > 0) {
        server->options.name_client(server->options.context,
                                    pf_address_format((const pf_address *)(const void *)&conn->address, address),
                                    &name);
    }
    client *owner = pf_map_get(&server->clients, pf_buf_str(&name));
    if (owner || name.len == 0) {
        pf_buf_deinit(&name);
        return owner;
    }
    owner = PF_NEW(client);
    owner->name = name;
    pf_list_init(&owner->conns);
    pf_map_put(&server->clients, pf_buf_str(&owner->name), owner);
    return owner;
}

bool pf_server_admit_client(pf_server_conn *conn)
{
    const pf_server_options *options = &conn->server->options;
    client *owner = client_of(conn);

    if (!owner) {
        return true;
    }
    pf_server_conn *displaced = NULL;
    if (owner->count >= options->max_client_connections && !(displaced = longest_idle(owner))) {
        pf_log_repeated(PF_LOG_WARN, "client limit", "refusing a connection: its address has %zu already",
                        owner->count);
        if (options->counters) {
            options->counters->refused_by_client++;
        }
        return false;
    }
    conn->client = owner;
    pf_list_append(&owner->conns, &conn->client_link);
    owner->count++;
    if (displaced) {
        pf_server_conn_retire(displaced);
        pf_server_dismiss(displaced);
    }
    return true;
}

static bool may_exceed_limit(const pf_server *server)
{
    size_t busy = 0;
    PF_LIST_EACH (link, &server->admitted) {
        busy += !is_idle(PF_CONTAINER(link, pf_server_conn, link));
    }
    size_t limit = server->options.max_connections;
    return busy < limit && server->admitted_count < limit + MAX_BEYOND_LIMIT;
}

static bool is_always_served(const pf_server *server, pf_str path)
{
    for (const char *const *each = server->options.always_served; each && *each; each++) {
        if (pf_str_is(path, *each)) {
            return true;
        }
    }
    return false;
}

void pf_server_admit_conn(pf_server_conn *conn)
{
    bool room = make_room(conn->server);
    pf_list_append(&conn->server->others, &conn->link);
    if (room) {
        give_place(conn);
    }
}

bool pf_server_admit_request(pf_server_conn *conn, pf_str path)
{
    pf_server *server = conn->server;
    if (conn->admitted) {
        return true;
    }
    if (!conn->client && !pf_server_admit_client(conn)) {
        return false;
    }
    if (make_room(server)) {
        give_place(conn);
        return true;
    }
    pf_server_conn_retire(conn);
    if (is_always_served(server, path)) {
        return true;
    }
    if (may_exceed_limit(server)) {
        give_place(conn);
        return true;
    }
    pf_log_repeated(PF_LOG_WARN, "connection limit", "refusing a client: %zu connections are in use already",
                    server->admitted_count);
    if (server->options.counters) {
        server->options.counters->refused_when_full++;
    }
    return false;
}
