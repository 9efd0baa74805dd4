/* What the HTTP client and server have in common. */
#ifndef PF_NET_HTTP_H
#define PF_NET_HTTP_H

#include "base/str.h"

/* Names are in lower case. */
typedef struct {
    pf_str name, value;
} pf_header;

/* The first header with this lower-case name, or absent. */
static inline pf_str pf_header_find(const pf_header *headers, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++) {
        if (pf_str_is(headers[i].name, name)) {
            return headers[i].value;
        }
    }
    return (pf_str){0};
}

#endif
