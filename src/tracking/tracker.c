#include "tracking/tracker.h"

#include "base/json.h"
#include "base/json_write.h"
#include "base/map.h"
#include "base/mem.h"
#include "webpush/message.h"

enum {
    MAX_LINKS = 16 /* browsers show a few actions at most; any beyond these keep their own `navigate` */
};

/* A payload with gaps for a row. */
typedef struct {
    const char *source;
    pf_buf json;
    size_t gaps[MAX_LINKS];
    size_t gap_count; /* 0 if it cannot be tracked */
} form;

struct pf_tracker {
    const pf_tracking_settings *settings;
    char job_id[PF_RECEIPT_JOB_LEN + 1];
    pf_receipt_key key;
    pf_map shared;
    form *recent;
    form own;
};

static void add_link(const pf_tracker *tracker, form *to, pf_str destination)
{
    pf_buf_add_char(&to->json, '"');
    to->gaps[to->gap_count++] = pf_link_add(&to->json, tracker->settings, tracker->job_id, destination);
    pf_buf_add_char(&to->json, '"');
}

/* Writes a notification or an action but for its `skipped` member, and leaves it open. */
static void open_linked(const pf_tracker *tracker, form *to, const pf_json *object, const pf_json *skipped)
{
    const pf_json *navigate = pf_json_get(object, "navigate");

    pf_json_open(&to->json, NULL, '{');
    for (const pf_json *member = object->first; member; member = member->next) {
        if (member == skipped) {
            continue;
        }
        pf_json_name(&to->json, member->name);
        if (member == navigate && to->gap_count < MAX_LINKS && pf_link_can_lead_to(member->text)) {
            add_link(tracker, to, member->text);
        } else {
            pf_json_tree(&to->json, NULL, member);
        }
    }
}

static void add_notification(const pf_tracker *tracker, form *to, const pf_json *notification)
{
    const pf_json *actions = pf_json_get(notification, "actions");
    actions = actions && actions->type == PF_JSON_ARRAY ? actions : NULL;

    open_linked(tracker, to, notification, actions);
    if (actions) {
        pf_json_open(&to->json, "actions", '[');
        for (const pf_json *action = actions->first; action; action = action->next) {
            if (action->type == PF_JSON_OBJECT) {
                open_linked(tracker, to, action, NULL);
                pf_json_close(&to->json, '}');
            } else {
                pf_json_tree(&to->json, NULL, action);
            }
        }
        pf_json_close(&to->json, ']');
    }
    pf_json_close(&to->json, '}');
}

static void add_message(const pf_tracker *tracker, form *to, const pf_json *message, const pf_json *notification)
{
    pf_json_open(&to->json, NULL, '{');
    for (const pf_json *member = message->first; member; member = member->next) {
        pf_json_name(&to->json, member->name);
        if (member == notification) {
            add_notification(tracker, to, notification);
        } else {
            pf_json_tree(&to->json, NULL, member);
        }
    }
    pf_json_bool(&to->json, "tracked", true);
    pf_json_close(&to->json, '}');
}

static pf_err fill_form(const pf_tracker *tracker, form *to, pf_str payload, pf_why *why)
{
    pf_json *message = NULL;
    double version = 0;

    to->json.len = to->gap_count = 0;
    if (!payload.ptr || pf_json_parse(payload, &message, NULL)) {
        message = NULL;
    }
    const pf_json *notification = pf_json_get(message, "notification");
    if (message && notification && pf_json_to_double(pf_json_get(message, "web_push"), &version) && version == 8030 &&
        pf_link_can_lead_to(pf_json_get_str(notification, "navigate"))) {
        add_message(tracker, to, message, notification);
    }
    pf_json_free(message);

    if (to->gap_count == 0) {
        return pf_fail(why, PF_EINVAL, "it needs a message.notification whose navigate is an absolute http(s) URL");
    }
    if (to->json.len > PF_MAX_PAYLOAD_LEN) {
        to->gap_count = 0;
        return pf_fail(why, PF_ETOOBIG,
                       "its links make a notification of %zu bytes into one of %zu, and a push holds %d; shorten it",
                       payload.len, to->json.len, PF_MAX_PAYLOAD_LEN);
    }
    return PF_OK;
}

pf_err pf_tracking_check(const pf_tracking_settings *settings, pf_str payload, pf_why *why)
{
    pf_tracker tracker = {.settings = settings};

    memset(tracker.job_id, '0', PF_RECEIPT_JOB_LEN);
    pf_err err = fill_form(&tracker, &tracker.own, payload, why);
    pf_buf_deinit(&tracker.own.json);
    return err;
}

pf_tracker *pf_tracker_new(const pf_tracking_settings *settings, const char *job_id)
{
    pf_tracker *tracker = PF_NEW(pf_tracker);

    tracker->settings = settings;
    pf_str_copy(tracker->job_id, sizeof tracker->job_id, pf_str_of(job_id));
    tracker->key = pf_receipt_key_of(settings->secret, tracker->job_id);
    return tracker;
}

void pf_tracker_free(pf_tracker *tracker)
{
    if (!tracker) {
        return;
    }
    size_t cursor = 0;
    for (form *one; (one = pf_map_next(&tracker->shared, &cursor));) {
        pf_buf_deinit(&one->json);
        free(one);
    }
    pf_map_deinit(&tracker->shared);
    pf_buf_deinit(&tracker->own.json);
    free(tracker);
}

static pf_str address_key(const char *const *address)
{
    return (pf_str){(const char *)address, sizeof *address};
}

static form *shared_form(pf_tracker *tracker, pf_str payload)
{
    if (tracker->recent && tracker->recent->source == payload.ptr) {
        return tracker->recent;
    }
    form *found = pf_map_get(&tracker->shared, address_key(&payload.ptr));
    if (!found) {
        found = PF_NEW(form);
        found->source = payload.ptr;
        fill_form(tracker, found, payload, NULL);
        pf_map_put(&tracker->shared, address_key(&found->source), found);
    }
    return tracker->recent = found;
}

pf_str pf_tracker_payload(pf_tracker *tracker, pf_str payload, bool shared, uint64_t index)
{
    form *chosen = shared ? shared_form(tracker, payload) : &tracker->own;
    char row[PF_RECEIPT_ROW_LEN];

    if (!shared) {
        fill_form(tracker, chosen, payload, NULL);
    }
    if (chosen->gap_count == 0) {
        return payload;
    }
    pf_receipt_write_row(&tracker->key, index, row);
    for (size_t i = 0; i < chosen->gap_count; i++) {
        memcpy(chosen->json.ptr + chosen->gaps[i], row, sizeof row);
    }
    return pf_buf_str(&chosen->json);
}
