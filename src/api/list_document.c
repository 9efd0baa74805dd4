#include "api/list_document.h"

#include "base/json.h"
#include "base/mem.h"

enum {
    MAX_QUOTED_LEN = 40
};

typedef struct {
    const char *name;
    pf_err (*read)(const pf_json *value, void *target, pf_why *why);
} member;

static pf_err refuse_name(pf_str name, const member *members, pf_why *why)
{
    pf_buf text = {0};
    pf_buf_add_text(&text, "there is no member \"");
    pf_buf_add_printable(&text, (pf_str){name.ptr, MIN(name.len, MAX_QUOTED_LEN)});
    for (const member *known = members; known->name; known++) {
        pf_buf_printf(&text, "%s%s",
                      known == members ? "\"; this takes "
                      : known[1].name  ? ", "
                                       : " and ",
                      known->name);
    }
    pf_why_set(why, "%s", pf_buf_text(&text));
    pf_buf_deinit(&text);
    return PF_EINVAL;
}

static pf_err read_object(pf_str body, const member *members, void *target, pf_why *why)
{
    pf_json *object = NULL;
    pf_err err = pf_json_parse(body, &object, why);
    if (err) {
        pf_why_prefix(why, "the body is not JSON");
        return PF_EINVAL;
    }
    if (object->type != PF_JSON_OBJECT) {
        err = pf_fail(why, PF_EINVAL, "the body must be a JSON object");
    }
    for (const pf_json *value = object->first; !err && value; value = value->next) {
        const member *known = members;
        while (known->name && !pf_str_is(value->name, known->name)) {
            known++;
        }
        if (!known->name) {
            err = refuse_name(value->name, members, why);
        } else if ((err = known->read(value, target, why))) {
            pf_why_prefix(why, "%s", known->name);
        }
    }
    pf_json_free(object);
    return err;
}

static pf_err read_identity(const pf_json *value, char name[PF_IDENTITY_SIZE], pf_why *why)
{
    bool good = value->type == PF_JSON_STRING && value->text.len > 0 &&
                pf_str_copy(name, PF_IDENTITY_SIZE, value->text) && strlen(name) == value->text.len;
    return good ? PF_OK : pf_fail(why, PF_EINVAL, "must be the name of an identity");
}

static pf_err read_list_identity(const pf_json *value, void *target, pf_why *why)
{
    return value->type == PF_JSON_NULL ? PF_OK : read_identity(value, ((pf_list_info *)target)->identity, why);
}

static pf_err add_site(const pf_json *site, pf_buf *sites, pf_why *why)
{
    pf_origin origin;
    pf_str target;
    if (site->type != PF_JSON_STRING || pf_url_parse(site->text, &origin, &target, NULL) ||
        (target.len > 0 && !pf_str_is(target, "/")) || strpbrk(origin.text, ",*")) {
        return pf_fail(why, PF_EINVAL, "a site is an origin with no path, such as \"https://example.com\"");
    }
    if (!pf_tags_have(pf_buf_str(sites), pf_str_of(origin.text))) {
        pf_buf_printf(sites, "%s%s", sites->len ? "," : "", origin.text);
    }
    return PF_OK;
}

static pf_err read_sites(const pf_json *value, void *target, pf_why *why)
{
    pf_list_info *list = target;
    if (value->type != PF_JSON_ARRAY && value->type != PF_JSON_NULL) {
        return pf_fail(why, PF_EINVAL, "must be an array, such as [\"https://example.com\"]");
    }
    pf_buf sites = {0};
    pf_err err = PF_OK;
    size_t count = 0;
    for (const pf_json *site = value->first; !err && site; site = site->next) {
        if (++count <= PF_MAX_LIST_SITES) {
            err = add_site(site, &sites, why);
        } else {
            err = pf_fail(why, PF_EINVAL, "a list may have at most %d", PF_MAX_LIST_SITES);
        }
    }
    pf_str_copy(list->sites, sizeof list->sites, pf_buf_str(&sites));
    pf_buf_deinit(&sites);
    return err;
}

static pf_err read_public_tags(const pf_json *value, void *target, pf_why *why)
{
    pf_list_info *list = target;
    pf_buf set = {0};
    pf_err err = pf_tags_from_json(value, &set, why);
    pf_str_copy(list->public_tags, sizeof list->public_tags, pf_buf_str(&set));
    pf_buf_deinit(&set);
    return err;
}

pf_err pf_list_settings_read(pf_str body, pf_list_info *list, pf_why *why)
{
    static const member members[] = {
        {"identity", read_list_identity}, {"sites", read_sites}, {"public_tags", read_public_tags}, {0}};
    return pf_str_trim(body).len > 0 ? read_object(body, members, list, why) : PF_OK;
}

static pf_err read_added(const pf_json *value, void *target, pf_why *why)
{
    return pf_tags_from_json(value, &((pf_list_patch *)target)->add_tags, why);
}

static pf_err read_removed(const pf_json *value, void *target, pf_why *why)
{
    return pf_tags_from_json(value, &((pf_list_patch *)target)->remove_tags, why);
}

static pf_err read_user(const pf_json *value, void *target, pf_why *why)
{
    pf_list_patch *patch = target;
    patch->sets_user = true;
    patch->user.len = 0;
    if (value->type == PF_JSON_NULL) {
        return PF_OK;
    }
    if (value->type != PF_JSON_STRING && value->type != PF_JSON_NUMBER) {
        return pf_fail(why, PF_EINVAL, "must be a string, or null to clear it");
    }
    pf_buf_add_str(&patch->user, value->text);
    return value->text.len > 0 ? pf_subscription_check_user(value->text, why) : PF_OK;
}

static pf_err read_own_identity(const pf_json *value, void *target, pf_why *why)
{
    pf_list_patch *patch = target;
    patch->sets_identity = true;
    patch->identity[0] = '\0';
    return value->type == PF_JSON_NULL ? PF_OK : read_identity(value, patch->identity, why);
}

static pf_err read_state(const pf_json *value, void *target, pf_why *why)
{
    bool gone = pf_str_is(value->text, "gone");
    ((pf_list_patch *)target)->state = gone ? PF_ROW_GONE : PF_ROW_ACTIVE;
    return gone || pf_str_is(value->text, "active") ? PF_OK : pf_fail(why, PF_EINVAL, "must be \"active\" or \"gone\"");
}

pf_err pf_list_patch_read(pf_str body, pf_list_patch *patch, pf_why *why)
{
    static const member members[] = {{"add_tags", read_added}, {"remove_tags", read_removed},   {"user", read_user},
                                     {"state", read_state},    {"identity", read_own_identity}, {0}};
    pf_err err = read_object(body, members, patch, why);
    if (err) {
        return err;
    }
    for (pf_str rest = pf_buf_str(&patch->add_tags), name; pf_tags_next(&rest, &name);) {
        if (pf_tags_have(pf_buf_str(&patch->remove_tags), name)) {
            return pf_fail(why, PF_EINVAL, "the tag \"%.*s\" is both added and removed", PF_STR_ARG(name));
        }
    }
    return PF_OK;
}

void pf_list_patch_deinit(pf_list_patch *patch)
{
    pf_buf_deinit(&patch->add_tags);
    pf_buf_deinit(&patch->remove_tags);
    pf_buf_deinit(&patch->user);
}

pf_err pf_list_patch_apply(const pf_list_patch *patch, pf_subscription *subscription, pf_buf *tags, int64_t now_ms,
                           pf_why *why)
{
    pf_row *row = &subscription->row;
    if (pf_tags_combine(row->tags, pf_buf_str(&patch->add_tags), pf_buf_str(&patch->remove_tags), tags, why)) {
        return PF_EINVAL;
    }
    row->tags = pf_buf_str(tags);
    row->user = patch->sets_user ? pf_buf_str(&patch->user) : row->user;
    row->identity = patch->sets_identity ? pf_str_of(patch->identity) : row->identity;
    if (patch->state) {
        pf_subscription_set_state(subscription, patch->state, now_ms);
    }
    return PF_OK;
}
