#include "intake/names.h"

#include "base/mem.h"

enum {
    PLAIN_SIZE = PF_COLUMN_SIZE,
    WEAK = PF_NAME_WEAK,
    TIME = PF_NAME_TIME,
};

/* Each list is in the order of rank: in a table of users, "auth" is more likely ours than "auth_token" is. */
static const struct {
    pf_field field;
    uint8_t traits;
    const char *words;
} known[] = {
    {PF_FIELD_ID, 0, "id pk"},
    {PF_FIELD_ENDPOINT, 0, "endpoint subscriptionendpoint"},
    {PF_FIELD_ENDPOINT, WEAK, "registrationid identifier"},
    {PF_FIELD_P256DH, 0, "p256dh keysp256dh subscriptionkeysp256dh keyp256dh p256dhkey webp256"},
    {PF_FIELD_P256DH, WEAK, "publickey"},
    {PF_FIELD_AUTH, 0, "auth keysauth subscriptionkeysauth keyauth webauth"},
    {PF_FIELD_AUTH, WEAK, "authkey authtoken"},
    {PF_FIELD_KEYS, 0, "keys"},
    {PF_FIELD_SUBSCRIPTION, 0, "subscription pushsubscription subscriptioninfo subscriptionjson"},
    {PF_FIELD_DATA, 0, "data fields"},
    {PF_FIELD_LIST, 0, "subscriptions devices"},
    {PF_FIELD_LIST, WEAK, "items rows results records docs documents hits"},
    {PF_FIELD_PAYLOAD, 0, "payload"},
    {PF_FIELD_PAYLOAD_BASE64, 0, "payloadbase64"},
    {PF_FIELD_IDENTITY, 0, "identity"},
    {PF_FIELD_ENCODING, 0, "contentencoding"},
    {PF_FIELD_ENCODING, WEAK, "encoding"},
    {PF_FIELD_LANG, 0, "lang language locale languagecode"},
    {PF_FIELD_TZ, 0, "tz timezoneid timezonename timezone"},
    {PF_FIELD_USER, 0, "user userid externaluserid externalid subscribableid customerid accountid ownerid"},
    {PF_FIELD_TAGS, 0, "tags topics segments"},
    {PF_FIELD_CREATED_AT, 0, "createdat datecreated insertedat"},
    {PF_FIELD_SEEN_AT, 0, "seenat lastseenat lastseen lastactive lastactiveat"},
    {PF_FIELD_STATE, 0, "state status"},
    {PF_FIELD_ACTIVE, 0, "active isactive enabled isenabled subscribed issubscribed optedin optin"},
    {PF_FIELD_ACTIVE, 0, "pushenabled notificationsenabled pushnotificationsenabled"},
    {PF_FIELD_UNSUBSCRIBED, 0, "unsubscribed isunsubscribed optedout isoptedout optout inactive isinactive"},
    {PF_FIELD_UNSUBSCRIBED, 0, "disabled isdisabled revoked isrevoked invalididentifier"},
    {PF_FIELD_UNSUBSCRIBED, TIME, "unsubscribedat optedoutat disabledat deactivatedat revokedat"},
    {PF_FIELD_DELETED, 0, "deleted isdeleted"},
    {PF_FIELD_DELETED, TIME, "deletedat discardedat"},
    {PF_FIELD_SUBSCRIBED_AT, 0, "subscribedat resubscribedat optedinat"},
    {PF_FIELD_STANDARD, 0, "standard"},
    {PF_FIELD_ATTEMPTS, 0, "attempts"},
    {PF_FIELD_MESSAGE, 0, "message"},
    {PF_FIELD_TYPE, 0, "type"},
};

/* DynamoDB, Firestore, MongoDB, Go's database/sql and Avro. They are matched exactly. */
static const char type_names[] = "S N B M L SS NS BOOL NULL "
                                 "stringValue integerValue doubleValue booleanValue nullValue timestampValue "
                                 "bytesValue mapValue arrayValue "
                                 "$oid $uuid $date $numberLong $numberInt $numberDouble $numberDecimal $binary base64 "
                                 "String Int64 Int32 Bool Time string long";

static const char foreign_words[] = "vapid server avatar image icon photo picture logo site page origin referer "
                                    "referrer profile webhook callback";

const char *pf_field_name(pf_field field)
{
    static const char *const texts[PF_FIELD_SUBSCRIPTION + 1] = {
        "",         "id",
        "endpoint", "p256dh",
        "auth",     "content_encoding",
        "payload",  "payload_base64",
        "identity", "lang",
        "tz",       "user",
        "tags",     "created_at",
        "seen_at",  "state",
        "active",   "unsubscribed",
        "deleted",  "subscribed_at",
        "keys",     "subscription",
    };
    return field < PF_COUNT(texts) ? texts[field] : "";
}

/* In lower case, without spaces and punctuation. Empty if it is too long to be any name of ours. */
static pf_str plain_of(pf_str text, char plain[PLAIN_SIZE])
{
    size_t len = 0;

    for (size_t i = 0; i < text.len && text.len < PLAIN_SIZE; i++) {
        char c = text.ptr[i];
        if (c >= 'A' && c <= 'Z') {
            plain[len++] = (char)(c - 'A' + 'a');
        } else if ((c >= 'a' && c <= 'z') || (c >= '0' && c <= '9') || (c & 0x80)) {
            plain[len++] = c;
        }
    }
    plain[len] = '\0';
    return (pf_str){plain, len};
}

bool pf_names_match(pf_str a, pf_str b)
{
    char plain_a[PLAIN_SIZE];
    char plain_b[PLAIN_SIZE];

    return pf_str_eq(plain_of(a, plain_a), plain_of(b, plain_b)) && plain_a[0];
}

/* Counts from 1; 0 if `word` is not among `words`. */
static unsigned place_among(const char *words, const char *word)
{
    size_t len = strlen(word);

    for (const char *at = words; len > 0 && (at = strstr(at, word)); at++) {
        if ((at == words || at[-1] == ' ') && (at[len] == '\0' || at[len] == ' ')) {
            unsigned place = 1;
            for (const char *c = words; c < at; c++) {
                place += *c == ' ';
            }
            return place;
        }
    }
    return 0;
}

static bool says_auth(const char *plain)
{
    const char *found = strstr(plain, "auth");

    return found && !strstr(plain, "author") && found[4] != '0' && strncmp(plain, "oauth", 5) != 0;
}

static unsigned traits_of(pf_str text, pf_str plain)
{
    unsigned traits = (strstr(plain.ptr, "subscription") ? PF_NAME_SUBSCRIPTION : 0) |
                      (strstr(plain.ptr, "endpoint") ? PF_NAME_ENDPOINT : 0) |
                      (strstr(plain.ptr, "p256") ? PF_NAME_P256DH : 0) |
                      (says_auth(plain.ptr) && !pf_str_icontains(text, "_oauth") ? PF_NAME_AUTH : 0);

    for (pf_str rest = pf_str_of(foreign_words); rest.ptr;) {
        pf_str word = pf_str_cut(&rest, ' ');
        traits |= memmem(plain.ptr, plain.len, word.ptr, word.len) ? PF_NAME_FOREIGN : 0;
    }
    char exact[PLAIN_SIZE];
    bool is_word = pf_str_copy(exact, sizeof exact, text) && strcspn(exact, " ") == text.len;
    return traits | (is_word && place_among(type_names, exact) ? PF_NAME_TYPE : 0);
}

static pf_name look_up(const pf_names *names, pf_str text)
{
    char room[PLAIN_SIZE];
    pf_str plain = plain_of(text, room);
    pf_name name = {.traits = (uint8_t)traits_of(text, plain)};

    if (pf_str_istarts(text, "$$")) {
        name.field = PF_FIELD_NEDB;
        return name;
    }
    for (size_t i = 0; i < PF_COUNT(known); i++) {
        unsigned place = place_among(known[i].words, room);
        if (place > 0) {
            /* Where a row has both "id" and "_id", the plain one counts. */
            name.rank = (uint8_t)((known[i].traits ? 32 : 0) + 2 * place + (plain.len != text.len));
            name.field = (uint8_t)(names->mapped >> known[i].field & 1 ? PF_FIELD_NONE : known[i].field);
            name.traits |= known[i].traits;
            return name;
        }
    }
    name.field = pf_str_iends(plain, "subscriptions") ? PF_FIELD_LIST : PF_FIELD_NONE;
    name.rank = UINT8_MAX;
    return name;
}

pf_name pf_names_find(pf_names *names, pf_str text)
{
    if (text.len == 0) {
        return (pf_name){0};
    }
    const uint8_t *bytes = (const uint8_t *)text.ptr;
    uint8_t hash = (uint8_t)(bytes[0] * 7U + bytes[text.len / 2] * 29U + bytes[text.len - 1] * 73U + text.len * 17);
    struct pf_cached_name *cached = &names->cache[hash];

    if (pf_str_eq((pf_str){cached->text, cached->len}, text)) {
        return cached->name;
    }
    pf_name name = look_up(names, text);
    name.hash = hash;
    if (text.len <= sizeof cached->text) {
        memcpy(cached->text, text.ptr, text.len);
        cached->len = (uint8_t)text.len;
        cached->name = name;
    }
    return name;
}

static pf_err refuse_field(pf_str name, pf_why *why)
{
    pf_buf shown = {0};

    pf_buf_add_printable(&shown, (pf_str){name.ptr, MIN(name.len, 32)});
    pf_why_set(
        why,
        "map takes FIELD=COLUMN, and \"%s\" is no field; the fields include endpoint, p256dh, auth, subscription, "
        "id, payload, user, tags, lang, tz, active and deleted",
        pf_buf_text(&shown));
    pf_buf_deinit(&shown);
    return PF_EINVAL;
}

pf_err pf_names_map(pf_names *names, const char *map, pf_why *why)
{
    for (pf_str rest = pf_str_of(map); rest.len > 0;) {
        pf_str column = pf_str_cut(&rest, ',');
        pf_str name = pf_str_cut(&column, '=');
        pf_field field = PF_FIELD_ID;

        name = pf_names_match(name, PF_STR("encoding")) ? PF_STR("content_encoding") : name;
        while (field < PF_FIELD_COUNT && !pf_names_match(name, pf_str_of(pf_field_name(field)))) {
            field++;
        }
        if (field == PF_FIELD_COUNT) {
            return refuse_field(name, why);
        }
        if (!column.ptr || names->mapped >> field & 1 ||
            !pf_str_copy(names->columns[field], PF_COLUMN_SIZE, pf_str_trim(column))) {
            return pf_fail(why, PF_EINVAL, "map takes %s=COLUMN once, with a name of under %d bytes",
                           pf_field_name(field), PF_COLUMN_SIZE);
        }
        names->mapped |= 1U << field;
    }
    return PF_OK;
}
