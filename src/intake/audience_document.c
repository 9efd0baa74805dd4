/* A member that is null, empty or misspelt is refused: left out, it would widen the audience to everyone. */
#include "intake/audience_document.h"

#include "base/clock.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "store/subscription.h"

enum {
    MAX_TEXT_LEN = 1024 * 1024,
    MAX_QUOTED_LEN = 40,
};

static pf_err add_user(pf_job_audience *audience, pf_str user, pf_why *why)
{
    if (audience->user_count == PF_MAX_AUDIENCE_USERS) {
        return pf_fail(why, PF_EINVAL, "there may be at most %d; give more people a tag", PF_MAX_AUDIENCE_USERS);
    }
    audience->by_user = true;
    audience->user_count++;
    pf_buf_add_str(audience->users, user);
    pf_buf_add_char(audience->users, '\0');
    return pf_subscription_check_user(user, why);
}

pf_err pf_audience_set(pf_job_audience *audience, const char *member, pf_str value, pf_why *why)
{
    pf_tag_expr expr;
    int64_t duration_ms;

    if (strcmp(member, "users") == 0) {
        return add_user(audience, value, why);
    }
    if (strcmp(member, "list") == 0) {
        pf_str_copy(audience->list, sizeof audience->list, value);
        return pf_list_name_check(value, why);
    }
    if (strcmp(member, "tags") == 0) {
        pf_str_copy(audience->tags, sizeof audience->tags, value);
        return pf_tag_expr_parse(value, &expr, why);
    }
    if (!pf_duration_parse(value, &duration_ms) ||
        !pf_str_copy(audience->seen_within, sizeof audience->seen_within, value)) {
        return pf_fail(why, PF_EINVAL, "it takes a duration, such as 90d");
    }
    return PF_OK;
}

static pf_err read_member(const pf_json *value, pf_job_audience *audience, pf_why *why)
{
    if (!pf_str_is(value->name, "users")) {
        if (value->type != PF_JSON_STRING) {
            return pf_fail(why, PF_EINVAL, "it must be a string, or be left out");
        }
        return pf_audience_set(audience, value->name.ptr, value->text, why);
    }
    if (value->type != PF_JSON_ARRAY) {
        return pf_fail(why, PF_EINVAL, "it must be an array, or be left out");
    }
    audience->by_user = true;
    for (const pf_json *user = value->first; user; user = user->next) {
        if (user->type != PF_JSON_STRING && user->type != PF_JSON_NUMBER) {
            return pf_fail(why, PF_EINVAL, "each must be a string or a number");
        }
        if (add_user(audience, user->text, why) != PF_OK) {
            return PF_EINVAL;
        }
    }
    return PF_OK;
}

static pf_err refuse_name(pf_str name, pf_why *why)
{
    pf_buf shown = {0};
    pf_buf_add_printable(&shown, (pf_str){name.ptr, MIN(name.len, MAX_QUOTED_LEN)});
    pf_why_set(why, "the audience has no member \"%s\"; it takes list, users, tags and seen_within",
               pf_buf_text(&shown));
    pf_buf_deinit(&shown);
    return PF_EINVAL;
}

static pf_err read_object(const pf_json *object, pf_job_audience *audience, pf_why *why)
{
    static const char *const names[] = {"list", "users", "tags", "seen_within"};
    unsigned named = 0;
    for (const pf_json *value = object->first; value; value = value->next) {
        size_t which = 0;
        while (which < PF_COUNT(names) && !pf_str_is(value->name, names[which])) {
            which++;
        }
        if (which == PF_COUNT(names)) {
            return refuse_name(value->name, why);
        }
        if (named & 1U << which) {
            return pf_fail(why, PF_EINVAL, "audience.%s is given twice", names[which]);
        }
        named |= 1U << which;
        if (read_member(value, audience, why) != PF_OK) {
            pf_why_prefix(why, "audience.%s", names[which]);
            return PF_EINVAL;
        }
    }
    return audience->list[0] ? PF_OK : pf_fail(why, PF_EINVAL, "the audience has no \"list\"");
}

pf_err pf_audience_document_event(pf_audience_document *document, pf_json_type type, pf_str text,
                                  pf_job_audience *audience, pf_why *why)
{
    if (!audience->users) {
        return pf_fail(why, PF_EINVAL, "only a server can send to an audience");
    }
    if (!pf_utf8_valid(text)) {
        return pf_fail(why, PF_EINVAL, "audience is not UTF-8");
    }
    document->depth += type == PF_JSON_OBJECT || type == PF_JSON_ARRAY;
    document->depth -= type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END;
    pf_json_add_event(&document->text, type, text);
    if (document->text.len > MAX_TEXT_LEN) {
        return pf_fail(why, PF_ETOOBIG, "audience is over the limit of %d bytes", MAX_TEXT_LEN);
    }
    if (document->depth > 0) {
        return PF_OK;
    }
    pf_json *object = NULL;
    pf_err err = pf_json_parse(pf_buf_str(&document->text), &object, why);
    err = err == PF_OK ? read_object(object, audience, why) : err;
    pf_json_free(object);
    return err;
}

void pf_audience_document_deinit(pf_audience_document *document)
{
    pf_buf_deinit(&document->text);
}

void pf_audience_document_write(pf_buf *out, const pf_job_audience *audience)
{
    pf_json_open(out, "audience", '{');
    pf_json_text(out, "list", audience->list);
    if (audience->by_user) {
        pf_json_open(out, "users", '[');
        for (pf_str rest = pf_buf_str(audience->users); rest.len > 0;) {
            pf_json_str(out, NULL, pf_str_cut(&rest, '\0'));
        }
        pf_json_close(out, ']');
    }
    if (audience->tags[0]) {
        pf_json_text(out, "tags", audience->tags);
    }
    if (audience->seen_within[0]) {
        pf_json_text(out, "seen_within", audience->seen_within);
    }
    pf_json_close(out, '}');
}
