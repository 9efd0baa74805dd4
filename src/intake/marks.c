#include "intake/marks.h"

#include "base/mem.h"
#include "intake/labels.h"
#include "intake/text.h"

enum {
    MAX_ZONE_OFFSET_MS = 14 * 3600 * 1000 /* a time without an offset is read as UTC, and may be this far ahead */
};

static pf_str text_of(const pf_doc *doc, uint32_t node)
{
    return pf_text_trim(pf_doc_text(doc, pf_doc_unwrap(doc, node)));
}

static bool is_one_of(pf_str text, const char *const *words)
{
    for (; *words; words++) {
        if (pf_str_iis(text, *words)) {
            return true;
        }
    }
    return false;
}

static bool is_true(pf_str text)
{
    return is_one_of(text, (const char *const[]){"true", "t", "1", "yes", "y", NULL});
}

bool pf_marks_is_false(const pf_doc *doc, uint32_t node)
{
    return is_one_of(text_of(doc, node), (const char *const[]){"false", "f", "0", "no", "n", NULL});
}

/* Not "cancelled" or "expired", which in a table of users are as likely to be about a paid plan. */
static bool is_left_state(pf_str text)
{
    return is_one_of(text, (const char *const[]){"unsubscribed", "inactive", "deleted", "disabled", "revoked", "gone",
                                                 "opted_out", "opted-out", "opted out", NULL});
}

/* A time in the future is a plan, or stands for "never". */
static int64_t past_time_ms(pf_str text, int64_t now_ms)
{
    int64_t wall_ms = pf_labels_time_ms(text);

    return wall_ms <= now_ms + MAX_ZONE_OFFSET_MS ? wall_ms : 0;
}

uint32_t pf_marks_find(const pf_doc *doc, uint32_t object, int64_t now_ms)
{
    uint32_t left = PF_NO_NODE;
    int64_t left_ms = 0;
    int64_t joined_ms = 0;

    PF_DOC_EACH(child, doc, object)
    {
        pf_name name = doc->nodes[child].meaning;
        if (name.field < PF_FIELD_STATE || name.field > PF_FIELD_SUBSCRIBED_AT) {
            continue;
        }
        pf_str text = text_of(doc, child);
        if (name.field == PF_FIELD_STATE || name.field == PF_FIELD_ACTIVE) {
            bool is_state = name.field == PF_FIELD_STATE;
            if (is_state ? is_left_state(text) : pf_marks_is_false(doc, child)) {
                return child;
            }
            bool is_in =
                is_state ? is_one_of(text, (const char *const[]){"active", "subscribed", NULL}) : is_true(text);
            joined_ms = is_in ? INT64_MAX : joined_ms;
            continue;
        }
        int64_t wall_ms = past_time_ms(text, now_ms);
        if (name.field == PF_FIELD_SUBSCRIBED_AT) {
            joined_ms = MAX(joined_ms, wall_ms);
        } else if ((!(name.traits & PF_NAME_TIME) && is_true(text)) ||
                   (name.field == PF_FIELD_DELETED && wall_ms > 0)) {
            return child;
        } else if (wall_ms > left_ms) {
            left = child;
            left_ms = wall_ms;
        }
    }
    /* The time of leaving often stays when someone comes back. That of deletion is cleared. */
    return left_ms >= joined_ms ? left : PF_NO_NODE;
}
