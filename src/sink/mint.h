/* Subscriptions that take no memory. Each has a number; its endpoint carries that number, any restriction to a sender's
 * key, and a tag over both; and its keys follow from the number and the seed. No I/O.
 *
 *   ORIGIN/push/NUMBER.TAG[.KEY_HASH][~PADDING] */
#ifndef PF_SINK_MINT_H
#define PF_SINK_MINT_H

#include "base/buf.h"
#include "webpush/ece.h"

/* Numbers from here on belong to browsers that subscribed, and hold their own keys. */
#define PF_MINT_LIMIT (UINT64_C(1) << 48)

enum {
    PF_KEY_HASH_LEN = 12
};

typedef struct {
    uint64_t number;
    bool restricted;
    uint8_t key_hash[PF_KEY_HASH_LEN];
} pf_mint_id;

typedef struct {
    const uint8_t *private_key, *public_key; /* last as long as the mint */
    uint8_t auth[PF_AUTH_LEN];
} pf_mint_keys;

typedef struct pf_mint pf_mint;

pf_mint *pf_mint_new(uint64_t seed);
void pf_mint_free(pf_mint *mint);

/* Restricts `id` to a VAPID key given in base64url. PF_EINVAL unless that is a point on P-256. */
PF_MUST_USE pf_err pf_mint_restrict(pf_mint *mint, pf_mint_id *id, pf_str key, pf_why *why);
void pf_mint_hash_key(pf_mint *mint, const uint8_t key[PF_P256_POINT_LEN], uint8_t hash[PF_KEY_HASH_LEN]);

/* The last segment of the path. Parsing is false for any that this seed did not give. */
void pf_mint_add_id(pf_mint *mint, const pf_mint_id *id, pf_buf *out);
bool pf_mint_parse_id(pf_mint *mint, pf_str text, pf_mint_id *id);

pf_mint_keys pf_mint_get_keys(pf_mint *mint, uint64_t number);

/* Adds a line of JSON, as a browser gives it but with an "id". Shorter endpoints are padded to `endpoint_len`. */
void pf_mint_add_subscription(pf_mint *mint, pf_str origin, const pf_mint_id *id, size_t endpoint_len, pf_buf *out);

#endif
