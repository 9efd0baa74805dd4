/* Each identity has a signer, which holds its tokens by origin.
 *
 * - `lock` guards the signers and the cache, and is never held while signing.
 * - A thread signs only under its origin's `signing` lock, having looked in the cache again. So of the threads that
 *   race for one token, one signs and the rest receive its work. That lock is taken before `lock`.
 * - A token is revoked when it leaves the cache, for whatever cause. So at most one per identity and origin is
 *   current, and holders can tell without a lock. */
#include "webpush/keyring.h"

#include <pthread.h>
#include <stdatomic.h>

#include "base/list.h"
#include "base/map.h"
#include "base/mem.h"
#include "webpush/key.h"
#include "webpush/vapid.h"

enum {
    SIGNING_LOCKS = 16,
    EVICTION_TRIES = 8,
    /* Threads read the clock at different moments, so a small step back is no reason to sign again. */
    CLOCK_SLACK_MS = 60000,
    /* Even after such a step, `exp` must be within 24 hours. */
    MAX_LIFETIME_MS = PF_MAX_TOKEN_LIFETIME_S * 1000 - CLOCK_SLACK_MS,
    MIN_LIFETIME_MS = 1000,
};

typedef struct {
    pf_identity identity; /* immutable, like `policy` */
    pf_token_policy policy;
    pf_map tokens;
    size_t refs; /* the keyring's, and one for each thread that is signing */
    bool retired;
} signer;

typedef struct {
    pf_token token;
    atomic_size_t refs;
    atomic_bool revoked;
    int64_t signed_ms, renew_ms;
    pf_str origin;
    pf_buf text;   /* what the strings point into */
    signer *owner; /* while cached */
    pf_list link;
} entry;

struct pf_keyring {
    pthread_mutex_t lock;
    pthread_mutex_t signing[SIGNING_LOCKS];
    signer **signers; /* those of `by_name`, in the order given */
    pf_map by_name;
    pf_list cached; /* least recently asked for first */
    size_t cached_count;
    _Atomic uint64_t tokens_signed;
};

static entry *entry_of(const pf_token *token)
{
    return PF_CONTAINER(token, entry, token);
}

bool pf_token_current(const pf_token *token, int64_t now_ms)
{
    const entry *item = entry_of(token);
    return now_ms < item->renew_ms && now_ms > item->signed_ms - CLOCK_SLACK_MS && !atomic_load(&item->revoked);
}

pf_token *pf_token_ref(pf_token *token)
{
    atomic_fetch_add_explicit(&entry_of(token)->refs, 1, memory_order_relaxed);
    return token;
}

void pf_token_unref(pf_token *token)
{
    if (token && atomic_fetch_sub(&entry_of(token)->refs, 1) == 1) {
        pf_buf_wipe(&entry_of(token)->text);
        free(entry_of(token));
    }
}

/* Room has been reserved, so earlier strings stay where they are. Each is also NUL-terminated. */
static pf_str end_string(pf_buf *text, size_t *start)
{
    pf_str added = pf_str_skip(pf_buf_str(text), *start);
    pf_buf_add_char(text, '\0');
    *start = text->len;
    return added;
}

static entry *entry_new(pf_str jwt, const char *public_key, pf_str origin)
{
    entry *item = PF_NEW(entry);
    pf_buf *text = &item->text;
    size_t start = 0;

    atomic_init(&item->refs, 1);
    pf_buf_reserve(text, 2 * jwt.len + strlen(public_key) + origin.len + sizeof "vapid t=, k=" + sizeof "WebPush " + 1);
    pf_buf_printf(text, "vapid t=%.*s, k=%s", PF_STR_ARG(jwt), public_key);
    item->token.authorization = end_string(text, &start);
    item->token.public_key = pf_str_of(text->ptr + start - 1 - strlen(public_key));
    pf_buf_printf(text, "WebPush %.*s", PF_STR_ARG(jwt));
    item->token.legacy_authorization = end_string(text, &start);
    pf_buf_add_str(text, origin);
    item->origin = end_string(text, &start);
    return item;
}

static pf_err sign(const signer *owner, const pf_origin *origin, int64_t now_ms, entry **item, pf_why *why)
{
    const pf_identity *identity = &owner->identity;
    int64_t lifetime_ms = MAX(MIN(owner->policy.lifetime_ms, MAX_LIFETIME_MS), MIN_LIFETIME_MS);
    pf_vapid_request request = {identity->key, origin, identity->subject, identity->claims,
                                .expires_s = (now_ms + lifetime_ms) / 1000};
    pf_buf jwt = {0};

    pf_err err = pf_vapid_sign(&request, now_ms / 1000, &jwt, why);
    if (err) {
        pf_why_prefix(why, "cannot make a VAPID token as \"%s\"", identity->name);
        return err;
    }
    int64_t expires_ms = request.expires_s * 1000;
    int64_t renew_ms = expires_ms - MAX(owner->policy.renew_before_ms, 0);

    *item = entry_new(pf_buf_str(&jwt), pf_key_public(identity->key), pf_str_of(origin->text));
    (*item)->token.expires_ms = expires_ms;
    (*item)->signed_ms = now_ms;
    /* A token born due for renewal would be signed again for every push. */
    (*item)->renew_ms = renew_ms > now_ms ? renew_ms : now_ms + (expires_ms - now_ms + 1) / 2;
    pf_buf_wipe(&jwt);
    return PF_OK;
}

/* Leaves the owner's map to the caller, who may be walking it. */
static void revoke_locked(pf_keyring *keyring, entry *item)
{
    pf_list_remove(&item->link);
    keyring->cached_count--;
    atomic_store(&item->revoked, true);
    pf_token_unref(&item->token);
}

static void touch_locked(pf_keyring *keyring, entry *item)
{
    pf_list_remove(&item->link);
    pf_list_append(&keyring->cached, &item->link);
}

/* A busy origin holds its token and seldom asks for it, so held tokens are passed over. */
static void evict_locked(pf_keyring *keyring)
{
    entry *oldest = PF_CONTAINER(keyring->cached.next, entry, link);

    for (int i = 0; i < EVICTION_TRIES && atomic_load(&oldest->refs) > 1; i++) {
        touch_locked(keyring, oldest);
        oldest = PF_CONTAINER(keyring->cached.next, entry, link);
    }
    pf_map_remove(&oldest->owner->tokens, oldest->origin);
    revoke_locked(keyring, oldest);
}

static void cache_locked(pf_keyring *keyring, signer *owner, entry *item)
{
    entry *previous = pf_map_remove(&owner->tokens, item->origin);

    if (previous) {
        revoke_locked(keyring, previous);
    } else if (keyring->cached_count == PF_MAX_CACHED_TOKENS) {
        evict_locked(keyring);
    }
    item->owner = owner;
    pf_map_put(&owner->tokens, item->origin, item);
    pf_list_append(&keyring->cached, &item->link);
    keyring->cached_count++;
}

static signer *signer_new(const pf_identity *identity, pf_token_policy policy)
{
    signer *owner = PF_NEW(signer);

    memcpy(owner->identity.name, identity->name, sizeof identity->name);
    owner->identity.key = pf_key_ref(identity->key);
    owner->identity.subject = pf_strdup(identity->subject);
    owner->identity.claims = pf_strdup(identity->claims);
    owner->policy = policy;
    owner->refs = 1;
    return owner;
}

static void signer_unref_locked(signer *owner)
{
    if (--owner->refs == 0) {
        pf_key_free(owner->identity.key);
        free(owner->identity.subject);
        free(owner->identity.claims);
        free(owner);
    }
}

static void retire_locked(pf_keyring *keyring, signer *owner)
{
    size_t cursor = 0;

    for (entry *item; (item = pf_map_next(&owner->tokens, &cursor));) {
        revoke_locked(keyring, item);
    }
    pf_map_deinit(&owner->tokens);
    owner->retired = true;
    signer_unref_locked(owner);
}

static bool is_unchanged(const signer *owner, const pf_identity *identity, pf_token_policy policy)
{
    return strcmp(pf_key_public(owner->identity.key), pf_key_public(identity->key)) == 0 &&
           pf_str_eq(pf_str_of(owner->identity.subject), pf_str_of(identity->subject)) &&
           pf_str_eq(pf_str_of(owner->identity.claims), pf_str_of(identity->claims)) &&
           owner->policy.lifetime_ms == policy.lifetime_ms && owner->policy.renew_before_ms == policy.renew_before_ms;
}

pf_keyring *pf_keyring_new(void)
{
    pf_keyring *keyring = PF_NEW(pf_keyring);

    pthread_mutex_init(&keyring->lock, NULL);
    for (size_t i = 0; i < SIGNING_LOCKS; i++) {
        pthread_mutex_init(&keyring->signing[i], NULL);
    }
    pf_list_init(&keyring->cached);
    return keyring;
}

void pf_keyring_free(pf_keyring *keyring)
{
    if (!keyring) {
        return;
    }
    pf_keyring_set(keyring, NULL, 0, (pf_token_policy){0});
    for (size_t i = 0; i < SIGNING_LOCKS; i++) {
        pthread_mutex_destroy(&keyring->signing[i]);
    }
    pthread_mutex_destroy(&keyring->lock);
    free(keyring->signers);
    free(keyring);
}

void pf_keyring_set(pf_keyring *keyring, const pf_identity *identities, size_t count, pf_token_policy policy)
{
    signer **signers = pf_alloc(count, sizeof(signer *));
    pf_map by_name = {0};

    pthread_mutex_lock(&keyring->lock);
    for (const pf_identity *identity = identities; count > 0; count--, identity++) {
        if (!identity->key || pf_map_get(&by_name, pf_str_of(identity->name))) {
            continue;
        }
        signer *owner = pf_map_get(&keyring->by_name, pf_str_of(identity->name));
        if (!owner || !is_unchanged(owner, identity, policy)) {
            owner = signer_new(identity, policy);
        }
        signers[by_name.count] = owner;
        pf_map_put(&by_name, pf_str_of(owner->identity.name), owner);
    }
    for (size_t i = 0; i < keyring->by_name.count; i++) {
        signer *old = keyring->signers[i];
        if (pf_map_get(&by_name, pf_str_of(old->identity.name)) != old) {
            retire_locked(keyring, old);
        }
    }
    pf_map_deinit(&keyring->by_name);
    free(keyring->signers);
    keyring->by_name = by_name;
    keyring->signers = signers;
    pthread_mutex_unlock(&keyring->lock);
}

bool pf_keyring_has_token(pf_keyring *keyring, pf_str identity, pf_str origin)
{
    pthread_mutex_lock(&keyring->lock);
    const signer *owner = pf_map_get(&keyring->by_name, identity);
    bool found = owner && pf_map_get(&owner->tokens, origin);
    pthread_mutex_unlock(&keyring->lock);
    return found;
}

bool pf_keyring_has(pf_keyring *keyring, pf_str name)
{
    pthread_mutex_lock(&keyring->lock);
    bool known = pf_map_get(&keyring->by_name, name) != NULL;
    pthread_mutex_unlock(&keyring->lock);
    return known;
}

/* Gives a reference to the current token, or NULL. `owner` may be NULL. */
static pf_token *find_locked(pf_keyring *keyring, const signer *owner, const pf_origin *origin, int64_t now_ms)
{
    entry *item = owner ? pf_map_get(&owner->tokens, pf_str_of(origin->text)) : NULL;

    if (!item || !pf_token_current(&item->token, now_ms)) {
        return NULL;
    }
    touch_locked(keyring, item);
    return pf_token_ref(&item->token);
}

/* Lets go of `lock` meanwhile. If the identity is replaced in that time, it succeeds without giving a token. */
static pf_err renew_locked(pf_keyring *keyring, signer *owner, const pf_origin *origin, int64_t now_ms,
                           pf_token **token, pf_why *why)
{
    entry *item = NULL;

    owner->refs++;
    pthread_mutex_unlock(&keyring->lock);
    pf_err err = sign(owner, origin, now_ms, &item, why);
    pthread_mutex_lock(&keyring->lock);

    if (!err && owner->retired) {
        pf_token_unref(&item->token);
    } else if (!err) {
        keyring->tokens_signed++;
        cache_locked(keyring, owner, item);
        *token = pf_token_ref(&item->token);
    }
    signer_unref_locked(owner);
    return err;
}

pf_err pf_keyring_token(pf_keyring *keyring, pf_str identity, const pf_origin *origin, int64_t now_ms, pf_token **token,
                        pf_why *why)
{
    pthread_mutex_lock(&keyring->lock);
    *token = find_locked(keyring, pf_map_get(&keyring->by_name, identity), origin, now_ms);
    pthread_mutex_unlock(&keyring->lock);
    if (*token) {
        return PF_OK;
    }

    pthread_mutex_t *signing = &keyring->signing[pf_hash(pf_str_of(origin->text)) % SIGNING_LOCKS];
    pf_err err = PF_OK;

    pthread_mutex_lock(signing);
    pthread_mutex_lock(&keyring->lock);
    while (!*token && !err) {
        signer *owner = pf_map_get(&keyring->by_name, identity);
        *token = find_locked(keyring, owner, origin, now_ms);
        if (!owner) {
            err = pf_fail(why, PF_ENOTFOUND, "there is no identity called \"%.*s\"", PF_STR_ARG(identity));
        } else if (!*token) {
            err = renew_locked(keyring, owner, origin, now_ms, token, why);
        }
    }
    pthread_mutex_unlock(&keyring->lock);
    pthread_mutex_unlock(signing);
    return err;
}

uint64_t pf_keyring_tokens_signed(pf_keyring *keyring)
{
    return atomic_load(&keyring->tokens_signed);
}

void pf_keyring_each(pf_keyring *keyring, void (*visit)(void *context, const pf_identity *identity), void *context)
{
    pthread_mutex_lock(&keyring->lock);
    for (size_t i = 0; i < keyring->by_name.count; i++) {
        visit(context, &keyring->signers[i]->identity);
    }
    pthread_mutex_unlock(&keyring->lock);
}
