/* This node's session, under which it holds leases and uploads. nodes.h says what becomes of one that lapses. */
#ifndef PF_STORE_SESSION_H
#define PF_STORE_SESSION_H

#include "store/store.h"

typedef struct {
    int64_t node; /* 0 before joining */
    int64_t expires_ms;
} pf_session;

/* Makes sure that this node has a session, and that it has at least `min_left_ms` to run. That is for the node's main
 * connection to do; on the others this does nothing. */
void pf_session_keep(pf_store *store, int64_t min_left_ms);

/* Records the identities that it signs with: each name and public key, with their NULs. PF_EMISMATCH if a live node has
 * another key under one of the names. */
PF_MUST_USE pf_err pf_session_declare_identities(pf_store *store, pf_str identities, pf_why *why);

/* Removes the sessions of other nodes that are past their time. */
void pf_sessions_remove_lapsed(pf_store *store);

#endif
