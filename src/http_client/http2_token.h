/* The Authorization header of HTTP/2 requests, compressed once for as long as it stays the same.
 *
 * nghttp2 never indexes that header, so it would Huffman-code the same 350 bytes for every push. But a field that is
 * never indexed is also independent of the connection's HPACK state (RFC 7541 §6.2.3). So it is kept out of what
 * nghttp2 is given, and its stored encoding is added to the end of the HEADERS frame that nghttp2 produces. */
#ifndef PF_HTTP_CLIENT_HTTP2_TOKEN_H
#define PF_HTTP_CLIENT_HTTP2_TOKEN_H

#include "http_client/pool.h"

/* Zeroed is ready. */
typedef struct {
    pf_buf value, encoded;
} pf_http2_token;

void pf_http2_token_deinit(pf_http2_token *token);

/* The header to leave out of the request. NULL if it has none, or if its headers might not fit one frame. */
const pf_header *pf_http2_token_find(const pf_request *request);

/* Adds `frame`, a whole HEADERS frame without padding, to `out`, with `header` at its end. */
void pf_http2_token_add_frame(pf_http2_token *token, const pf_header *header, pf_str frame, pf_buf *out);

#endif
