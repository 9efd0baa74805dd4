/* Changes a list's subscriptions, in memory, at the cost of a few round trips however many they are:
 *
 *     open; then want and load, or select; then find, put and erase; then save, or not; then free. */
#ifndef PF_STORE_LIST_EDITOR_H
#define PF_STORE_LIST_EDITOR_H

#include "store/lists.h"

typedef struct pf_list_editor pf_list_editor;

/* Locks the list. PF_ENOTFOUND for an unknown name. */
PF_MUST_USE pf_err pf_list_editor_open(pf_store *store, const char *name, pf_list_editor **editor, pf_why *why);
void pf_list_editor_free(pf_list_editor *editor);

const pf_list_info *pf_list_editor_list(const pf_list_editor *editor);
int64_t pf_list_editor_now(const pf_list_editor *editor);

/* While this stays the same from one editor to the next, nothing that was committed without a flush has been lost. */
unsigned pf_list_editor_connection(const pf_list_editor *editor);

/* Has saving write even if nothing changes, so that a durable commit flushes those before it. */
void pf_list_editor_touch(pf_list_editor *editor);

/* An endpoint can be found, put or erased once it has been wanted and then loaded, or selected. */
void pf_list_editor_want(pf_list_editor *editor, pf_str endpoint);
PF_MUST_USE pf_err pf_list_editor_load(pf_list_editor *editor, pf_why *why);

/* One step of pf_lists_read(), in which `visit` may put or erase the subscription that it is given. */
PF_MUST_USE pf_err pf_list_editor_select(pf_list_editor *editor, const pf_list_filter *filter, pf_list_cursor *cursor,
                                         void (*visit)(void *context, const pf_subscription *one), void *context,
                                         pf_why *why);

/* What is found lasts as long as the editor. What is put is copied, and replaces the one with its endpoint. */
bool pf_list_editor_find(pf_list_editor *editor, pf_str endpoint, pf_subscription *found);
void pf_list_editor_put(pf_list_editor *editor, const pf_subscription *subscription);
void pf_list_editor_erase(pf_list_editor *editor, pf_str endpoint);

/* Puts it as gone, and counts that as pruning in the list's growth. */
void pf_list_editor_prune(pf_list_editor *editor, const pf_subscription *subscription);

/* Once. PF_EFULL if there are new subscriptions and the disk has no room. */
PF_MUST_USE pf_err pf_list_editor_save(pf_list_editor *editor, pf_why *why);

#endif
