/* The JWT (RFC 7519) by which a site's server says who a visitor is. Only HS256 is taken. No I/O. */
#ifndef PF_PUBLIC_USER_TOKEN_H
#define PF_PUBLIC_USER_TOKEN_H

#include "base/buf.h"

/* Fills in the user and the set of tags that it grants. Nothing of a token is parsed before its signature has been
 * checked. `why` never quotes it. */
PF_MUST_USE pf_err pf_user_token_read(pf_str token, const char *secret, const char *list, int64_t now_ms, pf_buf *user,
                                      pf_buf *tags, pf_why *why);

#endif
