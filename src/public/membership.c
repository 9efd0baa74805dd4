#include "public/membership.h"

#include <openssl/crypto.h>

void pf_membership_want(pf_list_editor *editor, const pf_registration *given)
{
    pf_list_editor_want(editor, given->subscription.endpoint);
    if (given->replaces.endpoint.ptr) {
        pf_list_editor_want(editor, given->replaces.endpoint);
    }
}

/* One that was imported without keys has no secret, so no browser can show that it is its own. */
static bool proves(const pf_proof *proof, const pf_subscription *stored)
{
    return proof->endpoint.ptr && pf_str_eq(proof->endpoint, stored->row.endpoint) && stored->row.auth &&
           CRYPTO_memcmp(proof->auth, stored->row.auth, PF_AUTH_LEN) == 0;
}

static unsigned refuse_stranger(pf_why *why)
{
    return pf_fail(why, 403, "changing a subscription needs the auth secret that it was registered with");
}

static void retire(pf_list_editor *editor, pf_subscription one)
{
    pf_subscription_set_state(&one, PF_ROW_GONE, pf_list_editor_now(editor));
    pf_list_editor_put(editor, &one);
}

unsigned pf_membership_leave(pf_list_editor *editor, const pf_registration *given, pf_why *why)
{
    pf_subscription stored;

    if (!pf_list_editor_find(editor, given->subscription.endpoint, &stored)) {
        return 0;
    }
    if (!proves(&given->subscription, &stored)) {
        return refuse_stranger(why);
    }
    retire(editor, stored);
    return 0;
}

/* The visitor chooses among the public tags. The others stay, until the user whom they describe leaves the device. */
static pf_err choose_tags(const pf_row *before, const pf_registration *given, pf_str public_tags, pf_buf *tags,
                          pf_why *why)
{
    bool user_leaves = given->sets_user && before->user.len > 0 && !pf_str_eq(before->user, pf_buf_str(&given->user));
    bool known = before->endpoint.ptr != NULL;
    pf_buf names = {0};

    pf_buf_add_str(&names, pf_buf_str(&given->tags));
    for (pf_str rest = known ? before->tags : pf_buf_str(&given->last_tags), name; pf_tags_next(&rest, &name);) {
        if (pf_tags_have(public_tags, name) ? !given->sets_tags : known && !user_leaves) {
            pf_buf_add(&names, ",", names.len > 0);
            pf_buf_add_str(&names, name);
        }
    }
    pf_err err = pf_tags_combine(pf_buf_str(&names), pf_buf_str(&given->granted_tags), (pf_str){0}, tags, why);
    pf_buf_deinit(&names);
    return err;
}

typedef struct {
    const pf_registration *given;
    pf_buf found; /* of pf_subscription */
} device_search;

static void on_device(void *context, const pf_subscription *one)
{
    device_search *search = context;
    if (!pf_str_eq(one->row.endpoint, search->given->subscription.endpoint) &&
        !pf_str_eq(one->row.endpoint, search->given->replaces.endpoint)) {
        pf_buf_add(&search->found, one, sizeof *one);
    }
}

static int compare_seen(const void *a, const void *b)
{
    int64_t first = ((const pf_subscription *)a)->row.seen_ms;
    int64_t second = ((const pf_subscription *)b)->row.seen_ms;
    return (first > second) - (first < second);
}

/* Leaves a user one device fewer than the cap, by retiring those that were seen longest ago. */
static pf_err make_room(pf_list_editor *editor, const pf_registration *given, pf_str user, size_t cap, pf_why *why)
{
    device_search search = {.given = given};
    pf_list_cursor cursor = {0};
    pf_buf users = {0};
    pf_err err = PF_OK;

    pf_buf_add_str(&users, user);
    pf_buf_add_char(&users, '\0');
    pf_list_filter filter = {.users = pf_buf_str(&users), .state = PF_ROW_ACTIVE};
    while (!err && !cursor.done) {
        err = pf_list_editor_select(editor, &filter, &cursor, on_device, &search, why);
    }
    pf_subscription *devices = (pf_subscription *)(void *)search.found.ptr;
    size_t count = search.found.len / sizeof *devices;
    if (!err && devices && count >= cap) {
        qsort(devices, count, sizeof *devices, compare_seen);
        for (size_t i = 0; i <= count - cap; i++) {
            retire(editor, devices[i]);
        }
    }
    pf_buf_deinit(&search.found);
    pf_buf_deinit(&users);
    return err;
}

/* `before` is what the list had for this browser, perhaps under another endpoint; or NULL. */
static unsigned save(pf_list_editor *editor, const pf_registration *given, const pf_subscription *before,
                     unsigned max_devices, pf_why *why)
{
    static const pf_row nothing;
    const pf_row *old = before ? &before->row : &nothing;
    pf_buf tags = {0};

    if (choose_tags(old, given, pf_str_of(pf_list_editor_list(editor)->public_tags), &tags, why)) {
        pf_buf_deinit(&tags);
        return 400;
    }
    pf_subscription update = {
        .row =
            {
                .endpoint = given->subscription.endpoint,
                .p256dh = given->p256dh,
                .auth = given->subscription.auth,
                .lang = given->lang,
                .tz = given->tz,
                .user = pf_buf_str(&given->user),
                .tags = pf_buf_str(&tags),
                .cleared = PF_ROW_TAGS | (given->sets_user ? PF_ROW_USER : 0U),
            },
        .origin = pf_str_of(given->origin.text),
    };
    /* A new endpoint was made with the list's present key, by a browser of today. */
    if (!pf_str_eq(old->endpoint, update.row.endpoint)) {
        update.row.cleared |= PF_ROW_IDENTITY | PF_ROW_ENCODING;
    }
    pf_subscription after = pf_subscription_merge(before, &update, PF_UPSERT_REGISTRATION, pf_list_editor_now(editor));
    after.row.endpoint = update.row.endpoint;
    after.origin = update.origin;

    bool gains_device =
        after.row.user.len > 0 && (old->state != PF_ROW_ACTIVE || !pf_str_eq(old->user, after.row.user));
    pf_err err = gains_device ? make_room(editor, given, after.row.user, max_devices, why) : PF_OK;
    if (!err) {
        pf_list_editor_put(editor, &after);
    }
    pf_buf_deinit(&tags);
    return err ? 503 : 0;
}

unsigned pf_membership_join(pf_list_editor *editor, const pf_registration *given, bool current_key,
                            const pf_public_settings *settings, pf_why *why)
{
    const pf_list_info *list = pf_list_editor_list(editor);
    pf_subscription stored;
    pf_subscription replaced;
    bool known = pf_list_editor_find(editor, given->subscription.endpoint, &stored);
    bool replaces = given->replaces.endpoint.ptr && pf_list_editor_find(editor, given->replaces.endpoint, &replaced) &&
                    !(known && proves(&given->subscription, &replaced));

    if ((known && !proves(&given->subscription, &stored) && !proves(&given->replaces, &stored)) ||
        (replaces && !proves(&given->replaces, &replaced))) {
        return refuse_stranger(why);
    }
    if (!known && !current_key) {
        return pf_fail(why, 409, "the list has another public_key now; subscribe again with that");
    }
    if (!known && !replaces && list->active + list->gone >= settings->max_subscriptions) {
        return pf_fail(why, 409, "the list is full; see public.max_subscriptions");
    }
    const pf_subscription *before = known ? &stored : replaces ? &replaced : NULL;
    unsigned refusal = pf_registration_check_tags(given, pf_str_of(list->public_tags), why);
    refusal = refusal ? refusal : save(editor, given, before, settings->max_devices, why);
    if (!refusal && replaces && !pf_str_eq(replaced.row.endpoint, given->subscription.endpoint)) {
        pf_list_editor_erase(editor, given->replaces.endpoint);
    }
    return refusal;
}
