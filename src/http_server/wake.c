#include "http_server/wake.h"

#include "http_server/protocol.h"

void pf_server_wake(pf_server_conn *conn)
{
    if (pf_list_empty(&conn->due_link)) {
        pf_list_append(&conn->server->due, &conn->due_link);
        uv_idle_start(&conn->server->waker, conn->server->run_due);
    }
}

void pf_server_conn_retire(pf_server_conn *conn)
{
    if (conn->retiring || conn->stage == PF_CONN_LINGERING) {
        return;
    }
    conn->retiring = true;
    if (conn->stage == PF_CONN_SERVING) {
        conn->protocol->retire(conn);
    } else {
        conn->must_end = true;
    }
    pf_server_wake(conn);
}
