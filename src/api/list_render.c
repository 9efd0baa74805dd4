#include "api/list_render.h"

#include "base/base64.h"
#include "base/clock.h"
#include "base/csv_cell.h"
#include "base/json_write.h"
#include "base/mem.h"

enum {
    WARNING_LIFETIME_MS = 7 * 24 * 3600 * 1000
};

static void add_names(pf_buf *out, const char *member, pf_str names)
{
    pf_json_open(out, member, '[');
    for (pf_str name; pf_tags_next(&names, &name);) {
        pf_json_str(out, NULL, name);
    }
    pf_json_close(out, ']');
}

static void add_growth(pf_buf *out, const pf_list_figures *figures)
{
    pf_json_open(out, "growth", '[');
    for (size_t i = figures->day_count; i-- > 0;) {
        char time[PF_TIME_TEXT_SIZE];
        pf_json_open(out, NULL, '{');
        pf_json_str(out, "date", (pf_str){pf_rfc3339_format(figures->days[i].start_ms, time), sizeof "2030-01-31" - 1});
        pf_json_uint(out, "added", figures->days[i].added);
        pf_json_uint(out, "removed", figures->days[i].removed);
        pf_json_uint(out, "pruned", figures->days[i].pruned);
        pf_json_uint(out, "active", figures->days[i].active);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
}

static void add_figures(pf_buf *out, const pf_list_figures *figures)
{
    pf_json_open(out, "tags", '[');
    for (size_t i = 0; i < figures->tag_count; i++) {
        pf_json_open(out, NULL, '{');
        pf_json_text(out, "name", figures->tags[i].name);
        pf_json_uint(out, "count", figures->tags[i].count);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
    add_growth(out, figures);

    pf_json_open(out, "warnings", '[');
    if (figures->spared_ms > pf_wall_ms() - WARNING_LIFETIME_MS) {
        char time[PF_TIME_TEXT_SIZE];
        pf_buf text = {0};
        pf_buf_printf(&text,
                      "%s called too many subscriptions gone to be believed, so none of them was pruned (%s); check "
                      "the list's identity, and the service's status",
                      figures->spared_origin, pf_rfc3339_format(figures->spared_ms, time));
        pf_json_str(out, NULL, pf_buf_str(&text));
        pf_buf_deinit(&text);
    }
    pf_json_close(out, ']');
}

void pf_render_list(pf_buf *out, const pf_list_info *list, const pf_list_figures *figures)
{
    pf_json_open(out, NULL, '{');
    pf_json_text(out, "name", list->name);
    pf_json_text(out, "identity", list->identity);
    add_names(out, "sites", pf_str_of(list->sites));
    add_names(out, "public_tags", pf_str_of(list->public_tags));
    pf_json_time(out, "created_at", list->created_ms);
    pf_json_open(out, "counts", '{');
    pf_json_uint(out, "active", list->active);
    pf_json_uint(out, "gone", list->gone);
    pf_json_close(out, '}');
    if (figures) {
        add_figures(out, figures);
    }
    pf_json_close(out, '}');
}

void pf_render_import(pf_buf *out, const pf_import_result *result)
{
    pf_json_open(out, NULL, '{');
    pf_json_uint(out, "created", result->created);
    pf_json_uint(out, "updated", result->updated);
    pf_json_uint(out, "invalid", result->invalid);
    pf_json_uint(out, "gone", result->gone);
    pf_json_open(out, "errors", '[');
    for (size_t i = 0; i < MIN(result->invalid, PF_MAX_IMPORT_ERRORS); i++) {
        const pf_import_error *error = &result->errors[i];
        pf_json_open(out, NULL, '{');
        pf_json_uint(out, "index", error->index);
        pf_json_text(out, "id", error->id);
        pf_json_text(out, "reason", pf_reason_name(error->reason));
        pf_json_text(out, "detail", error->detail);
        pf_json_close(out, '}');
    }
    pf_json_close(out, ']');
    pf_json_open(out, "notes", '[');
    for (pf_str notes = pf_buf_str(&result->report.notes); notes.len > 0;) {
        pf_json_str(out, NULL, pf_str_cut(&notes, '\n'));
    }
    pf_json_close(out, ']');
    pf_json_close(out, '}');
}

static const char *state_name(const pf_row *row)
{
    return row->state == PF_ROW_GONE ? "gone" : "active";
}

static const char *encoding_name(const pf_row *row)
{
    return row->encoding == PF_ENCODING_UNSET ? NULL : pf_encoding_name(row->encoding);
}

typedef struct {
    char p256dh[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    char auth[PF_BASE64_SIZE(PF_AUTH_LEN)];
} key_texts;

static key_texts keys_of(const pf_row *row)
{
    key_texts keys = {"", ""};
    if (row->p256dh) {
        pf_base64url_encode(keys.p256dh, row->p256dh, PF_P256_POINT_LEN);
        pf_base64url_encode(keys.auth, row->auth, PF_AUTH_LEN);
    }
    return keys;
}

void pf_render_subscription(pf_buf *out, const pf_subscription *subscription)
{
    const pf_row *row = &subscription->row;
    pf_json_open(out, NULL, '{');
    pf_json_str(out, "id", row->id);
    pf_json_str(out, "endpoint", row->endpoint);
    if (row->p256dh) {
        key_texts keys = keys_of(row);
        pf_json_open(out, "keys", '{');
        pf_json_text(out, "p256dh", keys.p256dh);
        pf_json_text(out, "auth", keys.auth);
        pf_json_close(out, '}');
    }
    pf_json_str(out, "user", row->user);
    add_names(out, "tags", row->tags);
    pf_json_str(out, "lang", row->lang);
    pf_json_str(out, "tz", row->tz);
    pf_json_text(out, "encoding", encoding_name(row));
    pf_json_str(out, "identity", row->identity);
    pf_json_text(out, "state", state_name(row));
    pf_json_time(out, "created_at", row->created_ms);
    pf_json_time(out, "seen_at", row->seen_ms);
    pf_json_close(out, '}');
    pf_buf_add_char(out, '\n');
}

void pf_render_csv_subscription_header(pf_buf *out)
{
    pf_buf_add_text(out, "id,endpoint,p256dh,auth,user,tags,lang,tz,encoding,identity,state,created_at,seen_at\r\n");
}

void pf_render_csv_subscription(pf_buf *out, const pf_subscription *subscription)
{
    const pf_row *row = &subscription->row;
    key_texts keys = keys_of(row);
    char created[PF_TIME_TEXT_SIZE];
    char seen[PF_TIME_TEXT_SIZE];
    const pf_str cells[] = {
        row->id,
        row->endpoint,
        pf_str_of(keys.p256dh),
        pf_str_of(keys.auth),
        row->user,
        row->tags,
        row->lang,
        row->tz,
        pf_str_of(encoding_name(row)),
        row->identity,
        pf_str_of(state_name(row)),
        pf_str_of(pf_rfc3339_format(row->created_ms, created)),
        pf_str_of(pf_rfc3339_format(row->seen_ms, seen)),
    };
    for (size_t i = 0; i < PF_COUNT(cells); i++) {
        pf_csv_add_cell(out, cells[i]);
        pf_buf_add_text(out, i + 1 < PF_COUNT(cells) ? "," : "\r\n");
    }
}
