#include "store/idempotency.h"

#include <endian.h>
#include <openssl/evp.h>

#include "store/internal.h"

enum {
    HASH_LEN = 32
};

/* A key is kept as a hash, which bounds its size and takes in its scope. */
static pf_str hash_key(int64_t scope, const char *key, uint8_t hash[HASH_LEN])
{
    uint64_t prefix = htobe64((uint64_t)scope);
    pf_buf text = {0};
    pf_buf_add(&text, &prefix, sizeof prefix);
    pf_buf_add_text(&text, key);
    if (!EVP_Digest(text.ptr, text.len, hash, NULL, EVP_sha256(), NULL)) {
        abort();
    }
    pf_buf_deinit(&text);
    return (pf_str){(const char *)hash, HASH_LEN};
}

static pf_str digest_of(const pf_idempotency *idempotency)
{
    return (pf_str){(const char *)idempotency->digest, sizeof idempotency->digest};
}

void pf_new_keys_deinit(pf_new_keys *keys)
{
    size_t cursor = 0;
    for (char *hash; (hash = pf_map_next(&keys->by_hash, &cursor));) {
        free(hash);
    }
    pf_map_deinit(&keys->by_hash);
    pf_db_set_deinit(&keys->unasked);
}

void pf_store_expect_key(pf_store *store, const char *key)
{
    uint8_t hash[HASH_LEN];
    if (pf_store_shared(store)) {
        pf_db_set_add(&store->new_keys.unasked, PF_ARGS(PF_BLOB(hash_key(0, key, hash))));
    }
}

static void on_new_key(void *context, pf_cursor *row)
{
    pf_str hash = pf_cursor_bytes(row, 0);
    if (!pf_map_get(context, hash)) {
        char *copy = memcpy(pf_alloc(1, hash.len), hash.ptr, hash.len);
        pf_map_put(context, (pf_str){copy, hash.len}, copy);
    }
}

void pf_idempotency_ask(pf_store *store)
{
    pf_new_keys *keys = &store->new_keys;
    if (keys->unasked.count > 0) {
        pf_store_lock_records(store);
        pf_db_each(store->db, &keys->unasked, on_new_key, &keys->by_hash,
                   "SELECT @1{ FROM @*} WHERE (SELECT job FROM idempotency_keys WHERE hash = @1) IS NULL");
        pf_db_set_deinit(&keys->unasked);
    }
}

int64_t pf_idempotency_find(pf_store *store, int64_t scope, const pf_idempotency *idempotency)
{
    uint8_t bytes[HASH_LEN];
    pf_str hash = hash_key(scope, idempotency->key, bytes);
    pf_idempotency_ask(store);
    pf_db_wait(store->db);
    if (pf_map_get(&store->new_keys.by_hash, hash)) {
        return 0;
    }
    if (store->staging.keys.count > 0) {
        pf_staging_write(store);
    }
    pf_store_lock_records(store);
    return pf_db_number(
        store->db, PF_SQL("SELECT CASE WHEN digest = $2 THEN job ELSE -1 END FROM idempotency_keys WHERE hash = $1",
                          PF_BLOB(hash), PF_BLOB(digest_of(idempotency))));
}

void pf_idempotency_add(pf_store *store, int64_t scope, const pf_idempotency *idempotency, int64_t job_seq)
{
    uint8_t bytes[HASH_LEN];
    pf_str hash = hash_key(scope, idempotency->key, bytes);
    free(pf_map_remove(&store->new_keys.by_hash, hash));
    pf_db_set_add(&store->staging.keys, PF_ARGS(PF_BLOB(hash), PF_BLOB(digest_of(idempotency)), PF_INT(job_seq)));
    store->staging.unwritten = true;
}
