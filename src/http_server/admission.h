/* Who gets one of the server's limited places. Private to this module, and safe inside a parser.
 *
 * A connection that is doing nothing never has a request refused. The one that has been idle longest is closed to make
 * room, but only after a second, since closing one that is about to be used again would break a request. Until then a
 * few more connections are let in beyond the limit, for one request each.
 *
 * The same goes for the places of one client, except that a connection for which no room can be made is reset. */
#ifndef PF_HTTP_SERVER_ADMISSION_H
#define PF_HTTP_SERVER_ADMISSION_H

#include "http_server/conn.h"

enum {
    /* Room beyond the limit. At most half is for those let in; the rest is for those that linger or are refused. */
    PF_SERVER_EXTRA_CONNECTIONS = 128
};

/* Counts a new connection against its client's limit. False if it must be closed instead. */
bool pf_server_admit_client(pf_server_conn *conn);

/* Lists a new connection, with a place if there is one to be had. */
void pf_server_admit_conn(pf_server_conn *conn);

/* Whether a request for `path`, which has just come on `conn`, may be served. */
bool pf_server_admit_request(pf_server_conn *conn, pf_str path);

/* One of its requests has ended. */
void pf_server_note_use(pf_server_conn *conn);

/* Takes away its place, if it has one, and its client's too. */
void pf_server_dismiss(pf_server_conn *conn);

#endif
