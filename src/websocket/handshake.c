#include "websocket/handshake.h"

#include <llhttp.h>
#include <openssl/evp.h>
#include <openssl/sha.h>

#include "base/base64.h"
#include "base/mem.h"
#include "base/random.h"

#define ACCEPT_GUID "258EAFA5-E914-47DA-95CA-C5AB0DC85B11" /* RFC 6455 §1.3 */

enum {
    NONCE_LEN = 16,
    KEY_LEN = 24,
    MAX_RESPONSE_LEN = 16 * 1024,
    MAX_QUOTED_LEN = 160,
};

struct pf_handshake {
    llhttp_t parser;
    char accept[PF_WEBSOCKET_ACCEPT_SIZE];
    size_t received;
    pf_buf name, value; /* of the header being read; then `value` is the body */
    bool proven, head_ended;
};

static void derive_accept(const char key[KEY_LEN], char accept[PF_WEBSOCKET_ACCEPT_SIZE])
{
    char text[KEY_LEN + sizeof ACCEPT_GUID];
    uint8_t digest[SHA_DIGEST_LENGTH];

    memcpy(text, key, KEY_LEN);
    memcpy(text + KEY_LEN, ACCEPT_GUID, sizeof ACCEPT_GUID);
    if (!EVP_Digest(text, sizeof text - 1, digest, NULL, EVP_sha1(), NULL)) {
        abort();
    }
    pf_base64_encode(accept, digest, sizeof digest);
}

bool pf_handshake_lists(const pf_header *headers, size_t count, const char *name, const char *token)
{
    for (size_t i = 0; i < count; i++) {
        for (pf_str rest = headers[i].value; rest.ptr && pf_str_is(headers[i].name, name);) {
            if (pf_str_iis(pf_str_trim(pf_str_cut(&rest, ',')), token)) {
                return true;
            }
        }
    }
    return false;
}

pf_err pf_handshake_accept(const pf_header *headers, size_t count, char accept[PF_WEBSOCKET_ACCEPT_SIZE], pf_why *why)
{
    pf_str key = pf_header_find(headers, count, "sec-websocket-key");
    uint8_t nonce[NONCE_LEN];
    size_t len;

    if (!pf_handshake_lists(headers, count, "upgrade", "websocket") ||
        !pf_handshake_lists(headers, count, "connection", "upgrade")) {
        return pf_fail(why, PF_EINVAL, "a WebSocket needs \"Upgrade: websocket\" and \"Connection: Upgrade\"");
    }
    if (!pf_str_is(pf_header_find(headers, count, "sec-websocket-version"), "13")) {
        return pf_fail(why, PF_EINVAL, "Sec-WebSocket-Version must be 13");
    }
    if (key.len != KEY_LEN || pf_base64_decode(key, nonce, sizeof nonce, &len) != PF_OK || len != sizeof nonce) {
        return pf_fail(why, PF_EINVAL, "Sec-WebSocket-Key must be 16 bytes in base64");
    }
    derive_accept(key.ptr, accept);
    return PF_OK;
}

static int on_name(llhttp_t *parser, const char *text, size_t len)
{
    pf_buf_add(&((pf_handshake *)parser->data)->name, text, len);
    return 0;
}

static int on_value(llhttp_t *parser, const char *text, size_t len)
{
    pf_buf_add(&((pf_handshake *)parser->data)->value, text, len);
    return 0;
}

static int on_header_end(llhttp_t *parser)
{
    pf_handshake *self = parser->data;

    self->proven |= pf_str_iis(pf_buf_str(&self->name), "sec-websocket-accept") &&
                    pf_str_is(pf_str_trim(pf_buf_str(&self->value)), self->accept);
    self->name.len = self->value.len = 0;
    return 0;
}

static int on_head_end(llhttp_t *parser)
{
    ((pf_handshake *)parser->data)->head_ended = true;
    return 0;
}

pf_handshake *pf_handshake_new(const pf_handshake_request *request, pf_buf *out)
{
    static const llhttp_settings_t settings = {
        .on_header_field = on_name,
        .on_header_value = on_value,
        .on_header_value_complete = on_header_end,
        .on_headers_complete = on_head_end,
        .on_body = on_value,
    };
    pf_handshake *self = PF_NEW(pf_handshake);
    uint8_t nonce[NONCE_LEN];
    char key[KEY_LEN + 1];

    llhttp_init(&self->parser, HTTP_RESPONSE, &settings);
    self->parser.data = self;
    pf_random_bytes(nonce, sizeof nonce);
    pf_base64_encode(key, nonce, sizeof nonce);
    derive_accept(key, self->accept);

    pf_buf_printf(out,
                  "GET %.*s HTTP/1.1\r\nhost: %.*s\r\nupgrade: websocket\r\nconnection: Upgrade\r\n"
                  "sec-websocket-version: 13\r\nsec-websocket-key: %s\r\n",
                  PF_STR_ARG(request->target), PF_STR_ARG(request->authority), key);
    if (request->subprotocol) {
        pf_buf_printf(out, "sec-websocket-protocol: %s\r\n", request->subprotocol);
    }
    if (!pf_header_find(request->headers, request->header_count, "user-agent").ptr) {
        pf_buf_add_text(out, "user-agent: pushfan/" PF_VERSION "\r\n");
    }
    for (size_t i = 0; i < request->header_count; i++) {
        pf_buf_printf(out, "%.*s: %.*s\r\n", PF_STR_ARG(request->headers[i].name),
                      PF_STR_ARG(request->headers[i].value));
    }
    pf_buf_add_text(out, "\r\n");
    return self;
}

void pf_handshake_free(pf_handshake *handshake)
{
    if (handshake) {
        pf_buf_deinit(&handshake->name);
        pf_buf_deinit(&handshake->value);
        free(handshake);
    }
}

pf_err pf_handshake_feed(pf_handshake *handshake, pf_str *bytes, bool *done, pf_why *why)
{
    llhttp_t *parser = &handshake->parser;
    size_t len = MIN(bytes->len, MAX_RESPONSE_LEN - handshake->received);
    llhttp_errno_t result = llhttp_execute(parser, bytes->ptr, len);

    handshake->received += len;
    *done = false;
    if (handshake->head_ended && parser->status_code != 101) {
        pf_str body = pf_str_trim(pf_buf_str(&handshake->value));
        body.len = MIN(body.len, MAX_QUOTED_LEN);
        return pf_fail(why, PF_EIO, "the answer was %u, and not a WebSocket%s%.*s", parser->status_code,
                       body.len > 0 ? ": " : "", PF_STR_ARG(body));
    }
    if (handshake->head_ended && (result != HPE_PAUSED_UPGRADE || !handshake->proven)) {
        return pf_fail(why, PF_EINVAL, "the answer was 101, without the headers that accept a WebSocket");
    }
    if (handshake->head_ended) {
        *bytes = pf_str_skip(*bytes, (size_t)(llhttp_get_error_pos(parser) - bytes->ptr));
        *done = true;
        return PF_OK;
    }
    if (result != HPE_OK) {
        return pf_fail(why, PF_EINVAL, "the answer was not HTTP: %s", llhttp_get_error_reason(parser));
    }
    *bytes = pf_str_skip(*bytes, len);
    return handshake->received < MAX_RESPONSE_LEN ? PF_OK : pf_fail(why, PF_ETOOBIG, "the answer's head is too large");
}
