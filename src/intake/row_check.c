#include "intake/row_check.h"

#include <ctype.h>

#include "base/base64.h"
#include "base/mem.h"
#include "intake/text.h"

enum {
    COMPRESSED_POINT_LEN = 33,
    MAX_DECODED_LEN = 256 /* enough to recognise any mistaken form of a key */
};

static pf_reason defect_of(pf_field field)
{
    switch (field) {
    case PF_FIELD_ENDPOINT:
        return PF_REASON_BAD_ENDPOINT;
    case PF_FIELD_P256DH:
    case PF_FIELD_AUTH:
        return PF_REASON_BAD_KEYS;
    case PF_FIELD_PAYLOAD:
    case PF_FIELD_PAYLOAD_BASE64:
        return PF_REASON_BAD_PAYLOAD;
    default:
        return PF_REASON_BAD_ROW;
    }
}

static pf_reason check_types(const pf_value *values, pf_why *why)
{
    for (pf_field field = PF_FIELD_ID; field < PF_FIELD_LANG; field++) {
        const pf_value *value = &values[field];
        bool may_be_number = field == PF_FIELD_ID || field == PF_FIELD_IDENTITY;

        if (value->conflicting) {
            return pf_fail(why, defect_of(field), "%s is given twice, with different values", pf_field_name(field));
        }
        if (value->text.ptr && value->type != PF_JSON_STRING && !(may_be_number && value->type == PF_JSON_NUMBER)) {
            const char *also = field == PF_FIELD_PAYLOAD ? " or an object" : "";
            return pf_fail(why, defect_of(field), "%s must be a string%s", pf_field_name(field),
                           may_be_number ? " or a number" : also);
        }
    }
    return PF_REASON_NONE;
}

bool pf_row_check_text(pf_field field, pf_str text, size_t max_len, pf_why *why)
{
    if (text.len > max_len) {
        return pf_fail(why, false, "%s is %zu bytes long, over the limit of %zu", pf_field_name(field), text.len,
                       max_len);
    }
    if (!pf_utf8_valid(text)) {
        return pf_fail(why, false,
                       "%s is not UTF-8; save the file as UTF-8, or name its code page, as in --charset windows-1252 "
                       "(charset= in Content-Type for the API)",
                       pf_field_name(field));
    }
    return true;
}

static bool check_endpoint(pf_str endpoint, pf_origin *origin, pf_why *why)
{
    pf_why cause;

    if (!endpoint.ptr) {
        return pf_fail(why, false, "endpoint is missing");
    }
    /* Most rows have the origin of the one before. */
    if (!pf_url_is_under(endpoint, origin) && pf_url_parse(endpoint, origin, NULL, &cause) != PF_OK) {
        origin->text[0] = '\0';
        if (pf_url_seems_cut(endpoint)) {
            return pf_fail(
                why, false,
                "endpoint: %s; it is exactly %zu characters long, so a database column probably cut it short",
                cause.text, endpoint.len);
        }
        return pf_fail(why, false, "endpoint: %s", cause.text);
    }
    /* The service would call it unknown, and its subscriber would then be deleted. */
    pf_str target = pf_str_skip(endpoint, MIN(endpoint.len, strlen(origin->text)));
    const char *dot = memchr(target.ptr, '.', target.len);
    if (dot && memmem(dot, target.len - (size_t)(dot - target.ptr), "...", 3)) {
        return pf_fail(why, false, "endpoint has \"...\" in it, so it was shortened by whatever displayed it");
    }
    return true;
}

/* How many bytes of base64 this is, or 0. */
static size_t decoded_len(pf_str text)
{
    size_t len;
    return pf_base64_decode(text, NULL, 0, &len) == PF_EINVAL ? 0 : len;
}

static bool decodes_to(pf_str text, uint8_t *key, size_t wanted)
{
    size_t len;
    return pf_base64_decode(text, key, wanted, &len) == PF_OK && len == wanted;
}

/* The base64 of Ruby, PostgreSQL and MySQL comes in lines, whose ends a tab-separated export then writes as \n. */
static bool decodes_unwrapped(pf_str text, uint8_t *key, size_t wanted)
{
    char joined[MAX_DECODED_LEN];
    size_t len = 0;

    for (size_t i = 0; i < text.len && len < sizeof joined; i++) {
        if (text.ptr[i] == '\\' && i + 1 < text.len && text.ptr[i + 1] == 'n') {
            i++;
        } else if (text.ptr[i] != '\n' && text.ptr[i] != '\r') {
            joined[len++] = text.ptr[i];
        }
    }
    return len < text.len && decodes_to((pf_str){joined, len}, key, wanted);
}

/* Space around a key is stray, unless the key is whole only with it: form decoding turns a leading "+" into one. */
bool pf_row_decode_key(pf_str text, uint8_t *key, size_t wanted)
{
    pf_str trimmed = pf_text_trim(text);

    for (; !decodes_to(trimmed, key, wanted); trimmed.ptr--, trimmed.len++) {
        if (trimmed.ptr == text.ptr || trimmed.ptr[-1] != ' ' || trimmed.len > PF_BASE64_SIZE(wanted)) {
            return decodes_unwrapped(pf_text_trim(text), key, wanted);
        }
    }
    if (trimmed.ptr[0] != ' ') {
        return true;
    }
    /* A whole secret ends in a character with four spare bits, all zero; one that lost its end seldom does. */
    char again[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    size_t last = pf_base64url_encode(again, key, wanted) - 1;
    return again[last] == trimmed.ptr[last];
}

static bool is_hex(pf_str text)
{
    for (size_t i = 0; i < text.len; i++) {
        if (!isxdigit((unsigned char)text.ptr[i])) {
            return false;
        }
    }
    return true;
}

static void explain_key(pf_field field, pf_str text, size_t wanted, pf_why *why)
{
    const char *name = pf_field_name(field);
    char bytes[MAX_DECODED_LEN];
    size_t len;
    pf_err err = pf_base64_decode(text, bytes, sizeof bytes, &len);
    /* One character more or less can make the length impossible, which says nothing about the alphabet. */
    bool in_alphabet = err != PF_EINVAL || (text.len % 4 == 1 && decoded_len((pf_str){text.ptr, text.len - 1}) > 0);

    if (text.len == 2 * wanted && is_hex(text)) {
        pf_why_set(why, "%s is in hexadecimal, but must be base64", name);
    } else if (err == PF_OK && len > wanted && decoded_len((pf_str){bytes, len}) == wanted) {
        pf_why_set(why, "%s was base64-encoded twice; decode it once", name);
    } else if (pf_str_is(text, "#NAME?") || pf_str_istarts(text, "=")) {
        pf_why_set(why, "%s was taken for a formula by a spreadsheet; use the export as it was before", name);
    } else if (!in_alphabet) {
        const char *hint = memchr(text.ptr, '%', text.len) ? "; it seems to be percent-encoded" : "";
        bool shortened = pf_str_icontains(text, "...") || pf_str_icontains(text, "\xe2\x80\xa6");
        pf_why_set(why, "%s is not base64%s", name, shortened ? "; it was cut short by whatever displayed it" : hint);
    } else if (field == PF_FIELD_P256DH && len == COMPRESSED_POINT_LEN && (bytes[0] == 2 || bytes[0] == 3)) {
        pf_why_set(why, "p256dh is a compressed point, but must be the %zu bytes that the browser gave", wanted);
    } else {
        pf_why_set(why, "%s has %zu bytes instead of %zu; it %s", name, len, wanted,
                   len < wanted ? "was probably cut short" : "is probably some other value");
    }
}

static bool check_keys(pf_str p256dh, pf_str auth, pf_row_space *space, pf_why *why)
{
    if (!p256dh.ptr || !auth.ptr) {
        const char *missing = auth.ptr ? "p256dh" : "auth";
        return pf_fail(why, false, "%s is missing, though %s is there; if it has another name, give --map %s=COLUMN",
                       missing, auth.ptr ? "auth" : "p256dh", missing);
    }
    if (!pf_row_decode_key(p256dh, space->p256dh, PF_P256_POINT_LEN)) {
        if (pf_row_decode_key(auth, space->p256dh, PF_P256_POINT_LEN) &&
            pf_row_decode_key(p256dh, space->auth, PF_AUTH_LEN)) {
            return pf_fail(why, false, "the keys p256dh and auth are swapped");
        }
        explain_key(PF_FIELD_P256DH, pf_text_trim(p256dh), PF_P256_POINT_LEN, why);
        return false;
    }
    if (!pf_p256_point_valid(space->p256dh)) {
        return pf_fail(why, false,
                       "p256dh is not a point on the P-256 curve; it was altered, or is another kind of key");
    }
    if (!pf_row_decode_key(auth, space->auth, PF_AUTH_LEN)) {
        explain_key(PF_FIELD_AUTH, pf_text_trim(auth), PF_AUTH_LEN, why);
        return false;
    }
    return true;
}

static bool check_payload(const pf_value *values, pf_row_space *space, pf_str *payload, pf_why *why)
{
    pf_str encoded = values[PF_FIELD_PAYLOAD_BASE64].text;

    *payload = values[PF_FIELD_PAYLOAD].text;
    if (!encoded.ptr) {
        return pf_row_check_text(PF_FIELD_PAYLOAD, *payload, PF_MAX_PAYLOAD_LEN, why);
    }
    if (payload->ptr) {
        return pf_fail(why, false, "give payload or payload_base64, not both");
    }
    payload->ptr = space->payload;
    pf_err err = pf_base64_decode(pf_text_trim(encoded), space->payload, sizeof space->payload, &payload->len);
    if (err == PF_ETOOBIG) {
        return pf_fail(why, false, "payload_base64 holds %zu bytes, over the limit of %d", payload->len,
                       PF_MAX_PAYLOAD_LEN);
    }
    return err == PF_OK || pf_fail(why, false, "payload_base64 is not base64");
}

static bool check_encoding(pf_str name, pf_encoding *encoding, pf_why *why)
{
    return !name.ptr || pf_encoding_parse(pf_text_trim(name), encoding, NULL) == PF_OK ||
           pf_fail(why, false, "content_encoding must be aes128gcm or aesgcm");
}

static bool check_identity(pf_str name, pf_why *why)
{
    return pf_row_check_text(PF_FIELD_IDENTITY, name, PF_IDENTITY_SIZE - 1, why) &&
           (name.len == 0 || !memchr(name.ptr, 0, name.len) || pf_fail(why, false, "identity holds a NUL character"));
}

pf_reason pf_row_check(const pf_value *values, pf_row_space *space, pf_row *row, pf_why *why)
{
    pf_reason defect = check_types(values, why);
    if (defect != PF_REASON_NONE) {
        return defect;
    }
    row->id = values[PF_FIELD_ID].text;
    row->endpoint = pf_text_trim(values[PF_FIELD_ENDPOINT].text);
    row->identity = pf_text_trim(values[PF_FIELD_IDENTITY].text);

    if (!check_endpoint(row->endpoint, &space->origin, why)) {
        return PF_REASON_BAD_ENDPOINT;
    }
    if (!pf_row_check_text(PF_FIELD_ID, row->id, PF_MAX_ID_LEN, why) || !check_identity(row->identity, why) ||
        !check_encoding(values[PF_FIELD_ENCODING].text, &row->encoding, why)) {
        return PF_REASON_BAD_ROW;
    }
    if (!check_payload(values, space, &row->payload, why)) {
        return PF_REASON_BAD_PAYLOAD;
    }
    if (values[PF_FIELD_P256DH].text.ptr || values[PF_FIELD_AUTH].text.ptr) {
        row->p256dh = space->p256dh;
        row->auth = space->auth;
        bool good = check_keys(values[PF_FIELD_P256DH].text, values[PF_FIELD_AUTH].text, space, why);
        return good ? PF_REASON_NONE : PF_REASON_BAD_KEYS;
    }
    if (row->payload.ptr) {
        return pf_fail(why, PF_REASON_BAD_KEYS,
                       "the keys p256dh and auth are missing, and the row's payload needs them");
    }
    return PF_REASON_NONE;
}

void pf_row_limit_identity(pf_row *row, char *const *allowed, size_t count)
{
    bool fine = count == 0 || row->identity.len == 0 || row->defect != PF_REASON_NONE;
    for (size_t i = 0; !fine && i < count; i++) {
        fine = pf_str_is(row->identity, allowed[i]);
    }
    if (!fine) {
        *row = (pf_row){
            .index = row->index,
            .id = row->id,
            .endpoint = row->endpoint,
            .defect = PF_REASON_UNKNOWN_IDENTITY,
            .defect_text = PF_STR("the row names an identity that this API key may not use"),
        };
    }
}

static pf_str clipped(const pf_value *value, size_t max_len)
{
    return value->type == PF_JSON_ARRAY ? (pf_str){0} : (pf_str){value->text.ptr, MIN(value->text.len, max_len)};
}

pf_row pf_row_invalid(const pf_value *values, pf_reason defect, pf_str text)
{
    return (pf_row){
        .id = clipped(&values[PF_FIELD_ID], PF_MAX_ID_LEN),
        .endpoint = pf_text_trim(clipped(&values[PF_FIELD_ENDPOINT], PF_MAX_URL_LEN)),
        .defect = defect,
        .defect_text = text,
    };
}
