#include "config/api_keys.h"

#include "base/mem.h"

static const char *const scope_names[] = {"send", "read", "manage"}; /* in the order of their bits */

void pf_scopes_format(unsigned scopes, const char *separator, pf_buf *out)
{
    const char *before = "";
    for (size_t i = 0; i < PF_COUNT(scope_names); i++) {
        if (scopes & 1U << i) {
            pf_buf_printf(out, "%s%s", before, scope_names[i]);
            before = separator;
        }
    }
}

static pf_err read_scopes(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    struct names {
        char **items;
        size_t count;
    } names = {0};
    const pf_field list = {.offset = offsetof(struct names, items), .count_offset = offsetof(struct names, count)};
    unsigned *scopes = pf_field_place(field, record);

    pf_err err = pf_list_type.read(loader, &list, node, &names);
    for (size_t i = 0; !err && i < names.count; i++) {
        size_t bit = 0;
        while (bit < PF_COUNT(scope_names) && !pf_str_iis(pf_str_of(names.items[i]), scope_names[bit])) {
            bit++;
        }
        if (bit == PF_COUNT(scope_names)) {
            return pf_tree_fail(node, loader->why, "takes a list of send, read and manage");
        }
        *scopes |= 1U << bit;
    }
    return err;
}

static pf_err read_key(pf_loader *loader, const pf_field *table, const pf_tree *entry, pf_api_key_settings *key)
{
    const pf_tree *identities = pf_tree_get(entry, "identities");

    key->name = pf_arena_text(loader->arena, pf_str_of(entry->name));
    pf_err err = pf_section_read(loader, table, entry, key);
    if (err) {
        return err;
    }
    if (!key->token || !key->token[0]) {
        return pf_tree_fail(entry, loader->why, "needs a token; make one with: openssl rand -hex 32");
    }
    if (!key->scopes) {
        return pf_tree_fail(entry, loader->why, "needs scopes: one or more of send, read and manage");
    }
    if (identities && key->identity_count == 0) {
        return pf_tree_fail(identities, loader->why, "is empty; name at least one, or leave it out to allow them all");
    }
    return PF_OK;
}

static pf_err read_keys(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_api_settings *api = &((pf_config *)record)->api;
    pf_err err = PF_OK;

    if (!node) {
        return PF_OK;
    }
    api->keys = pf_arena_alloc(loader->arena, node->count, sizeof *api->keys);
    for (const pf_tree *entry = node->first; entry && !err; entry = entry->next) {
        err = read_key(loader, field, entry, &api->keys[api->key_count++]);
    }
    return err;
}

const pf_type pf_api_keys_type = {PF_SHAPE_TABLE, read_keys, pf_plain_entry_name};
const pf_type pf_scopes_type = {PF_SHAPE_LIST, .read = read_scopes};

static bool is_identity(const pf_config *config, const char *name)
{
    bool found = false;
    for (size_t i = 0; i < config->identity_count; i++) {
        found |= strcmp(config->identities[i].name, name) == 0;
    }
    return found;
}

static pf_err check_key(pf_loader *loader, const pf_tree *entry, const pf_api_key_settings *key)
{
    const pf_api_settings *api = &loader->config->api;
    const pf_tree *token = pf_tree_get(entry, "token");

    for (size_t i = 0; i < api->token_count; i++) {
        if (strcmp(api->tokens[i], key->token) == 0) {
            return pf_tree_fail(token, loader->why, "is also in api.tokens, which have full access");
        }
    }
    for (const pf_api_key_settings *other = api->keys; other < key; other++) {
        if (strcmp(other->token, key->token) == 0) {
            return pf_tree_fail(token, loader->why, "is the same as that of %s", other->name);
        }
    }
    for (size_t i = 0; i < key->identity_count; i++) {
        if (!is_identity(loader->config, key->identities[i])) {
            return pf_tree_fail(pf_tree_get(entry, "identities"), loader->why,
                                "item %zu is not the name of a configured identity", i + 1);
        }
    }
    return PF_OK;
}

pf_err pf_api_keys_check(pf_loader *loader)
{
    const pf_api_settings *api = &loader->config->api;
    const pf_tree *table = pf_tree_get(pf_tree_get(loader->root, "api"), "keys");
    pf_err err = PF_OK;

    for (size_t i = 0; i < api->key_count && !err; i++) {
        err = check_key(loader, pf_tree_get(table, api->keys[i].name), &api->keys[i]);
    }
    return err;
}
