/* The `identities` table: keys, claims, and the key that `serve` keeps for itself. */
#include "config/identities.h"

#include <openssl/crypto.h>

#include "base/file.h"
#include "base/mem.h"
#include "intake/text.h"
#include "webpush/vapid.h"

#define STORED_KEY_NAME "vapid.pem"

enum {
    MAX_KEY_FILE_LEN = 64 * 1024,
};

static pf_err load_key(const char *path, pf_key **key, pf_why *why)
{
    pf_buf bytes = {0};
    pf_buf text = {0};

    pf_buf_reserve(&bytes, 2 * MAX_KEY_FILE_LEN);
    pf_err err = pf_file_read(path, MAX_KEY_FILE_LEN, &bytes, why);
    if (!err && (err = pf_key_parse(bytes.ptr, bytes.len, key, why))) {
        /* DER is not text, so decoding comes second. */
        if (!pf_text_decode(pf_buf_str(&bytes), NULL, &text, NULL) && pf_utf8_valid(pf_buf_str(&text))) {
            err = pf_key_parse(pf_buf_text(&text), text.len, key, why);
        }
    }
    if (err == PF_EINVAL || err == PF_EMISMATCH) {
        pf_why_prefix(why, "%s", path);
    }
    pf_buf_wipe(&text);
    pf_buf_wipe(&bytes);
    return err;
}

/* Also true of a damaged key, which is still too secret to quote as a path. */
static bool looks_like_key(pf_str text)
{
    uint8_t bytes[1];
    size_t len = 0;
    pf_key *key = NULL;

    if (!pf_key_parse(text.ptr, text.len, &key, NULL)) {
        pf_key_free(key);
        return true;
    }
    return pf_str_icontains(text, "-----BEGIN") || pf_str_istarts(text, "{") ||
           (!pf_str_istarts(text, "/") && pf_base64_decode(text, bytes, sizeof bytes, &len) == PF_ETOOBIG && len >= 30);
}

static pf_err read_key_file(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_err err = load_key(pf_tree_path(loader->arena, node), pf_field_place(field, record), loader->why);

    if (err && looks_like_key(pf_str_trim(pf_str_of(node->text)))) {
        pf_why_set(loader->why,
                   "takes the path of a key file; the key itself goes in `key`, or a variable ending in _KEY");
    }
    if (err) {
        pf_tree_blame(node, loader->why);
    }
    return err;
}

static pf_err read_key(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_str text = pf_str_of(node->text);
    pf_buf json = {0};

    if (node->kind == PF_TREE_MAP) {
        pf_buf_reserve(&json, MAX_KEY_FILE_LEN);
        pf_tree_to_json(node, NULL, &json);
        text = pf_buf_str(&json);
    }
    pf_err err = pf_key_parse(text.ptr, text.len, pf_field_place(field, record), loader->why);
    if (err && (pf_str_iends(text, ".pem") || pf_str_iends(text, ".json") || pf_str_iends(text, ".key"))) {
        pf_why_set(loader->why, "takes the key itself; a path goes in key_file");
    }
    if (err) {
        pf_tree_blame(node, loader->why);
    }
    pf_buf_wipe(&json);
    return err;
}

static pf_err read_claims(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_buf json = {0};

    pf_tree_to_json(node, NULL, &json);
    pf_err err = pf_vapid_check_claims(pf_buf_text(&json), loader->why);
    if (err) {
        pf_tree_blame(node, loader->why);
    } else if (node->count > 0) {
        *(char **)pf_field_place(field, record) = pf_arena_text(loader->arena, pf_buf_str(&json));
    }
    pf_buf_wipe(&json);
    return err;
}

static pf_err read_identities(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_config *config = record;

    config->identities = pf_arena_alloc(loader->arena, 1 + (node ? node->count : 0), sizeof(pf_identity));
    config->identities[0] = (pf_identity){.name = PF_DEFAULT_IDENTITY};
    config->identity_count = 1;
    for (const pf_tree *entry = node ? node->first : NULL; entry; entry = entry->next) {
        bool is_default = strcmp(entry->name, PF_DEFAULT_IDENTITY) == 0;
        pf_identity *identity = &config->identities[is_default ? 0 : config->identity_count++];

        pf_str_copy(identity->name, sizeof identity->name, pf_str_of(entry->name));
        pf_err err = pf_section_read(loader, field, entry, identity);
        if (err) {
            return err;
        }
        if (!identity->key && !is_default) {
            return pf_tree_fail(entry, loader->why, "needs a key or a key_file");
        }
    }
    return PF_OK;
}

const pf_type pf_identities_type = {PF_SHAPE_TABLE, read_identities, pf_plain_entry_name};
const pf_type pf_key_type = {PF_SHAPE_ANY, .read = read_key};
const pf_type pf_key_file_type = {PF_SHAPE_SCALAR, .read = read_key_file};
const pf_type pf_claims_type = {PF_SHAPE_MAP, .read = read_claims};

pf_identity *pf_config_default_identity(pf_config *config)
{
    return &config->identities[0];
}

static pf_err create_key(const char *dir, const char *path, pf_why *why)
{
    char pem[PF_KEY_EXPORT_SIZE];
    pf_key *key = NULL;
    pf_err err;

    if (!(err = pf_dir_create(dir, why)) && !(err = pf_key_generate(&key, why)) &&
        !(err = pf_key_export(key, PF_KEY_PEM, pem, why)) && !(err = pf_file_create(path, pf_str_of(pem), 0600, why))) {
        pf_log(PF_LOG_INFO, "made a VAPID key in %s; back it up, since subscriptions work only with their own key",
               path);
    }
    OPENSSL_cleanse(pem, sizeof pem);
    pf_key_free(key);
    /* If another process was first, its key is the one to use. */
    return err == PF_ECONFLICT ? PF_OK : err;
}

pf_err pf_config_use_stored_key(pf_config *config, bool create, pf_why *why)
{
    pf_identity *identity = pf_config_default_identity(config);
    pf_buf path = {0};

    if (identity->key) {
        return PF_OK;
    }
    pf_buf_printf(&path, "%s/" STORED_KEY_NAME, config->store.data_dir);
    pf_err err = load_key(pf_buf_text(&path), &identity->key, why);
    if (err == PF_ENOTFOUND && create && !(err = create_key(config->store.data_dir, path.ptr, why))) {
        err = load_key(path.ptr, &identity->key, why);
    }
    pf_buf_deinit(&path);
    return err;
}

void pf_config_fill_keyring(const pf_config *config, pf_keyring *keyring)
{
    size_t first = config->identities[0].key ? 0 : 1;

    for (size_t i = first; i < config->identity_count; i++) {
        const char *warning = pf_vapid_subject_warning(config->identities[i].subject);
        if (warning) {
            pf_log(PF_LOG_WARN, "identities.%s.subject: %s", config->identities[i].name, warning);
        }
    }
    pf_keyring_set(keyring, config->identities + first, config->identity_count - first, config->vapid);
}
