/* Prepares one push with libpushfan, for curl to send.
 *
 *   cc encrypt.c -o encrypt $(pkg-config --cflags --libs pushfan)
 *   export VAPID_KEY="$(cat vapid.pem)" VAPID_SUBJECT=mailto:ops@example.com
 *   ./encrypt "$ENDPOINT" "$P256DH" "$AUTH" 'Hello' body.bin > headers.txt
 *   curl --header @headers.txt --data-binary @body.bin "$ENDPOINT"
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <pushfan/pushfan.h>

static pf_err authorize(const char *endpoint, pf_authorization *authorization, pf_why *why)
{
    const char *key_text = getenv("VAPID_KEY");
    pf_token_options options = {.subject = getenv("VAPID_SUBJECT")};
    pf_key *key;

    pf_err err = pf_key_parse(key_text, key_text ? strlen(key_text) : 0, &key, why);
    if (err == PF_OK) {
        err = pf_authorize(key, endpoint, &options, authorization, why);
    }
    pf_key_free(key);
    return err;
}

/* A real sender keeps its encryptor, and gives pf_encrypt_batch() many messages at a time. */
static pf_err encrypt_one(pf_encryption *message, pf_why *why)
{
    pf_encryptor *encryptor = pf_encryptor_new();
    pf_err err = pf_encrypt(encryptor, message, why);

    pf_encryptor_free(encryptor);
    return err;
}

static int save(const char *path, const void *bytes, size_t len)
{
    FILE *file = fopen(path, "wb");
    if (!file) {
        return -1;
    }
    size_t written = fwrite(bytes, 1, len, file);
    return fclose(file) == 0 && written == len ? 0 : -1;
}

int main(int argc, char **argv)
{
    if (argc != 6) {
        fprintf(stderr, "usage: VAPID_KEY=... [VAPID_SUBJECT=...] encrypt ENDPOINT P256DH AUTH PAYLOAD BODY_FILE\n");
        return EXIT_FAILURE;
    }
    unsigned char body[PF_ENCRYPT_MAX_BODY];
    pf_subscription_keys keys;
    pf_encryption message = {
        .keys = &keys,
        .payload = argv[4],
        .payload_len = strlen(argv[4]),
        .body = body,
        .body_size = sizeof body,
    };
    pf_authorization authorization;
    pf_why why;

    if (authorize(argv[1], &authorization, &why) != PF_OK ||
        pf_subscription_keys_parse(argv[2], argv[3], &keys, &why) != PF_OK || encrypt_one(&message, &why) != PF_OK) {
        fprintf(stderr, "encrypt: %s\n", why.text);
        return EXIT_FAILURE;
    }
    if (save(argv[5], body, message.body_len) != 0) {
        perror(argv[5]);
        return EXIT_FAILURE;
    }
    printf("Authorization: %s\n", authorization.value);
    printf("Content-Encoding: aes128gcm\nContent-Type: application/octet-stream\nTTL: 86400\n");
    return EXIT_SUCCESS;
}
