/* Lists of subscriptions. Calls run inside a transaction, as those of store.h do.
 *
 * Reading takes no lock. Writing locks the list until the commit, and may wait for another node to do so; a task that
 * writes is therefore `alone`, and takes several lists only in the order of their names. See list_layout.h for how a
 * list is stored, list_editor.h for changing subscriptions, and audience.h for sending to them. */
#ifndef PF_STORE_LISTS_H
#define PF_STORE_LISTS_H

#include "store/store.h"
#include "store/subscription.h"

enum {
    PF_MAX_LIST_SITES = 20,
    PF_LIST_SITES_SIZE = PF_MAX_LIST_SITES * PF_ORIGIN_SIZE,
    PF_LIST_TOP_TAGS = 100,
    PF_LIST_DAYS = 90,
};

typedef struct {
    int64_t id; /* never used twice, even for the same name */
    char name[PF_LIST_NAME_SIZE];
    int64_t created_ms;
    uint64_t active, gone;

    /* Its settings. The last two have commas between their items. */
    char identity[PF_IDENTITY_SIZE];
    char sites[PF_LIST_SITES_SIZE];
    char public_tags[PF_MAX_TAG_SET_LEN + 1];

    /* The store's own. */
    uint64_t salt;
    int64_t version; /* counts the transactions that changed subscriptions */
    uint64_t buckets, bytes;
} pf_list_info;

/* PF_ENOTFOUND for an unknown name. */
PF_MUST_USE pf_err pf_lists_get(pf_store *store, const char *name, pf_list_info *list, pf_why *why);
PF_MUST_USE pf_err pf_lists_lock(pf_store *store, const char *name, pf_list_info *list, pf_why *why);

/* The same refusal, for a list that is hidden from whoever asks. */
PF_MUST_USE pf_err pf_lists_not_found(const char *name, pf_why *why);

/* Like locking, but first makes the list, with this identity, if there is none. */
PF_MUST_USE pf_err pf_lists_make(pf_store *store, const char *name, const char *identity, pf_list_info *list,
                                 bool *made, pf_why *why);

/* These two take a list that is locked. Deleting hides it at once, and leaves its subscriptions to the upkeep. */
PF_MUST_USE pf_err pf_lists_save_settings(pf_store *store, const pf_list_info *list, pf_why *why);
PF_MUST_USE pf_err pf_lists_delete(pf_store *store, const pf_list_info *list, pf_why *why);

/* Visits up to `max` lists whose names follow `after`, in order. */
PF_MUST_USE pf_err pf_lists_each(pf_store *store, const char *after, size_t max,
                                 void (*visit)(void *context, const pf_list_info *list), void *context, pf_why *why);

typedef struct {
    /* The commonest among active subscriptions, out of the first ten thousand by name. */
    struct {
        char name[PF_MAX_TAG_LEN + 1];
        uint64_t count;
    } tags[PF_LIST_TOP_TAGS];
    size_t tag_count;

    /* The last days (UTC) on which its size changed, newest first. */
    struct {
        int64_t start_ms;
        uint64_t added, removed, pruned; /* became active; ceased to be by request, or by pruning */
        uint64_t active;                 /* at the day's end */
    } days[PF_LIST_DAYS];
    size_t day_count;

    /* The last origin whose answers were suspect, and so pruned nothing; 0 if there was none. */
    char spared_origin[PF_ORIGIN_SIZE];
    int64_t spared_ms;
} pf_list_figures;

PF_MUST_USE pf_err pf_lists_figures(pf_store *store, const pf_list_info *list, pf_list_figures *figures, pf_why *why);

/* Adds the identities that active subscriptions name for themselves, each with a NUL. */
PF_MUST_USE pf_err pf_lists_own_identities(pf_store *store, const pf_list_info *list, pf_buf *names, pf_why *why);

/* All that is given must hold. */
typedef struct {
    pf_str endpoint;
    pf_str users; /* each with a NUL. Empty selects nobody, and absent anybody */
    pf_str tags;  /* an expression */
    int64_t seen_since_ms;
    pf_row_state state;
} pf_list_filter;

/* How far a walk through a list has come. Start from zero. A subscription that stays in the list meanwhile is met
 * exactly once, however far apart the steps are. */
typedef struct {
    int64_t list_id;
    uint32_t bucket;
    bool done;
} pf_list_cursor;

/* One step, of about half a mebibyte at most. The subscription lasts for the call, which must not use the store.
 * PF_EINVAL for a bad expression; PF_ENOTFOUND if the walk began in another list of this name. */
PF_MUST_USE pf_err pf_lists_read(pf_store *store, const pf_list_info *list, const pf_list_filter *filter,
                                 pf_list_cursor *cursor, void (*visit)(void *context, const pf_subscription *one),
                                 void *context, pf_why *why);

/* One step of counting, which adds to `*count`. The first is the last where the list keeps the answer. */
PF_MUST_USE pf_err pf_lists_count(pf_store *store, const pf_list_info *list, const pf_list_filter *filter,
                                  pf_list_cursor *cursor, uint64_t *count, pf_why *why);

#endif
