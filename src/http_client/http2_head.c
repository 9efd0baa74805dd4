#include "http_client/http2_head.h"

#include <endian.h>

#include "base/mem.h"

enum {
    MAX_FRAME_LEN = 16384, /* that every peer takes */
    UNINDEXED_PATH = 0x04, /* RFC 7541 §6.2.2, with the name from the static table */
};

void pf_http2_head_init(pf_http2_head *head, const pf_origin *origin)
{
    *head = (pf_http2_head){
        .scheme = origin->tls ? PF_STR("https") : PF_STR("http"),
        .authority = pf_origin_authority(origin),
        .table_version = 1,
    };
    nghttp2_hd_deflate_new(&head->deflater, NGHTTP2_DEFAULT_HEADER_TABLE_SIZE);
    pf_must(head->deflater);
}

void pf_http2_head_deinit(pf_http2_head *head)
{
    nghttp2_hd_deflate_del(head->deflater);
    for (size_t i = 0; i < PF_HTTP2_KEPT_FIELDS; i++) {
        pf_buf_wipe(&head->fields[i].bytes);
    }
}

/* The next field to be compressed announces the new size, and that must be the first of its request. */
void pf_http2_head_limit_table(pf_http2_head *head, size_t size)
{
    if (nghttp2_hd_deflate_change_table_size(head->deflater, size) != 0) {
        abort(); /* memory has run out */
    }
    head->table_version++;
}

/* By an encoding's first byte: whether it adds an entry or sets the size (RFC 7541 §6.2.1, §6.3). */
static bool changes_table(uint8_t first)
{
    return first >= 0x20 && first < 0x80;
}

static void compress(pf_http2_head *head, pf_http2_field *field, pf_str name, pf_str value)
{
    nghttp2_nv pair = {(uint8_t *)name.ptr, (uint8_t *)value.ptr, name.len, value.len, NGHTTP2_NV_FLAG_NONE};
    size_t room = nghttp2_hd_deflate_bound(head->deflater, &pair, 1);

    field->bytes.len = 0;
    uint8_t *encoded = (uint8_t *)pf_buf_reserve(&field->bytes, name.len + value.len + room) + name.len + value.len;
    pf_buf_add_str(&field->bytes, name);
    pf_buf_add_str(&field->bytes, value);
    ssize_t len = nghttp2_hd_deflate_hd(head->deflater, encoded, room, &pair, 1);
    if (len <= 0) {
        abort(); /* there is room, so memory has run out */
    }
    field->bytes.len += (size_t)len;
    field->name_len = name.len;
    field->value_len = value.len;
    field->table_version = head->table_version;
    head->table_version += changes_table(encoded[0]);
}

/* Inlined, so that comparing a known name takes no call. */
__attribute__((always_inline)) static inline void add_field(pf_http2_head *head, size_t place, pf_str name,
                                                            pf_str value, pf_buf *out)
{
    pf_http2_field *field = &head->fields[MIN(place, PF_HTTP2_KEPT_FIELDS - 1)];

    if (field->table_version != head->table_version || !pf_str_eq(name, (pf_str){field->bytes.ptr, field->name_len}) ||
        !pf_str_eq(value, (pf_str){field->bytes.ptr + field->name_len, field->value_len})) {
        compress(head, field, name, value);
    }
    pf_buf_add_str(out, pf_str_skip(pf_buf_str(&field->bytes), name.len + value.len));
}

/* RFC 7541 §5.1 and §5.2 */
static void add_string_length(size_t len, pf_buf *out)
{
    pf_buf_add_char(out, (char)MIN(len, 0x7f));
    if (len >= 0x7f) {
        for (len -= 0x7f; len >= 0x80; len >>= 7) {
            pf_buf_add_char(out, (char)(len | 0x80));
        }
        pf_buf_add_char(out, (char)len);
    }
}

static void add_path(pf_str target, pf_buf *out)
{
    pf_str root = target.len > 0 && target.ptr[0] == '/' ? PF_STR("") : PF_STR("/");

    pf_buf_add_char(out, UNINDEXED_PATH);
    add_string_length(root.len + target.len, out);
    pf_buf_add_str(out, root);
    pf_buf_add_str(out, target);
}

static void add_fields(pf_http2_head *head, pf_call *call, pf_buf *out)
{
    const pf_request *request = call->request;
    pf_str agent = pf_call_user_agent(call);
    pf_str length = pf_call_content_length(call);
    size_t place = 0;

    add_field(head, place++, PF_STR(":method"), pf_str_of(request->method), out);
    add_field(head, place++, PF_STR(":scheme"), head->scheme, out);
    add_field(head, place++, PF_STR(":authority"), head->authority, out);
    add_path(request->target, out);
    for (size_t i = 0; i < request->header_count; i++) {
        add_field(head, place++, request->headers[i].name, request->headers[i].value, out);
    }
    if (agent.ptr) {
        add_field(head, place++, PF_STR("user-agent"), agent, out);
    }
    if (length.ptr) {
        add_field(head, place, PF_STR("content-length"), length, out);
    }
}

/* RFC 9113 §4.1 */
static void put_frame_header(char *at, size_t len, uint8_t type, uint8_t flags, int32_t stream_id)
{
    uint32_t len_and_type = htobe32((uint32_t)len << 8 | type);
    uint32_t id = htobe32((uint32_t)stream_id);

    memcpy(at, &len_and_type, sizeof len_and_type);
    at[sizeof len_and_type] = (char)flags;
    memcpy(at + sizeof len_and_type + 1, &id, sizeof id);
}

void pf_http2_head_write(pf_http2_head *head, pf_call *call, bool ends_stream, pf_buf *out)
{
    uint8_t type = NGHTTP2_HEADERS;
    uint8_t flags = ends_stream ? NGHTTP2_FLAG_END_STREAM : NGHTTP2_FLAG_NONE;
    size_t frame_at = out->len;

    pf_buf_add(out, (char[PF_HTTP2_FRAME_HEADER_LEN]){0}, PF_HTTP2_FRAME_HEADER_LEN);
    add_fields(head, call, out);

    size_t left = out->len - frame_at - PF_HTTP2_FRAME_HEADER_LEN;
    while (left > MAX_FRAME_LEN) {
        put_frame_header(out->ptr + frame_at, MAX_FRAME_LEN, type, flags, call->stream_id);
        type = NGHTTP2_CONTINUATION;
        flags = NGHTTP2_FLAG_NONE;
        frame_at += PF_HTTP2_FRAME_HEADER_LEN + MAX_FRAME_LEN;
        left -= MAX_FRAME_LEN;
        pf_buf_reserve(out, PF_HTTP2_FRAME_HEADER_LEN);
        memmove(out->ptr + frame_at + PF_HTTP2_FRAME_HEADER_LEN, out->ptr + frame_at, left);
        out->len += PF_HTTP2_FRAME_HEADER_LEN;
    }
    put_frame_header(out->ptr + frame_at, left, type, flags | NGHTTP2_FLAG_END_HEADERS, call->stream_id);
}
