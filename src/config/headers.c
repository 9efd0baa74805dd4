#include "config/headers.h"

#include <ctype.h>

#include "base/mem.h"

enum {
    MAX_HEADER_NAME_LEN = 128,
    MAX_HEADER_VALUE_LEN = 4096,
};

/* Those of a push, and those that would change how the connection or the message is framed. */
static const char *const reserved_headers[] = {
    "content-encoding",
    "content-length",
    "content-type",
    "crypto-key",
    "encryption",
    "host",
    "topic",
    "ttl",
    "urgency",
    "connection",
    "expect",
    "keep-alive",
    "te",
    "proxy-authorization",
    "proxy-connection",
    "trailer",
    "transfer-encoding",
    "upgrade",
};

pf_err pf_config_check_header_name(char *name, pf_why *why)
{
    for (char *c = name; *c; c++) {
        *c = (char)tolower((unsigned char)*c);
    }
    size_t len = strspn(name, "abcdefghijklmnopqrstuvwxyz0123456789!#$%&'*+-.^_`|~");
    if (len == 0 || len > MAX_HEADER_NAME_LEN || name[len]) {
        return pf_fail(why, PF_EINVAL, "a header's name is letters, digits and dashes, followed by \": \"");
    }
    return PF_OK;
}

pf_err pf_config_check_header(const pf_header *header, pf_why *why)
{
    for (size_t i = 0; i < PF_COUNT(reserved_headers); i++) {
        if (pf_str_is(header->name, reserved_headers[i])) {
            return pf_fail(why, PF_EINVAL, "pushfan controls this header itself");
        }
    }
    bool valid = header->value.ptr && header->value.len <= MAX_HEADER_VALUE_LEN;
    for (size_t i = 0; valid && i < header->value.len; i++) {
        valid = isprint((unsigned char)header->value.ptr[i]);
    }
    return valid ? PF_OK : pf_fail(why, PF_EINVAL, "takes one line of up to %d ASCII characters", MAX_HEADER_VALUE_LEN);
}
