/* Which headers a user may add to pushes (RFC 9110 §5.1 and §5.5). */
#ifndef PF_CONFIG_HEADERS_H
#define PF_CONFIG_HEADERS_H

#include "base/err.h"
#include "net/http.h"

/* Puts `name` in lower case. A name that fails may be a misplaced secret, and must not be shown. */
PF_MUST_USE pf_err pf_config_check_header_name(char *name, pf_why *why);

/* For one whose name has passed. `why` quotes neither the name nor the value, which fails if it is absent. */
PF_MUST_USE pf_err pf_config_check_header(const pf_header *header, pf_why *why);

#endif
