/* The PostgreSQL driver. */
#ifndef PF_STORE_POSTGRES_H
#define PF_STORE_POSTGRES_H

#include "store/db.h"

/* Connects with the first transaction. One that is left waiting on this node for `stall_ms` is ended. A node's `main`
 * connection is the one that hears messages. */
pf_db *pf_postgres_open(const char *url, int64_t stall_ms, bool main);

#endif
