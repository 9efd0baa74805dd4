#include "base/mem.h"
#include "intake/record.h"

#define NAME(text, field) \
    { \
        text, sizeof(text) - 1, PF_FIELD_##field \
    }

/* A name's place is its rank: in a table of users, "auth" is more likely ours than "auth_token" is. */
static const struct {
    char text[24];
    uint8_t len;
    uint8_t field;
} names[] = {
    NAME("id", ID),
    NAME("endpoint", ENDPOINT),
    NAME("keys", KEYS),
    NAME("p256dh", P256DH),
    NAME("auth", AUTH),
    NAME("subscription", SUBSCRIPTION),
    NAME("payload", PAYLOAD),
    NAME("payloadbase64", PAYLOAD_BASE64),
    NAME("identity", IDENTITY),
    NAME("contentencoding", ENCODING),
    NAME("encoding", ENCODING),
    NAME("subscriptionendpoint", ENDPOINT),
    NAME("registrationid", ENDPOINT),
    NAME("identifier", ENDPOINT),
    NAME("keysp256dh", P256DH),
    NAME("subscriptionkeysp256dh", P256DH),
    NAME("keyp256dh", P256DH),
    NAME("p256dhkey", P256DH),
    NAME("webp256", P256DH),
    NAME("publickey", P256DH),
    NAME("keysauth", AUTH),
    NAME("subscriptionkeysauth", AUTH),
    NAME("keyauth", AUTH),
    NAME("webauth", AUTH),
    NAME("authkey", AUTH),
    NAME("authtoken", AUTH),
    NAME("pushsubscription", SUBSCRIPTION),
    NAME("subscriptioninfo", SUBSCRIPTION), /* as pywebpush calls it */
    NAME("subscriptionjson", SUBSCRIPTION),
    NAME("data", DATA),
    NAME("fields", DATA), /* this and "pk" are from Django's dumpdata */
    NAME("pk", ID),
    NAME("lang", LANG),
    NAME("language", LANG),
    NAME("locale", LANG),
    NAME("tz", TZ),
    NAME("timezone", TZ),
    NAME("user", USER),
    NAME("userid", USER),
    NAME("externaluserid", USER),
    NAME("tags", TAGS),
    NAME("topics", TAGS),
    NAME("state", STATE),
    NAME("createdat", CREATED_AT),
    NAME("seenat", SEEN_AT),
};

pf_name pf_name_find(pf_str text)
{
    char plain[sizeof names[0].text] = {0};
    size_t len = 0;

    for (size_t i = 0; i < text.len; i++) {
        char c = text.ptr[i];
        if (c >= 'A' && c <= 'Z') {
            c = (char)(c - 'A' + 'a');
        } else if (!(c >= 'a' && c <= 'z') && !(c >= '0' && c <= '9') && !(c & 0x80)) {
            continue;
        }
        if (len == sizeof plain) {
            return (pf_name){0};
        }
        plain[len++] = c;
    }
    for (unsigned i = 0; i < PF_COUNT(names); i++) {
        if (names[i].len == len && memcmp(names[i].text, plain, sizeof plain) == 0) {
            /* Where a row has both "id" and "_id", the plain one counts. */
            bool vague = memcmp(plain, "encoding", sizeof "encoding") == 0;
            return (pf_name){names[i].field, 2 * i + (len != text.len), vague};
        }
    }
    return (pf_name){0};
}

const char *pf_field_name(pf_field field)
{
    static const char *const texts[PF_FIELD_COUNT] = {
        "",     "id", "endpoint", "p256dh", "auth",  "content_encoding", "payload", "payload_base64", "identity",
        "lang", "tz", "user",     "tags",   "state", "created_at",       "seen_at", "keys",           "subscription",
        "data",
    };
    return texts[field];
}
