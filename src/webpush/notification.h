/* Declarative Web Push: a payload that the browser can show by itself, and its translations. No I/O.
 *
 * Safari drops a whole message for one member of the wrong type, and its service still answers 201. So all that is
 * sent is checked here first, by the stricter of the W3C's rules and WebKit's. */
#ifndef PF_WEBPUSH_NOTIFICATION_H
#define PF_WEBPUSH_NOTIFICATION_H

#include "webpush/message.h"

enum {
    PF_TRANSLATIONS_SIZE = 16 * 1024, /* as compact JSON, with a NUL */
    PF_MAX_TRANSLATIONS = 100,
    PF_LANG_SIZE = 36,
};

/* Makes the payload {"web_push": 8030, "notification": …} from the JSON text of a notification. */
PF_MUST_USE pf_err pf_message_set_notification(pf_message *message, pf_str notification, pf_why *why);

/* Adds the notification of such a payload to an open JSON object, as the member `name`. */
void pf_notification_write(pf_buf *out, const char *name, pf_str payload);

typedef struct {
    char lang[PF_LANG_SIZE];
    pf_str payload; /* finished; it stays where it is until the translations are freed */
} pf_translation;

typedef struct {
    size_t size; /* of all its memory */
    size_t count;
    pf_translation entries[];
} pf_translations;

/* `payload` is from pf_message_set_notification(), and `overrides` is JSON text such as {"de": {"title": "…"}}. Each
 * translation is checked as a notification of its own. */
PF_MUST_USE pf_err pf_translations_new(pf_str payload, pf_str overrides, pf_translations **translations, pf_why *why);
void pf_translations_free(pf_translations *translations);

/* For "de-AT", that or else "de"; NULL if there is none. Case and "_" for "-" do not matter. Either may be absent. */
const pf_translation *pf_translations_find(const pf_translations *translations, pf_str lang);

#endif
