#include "store/sample_list.h"

#include <stdio.h>

#include "store/list_editor.h"

static void edit(pf_store *store, unsigned first, unsigned count, const char *tags)
{
    static const uint8_t keys[PF_P256_POINT_LEN] = {4};
    pf_list_editor *editor;
    char endpoint[64];

    begin_or_fail(store);
    assert_ok(pf_list_editor_open(store, "all", &editor, NULL));
    for (unsigned n = first; n < first + count; n++) {
        snprintf(endpoint, sizeof endpoint, ORIGIN "/%u", n);
        pf_list_editor_want(editor, pf_str_of(endpoint));
    }
    assert_ok(pf_list_editor_load(editor, NULL));
    for (unsigned n = first; n < first + count; n++) {
        snprintf(endpoint, sizeof endpoint, ORIGIN "/%u", n);
        pf_row row = {.endpoint = pf_str_of(endpoint), .p256dh = keys, .auth = keys, .state = PF_ROW_ACTIVE};
        row.user = pf_str_skip(row.endpoint, sizeof ORIGIN);
        row.tags = pf_str_of(tags);
        if (tags) {
            pf_list_editor_put(editor, &(pf_subscription){.row = row, .origin = PF_STR(ORIGIN)});
        } else {
            pf_list_editor_erase(editor, row.endpoint);
        }
    }
    assert_ok(pf_list_editor_save(editor, NULL));
    pf_list_editor_free(editor);
    commit_number(store, 0);
}

pf_list_info make_sample_list(pf_store *store, unsigned count)
{
    pf_list_info list;
    bool made;
    DO(store, pf_lists_make(store, "all", default_spec().identity, &list, &made, &store_why));
    edit(store, 0, count, "");
    return sample_list_now(store);
}

pf_list_info sample_list_now(pf_store *store)
{
    pf_list_info list;
    DO(store, pf_lists_get(store, "all", &list, &store_why));
    return list;
}

void edit_subscriber(pf_store *store, unsigned n, const char *tags)
{
    edit(store, n, 1, tags);
}

unsigned subscriber_at(pf_str endpoint)
{
    uint64_t n;
    ck_assert(pf_str_to_u64(pf_str_skip(endpoint, sizeof ORIGIN), &n));
    return (unsigned)n;
}

pf_job submit_to_sample_list(pf_store *store, pf_job_spec spec, const char *user)
{
    pf_buf users = {0};
    pf_list_info list;
    pf_job job;

    pf_buf_add(&users, user, user ? strlen(user) + 1 : 0);
    spec.audience = (pf_job_audience){.list = "all", .by_user = user != NULL, .users = &users};
    begin_or_fail(store);
    assert_ok(pf_lists_get(store, "all", &list, NULL));
    assert_ok(pf_audience_create_job(store, &spec, &list, PF_STR(""), NULL, &job, NULL));
    commit_number(store, 0);
    pf_buf_deinit(&users);
    return job;
}
