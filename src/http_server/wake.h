/* What may be done to a connection from inside a handler's call. Private to this module. */
#ifndef PF_HTTP_SERVER_WAKE_H
#define PF_HTTP_SERVER_WAKE_H

#include "http_server/conn.h"

/* Has pf_server_conn_run() called on the next loop turn. */
void pf_server_wake(pf_server_conn *conn);

/* It takes no new request, and ends when those it has are answered. */
void pf_server_conn_retire(pf_server_conn *conn);

#endif
