/* Writes the HEADERS frames of one connection's requests.
 *
 * Pushes differ only in their paths, yet a session of nghttp2 compresses every header of every request afresh, which
 * was most of its work. So the session gets no headers, and the empty frames that it makes are filled here. nghttp2
 * still does the compressing, but a field that is the same as in the last request is copied as it was encoded then.
 * That holds until HPACK's table changes. The path goes as it is: coding it would save about a fifth of its bytes, and
 * cost more time than all the other fields together. */
#ifndef PF_HTTP_CLIENT_HTTP2_HEAD_H
#define PF_HTTP_CLIENT_HTTP2_HEAD_H

#include <nghttp2/nghttp2.h>

#include "base/url.h"
#include "http_client/call.h"

enum {
    PF_HTTP2_FRAME_HEADER_LEN = 9,
    PF_HTTP2_KEPT_FIELDS = 16,
};

typedef struct {
    pf_buf bytes; /* the name, the value, and their encoding */
    size_t name_len, value_len;
    uint64_t table_version; /* for which that encoding holds */
} pf_http2_field;

typedef struct {
    pf_str scheme, authority;
    nghttp2_hd_deflater *deflater;
    uint64_t table_version;
    pf_http2_field fields[PF_HTTP2_KEPT_FIELDS]; /* by their place in the last request */
} pf_http2_head;

/* `origin` must outlast it. */
void pf_http2_head_init(pf_http2_head *head, const pf_origin *origin);
void pf_http2_head_deinit(pf_http2_head *head);

/* For each SETTINGS_HEADER_TABLE_SIZE from the peer. */
void pf_http2_head_limit_table(pf_http2_head *head, size_t size);

/* Adds the call's HEADERS frame, and any CONTINUATION frames. They must be sent in the order that they are written. */
void pf_http2_head_write(pf_http2_head *head, pf_call *call, bool ends_stream, pf_buf *out);

#endif
