/* What the name of a column or a member means. Private to intake. */
#ifndef PF_INTAKE_NAMES_H
#define PF_INTAKE_NAMES_H

#include "base/buf.h"

typedef enum {
    PF_FIELD_NONE,
    /* Values. */
    PF_FIELD_ID,
    PF_FIELD_ENDPOINT,
    PF_FIELD_P256DH,
    PF_FIELD_AUTH,
    PF_FIELD_ENCODING,
    PF_FIELD_PAYLOAD,
    PF_FIELD_PAYLOAD_BASE64,
    PF_FIELD_IDENTITY,
    /* Labels, which only a list needs to be right. */
    PF_FIELD_LANG,
    PF_FIELD_TZ,
    PF_FIELD_USER,
    PF_FIELD_TAGS,
    PF_FIELD_CREATED_AT,
    PF_FIELD_SEEN_AT,
    PF_FIELD_STATE,
    PF_VALUE_COUNT,
    /* Marks of opting out, as the state can be too: see marks.h. */
    PF_FIELD_ACTIVE = PF_VALUE_COUNT,
    PF_FIELD_UNSUBSCRIBED,
    PF_FIELD_DELETED,
    PF_FIELD_SUBSCRIBED_AT,
    /* Holders of more fields: objects, arrays or JSON text. */
    PF_FIELD_KEYS,
    PF_FIELD_SUBSCRIPTION,
    PF_FIELD_DATA,
    PF_FIELD_LIST,
    /* Signs of what wrote the input. */
    PF_FIELD_STANDARD, /* Mastodon: false for aesgcm */
    PF_FIELD_ATTEMPTS, /* our own results */
    PF_FIELD_MESSAGE,  /* our own jobs */
    PF_FIELD_TYPE,     /* phpMyAdmin */
    PF_FIELD_NEDB,
    PF_FIELD_COUNT,
} pf_field;

#define PF_FIELD_BIT(name) (1U << PF_FIELD_##name)

enum {
    PF_NAME_WEAK = 1 << 0,         /* it has other uses, so a value of the right shape elsewhere casts doubt on it */
    PF_NAME_TIME = 1 << 1,         /* a mark that counts only with a time */
    PF_NAME_TYPE = 1 << 2,         /* a database tool wraps values in an object with this member: {"S": "text"} */
    PF_NAME_SUBSCRIPTION = 1 << 3, /* these four say which word is in it */
    PF_NAME_ENDPOINT = 1 << 4,
    PF_NAME_P256DH = 1 << 5,
    PF_NAME_AUTH = 1 << 6,
    PF_NAME_FOREIGN = 1 << 7, /* it is for some other URL or key, such as an avatar or the sender's own */
};

typedef struct {
    uint8_t field; /* pf_field */
    uint8_t rank;  /* of two names for one field, the lower rank counts */
    uint8_t traits;
    uint8_t hash;
} pf_name;

enum {
    PF_COLUMN_SIZE = 128,
    PF_NAME_CACHE_SIZE = 256,
};

/* The names of one input. A zeroed one is ready, and has no map. */
typedef struct {
    uint32_t mapped; /* a bit for each field that the user has named a column for. Its usual names then mean nothing */
    char columns[PF_FIELD_COUNT][PF_COLUMN_SIZE];
    struct pf_cached_name {
        char text[27];
        uint8_t len;
        pf_name name;
    } cache[PF_NAME_CACHE_SIZE];
} pf_names;

/* Takes FIELD=COLUMN pairs with commas between them, or NULL. */
PF_MUST_USE pf_err pf_names_map(pf_names *names, const char *map, pf_why *why);

/* These two ignore case, spaces and punctuation, so "keys[auth]" and "Auth Token" are known too. */
pf_name pf_names_find(pf_names *names, pf_str text);
bool pf_names_match(pf_str a, pf_str b);

const char *pf_field_name(pf_field field);

#endif
