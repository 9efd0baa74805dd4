/* What a browser's request does to a list. On the store's thread. */
#ifndef PF_PUBLIC_MEMBERSHIP_H
#define PF_PUBLIC_MEMBERSHIP_H

#include "public/registration.h"
#include "store/list_editor.h"

void pf_membership_want(pf_list_editor *editor, const pf_registration *given);

/* These give 0, or the HTTP status to refuse it with, in which case nothing has changed.
 * `current_key` is false if the browser says that it subscribed with another key than the list's. */
PF_MUST_USE unsigned pf_membership_join(pf_list_editor *editor, const pf_registration *given, bool current_key,
                                        const pf_public_settings *settings, pf_why *why);
PF_MUST_USE unsigned pf_membership_leave(pf_list_editor *editor, const pf_registration *given, pf_why *why);

#endif
