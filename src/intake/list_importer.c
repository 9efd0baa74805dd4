/* Rows gather in a spool, which gives them back in the order of the list's buckets, so that each bucket is written
 * once. That order depends on the list, which is looked up when first needed. A few rows need no order and no look-up.
 *
 * Only the last write waits for the disk. It flushes the others, or finds out that they may have been lost.
 *
 * One thing is under way at a time: a write, the spool's work on another thread, or mail. Each ends in advance(), so
 * callbacks never fire within a call of the owner's. */
#include "intake/list_importer.h"

#include "base/mem.h"
#include "intake/spool.h"
#include "store/list_layout.h"

enum {
    SPOOL_BYTES = 7 << 20,
    FEW_ROWS = 64,
    /* These keep transactions short, for the sake of the jobs that are running. Each rewrites a shard of the index. */
    MAX_STEP_ROWS = 4096,
    MAX_STEP_BYTES = 2 * PF_LIST_STEP_BYTES,
};

typedef enum {
    READING,
    ENDING, /* the owner has fed everything; some may still be unread */
    WRITING,
} phase;

struct pf_list_importer {
    pf_list_importer_options options;
    phase phase;
    pf_err err;
    pf_why why;
    pf_import_result result;

    pf_reader *reader;
    pf_buf unread;
    size_t unread_from;
    bool paused; /* the owner waits for on_resume */
    uint64_t rows;
    pf_buf tags, packed;

    /* Whatever is under way has the rest to itself. */
    bool busy;
    pf_mail mail;
    uv_work_t work;
    pf_err work_err;
    pf_why work_why;
    pf_list_write write;

    pf_spool *spool;
    bool loaded;
    size_t from, to; /* the records of the next write */
    uint64_t written;
    unsigned connection; /* to the database, when the first was written */

    int64_t list_id; /* 0 until it has been looked up */
    uint64_t salt;
    size_t step_buckets;
};

static void advance(pf_list_importer *importer);

static void fail(pf_list_importer *importer, pf_err err, const pf_why *why)
{
    if (importer->err == PF_OK && err != PF_OK) {
        importer->err = err;
        importer->why = *why;
    }
}

static void refuse_row(pf_list_importer *importer, const pf_row *row, pf_reason reason, pf_str detail)
{
    pf_import_result *result = &importer->result;
    if (result->invalid < PF_MAX_IMPORT_ERRORS) {
        result->errors[result->invalid] =
            (pf_import_error){row->index, reason, pf_str_dup(row->id), pf_str_dup(detail)};
    }
    result->invalid++;
}

static void on_row(void *context, const pf_row *row, const char *origin)
{
    pf_list_importer *importer = context;
    pf_subscription given;
    pf_why why;

    importer->rows++;
    if (row->defect != PF_REASON_NONE) {
        refuse_row(importer, row, row->defect, row->defect_text);
    } else if (pf_subscription_from_row(row, pf_str_of(origin), &importer->tags, &given, &why) != PF_OK) {
        refuse_row(importer, row, PF_REASON_BAD_ROW, pf_str_of(why.text));
    } else {
        importer->packed.len = 0;
        pf_subscription_pack(&given, &importer->packed);
        pf_spool_add(importer->spool, pf_buf_str(&importer->packed));
    }
}

static void on_mail(pf_mail *mail)
{
    advance(PF_CONTAINER(mail, pf_list_importer, mail));
}

static void advance_later(pf_list_importer *importer)
{
    if (!importer->busy) {
        importer->busy = true;
        pf_mailbox_post(importer->options.mailbox, &importer->mail, on_mail);
    }
}

static uint32_t bucket_of(void *context, pf_str record)
{
    return pf_bucket_of(((const pf_list_importer *)context)->salt, pf_subscription_endpoint(record));
}

static void want_rows(pf_list_write *write, pf_list_editor *editor)
{
    pf_list_importer *importer = PF_CONTAINER(write, pf_list_importer, write);
    for (size_t i = importer->from; i < importer->to; i++) {
        pf_list_editor_want(editor, pf_subscription_endpoint(pf_spool_record(importer->spool, i)));
    }
}

static pf_err apply_rows(pf_list_write *write, pf_list_editor *editor)
{
    pf_list_importer *importer = PF_CONTAINER(write, pf_list_importer, write);
    const pf_list_importer_options *options = &importer->options;
    const pf_list_info *list = pf_list_editor_list(editor);
    if (!options->may_use(options->context, list->identity) || (importer->list_id && importer->list_id != list->id)) {
        return pf_lists_not_found(list->name, &write->why);
    }
    if (importer->written == 0) {
        importer->connection = pf_list_editor_connection(editor);
    } else if (importer->connection != pf_list_editor_connection(editor)) {
        return pf_fail(&write->why, PF_EIO, "the connection to the store was lost");
    } else if (write->durable) {
        pf_list_editor_touch(editor);
    }
    importer->list_id = list->id;
    importer->salt = list->salt;
    importer->step_buckets = 2 * pf_buckets_per_step(list);

    pf_upsert_kind kind = importer->rows == 1 ? options->kind_of_one : options->kind;
    int64_t now_ms = pf_list_editor_now(editor);
    for (size_t i = importer->from; i < importer->to; i++) {
        pf_subscription given;
        pf_subscription old;
        if (pf_subscription_unpack(pf_spool_record(importer->spool, i), &given)) {
            bool known = pf_list_editor_find(editor, given.row.endpoint, &old);
            pf_subscription merged = pf_subscription_merge(known ? &old : NULL, &given, kind, now_ms);
            pf_list_editor_put(editor, &merged);
            importer->result.created += !known;
            importer->result.updated += known;
            importer->result.gone += merged.row.state == PF_ROW_GONE;
        }
    }
    return PF_OK;
}

static void on_written(pf_list_write *write)
{
    pf_list_importer *importer = PF_CONTAINER(write, pf_list_importer, write);
    importer->written += write->err == PF_OK ? importer->to - importer->from : 0;
    importer->from = importer->to;
    fail(importer, write->err, &write->why);
    advance(importer);
}

/* With no records, this only looks the list up, or flushes. */
static void write_up_to(pf_list_importer *importer, size_t to, bool last)
{
    importer->to = to;
    importer->write = (pf_list_write){
        .list = importer->options.list,
        .endpoints = to - importer->from,
        .durable = last,
        .want = want_rows,
        .apply = apply_rows,
        .done = on_written,
    };
    importer->busy = true;
    pf_list_writer_post(importer->options.writer, &importer->write);
}

static size_t end_of_step(const pf_list_importer *importer)
{
    const pf_spool *spool = importer->spool;
    size_t last = MIN(pf_spool_count(spool), importer->from + MAX_STEP_ROWS);
    size_t to = importer->from + 1;
    for (size_t buckets = 1, bytes = 0; to < last && bytes < MAX_STEP_BYTES; to++) {
        buckets += pf_spool_key(spool, to) != pf_spool_key(spool, to - 1);
        bytes += pf_spool_record(spool, to).len;
        if (buckets > importer->step_buckets) {
            break;
        }
    }
    return to;
}

static void run_spool(uv_work_t *work)
{
    pf_list_importer *importer = PF_CONTAINER(work, pf_list_importer, work);
    importer->work_err = (importer->loaded ? pf_spool_load : pf_spool_spill)(importer->spool, &importer->work_why);
}

static void on_spool_done(uv_work_t *work, int status)
{
    (void)status;
    pf_list_importer *importer = PF_CONTAINER(work, pf_list_importer, work);
    fail(importer, importer->work_err, &importer->work_why);
    advance(importer);
}

/* Spills while reading, and loads after that. */
static void work_spool(pf_list_importer *importer)
{
    if (!importer->list_id) {
        write_up_to(importer, 0, false);
        return;
    }
    importer->loaded = importer->phase == WRITING;
    importer->from = 0;
    importer->busy = true;
    uv_queue_work(importer->options.loop, &importer->work, run_spool, on_spool_done);
}

static void write_next(pf_list_importer *importer)
{
    size_t count = pf_spool_count(importer->spool);
    bool more = pf_spool_has_more(importer->spool);
    if (!importer->list_id && count <= FEW_ROWS) {
        write_up_to(importer, count, true);
    } else if (!importer->loaded || (more && importer->from == count)) {
        work_spool(importer);
    } else {
        size_t to = MIN(end_of_step(importer), count);
        write_up_to(importer, to, to == count && !more);
    }
}

static void read_some(pf_list_importer *importer, pf_str *input)
{
    pf_why why;
    fail(importer, pf_reader_feed(importer->reader, input, &why), &why);
}

/* A step a turn, so that a gzip bomb shares the loop. */
static void read_unread(pf_list_importer *importer)
{
    pf_str input = pf_str_skip(pf_buf_str(&importer->unread), importer->unread_from);
    read_some(importer, &input);
    importer->unread_from = importer->unread.len - input.len;
    if (input.len == 0) {
        importer->unread.len = importer->unread_from = 0;
    }
    advance_later(importer);
}

static void conclude(pf_list_importer *importer)
{
    if (importer->err != PF_OK && importer->written > 0) {
        pf_why_prefix(&importer->why, "only some of the rows were imported; import the file again");
    }
    importer->options.on_done(importer->options.context, importer->err, &importer->why, &importer->result);
    for (size_t i = 0; i < PF_MAX_IMPORT_ERRORS; i++) {
        free(importer->result.errors[i].id);
        free(importer->result.errors[i].detail);
    }
    pf_buf_deinit(&importer->result.report.notes);
    pf_spool_free(importer->spool);
    pf_reader_free(importer->reader);
    pf_buf_deinit(&importer->unread);
    pf_buf_deinit(&importer->tags);
    pf_buf_deinit(&importer->packed);
    free(importer);
}

static void advance(pf_list_importer *importer)
{
    importer->busy = false;
    if (importer->err == PF_OK && importer->phase == ENDING && importer->unread.len == 0) {
        pf_why why;
        fail(importer, pf_reader_finish(importer->reader, &why), &why);
        importer->phase = WRITING;
    }
    bool complete = importer->write.durable;
    if (importer->phase == WRITING && !complete && importer->options.should_give_up(importer->options.context)) {
        fail(importer, PF_EIO, &(pf_why){"the server is stopping"});
    }
    if (importer->err != PF_OK || complete) {
        conclude(importer);
    } else if (importer->phase == WRITING) {
        write_next(importer);
    } else if (pf_spool_full(importer->spool)) {
        work_spool(importer);
    } else if (importer->unread.len > 0) {
        read_unread(importer);
    } else if (importer->paused) {
        importer->paused = false;
        importer->options.on_resume(importer->options.context);
    }
}

pf_list_importer *pf_list_importer_new(const pf_list_importer_options *options)
{
    pf_list_importer *importer = PF_NEW(pf_list_importer);
    importer->options = *options;
    importer->reader = pf_reader_new(&(pf_reader_options){
        .max_bytes = options->max_bytes,
        .charset = options->charset,
        .map = options->map,
        .for_list = true,
        .from_browser = options->from_browser,
        .report = &importer->result.report,
        .allowed_identities = options->allowed_identities,
        .allowed_identity_count = options->allowed_identity_count,
        .on_row = on_row,
        .context = importer,
    });
    importer->spool = pf_spool_new(&(pf_spool_options){
        .folder = options->spool_folder,
        .memory = SPOOL_BYTES,
        .key_bits = PF_BUCKET_BITS,
        .key_of = bucket_of,
        .context = importer,
    });
    return importer;
}

bool pf_list_importer_feed(pf_list_importer *importer, pf_str chunk)
{
    if (importer->phase != READING || importer->err != PF_OK) {
        return false;
    }
    if (!importer->busy) {
        read_some(importer, &chunk);
    }
    pf_buf_add_str(&importer->unread, chunk);
    importer->paused =
        importer->busy || importer->err != PF_OK || importer->unread.len > 0 || pf_spool_full(importer->spool);
    if (importer->paused) {
        advance_later(importer);
    }
    return !importer->paused;
}

void pf_list_importer_finish(pf_list_importer *importer)
{
    if (importer->phase == READING) {
        importer->phase = ENDING;
        advance_later(importer);
    }
}

void pf_list_importer_abort(pf_list_importer *importer)
{
    if (importer->phase == READING) {
        fail(importer, PF_EIO, &(pf_why){"the input broke off before its end"});
        advance_later(importer);
    }
}
