#include "webpush/notification.h"

#include <ctype.h>

#include "base/json.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "base/suggest.h"

enum {
    WEB_PUSH_MARK = 8030,
    MAX_QUOTED_LEN = 40,
};

typedef enum {
    TEXT,
    FILLED_TEXT,
    LINK,
    IMAGE,
    DIRECTION,
    FLAG,
    WHOLE_NUMBER,
    NUMBERS,
    ACTIONS,
    ANYTHING,
} kind;

static const char *const takes[] = {
    [TEXT] = "a string",
    [FILLED_TEXT] = "a string that is not empty",
    [LINK] = "a whole URL, such as \"https://example.com/news\": Safari takes no relative one",
    [IMAGE] = "a whole URL, such as \"https://example.com/icon.png\": Safari takes no relative one",
    [DIRECTION] = "\"auto\", \"ltr\" or \"rtl\"",
    [FLAG] = "true or false",
    [WHOLE_NUMBER] = "a whole number that is not negative",
    [NUMBERS] = "an array of milliseconds",
    [ACTIONS] = "an array of objects, each with action, title and navigate",
};

typedef struct {
    const char *name; /* NULL ends the list */
    kind kind;
    bool required;
    bool also_outside; /* WebKit has read it both within the notification and beside it */
} rule;

static const rule notification_rules[] = {
    {.name = "title", .kind = FILLED_TEXT, .required = true},
    {.name = "navigate", .kind = LINK, .required = true},
    {.name = "body", .kind = TEXT},
    {.name = "dir", .kind = DIRECTION},
    {.name = "lang", .kind = TEXT},
    {.name = "tag", .kind = TEXT},
    {.name = "icon", .kind = IMAGE},
    {.name = "image", .kind = IMAGE},
    {.name = "badge", .kind = IMAGE},
    {.name = "vibrate", .kind = NUMBERS},
    {.name = "timestamp", .kind = WHOLE_NUMBER},
    {.name = "renotify", .kind = FLAG},
    {.name = "silent", .kind = FLAG},
    {.name = "requireInteraction", .kind = FLAG},
    {.name = "data", .kind = ANYTHING},
    {.name = "actions", .kind = ACTIONS},
    {.name = "mutable", .kind = FLAG, .also_outside = true},
    {.name = "app_badge", .kind = WHOLE_NUMBER, .also_outside = true},
    {0},
};

static const rule action_rules[] = {
    {.name = "action", .kind = FILLED_TEXT, .required = true},
    {.name = "title", .kind = FILLED_TEXT, .required = true},
    {.name = "navigate", .kind = LINK, .required = true},
    {.name = "icon", .kind = IMAGE},
    {0},
};

static const pf_hint hints[] = {
    {"url link href click_action", "the link is \"navigate\""},
    {"text message content", "the text is \"body\""},
    {"buttons", "buttons are \"actions\""},
    {"web_push notification", "give only the notification's own members, and pushfan wraps them"},
    {0},
};

/* Checking. */

static bool is_url(pf_str text, bool may_be_data)
{
    size_t scheme_len = pf_str_istarts(text, "https://") ? 8 : pf_str_istarts(text, "http://") ? 7 : 0;

    for (size_t i = 0; i < text.len; i++) {
        if ((unsigned char)text.ptr[i] <= ' ') {
            return false;
        }
    }
    return (may_be_data && pf_str_istarts(text, "data:image/")) ||
           (scheme_len > 0 && text.len > scheme_len && !strchr("/?#:", text.ptr[scheme_len]));
}

static bool is_whole_number(const pf_json *value)
{
    uint64_t number;
    return value->type == PF_JSON_NUMBER && pf_str_to_u64(value->text, &number) && number < 1ULL << 53;
}

static bool is_of_kind(const pf_json *value, kind wanted)
{
    bool is_string = value->type == PF_JSON_STRING;

    switch (wanted) {
    case TEXT:
        return is_string;
    case FILLED_TEXT:
        return is_string && pf_str_trim(value->text).len > 0;
    case LINK:
    case IMAGE:
        return is_string && is_url(value->text, wanted == IMAGE);
    case DIRECTION:
        return is_string &&
               (pf_str_is(value->text, "auto") || pf_str_is(value->text, "ltr") || pf_str_is(value->text, "rtl"));
    case FLAG:
        return value->type == PF_JSON_BOOL;
    case WHOLE_NUMBER:
        return is_whole_number(value);
    case NUMBERS:
    case ACTIONS:
        for (const pf_json *item = value->first; item; item = item->next) {
            if (wanted == NUMBERS ? !is_whole_number(item) : item->type != PF_JSON_OBJECT) {
                return false;
            }
        }
        return value->type == PF_JSON_ARRAY;
    default:
        return true;
    }
}

static pf_err refuse_name(const rule *rules, pf_str name, pf_why *why)
{
    const char *hint = pf_hint_find(hints, name);
    pf_suggestion nearest = {.word = name};
    pf_buf shown = {0};

    for (; rules->name; rules++) {
        pf_suggestion_consider(&nearest, rules->name);
    }
    pf_buf_add_printable(&shown, (pf_str){name.ptr, MIN(name.len, MAX_QUOTED_LEN)});
    if (nearest.best && !hint) {
        pf_why_set(why, "there is no member \"%s\"; did you mean \"%s\"?", pf_buf_text(&shown), nearest.best);
    } else {
        pf_why_set(why, "there is no member \"%s\"; %s", pf_buf_text(&shown),
                   hint ? hint : "your own values go in \"data\"");
    }
    pf_buf_deinit(&shown);
    return PF_EINVAL;
}

static pf_err check_names(const pf_json *object, const rule *rules, pf_why *why)
{
    if (object->type != PF_JSON_OBJECT) {
        return pf_fail(why, PF_EINVAL, "it must be an object, such as {\"title\": \"Hello\"}");
    }
    for (const pf_json *member = object->first; member; member = member->next) {
        const rule *known = rules;
        while (known->name && !pf_str_is(member->name, known->name)) {
            known++;
        }
        if (!known->name) {
            return refuse_name(rules, member->name, why);
        }
        if (pf_json_get(object, known->name) != member) {
            return pf_fail(why, PF_EINVAL, "\"%s\" is given twice", known->name);
        }
    }
    return PF_OK;
}

/* Building. */

/* A null leaves the member out, also where it overrides a value. */
static const pf_json *member_of(const pf_json *object, const pf_json *overrides, const char *name)
{
    const pf_json *value = pf_json_get(overrides, name);

    value = value ? value : pf_json_get(object, name);
    return value && value->type != PF_JSON_NULL ? value : NULL;
}

static pf_err add_members(pf_buf *out, const pf_json *object, const pf_json *overrides, const rule *rules, pf_why *why)
{
    pf_err err = check_names(overrides ? overrides : object, rules, why);

    for (; rules->name && !err; rules++) {
        const pf_json *value = member_of(object, overrides, rules->name);
        if (value ? !is_of_kind(value, rules->kind) : rules->required) {
            return pf_fail(why, PF_EINVAL, "%s %s %s", rules->name, value ? "must be" : "is required, as",
                           takes[rules->kind]);
        }
        if (value && rules->kind == ACTIONS) {
            pf_json_open(out, rules->name, '[');
            for (const pf_json *action = value->first; action && !err; action = action->next) {
                pf_json_open(out, NULL, '{');
                if ((err = add_members(out, action, NULL, action_rules, why))) {
                    pf_why_prefix(why, "actions");
                }
                pf_json_close(out, '}');
            }
            pf_json_close(out, ']');
        } else if (value && !(overrides && !pf_json_get(overrides, "lang") && strcmp(rules->name, "lang") == 0)) {
            pf_json_tree(out, rules->name, value);
        }
    }
    return err;
}

/* showNotification() throws on either of these. */
static pf_err check_together(const pf_json *notification, const pf_json *overrides, pf_why *why)
{
    const pf_json *renotify = member_of(notification, overrides, "renotify");
    const pf_json *silent = member_of(notification, overrides, "silent");
    const pf_json *tag = member_of(notification, overrides, "tag");

    if (renotify && pf_str_is(renotify->text, "true") && (!tag || tag->text.len == 0)) {
        return pf_fail(why, PF_EINVAL, "renotify needs a tag");
    }
    if (silent && pf_str_is(silent->text, "true") && member_of(notification, overrides, "vibrate")) {
        return pf_fail(why, PF_EINVAL, "a silent notification cannot vibrate");
    }
    return PF_OK;
}

/* `overrides` is NULL, or a translation, which is named for its language. */
static pf_err build(const pf_json *notification, const pf_json *overrides, pf_buf *out, pf_why *why)
{
    pf_json_open(out, NULL, '{');
    pf_json_uint(out, "web_push", WEB_PUSH_MARK);
    pf_json_open(out, "notification", '{');
    pf_err err = add_members(out, notification, overrides, notification_rules, why);
    if (overrides && !pf_json_get(overrides, "lang")) {
        pf_json_str(out, "lang", overrides->name);
    }
    pf_json_close(out, '}');
    for (const rule *known = notification_rules; known->name; known++) {
        const pf_json *value = known->also_outside ? member_of(notification, overrides, known->name) : NULL;
        if (value) {
            pf_json_tree(out, known->name, value);
        }
    }
    pf_json_close(out, '}');
    if (!err && out->len > PF_MAX_PAYLOAD_LEN) {
        return pf_fail(why, PF_ETOOBIG, "as a payload it is %zu bytes, over the limit of %d", out->len,
                       PF_MAX_PAYLOAD_LEN);
    }
    return err ? err : check_together(notification, overrides, why);
}

static pf_err parse(pf_str text, pf_json **tree, pf_why *why)
{
    *tree = NULL;
    if (!pf_utf8_valid(text)) {
        return pf_fail(why, PF_EINVAL, "it is not UTF-8");
    }
    return pf_json_parse(text, tree, why);
}

pf_err pf_message_set_notification(pf_message *message, pf_str notification, pf_why *why)
{
    pf_buf payload = {0};
    pf_json *tree;
    pf_err err = parse(notification, &tree, why);

    if (err || (err = build(tree, NULL, &payload, why))) {
        pf_why_prefix(why, "notification");
    } else {
        err = pf_message_set_payload(message, pf_buf_str(&payload), why);
    }
    pf_json_free(tree);
    pf_buf_deinit(&payload);
    return err;
}

void pf_notification_write(pf_buf *out, const char *name, pf_str payload)
{
    pf_json *tree;

    if (pf_json_parse(payload, &tree, NULL) == PF_OK && pf_json_get(tree, "notification")) {
        pf_json_tree(out, name, pf_json_get(tree, "notification"));
    }
    pf_json_free(tree);
}

/* Translations. */

static bool is_language_tag(pf_str text)
{
    for (size_t i = 0; i < text.len; i++) {
        unsigned char c = (unsigned char)text.ptr[i];
        if (!isalpha(c) && (i < 2 || !(isdigit(c) || c == '-' || c == '_'))) {
            return false;
        }
    }
    return text.len >= 2 && text.len < PF_LANG_SIZE;
}

static int folded(char c)
{
    return c == '_' ? '-' : c | ('a' - 'A');
}

static const pf_translation *find_exactly(const pf_translations *translations, pf_str lang)
{
    for (const pf_translation *entry = translations->entries; entry < translations->entries + translations->count;
         entry++) {
        size_t len = 0;
        while (len < lang.len && entry->lang[len] && folded(entry->lang[len]) == folded(lang.ptr[len])) {
            len++;
        }
        if (len == lang.len && !entry->lang[len]) {
            return entry;
        }
    }
    return NULL;
}

const pf_translation *pf_translations_find(const pf_translations *translations, pf_str lang)
{
    while (translations && lang.len > 0) {
        const pf_translation *found = find_exactly(translations, lang);
        if (found) {
            return found;
        }
        do {
            lang.len--;
        } while (lang.len > 0 && folded(lang.ptr[lang.len]) != '-');
    }
    return NULL;
}

static pf_err add_translation(pf_translations *all, const pf_json *notification, const pf_json *overrides, pf_why *why)
{
    pf_buf payload = {0};

    if (!is_language_tag(overrides->name)) {
        return pf_fail(why, PF_EINVAL, "each is named by a language tag, such as \"de\" or \"pt-BR\"");
    }
    pf_err err = find_exactly(all, overrides->name) ? (pf_err)pf_fail(why, PF_EINVAL, "it is given twice")
                                                    : build(notification, overrides, &payload, why);
    if (err) {
        pf_why_prefix(why, "%s", overrides->name.ptr);
    } else {
        pf_translation *entry = &all->entries[all->count++];
        pf_str_copy(entry->lang, sizeof entry->lang, overrides->name);
        entry->payload = (pf_str){pf_str_dup(pf_buf_str(&payload)), payload.len};
        all->size += payload.len;
    }
    pf_buf_deinit(&payload);
    return err;
}

static pf_err translate(const pf_json *notification, const pf_json *overrides, pf_translations **translations,
                        pf_why *why)
{
    size_t count = 0;
    pf_err err = PF_OK;

    for (const pf_json *one = overrides->first; one; one = one->next) {
        count++;
    }
    if (overrides->type != PF_JSON_OBJECT || count > PF_MAX_TRANSLATIONS) {
        return pf_fail(why, PF_EINVAL,
                       "it must be an object of at most %d languages, such as {\"de\": {\"title\": \"Hallo\"}}",
                       PF_MAX_TRANSLATIONS);
    }
    size_t size = sizeof **translations + count * sizeof(pf_translation);
    *translations = pf_alloc(1, size);
    (*translations)->size = size;
    for (const pf_json *one = overrides->first; one && !err; one = one->next) {
        err = add_translation(*translations, notification, one, why);
    }
    return err;
}

pf_err pf_translations_new(pf_str payload, pf_str overrides, pf_translations **translations, pf_why *why)
{
    pf_json *base = NULL;
    pf_json *tree = NULL;
    pf_err err;

    *translations = NULL;
    if ((err = parse(payload, &base, why)) || (err = parse(overrides, &tree, why)) ||
        (err = translate(pf_json_get(base, "notification"), tree, translations, why))) {
        pf_why_prefix(why, "translations");
        pf_translations_free(*translations);
        *translations = NULL;
    }
    pf_json_free(base);
    pf_json_free(tree);
    return err;
}

void pf_translations_free(pf_translations *translations)
{
    for (size_t i = 0; translations && i < translations->count; i++) {
        free((char *)translations->entries[i].payload.ptr);
    }
    free(translations);
}
