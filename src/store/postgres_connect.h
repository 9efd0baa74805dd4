/* From a postgresql:// URL to a connection. */
#ifndef PF_STORE_POSTGRES_CONNECT_H
#define PF_STORE_POSTGRES_CONNECT_H

#include "base/err.h"
#include "base/str.h"

PF_MUST_USE pf_err pf_postgres_check_url(const char *url, pf_why *why);

/* Blocks, for a few seconds a host. The caller looks at the connection's status, and finishes it. */
struct pg_conn *pf_postgres_connect(const char *url, int64_t patience_ms);

#endif
