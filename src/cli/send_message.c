#include "cli/send_message.h"

#include "base/file.h"
#include "base/json.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "intake/text.h"

enum {
    MAX_JSON_FILE_LEN = 256 * 1024
};

static const struct {
    const char *flag, *member;
} members[] = {
    {"title", "title"}, {"body", "body"}, {"url", "navigate"}, {"icon", "icon"}, {"image", "image"}, {"badge", "badge"},
};

static pf_err read_payload(const pf_args *args, pf_message *message, pf_why *why)
{
    const char *text = pf_arg(args, "payload");
    const char *path = pf_arg(args, "payload-file");

    if (text && path) {
        return pf_fail(why, PF_EINVAL, "give --payload or --payload-file, not both");
    }
    if (!path) {
        return text ? pf_message_set_payload(message, pf_str_of(text), why) : PF_OK;
    }
    pf_buf bytes = {0};
    pf_err err = pf_file_read(path, PF_MAX_PAYLOAD_LEN, &bytes, why);
    if (err) {
        pf_why_prefix(why, "payload");
    } else {
        err = pf_message_set_payload(message, pf_buf_str(&bytes), why);
    }
    pf_buf_deinit(&bytes);
    return err;
}

static pf_err read_text_file(const char *path, pf_buf *text, pf_why *why)
{
    pf_buf bytes = {0};
    pf_err err = pf_file_read(path, MAX_JSON_FILE_LEN, &bytes, why);

    if (!err && !(err = pf_text_decode(pf_buf_str(&bytes), NULL, text, why)) && !pf_utf8_valid(pf_buf_str(text))) {
        err = pf_fail(why, PF_EINVAL, "%s is not UTF-8", path);
    }
    pf_buf_deinit(&bytes);
    return err;
}

static bool is_overridden(const pf_args *args, pf_str member)
{
    for (size_t i = 0; i < PF_COUNT(members); i++) {
        if (pf_str_is(member, members[i].member) && pf_arg(args, members[i].flag)) {
            return true;
        }
    }
    return false;
}

static pf_err add_file_members(const pf_args *args, const char *path, pf_buf *json, pf_why *why)
{
    pf_buf text = {0};
    pf_json *tree = NULL;
    pf_err err = read_text_file(path, &text, why);

    if (!err && (err = pf_json_parse(pf_buf_str(&text), &tree, why))) {
        pf_why_prefix(why, "%s", path);
    } else if (!err && tree->type != PF_JSON_OBJECT) {
        err = pf_fail(why, PF_EINVAL, "%s must hold a JSON object", path);
    }
    for (const pf_json *member = err ? NULL : tree->first; member; member = member->next) {
        if (!is_overridden(args, member->name)) {
            pf_json_name(json, member->name);
            pf_json_tree(json, NULL, member);
        }
    }
    pf_json_free(tree);
    pf_buf_deinit(&text);
    return err;
}

static pf_err read_notification(const pf_args *args, pf_message *message, pf_why *why)
{
    const char *path = pf_arg(args, "notification");
    pf_buf json = {0};

    if (pf_arg(args, "payload") || pf_arg(args, "payload-file")) {
        return pf_fail(why, PF_EINVAL, "give a notification (--title and the like) or a payload, not both");
    }
    if (!path && !(pf_arg(args, "title") && pf_arg(args, "url"))) {
        return pf_fail(why, PF_EINVAL, "a notification needs --title, and the --url that a click opens");
    }
    pf_json_open(&json, NULL, '{');
    pf_err err = path ? add_file_members(args, path, &json, why) : PF_OK;
    for (size_t i = 0; i < PF_COUNT(members) && !err; i++) {
        pf_str value = pf_str_of(pf_arg(args, members[i].flag));
        if (!pf_utf8_valid(value)) {
            err = pf_fail(why, PF_EINVAL, "--%s is not UTF-8", members[i].flag);
        } else if (value.ptr) {
            pf_json_str(&json, members[i].member, value);
        }
    }
    pf_json_close(&json, '}');
    err = err ? err : pf_message_set_notification(message, pf_buf_str(&json), why);
    pf_buf_deinit(&json);
    return err;
}

pf_err pf_send_read_message(const pf_args *args, pf_job_spec *spec, pf_why *why)
{
    const char *translations = pf_arg(args, "translations");
    pf_buf text = {0};

    spec->is_notification = pf_arg(args, "notification");
    for (size_t i = 0; i < PF_COUNT(members); i++) {
        spec->is_notification |= pf_arg(args, members[i].flag) != NULL;
    }
    pf_err err = (spec->is_notification ? read_notification : read_payload)(args, &spec->message, why);
    if (!err && translations && !(err = read_text_file(translations, &text, why))) {
        err = pf_job_spec_set_translations(spec, pf_buf_str(&text), why);
    }
    pf_buf_deinit(&text);
    return err;
}
