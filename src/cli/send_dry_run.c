/* `send --dry-run`: reads the input as a real run would, and prints what it made of each row. */
#include <errno.h>
#include <unistd.h>

#include "base/file.h"
#include "base/json_write.h"
#include "base/mem.h"
#include "base/url.h"
#include "cli/progress.h"
#include "cli/send.h"
#include "intake/reader.h"
#include "webpush/screen.h"

typedef struct {
    const pf_message *message;
    pf_translations *translations; /* or NULL */
    pf_buf out;
    pf_tally tally;
    char origin[PF_ORIGIN_SIZE]; /* the last row's, whose `service` is kept */
    pf_service service;
} dry_run;

static void add_base64url(pf_buf *out, const char *name, const uint8_t *bytes, size_t len)
{
    char text[PF_BASE64_SIZE(PF_P256_POINT_LEN)];
    pf_base64url_encode(text, bytes, len);
    pf_json_text(out, name, text);
}

static void add_usable_fields(pf_buf *out, const pf_row *row)
{
    if (row->p256dh) {
        pf_json_open(out, "keys", '{');
        add_base64url(out, "p256dh", row->p256dh, PF_P256_POINT_LEN);
        add_base64url(out, "auth", row->auth, PF_AUTH_LEN);
        pf_json_close(out, '}');
    } else {
        pf_json_null(out, "keys");
    }
    /* The default is left out, so that a file that spells it out reads like one that does not. */
    if (row->encoding == PF_ENCODING_AESGCM) {
        pf_json_text(out, "content_encoding", pf_encoding_name(row->encoding));
    }
    if (row->lang.ptr) {
        pf_json_str(out, "lang", row->lang);
    }
    if (row->tz.ptr) {
        pf_json_str(out, "tz", row->tz);
    }
    if (row->identity.ptr) {
        pf_json_str(out, "identity", row->identity);
    }
    if (row->payload.ptr && pf_utf8_valid(row->payload)) {
        pf_json_str(out, "payload", row->payload);
    } else if (row->payload.ptr) {
        char text[PF_BASE64_SIZE(PF_MAX_PAYLOAD_LEN)];
        pf_base64_encode(text, row->payload.ptr, MIN(row->payload.len, PF_MAX_PAYLOAD_LEN));
        pf_json_text(out, "payload_base64", text);
    }
}

static pf_service service_of(dry_run *run, const char *origin)
{
    pf_origin parsed;

    if (strcmp(run->origin, origin) != 0 && pf_url_parse(pf_str_of(origin), &parsed, NULL, NULL) == PF_OK) {
        memcpy(run->origin, parsed.text, sizeof run->origin);
        run->service = pf_service_of(parsed.host);
    }
    return run->service;
}

static void on_row(void *context, const pf_row *row, const char *origin)
{
    dry_run *run = context;
    pf_buf *out = &run->out;
    pf_reason reason = row->defect;
    pf_status status = reason ? pf_defect_status(reason) : PF_PENDING;
    pf_str detail = row->defect_text;
    pf_verdict verdict;

    pf_recipient to = pf_row_recipient(row);
    if (!reason && !pf_recipient_screen(&to, run->message->has_payload, service_of(run, origin), &verdict)) {
        status = verdict.status;
        reason = verdict.reason;
        detail = pf_str_of(verdict.detail);
    }
    run->tally.rows[status][reason]++;

    pf_json_open(out, NULL, '{');
    pf_json_uint(out, "index", row->index);
    pf_json_str(out, "id", row->id);
    pf_json_str(out, "endpoint", row->endpoint);
    pf_json_text(out, "status", pf_status_name(status));
    pf_json_null(out, "code");
    pf_json_uint(out, "attempts", 0);
    pf_json_text(out, "reason", pf_reason_name(reason));
    pf_json_str(out, "detail", detail);
    if (!reason) {
        const pf_translation *translation =
            row->payload.ptr ? NULL : pf_translations_find(run->translations, row->lang);
        add_usable_fields(out, row);
        if (translation) {
            pf_json_text(out, "translation", translation->lang);
        }
    }
    pf_buf_add_text(out, "}\n");
}

static pf_err flush(dry_run *run, pf_why *why)
{
    bool written = pf_write_all(STDOUT_FILENO, pf_buf_str(&run->out));
    run->out.len = 0;
    return written ? PF_OK : pf_fail(why, PF_EIO, "cannot write the results: %s", strerror(errno));
}

static pf_err read_all(const pf_send_request *request, pf_reader *reader, dry_run *run, pf_why *why)
{
    char buffer[PF_READ_SIZE];
    pf_str chunk;
    pf_err err;

    while (!(err = pf_send_read(request, buffer, sizeof buffer, &chunk, why)) && chunk.len > 0) {
        while (chunk.len > 0) {
            if ((err = pf_reader_feed(reader, &chunk, why)) || (err = flush(run, why))) {
                return err;
            }
        }
    }
    if (!err) {
        err = pf_reader_finish(reader, why);
    }
    return err ? err : flush(run, why);
}

int pf_send_dry_run(const pf_send_request *request)
{
    if (request->csv) {
        return pf_refuse(request->args, "--dry-run prints NDJSON only");
    }
    dry_run run = {.message = &request->spec.message, .translations = pf_job_spec_translations(&request->spec)};
    pf_reader_report report = {0};
    pf_reader *reader = pf_reader_new(&(pf_reader_options){
        .charset = request->charset,
        .map = request->map,
        .include_opted_out = request->include_opted_out,
        .needs_keys = request->spec.message.has_payload,
        .repeats = request->spec.dedupe ? PF_REPEATS_CANCEL : PF_REPEATS_COUNT,
        .report = &report,
        .on_row = on_row,
        .context = &run,
    });
    pf_why why;

    pf_err err = read_all(request, reader, &run, &why);
    if (!err) {
        pf_send_check_rate(request, &run.tally);
        fputs("Dry run, nothing was sent: ", stderr);
        pf_summary_print(stderr, &run.tally, false, 0);
        pf_summary_print_notes(stderr, pf_buf_str(&report.notes));
    }
    pf_reader_free(reader);
    pf_translations_free(run.translations);
    pf_buf_deinit(&run.out);
    pf_buf_deinit(&report.notes);
    if (err) {
        return pf_refuse(request->args, "%s: %s", request->name, why.text);
    }
    return pf_tally_count(&run.tally, PF_INVALID) > 0 ? PF_EXIT_FAILED : PF_EXIT_OK;
}
