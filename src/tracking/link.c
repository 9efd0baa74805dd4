#include "tracking/link.h"

#include <openssl/crypto.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include "base/base64.h"
#include "base/mem.h"
#include "base/siphash.h"

enum {
    INDEX_BYTES = 7,
    TAG_BYTES = 8,
    SIGNATURE_BYTES = 12,
    SIGNATURE_LEN = 16,
};

static void put_number(uint8_t *out, size_t len, uint64_t number)
{
    for (size_t i = 0; i < len; i++) {
        out[i] = (uint8_t)(number >> 8 * i);
    }
}

static uint64_t get_number(const uint8_t *bytes, size_t len)
{
    uint64_t number = 0;
    for (size_t i = 0; i < len; i++) {
        number |= (uint64_t)bytes[i] << 8 * i;
    }
    return number;
}

/* The secret also signs users' tokens. What is signed here has a space, which no token has. */
static void sign(const char *secret, const char *purpose, const char *job_id, pf_str text,
                 uint8_t mac[SHA256_DIGEST_LENGTH])
{
    pf_buf input = {0};
    pf_buf_printf(&input, "pushfan %s %s ", purpose, job_id);
    pf_buf_add_str(&input, text);
    pf_must(HMAC(EVP_sha256(), secret, (int)strlen(secret), (const uint8_t *)input.ptr, input.len, mac, NULL));
    pf_buf_deinit(&input);
}

pf_receipt_key pf_receipt_key_of(const char *secret, const char *job_id)
{
    uint8_t mac[SHA256_DIGEST_LENGTH];
    sign(secret, "receipt", job_id, PF_STR(""), mac);
    pf_receipt_key key = {{get_number(mac, 8), get_number(mac + 8, 8)}};
    OPENSSL_cleanse(mac, sizeof mac);
    return key;
}

void pf_receipt_write_row(const pf_receipt_key *key, uint64_t index, char out[PF_RECEIPT_ROW_LEN])
{
    uint8_t row[INDEX_BYTES + TAG_BYTES];
    char text[PF_BASE64_SIZE(sizeof row)];

    put_number(row, INDEX_BYTES, index);
    uint64_t tag = pf_siphash(key->halves[0], key->halves[1], (pf_str){(const char *)row, INDEX_BYTES});
    put_number(row + INDEX_BYTES, TAG_BYTES, tag);
    pf_base64url_encode(text, row, sizeof row);
    memcpy(out, text, PF_RECEIPT_ROW_LEN);
}

bool pf_receipt_read(const char *secret, pf_str text, pf_receipt *receipt)
{
    pf_str job_id = pf_str_cut(&text, '.');
    uint8_t row[INDEX_BYTES + TAG_BYTES];
    size_t len = 0;

    if (job_id.len != PF_RECEIPT_JOB_LEN || text.len != PF_RECEIPT_ROW_LEN ||
        pf_base64_decode(text, row, sizeof row, &len) || len != sizeof row) {
        return false;
    }
    pf_str_copy(receipt->job_id, sizeof receipt->job_id, job_id);
    receipt->index = get_number(row, INDEX_BYTES);

    char expected[PF_RECEIPT_ROW_LEN];
    pf_receipt_key key = pf_receipt_key_of(secret, receipt->job_id);
    pf_receipt_write_row(&key, receipt->index, expected);
    return CRYPTO_memcmp(expected, text.ptr, sizeof expected) == 0;
}

bool pf_link_can_lead_to(pf_str destination)
{
    return pf_str_istarts(destination, "https://") || pf_str_istarts(destination, "http://");
}

static void sign_destination(const char *secret, const char *job_id, pf_str encoded, char out[SIGNATURE_LEN + 1])
{
    uint8_t mac[SHA256_DIGEST_LENGTH];
    sign(secret, "link", job_id, encoded, mac);
    pf_base64url_encode(out, mac, SIGNATURE_BYTES);
}

size_t pf_link_add(pf_buf *out, const pf_tracking_settings *settings, const char *job_id, pf_str destination)
{
    pf_buf ascii = {0};
    for (size_t i = 0; i < destination.len; i++) {
        uint8_t byte = (uint8_t)destination.ptr[i];
        if (byte > ' ' && byte < 0x7f) {
            pf_buf_add(&ascii, &byte, 1);
        } else {
            pf_buf_printf(&ascii, "%%%02X", byte);
        }
    }
    pf_buf encoded = {0};
    char signature[SIGNATURE_LEN + 1];
    pf_buf_add_base64url(&encoded, ascii.ptr, ascii.len);
    sign_destination(settings->secret, job_id, pf_buf_str(&encoded), signature);

    pf_str url = pf_str_of(settings->url);
    url.len -= pf_str_iends(url, "/");
    pf_buf_printf(out, "%.*s" PF_CLICK_PATH "%s.", PF_STR_ARG(url), job_id);
    size_t row_at = out->len;
    pf_buf_printf(out, "%0*d/%s.%s", PF_RECEIPT_ROW_LEN, 0, signature, pf_buf_text(&encoded));
    pf_buf_deinit(&ascii);
    pf_buf_deinit(&encoded);
    return row_at;
}

bool pf_link_read(const char *secret, pf_str text, pf_receipt *receipt, pf_buf *destination)
{
    pf_str receipt_text = pf_str_cut(&text, '/');
    if (!text.ptr || !pf_receipt_read(secret, receipt_text, receipt)) {
        return false;
    }
    pf_str signature = pf_str_cut(&text, '.');
    if (signature.len != SIGNATURE_LEN || text.len == 0) {
        return false;
    }
    char expected[SIGNATURE_LEN + 1];
    size_t len = 0;
    sign_destination(secret, receipt->job_id, text, expected);
    if (CRYPTO_memcmp(expected, signature.ptr, SIGNATURE_LEN) != 0 ||
        pf_base64_decode(text, pf_buf_reserve(destination, text.len), text.len, &len)) {
        return false;
    }
    destination->len += len;
    return true;
}
