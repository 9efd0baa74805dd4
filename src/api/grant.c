#include "api/grant.h"

#include "base/mem.h"

pf_grant *pf_grant_new(const pf_api_key_settings *key)
{
    pf_grant *grant = PF_NEW(pf_grant);

    grant->references = 1;
    grant->scopes = key ? key->scopes : PF_SCOPE_ANY;
    if (key) {
        grant->name = pf_strdup(key->name);
        grant->identity_count = key->identity_count;
        grant->identities = pf_alloc(key->identity_count, sizeof *grant->identities);
        for (size_t i = 0; i < key->identity_count; i++) {
            grant->identities[i] = pf_strdup(key->identities[i]);
        }
    }
    return grant;
}

pf_grant *pf_grant_ref(pf_grant *grant)
{
    grant->references++;
    return grant;
}

void pf_grant_unref(pf_grant *grant)
{
    if (!grant || --grant->references > 0) {
        return;
    }
    for (size_t i = 0; i < grant->identity_count; i++) {
        free(grant->identities[i]);
    }
    free(grant->identities);
    free(grant->name);
    free(grant);
}

bool pf_grant_allows(const pf_grant *grant, pf_str identity)
{
    bool allowed = grant->identity_count == 0;
    for (size_t i = 0; !allowed && i < grant->identity_count; i++) {
        allowed = pf_str_is(identity, grant->identities[i]);
    }
    return allowed;
}

const char *pf_grant_default_identity(const pf_grant *grant)
{
    return grant->identity_count == 1 ? grant->identities[0] : PF_DEFAULT_IDENTITY;
}
