/* Reads a VAPID key from whatever other tools, shells and editors have made of it.
 *
 * The forms nest: JSON holds PEM, base64 holds DER. Each reader peels off one layer and passes on what is inside,
 * until a private scalar or a public point is left. Those are collected in `halves`. The key is then made from the
 * scalar alone, and every public point that came with it must be its own.
 *
 * No message quotes the input, and every copy made here is wiped. */
#include <openssl/core_names.h>
#include <openssl/err.h>
#include <openssl/x509.h>

#include "base/base64.h"
#include "base/json.h"
#include "base/mem.h"
#include "webpush/key.h"
#include "webpush/key_lines.h"

enum {
    MAX_INPUT_LEN = 65536,
    MAX_LAYERS = 4,
    FIELD_LEN = PF_P256_SECRET_LEN,
    MIN_SCALAR_LEN = FIELD_LEN - 4,
};

typedef struct {
    uint8_t scalar[FIELD_LEN];
    size_t scalar_len; /* as it was written; 0 until one is found */
    uint8_t point[PF_P256_POINT_LEN];
    bool has_point;
    unsigned layers;
    pf_why *why;
} halves;

static pf_err read_text(halves *found, pf_str text);

static bool is_one_of(char c, const char *set)
{
    return c != '\0' && strchr(set, c);
}

/* Takes what precedes `marker`, and the marker, off `rest`. Absent, with `rest` unchanged, if there is no marker. */
static pf_str take_until(pf_str *rest, const char *marker)
{
    const char *at = memmem(rest->ptr, rest->len, marker, strlen(marker));
    if (!at) {
        return (pf_str){0};
    }
    pf_str before = {rest->ptr, (size_t)(at - rest->ptr)};
    *rest = pf_str_skip(*rest, before.len + strlen(marker));
    return before;
}

static pf_err refuse(const halves *found, const char *cause)
{
    return pf_fail(found->why, PF_EINVAL, "%s", cause);
}

static pf_err refuse_kind(const halves *found, const char *kind)
{
    return pf_fail(found->why, PF_EINVAL, "the key is %s, but VAPID needs an EC key on the curve P-256 (prime256v1)",
                   kind);
}

static pf_err refuse_encrypted(const halves *found)
{
    return refuse(found, "the key is encrypted with a passphrase; decrypt it first: openssl pkey -in OLD -out NEW");
}

static pf_err refuse_mismatch(const halves *found)
{
    return pf_fail(found->why, PF_EMISMATCH,
                   "the public key does not match the private key: they come from different pairs");
}

/* Big-number libraries drop leading zeros, and Java's adds one for the sign. */
static bool widen(pf_str number, uint8_t out[FIELD_LEN])
{
    if (number.len == FIELD_LEN + 1 && number.ptr[0] == 0) {
        number = pf_str_skip(number, 1);
    }
    if (number.len < MIN_SCALAR_LEN || number.len > FIELD_LEN) {
        return false;
    }
    memset(out, 0, FIELD_LEN);
    memcpy(out + FIELD_LEN - number.len, number.ptr, number.len);
    return true;
}

static pf_err add_scalar(halves *found, pf_str number)
{
    if (found->scalar_len > 0) {
        return refuse(found, "there is more than one private key; give each identity its own");
    }
    if (number.len == 48 || number.len == 66) {
        return refuse_kind(found, number.len == 48 ? "the size of one on P-384" : "the size of one on P-521");
    }
    if (!widen(number, found->scalar)) {
        return pf_fail(found->why, PF_EINVAL, "the key is %zu bytes, where a private key has 32 and a public key 65%s",
                       number.len, number.len < FIELD_LEN ? "; it may be cut short" : "");
    }
    found->scalar_len = number.len;
    return PF_OK;
}

static pf_err add_point(halves *found, const uint8_t point[PF_P256_POINT_LEN])
{
    if (found->has_point && memcmp(found->point, point, PF_P256_POINT_LEN) != 0) {
        return refuse_mismatch(found);
    }
    memcpy(found->point, point, PF_P256_POINT_LEN);
    found->has_point = true;
    return PF_OK;
}

static bool get_number(const EVP_PKEY *decoded, const char *name, uint8_t out[FIELD_LEN])
{
    BIGNUM *number = NULL;
    bool got = EVP_PKEY_get_bn_param(decoded, name, &number) && BN_bn2binpad(number, out, FIELD_LEN) > 0;

    BN_clear_free(number);
    return got;
}

static pf_err add_decoded(halves *found, const EVP_PKEY *decoded)
{
    char curve[80] = "on the curve ";
    char *name = curve + strlen(curve);
    uint8_t point[PF_P256_POINT_LEN] = {POINT_CONVERSION_UNCOMPRESSED};
    uint8_t scalar[FIELD_LEN];

    if (!EVP_PKEY_is_a(decoded, "EC")) {
        const char *type = EVP_PKEY_get0_type_name(decoded);
        return refuse_kind(found, type ? type : "of another type");
    }
    if (!EVP_PKEY_get_group_name(decoded, name, sizeof curve - strlen(curve), NULL)) {
        return refuse_kind(found, "on an unnamed curve");
    }
    if (strcmp(name, SN_X9_62_prime256v1) != 0) {
        return refuse_kind(found, curve);
    }
    pf_err err = PF_OK;
    if (get_number(decoded, OSSL_PKEY_PARAM_EC_PUB_X, point + 1) &&
        get_number(decoded, OSSL_PKEY_PARAM_EC_PUB_Y, point + 1 + FIELD_LEN)) {
        err = add_point(found, point);
    }
    if (!err && get_number(decoded, OSSL_PKEY_PARAM_PRIV_KEY, scalar)) {
        err = add_scalar(found, (pf_str){(const char *)scalar, sizeof scalar});
    }
    explicit_bzero(scalar, sizeof scalar);
    return err;
}

/* SEC1, PKCS#8 or a public key. None of these decoders can ask for a passphrase. */
static pf_err read_der(halves *found, pf_str der)
{
    const uint8_t *start = (const uint8_t *)der.ptr;
    EVP_PKEY *decoded = d2i_AutoPrivateKey(NULL, &(const uint8_t *){start}, (long)der.len);

    if (!decoded) {
        decoded = d2i_PUBKEY(NULL, &(const uint8_t *){start}, (long)der.len);
    }
    if (decoded) {
        pf_err err = add_decoded(found, decoded);
        EVP_PKEY_free(decoded);
        return err;
    }
    X509_SIG *encrypted = d2i_X509_SIG(NULL, &(const uint8_t *){start}, (long)der.len);
    pf_err err = encrypted ? refuse_encrypted(found)
                           : refuse(found, "the key is not valid SEC1 or PKCS#8; it may be damaged or cut short");
    X509_SIG_free(encrypted);
    return err;
}

/* A SEQUENCE that starts with an INTEGER or another SEQUENCE, and is too long to be a bare scalar. */
static bool looks_like_der(pf_str bytes)
{
    const uint8_t *der = (const uint8_t *)bytes.ptr;

    if (bytes.len <= FIELD_LEN + 1 || der[0] != 0x30 || der[1] > 0x82) {
        return false;
    }
    const uint8_t *first = der + 2 + (der[1] > 0x80 ? der[1] - 0x80 : 0);
    return (first[0] == 0x02 && first[1] == 1) || (first[0] == 0x30 && (first[2] == 0x06 || first[3] == 0x06));
}

/* Decodes base64 that may be wrapped: at line breaks, or at the spaces or literal \n that a variable made of them. */
static bool decode_wrapped(pf_str text, pf_buf *bytes)
{
    pf_buf joined = {0};

    pf_buf_reserve(&joined, text.len);
    for (size_t i = 0; i < text.len; i++) {
        if (text.ptr[i] == '\\' && i + 1 < text.len && is_one_of(text.ptr[i + 1], "nr")) {
            i++;
        } else if (!is_one_of(text.ptr[i], " \t\r\n\\")) {
            pf_buf_add_char(&joined, text.ptr[i]);
        }
    }
    bool decoded =
        pf_base64_decode(pf_buf_str(&joined), pf_buf_reserve(bytes, text.len), text.len, &bytes->len) == PF_OK;
    pf_buf_wipe(&joined);
    return decoded;
}

static pf_err read_pem_block(halves *found, pf_str label, pf_str body)
{
    if (!pf_str_iends(label, " KEY")) {
        return PF_OK; /* such as the EC PARAMETERS of `openssl ecparam -genkey` */
    }
    if (pf_str_istarts(label, "ENCRYPTED") || pf_str_icontains(body, "Proc-Type:")) {
        return refuse_encrypted(found);
    }
    if (pf_str_istarts(label, "OPENSSH") || pf_str_istarts(label, "RSA")) {
        return refuse_kind(found, pf_str_istarts(label, "RSA") ? "RSA" : "an SSH key");
    }
    pf_buf der = {0};
    pf_err err = decode_wrapped(body, &der) ? read_der(found, pf_buf_str(&der))
                                            : refuse(found, "the key's PEM is damaged: its body is not base64");
    pf_buf_wipe(&der);
    return err;
}

/* OpenSSL's PEM reader insists on real line breaks, which seldom survive a variable. */
static pf_err read_pem(halves *found, pf_str rest)
{
    pf_err err = PF_OK;

    while (!err && take_until(&rest, "-----BEGIN ").ptr) {
        pf_str label = take_until(&rest, "-----");
        pf_str body = take_until(&rest, "-----END ");
        err = body.ptr ? read_pem_block(found, label, body)
                       : refuse(found, "the key's PEM has no END line: it is cut short, perhaps at a line break");
    }
    if (!err && !found->scalar_len && !found->has_point) {
        return refuse(found, "the PEM holds no key, only a certificate or parameters");
    }
    return err;
}

/* An encoder leaves the spare bits of its last character zero, so others mean that characters were lost. */
static bool ends_on_one_byte(pf_str text)
{
    while (pf_str_iends(text, "=")) {
        text.len--;
    }
    return is_one_of(text.ptr[text.len - 1], "AQgw");
}

static pf_err read_decoded(halves *found, pf_str text, pf_str bytes)
{
    if (bytes.len == PF_P256_POINT_LEN && bytes.ptr[0] == POINT_CONVERSION_UNCOMPRESSED) {
        return add_point(found, (const uint8_t *)bytes.ptr);
    }
    if (looks_like_der(bytes)) {
        return read_der(found, bytes);
    }
    /* Secret stores add a layer of base64 to whatever they are given. */
    if (bytes.len > FIELD_LEN + 1 && pf_utf8_valid(bytes)) {
        return read_text(found, bytes);
    }
    /* Any 31 bytes are a key, so a wrong guess here would give another key rather than an error. */
    if (memchr(text.ptr, ' ', text.len)) {
        return refuse(found, "the key has a space inside it; if it went through a URL or a form, that was a \"+\"");
    }
    if (bytes.len == FIELD_LEN - 1 && !ends_on_one_byte(text)) {
        return refuse(found, "the private key is cut short by a character");
    }
    return add_scalar(found, bytes);
}

static bool decode_hex(pf_str text, pf_buf *bytes)
{
    char digits[2 * FIELD_LEN + 1];
    bool decoded =
        text.len == 2 * FIELD_LEN && pf_str_copy(digits, sizeof digits, text) &&
        strspn(digits, "0123456789abcdefABCDEF") == text.len &&
        OPENSSL_hexstr2buf_ex((uint8_t *)pf_buf_reserve(bytes, FIELD_LEN), FIELD_LEN, &bytes->len, digits, 0);

    explicit_bzero(digits, sizeof digits);
    return decoded;
}

static pf_err read_encoded(halves *found, pf_str text)
{
    pf_buf bytes = {0};
    pf_err err;

    if (pf_str_iends(text, ".pem") || pf_str_iends(text, ".json") || pf_str_iends(text, ".key")) {
        err = refuse(found, "this is the name of a file, where the key itself was expected");
    } else if (decode_hex(text, &bytes) || decode_wrapped(text, &bytes)) {
        err = read_decoded(found, text, pf_buf_str(&bytes));
    } else {
        err = refuse(found, "the key is not base64, PEM, DER or JSON, or else is cut short; if it is among other "
                            "settings, copy only its value");
    }
    pf_buf_wipe(&bytes);
    return err;
}

/* False, with `out` undefined, if the member is not a base64 number of about the right size. */
static bool get_jwk_number(const pf_json *jwk, const char *name, uint8_t out[FIELD_LEN])
{
    char bytes[FIELD_LEN + 1];
    size_t len = 0;
    bool got = pf_base64_decode(pf_json_get_str(jwk, name), bytes, sizeof bytes, &len) == PF_OK &&
               widen((pf_str){bytes, len}, out);

    explicit_bzero(bytes, sizeof bytes);
    return got;
}

static pf_err read_jwk(halves *found, const pf_json *jwk)
{
    static const char *const other_curves[] = {"P-384", "P-521", "secp256k1", "Ed25519", "X25519"};
    pf_str type = pf_json_get_str(jwk, "kty");
    pf_str curve = pf_json_get_str(jwk, "crv");
    uint8_t point[PF_P256_POINT_LEN] = {POINT_CONVERSION_UNCOMPRESSED};

    for (size_t i = 0; i < PF_COUNT(other_curves); i++) {
        if (pf_str_is(curve, other_curves[i])) {
            return refuse_kind(found, other_curves[i]);
        }
    }
    if (!pf_str_is(type, "EC") || !pf_str_is(curve, "P-256")) {
        return refuse_kind(found, pf_str_is(type, "RSA") ? "RSA" : "a JWK with another kty or crv");
    }
    pf_err err = PF_OK;
    if (pf_json_get(jwk, "x") || pf_json_get(jwk, "y")) {
        bool whole = get_jwk_number(jwk, "x", point + 1) && get_jwk_number(jwk, "y", point + 1 + FIELD_LEN);
        err = whole ? add_point(found, point) : refuse(found, "the JWK's x and y must each be 32 bytes in base64url");
    }
    pf_str scalar = pf_json_get_str(jwk, "d");
    return err || !scalar.ptr ? err : read_encoded(found, scalar);
}

static pf_err read_half(halves *found, pf_key_half which, pf_str text)
{
    if (which == PF_HALF_NEITHER || pf_str_trim(text).len == 0) {
        return PF_OK;
    }
    bool had_scalar = found->scalar_len > 0;
    pf_err err = read_text(found, text);
    bool gave_scalar = !had_scalar && found->scalar_len > 0;

    if (!err && gave_scalar != (which == PF_HALF_PRIVATE)) {
        return refuse(found, gave_scalar ? "the public key holds a private key: the two may be swapped"
                                         : "the private key holds only a public key: the two may be swapped");
    }
    if (err == PF_EINVAL && which == PF_HALF_PUBLIC) {
        pf_why_prefix(found->why, "in the public key");
    }
    return err;
}

/* Looks at every depth, which covers JWK sets and wrappers such as {"vapid": {…}}. */
static pf_err read_json_value(halves *found, const pf_json *value)
{
    if (value->type == PF_JSON_STRING) {
        return read_half(found, pf_key_half_named(value->name), value->text);
    }
    if (pf_json_get(value, "kty")) {
        return read_jwk(found, value);
    }
    pf_err err = PF_OK;
    for (const pf_json *child = value->first; child && !err; child = child->next) {
        err = read_json_value(found, child);
    }
    return err;
}

/* An application's settings hold other services' keys too, some of them on P-256. Where one line is the VAPID key by
 * its name, and has room for all of it, the others are no concern of ours. */
static bool has_vapid_line(pf_str rest)
{
    while (rest.ptr) {
        pf_key_line line = pf_key_line_take(&rest);
        if (line.says_vapid && line.half == PF_HALF_PRIVATE && (line.value.len > FIELD_LEN || line.indirect) &&
            pf_str_icontains(line.value, "-----BEGIN ") == pf_str_icontains(line.value, "-----END ")) {
            return true;
        }
    }
    return false;
}

/* "Private Key:" with its value on the next line, as `web-push generate-vapid-keys` prints; or a file of settings. */
static pf_err read_labelled(halves *found, pf_str rest, bool only_vapid)
{
    pf_key_half awaited = PF_HALF_NEITHER;
    bool indirect = false;
    pf_err err = PF_OK;

    while (rest.ptr && !err) {
        pf_key_line line = pf_key_line_take(&rest);
        if ((only_vapid && !line.says_vapid) || line.indirect) {
            indirect |= line.indirect && line.half == PF_HALF_PRIVATE;
        } else if (line.half != PF_HALF_NEITHER) {
            err = read_half(found, line.half, line.value);
            awaited = line.value.len == 0 && line.value.ptr[-1] == ':' ? line.half : PF_HALF_NEITHER;
        } else if (line.value.len > 0) {
            err = read_half(found, awaited, line.value);
            awaited = PF_HALF_NEITHER;
        }
    }
    if (!err && indirect && found->scalar_len == 0) {
        return refuse(found, "these settings fetch the private key from elsewhere; copy only its value from there");
    }
    return err;
}

/* Base64 can spell a word by chance, but has no colon, and "=" only at its end. */
static bool is_labelled(pf_str text)
{
    while (pf_str_iends(text, "=")) {
        text.len--;
    }
    return (memchr(text.ptr, ':', text.len) || memchr(text.ptr, '=', text.len)) &&
           (pf_str_icontains(text, "private") || pf_str_icontains(text, "public"));
}

/* An object as Node.js or Python prints it, whose names have other quotes than JSON's or none. */
static bool is_source_code(pf_str object)
{
    return !pf_str_istarts(pf_str_trim(pf_str_skip(object, 1)), "\"") && is_labelled(object);
}

static pf_err read_json(halves *found, pf_str text)
{
    pf_json *tree;
    pf_err err = pf_json_parse(text, &tree, found->why);

    if (err) {
        pf_why_prefix(found->why, "the key cannot be read");
        return PF_EINVAL;
    }
    err = read_json_value(found, tree);
    pf_json_free(tree);
    return err;
}

static pf_str unwrap(pf_str text)
{
    text = pf_str_trim(pf_str_istarts(text, "\xef\xbb\xbf") ? pf_str_skip(text, 3) : text);
    while (text.len >= 2 && is_one_of(text.ptr[0], "\"'") && text.ptr[text.len - 1] == text.ptr[0]) {
        text = pf_str_trim((pf_str){text.ptr + 1, text.len - 2});
    }
    while (pf_str_iends(text, "\\n") || pf_str_iends(text, "\\r")) {
        text.len -= 2;
    }
    return text;
}

static pf_err read_text(halves *found, pf_str text)
{
    pf_err err;

    text = unwrap(text);
    if (text.len == 0) {
        return refuse(found, "the key is empty");
    }
    if (++found->layers > MAX_LAYERS) {
        err = refuse(found, "the key is encoded too many times over");
    } else if (text.ptr[0] == '{' && !is_source_code(text)) {
        err = read_json(found, text);
    } else if (has_vapid_line(text)) {
        err = read_labelled(found, text, true);
    } else if (pf_str_icontains(text, "-----BEGIN ")) {
        err = read_pem(found, text);
    } else if (is_labelled(text)) {
        err = read_labelled(found, text, false);
    } else {
        err = read_encoded(found, text);
    }
    found->layers--;
    return err;
}

/* Windows PowerShell redirects output as UTF-16. Every form of key is ASCII, so the high bytes can go. */
static pf_err read_utf16(halves *found, pf_str units, bool big_endian)
{
    pf_buf text = {0};

    pf_buf_reserve(&text, units.len / 2);
    for (size_t i = 0; i + 1 < units.len; i += 2) {
        pf_buf_add(&text, units.ptr[i + !big_endian] ? "?" : &units.ptr[i + big_endian], 1);
    }
    pf_err err = read_text(found, pf_buf_str(&text));
    pf_buf_wipe(&text);
    return err;
}

static pf_err read_input(halves *found, pf_str input)
{
    if (input.len > MAX_INPUT_LEN) {
        return refuse(found, "this is far too large to be a key");
    }
    if (pf_str_istarts(input, "\xff\xfe") || pf_str_istarts(input, "\xfe\xff")) {
        return read_utf16(found, pf_str_skip(input, 2), input.ptr[0] == '\xfe');
    }
    return looks_like_der(input) ? read_der(found, input) : read_text(found, input);
}

/* Some generators padded a scalar of 31 bytes at the wrong end, which spoiled one pair in 256. */
static bool was_padded_at_end(const halves *found)
{
    uint8_t moved[FIELD_LEN] = {0};
    pf_key *key = NULL;

    memcpy(moved + 1, found->scalar, FIELD_LEN - 1);
    bool matches = found->scalar[FIELD_LEN - 1] == 0 && pf_key_from_scalar(moved, &key, NULL) == PF_OK &&
                   memcmp(pf_key_point(key), found->point, PF_P256_POINT_LEN) == 0;
    pf_key_free(key);
    explicit_bzero(moved, sizeof moved);
    return matches;
}

static pf_err make_key(const halves *found, pf_key **key)
{
    if (found->scalar_len == 0) {
        return refuse(found, found->has_point ? "this is only a public key; sending needs the private key of the pair"
                                              : "no private key found: expected a privateKey, or a JWK with d; if it "
                                                "has another name, copy only its value");
    }
    /* One key in 65536 starts with two zeros, so without a public key to confirm it, damage is the likelier cause. */
    if (found->scalar_len < FIELD_LEN - 1 && !found->has_point) {
        return pf_fail(found->why, PF_EINVAL, "the private key is %zu bytes rather than 32; it may be cut short",
                       found->scalar_len);
    }
    pf_err err = pf_key_from_scalar(found->scalar, key, found->why);
    if (!err && found->has_point && memcmp(pf_key_point(*key), found->point, PF_P256_POINT_LEN) != 0) {
        pf_key_free(*key);
        *key = NULL;
        err = refuse_mismatch(found);
    }
    if (err && found->has_point && was_padded_at_end(found)) {
        return pf_fail(
            found->why, PF_EMISMATCH,
            "the private key has a zero byte at its end that belongs at its start, from a bug in an old "
            "generator; move it (or drop it, leaving 31 bytes), and the pair and its subscriptions will work");
    }
    return err;
}

pf_err pf_key_parse(const void *data, size_t len, pf_key **key, pf_why *why)
{
    halves found = {.why = why};

    *key = NULL;
    ERR_set_mark();
    pf_err err = read_input(&found, (pf_str){data, len});
    ERR_pop_to_mark();
    if (!err) {
        err = make_key(&found, key);
    }
    explicit_bzero(&found, sizeof found);
    return err;
}
