#include "http_client/http2_token.h"

#include <assert.h>
#include <nghttp2/nghttp2.h>

#include "base/mem.h"

enum {
    FRAME_HEADER_LEN = 9,
    MAX_FRAME_LEN = 16384, /* that every peer takes */
    FIELD_OVERHEAD = 16,   /* at most, beside the name and the value, which coding never makes longer */
    OWN_FIELDS_LEN = 1024, /* the host, the method and the like */
};

void pf_http2_token_deinit(pf_http2_token *token)
{
    pf_buf_wipe(&token->value);
    pf_buf_wipe(&token->encoded);
}

const pf_header *pf_http2_token_find(const pf_request *request)
{
    const pf_header *found = NULL;
    size_t len = OWN_FIELDS_LEN + request->target.len;

    for (size_t i = 0; i < request->header_count; i++) {
        const pf_header *header = &request->headers[i];
        len += header->name.len + header->value.len + FIELD_OVERHEAD;
        found = pf_str_eq(header->name, PF_STR("authorization")) ? header : found;
    }
    return len <= MAX_FRAME_LEN ? found : NULL;
}

static void encode(pf_http2_token *token, const pf_header *header)
{
    nghttp2_nv field = {(uint8_t *)header->name.ptr, (uint8_t *)header->value.ptr, header->name.len, header->value.len,
                        NGHTTP2_NV_FLAG_NO_INDEX};
    /* With the usual table size it announces none, and with no history it can refer only to the static table. */
    nghttp2_hd_deflater *deflater = NULL;
    nghttp2_hd_deflate_new(&deflater, NGHTTP2_DEFAULT_HEADER_TABLE_SIZE);
    size_t size = nghttp2_hd_deflate_bound(pf_must(deflater), &field, 1);

    token->encoded.len = 0;
    ssize_t len = nghttp2_hd_deflate_hd(deflater, (uint8_t *)pf_buf_reserve(&token->encoded, size), size, &field, 1);
    if (len < 0) {
        abort(); /* there is room, so memory has run out */
    }
    nghttp2_hd_deflate_del(deflater);
    token->encoded.len = (size_t)len;
    token->value.len = 0;
    pf_buf_add_str(&token->value, header->value);
}

void pf_http2_token_add_frame(pf_http2_token *token, const pf_header *header, pf_str frame, pf_buf *out)
{
    const uint8_t *head = (const uint8_t *)frame.ptr;
    assert(frame.len >= FRAME_HEADER_LEN && head[3] == NGHTTP2_HEADERS && (head[4] & NGHTTP2_FLAG_END_HEADERS));
    assert(frame.len - FRAME_HEADER_LEN == ((size_t)head[0] << 16 | (size_t)head[1] << 8 | head[2]));

    if (token->encoded.len == 0 || !pf_str_eq(pf_buf_str(&token->value), header->value)) {
        encode(token, header);
    }
    size_t len = frame.len - FRAME_HEADER_LEN + token->encoded.len;
    const uint8_t length[3] = {0, (uint8_t)(len >> 8), (uint8_t)len};
    pf_buf_add(out, length, sizeof length);
    pf_buf_add_str(out, pf_str_skip(frame, sizeof length));
    pf_buf_add_str(out, pf_buf_str(&token->encoded));
}
