/* Who may use the API. No I/O.
 *
 * With tokens or keys, whoever shows one. Without, the API listens on loopback only, where the danger is a web page
 * open in a local browser: one that sends a request across sites, or one whose own name has been pointed at 127.0.0.1.
 */
#ifndef PF_API_AUTH_H
#define PF_API_AUTH_H

#include "api/grant.h"

typedef enum {
    PF_ACCESS_GRANTED,
    PF_ACCESS_NO_TOKEN,
    PF_ACCESS_WRONG_TOKEN,
    PF_ACCESS_FOREIGN_HOST,
    PF_ACCESS_CROSS_SITE,
} pf_access;

typedef struct pf_auth pf_auth;

/* Copies the allowed hosts, and keeps only digests of the tokens. */
pf_auth *pf_auth_new(const pf_api_settings *settings);
void pf_auth_free(pf_auth *auth);

/* If access is granted, `*grant` says to what. It lasts as long as `auth`, unless the caller takes a reference. */
pf_access pf_auth_check(const pf_auth *auth, pf_str authority, const pf_header *headers, size_t count,
                        pf_grant **grant);

#endif
