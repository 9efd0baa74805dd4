/* Finds the halves of a key pair among an application's settings, by their names: in a .env file, YAML, Python or
 * JavaScript, or as a generator prints them. Private to webpush. */
#ifndef PF_WEBPUSH_KEY_LINES_H
#define PF_WEBPUSH_KEY_LINES_H

#include "base/str.h"

typedef enum {
    PF_HALF_NEITHER,
    PF_HALF_PUBLIC,
    PF_HALF_PRIVATE,
} pf_key_half;

/* "privateKey", "private_key", "Private Key", "VAPID_PRIVATE_KEY", "vapid_prv_key", or just "private". */
pf_key_half pf_key_half_named(pf_str name);

typedef struct {
    pf_key_half half;
    bool says_vapid;
    bool indirect; /* the value is code that fetches the key from elsewhere */
    pf_str value;  /* all of a line that names neither half */
} pf_key_line;

/* Takes a line off `rest`, or the next setting of a line that has several. `rest` is absent after the last. */
pf_key_line pf_key_line_take(pf_str *rest);

#endif
