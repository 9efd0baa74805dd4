#include "config/hints.h"

#include "base/suggest.h"

#define ADDRESS "port host bind address"
#define PRIVATE_KEY "private_key vapid_private_key vapid_prv_key vapid_pvtkey vapid_key"
#define PUBLIC_KEY "public_key vapid_public_key vapid_pub_key vapid_pubkey"
#define SUBJECT "email contact vapid_subject vapid_email vapid_admin_email vapid_claims"
#define DATABASE "database database_url db db_url dsn postgres postgres_url"
#define TOKEN "api_key api_token auth_token"

const char *pf_key_hint(pf_str key)
{
    static const pf_hint hints[] = {
        {ADDRESS, "the address and the port go in listen, as in listen: 127.0.0.1:8030"},
        {PRIVATE_KEY, "the VAPID private key goes in identities.default.key, or its file in key_file"},
        {PUBLIC_KEY, "leave it out, since it is worked out from the private key, identities.default.key"},
        {SUBJECT, "the contact goes in identities.default.subject, as mailto:ADDRESS"},
        {DATABASE, "the database's URL goes in store"},
        {TOKEN, "the API's tokens go in api.tokens"},
        {"workers concurrency", "the number of workers is threads"},
        {"ttl urgency topic", "that is part of each job's message, and no setting"},
        {0},
    };
    return pf_hint_find(hints, key);
}

const char *pf_variable_hint(pf_str variable)
{
    static const pf_hint hints[] = {
        {ADDRESS, "the address and the port go in PUSHFAN_LISTEN"},
        {PRIVATE_KEY " key", "the VAPID private key goes in PUSHFAN_IDENTITIES_DEFAULT_KEY"},
        {"key_file vapid_key_file vapid_private_key_file",
         "the key's file goes in PUSHFAN_IDENTITIES_DEFAULT_KEY_FILE"},
        {PUBLIC_KEY, "it is worked out from the private key, PUSHFAN_IDENTITIES_DEFAULT_KEY"},
        {SUBJECT " subject", "the contact goes in PUSHFAN_IDENTITIES_DEFAULT_SUBJECT"},
        {DATABASE, "the database's URL goes in PUSHFAN_STORE"},
        {TOKEN, "a server's tokens go in PUSHFAN_API_TOKENS, and a client's in PUSHFAN_TOKEN"},
        {"url server_url", "a client finds its server in PUSHFAN_SERVER"},
        {"workers concurrency", "the number of workers is PUSHFAN_THREADS"},
        {0},
    };
    return pf_hint_find(hints, variable);
}
