/* Rows gather in one open batch for each origin and start. A batch moves to the ready queue when it is full, when the
 * open ones together outgrow their budget, or at the input's end. One store thread task at a time writes from that
 * queue, and reading pauses while the queue is long. The task that writes the last rows also has the job adopt them, so
 * a small job costs one task.
 *
 * A job's `send_at_local` may follow its rows, which are then in the wrong batches. They are all written, and taken
 * back out of that upload, a few batches at a time, to be gathered again into another.
 *
 * Everything moves on in advance(), which runs only from the mailbox: callbacks never fire within a call of the
 * owner's, and the importer is freed only when neither its task nor its mail is under way. */
#include "intake/importer.h"

#include "base/map.h"

enum {
    OPEN_BUDGET = 12 << 20,
    READY_BUDGET = 2 << 20,
    TASK_BUDGET = 1 << 20, /* keeps the store thread's transactions short, for the sake of the jobs that are running */
    BATCH_OVERHEAD = 192,  /* roughly, of the structures and the map's slots */
    BATCHES_PER_TAKE = 16,
};

typedef struct {
    pf_list link;
    pf_rows *rows;
} batch;

typedef enum {
    READING,
    ENDING,   /* the owner has fed everything; some may still be unread */
    SPILLING, /* as FLUSHING, but they will have to be regrouped */
    REGROUPING,
    FLUSHING, /* all rows are ready or written */
    ADOPTING, /* the last task is under way, or over */
    FAILED,
} phase;

struct pf_importer {
    pf_importer_options options;
    pf_reader *reader;
    uint64_t rows;
    phase phase;
    pf_err err;
    pf_why why;

    pf_buf unread;
    size_t unread_from;
    pf_mail mail;
    bool mail_posted;
    bool task_posted;
    bool paused; /* the owner waits for on_resume */

    pf_map by_key;
    batch *recent;
    bool passed_zones; /* some row's zone was not looked at, since no `send_at_local` was known */
    pf_list open;      /* oldest first */
    size_t open_size;
    pf_list ready;
    size_t ready_size;

    /* The store thread's, while `task_posted`. */
    pf_task task;
    pf_list writing;
    pf_upload upload;
    bool adopts;
    pf_upload spilt;
    pf_batch *taken[BATCHES_PER_TAKE]; /* from that */
    size_t taken_count;
};

static void advance(pf_importer *importer);

static size_t size_of(const batch *one)
{
    return one->rows->packed.capacity + BATCH_OVERHEAD;
}

static void free_batches(pf_list *batches)
{
    for (pf_list *link; (link = pf_list_pop(batches));) {
        batch *one = PF_CONTAINER(link, batch, link);
        pf_rows_free(one->rows);
        free(one);
    }
}

static void close_batch(pf_importer *importer, batch *one)
{
    pf_map_remove(&importer->by_key, pf_rows_key(one->rows));
    importer->recent = NULL;
    pf_list_remove(&one->link);
    pf_list_append(&importer->ready, &one->link);
    importer->open_size -= size_of(one);
    importer->ready_size += size_of(one);
}

/* Frees an eighth of the budget. Only batches of at least the average size go, oldest first, so that rare origins
 * keep gathering while the common ones make room. */
static void evict(pf_importer *importer)
{
    size_t average = importer->open_size / importer->by_key.count;

    PF_LIST_EACH (link, &importer->open) {
        batch *one = PF_CONTAINER(link, batch, link);
        if (importer->open_size <= OPEN_BUDGET - OPEN_BUDGET / 8) {
            break;
        }
        if (size_of(one) >= average) {
            close_batch(importer, one);
        }
    }
}

static batch *batch_for(pf_importer *importer, const char *origin, int64_t start_ms)
{
    const pf_rows *recent = importer->recent ? importer->recent->rows : NULL;
    char room[PF_ROWS_KEY_SIZE];

    if (recent && recent->start_ms == start_ms && strcmp(recent->origin, origin) == 0) {
        return importer->recent;
    }
    batch *one = pf_map_get(&importer->by_key, pf_rows_make_key(pf_str_of(origin), start_ms, room));
    if (!one) {
        one = PF_NEW(batch);
        one->rows = pf_rows_new_for(pf_str_of(origin), start_ms);
        pf_map_put(&importer->by_key, pf_rows_key(one->rows), one);
        pf_list_append(&importer->open, &one->link);
        importer->open_size += size_of(one);
    }
    importer->recent = one;
    return one;
}

static int64_t local_ms_of(const pf_importer *importer)
{
    return importer->options.local_ms ? *importer->options.local_ms : 0;
}

static void gather(pf_importer *importer, const pf_row *row, const char *origin)
{
    bool has_zone = row->tz.ptr && origin[0];
    int64_t local_ms = local_ms_of(importer);
    batch *one = batch_for(importer, origin, has_zone && local_ms ? pf_zone_instant(row->tz, local_ms) : 0);

    importer->passed_zones |= has_zone && !local_ms;
    importer->open_size -= size_of(one);
    pf_rows_add(one->rows, row);
    importer->open_size += size_of(one);
    if (pf_rows_full(one->rows)) {
        close_batch(importer, one);
    } else if (importer->open_size > OPEN_BUDGET) {
        evict(importer);
    }
}

static void on_row(void *context, const pf_row *row, const char *origin)
{
    pf_importer *importer = context;

    importer->rows++;
    gather(importer, row, origin);
}

static void close_all(pf_importer *importer, phase next)
{
    pf_list_splice(&importer->ready, &importer->open);
    pf_map_deinit(&importer->by_key);
    importer->recent = NULL;
    importer->ready_size += importer->open_size;
    importer->open_size = 0;
    importer->phase = next;
}

static void begin_regrouping(pf_importer *importer)
{
    if (importer->upload.overflow) {
        importer->phase = FLUSHING; /* to be refused */
        return;
    }
    importer->spilt = importer->upload;
    importer->upload = (pf_upload){.past_backlog = true}; /* its rows take the places that they had */
    importer->phase = REGROUPING;
}

static void regroup_taken(pf_importer *importer)
{
    for (size_t n = 0; n < importer->taken_count; n++) {
        pf_batch *taken = importer->taken[n];
        for (uint32_t i = 0; importer->phase == REGROUPING && i < taken->count; i++) {
            pf_row row;
            pf_batch_row(taken, i, &row);
            gather(importer, &row, taken->origin);
        }
        pf_batch_free(taken);
        importer->taken[n] = NULL;
    }
    importer->taken_count = 0;
    if (importer->phase == REGROUPING && importer->spilt.rows == 0) {
        close_all(importer, FLUSHING);
    }
}

static void on_mail(pf_mail *mail)
{
    pf_importer *importer = PF_CONTAINER(mail, pf_importer, mail);

    importer->mail_posted = false;
    advance(importer);
}

static void advance_later(pf_importer *importer)
{
    if (!importer->mail_posted) {
        importer->mail_posted = true;
        pf_mailbox_post(importer->options.mailbox, &importer->mail, on_mail);
    }
}

static void fail(pf_importer *importer, pf_err err, const pf_why *why)
{
    if (importer->err == PF_OK) {
        importer->err = err;
        importer->why = *why;
        importer->phase = FAILED;
    }
}

static pf_err run_write(pf_task *task, pf_store *store)
{
    pf_importer *importer = PF_CONTAINER(task, pf_importer, task);

    PF_LIST_EACH (link, &importer->writing) {
        pf_err err = pf_store_upload_add(store, &importer->upload, PF_CONTAINER(link, batch, link)->rows, &task->why);
        if (err != PF_OK) {
            return err;
        }
    }
    if (importer->taken_count > 0) {
        return pf_store_upload_take(store, &importer->spilt, importer->taken, &importer->taken_count, &task->why);
    }
    return importer->adopts ? importer->options.adopt(importer->options.context, store, &importer->upload, &task->why)
                            : PF_OK;
}

static void on_task_done(pf_task *task)
{
    pf_importer *importer = PF_CONTAINER(task, pf_importer, task);

    importer->task_posted = false;
    free_batches(&importer->writing);
    if (task->err != PF_OK) {
        fail(importer, task->err, &task->why);
    }
    regroup_taken(importer);
    advance(importer);
}

static void write_ready(pf_importer *importer)
{
    if (importer->phase == SPILLING && importer->ready_size == 0 && !importer->task_posted) {
        begin_regrouping(importer);
    }
    if (importer->task_posted || importer->phase > FLUSHING ||
        (importer->ready_size == 0 && importer->phase < REGROUPING)) {
        return;
    }
    for (size_t taken = 0; taken < TASK_BUDGET && importer->ready_size > 0;) {
        batch *one = PF_CONTAINER(pf_list_pop(&importer->ready), batch, link);
        pf_list_append(&importer->writing, &one->link);
        importer->ready_size -= size_of(one);
        taken += size_of(one);
    }
    if (importer->phase == FLUSHING && importer->ready_size == 0) {
        importer->phase = ADOPTING;
    }
    importer->taken_count = importer->phase == REGROUPING && importer->ready_size == 0 ? BATCHES_PER_TAKE : 0;
    importer->adopts = importer->phase == ADOPTING;
    importer->task = (pf_task){
        .run = run_write,
        .done = on_task_done,
        .reply_to = importer->options.mailbox,
        .kind = importer->adopts && importer->upload.id == 0 ? PF_TASK_SUBMIT : PF_TASK_BACKGROUND,
        .durable = importer->adopts,
        .idempotency_key = importer->adopts ? importer->options.idempotency_key : NULL,
    };
    importer->task_posted = true;
    pf_store_thread_post(importer->options.store_thread, &importer->task);
}

static void read_some(pf_importer *importer, pf_str *input)
{
    pf_why why;
    pf_err err = pf_reader_feed(importer->reader, input, &why);

    if (err != PF_OK) {
        fail(importer, err, &why);
    }
}

static void read_unread(pf_importer *importer)
{
    pf_str input = {importer->unread.ptr + importer->unread_from, importer->unread.len - importer->unread_from};

    read_some(importer, &input);
    importer->unread_from = importer->unread.len - input.len;
    if (input.len == 0) {
        importer->unread.len = importer->unread_from = 0;
    }
}

static void end_input(pf_importer *importer)
{
    pf_why why;
    pf_err err = importer->options.rows_given ? PF_OK : pf_reader_finish(importer->reader, &why);

    if (err != PF_OK) {
        fail(importer, err, &why);
        return;
    }
    close_all(importer, importer->passed_zones && local_ms_of(importer) ? SPILLING : FLUSHING);
}

static bool can_read(const pf_importer *importer)
{
    return importer->phase <= ENDING && importer->ready_size < READY_BUDGET;
}

static void conclude(pf_importer *importer)
{
    if (importer->err != PF_OK) {
        pf_store_thread_abandon(importer->options.store_thread, &importer->upload);
        pf_store_thread_abandon(importer->options.store_thread, &importer->spilt);
    }
    importer->options.on_done(importer->options.context, importer->err, &importer->why);
    free_batches(&importer->open);
    free_batches(&importer->ready);
    pf_map_deinit(&importer->by_key);
    pf_buf_deinit(&importer->unread);
    pf_reader_free(importer->reader);
    free(importer);
}

static void advance(pf_importer *importer)
{
    if (importer->unread.len > 0 && can_read(importer) && !importer->mail_posted) {
        read_unread(importer);
    }
    if (importer->phase == ENDING && importer->unread.len == 0) {
        end_input(importer);
    }
    write_ready(importer);
    if (importer->phase == ADOPTING || importer->phase == FAILED) {
        if (!importer->task_posted && !importer->mail_posted) {
            conclude(importer);
        }
    } else if (can_read(importer) && importer->unread.len > 0) {
        advance_later(importer); /* a step a turn, so that a gzip bomb shares the loop */
    } else if (can_read(importer) && importer->paused) {
        importer->paused = false;
        importer->options.on_resume(importer->options.context);
    }
}

pf_importer *pf_importer_new(const pf_importer_options *options)
{
    pf_importer *importer = PF_NEW(pf_importer);

    importer->options = *options;
    importer->reader = pf_reader_new(&(pf_reader_options){
        .spec = options->spec,
        .max_bytes = options->max_bytes,
        .charset = options->charset,
        .for_list = options->for_list,
        .map = options->map,
        .include_opted_out = options->include_opted_out,
        .needs_keys = options->needs_keys,
        .repeats = options->repeats,
        .report = options->report,
        .allowed_identities = options->allowed_identities,
        .allowed_identity_count = options->allowed_identity_count,
        .on_row = on_row,
        .context = importer,
    });
    pf_list_init(&importer->open);
    pf_list_init(&importer->ready);
    pf_list_init(&importer->writing);
    return importer;
}

bool pf_importer_feed(pf_importer *importer, pf_str chunk)
{
    if (importer->phase != READING) {
        return false;
    }
    if (chunk.len > 0 && importer->unread.len == 0 && can_read(importer)) {
        read_some(importer, &chunk);
    }
    pf_buf_add_str(&importer->unread, chunk);
    write_ready(importer);
    importer->paused = importer->unread.len > 0 || !can_read(importer);
    if (importer->paused) {
        advance_later(importer);
    }
    return !importer->paused;
}

void pf_importer_add(pf_importer *importer, pf_row row, const char *origin)
{
    if (importer->phase == READING) {
        row.index = importer->rows;
        pf_row_limit_identity(&row, importer->options.allowed_identities, importer->options.allowed_identity_count);
        on_row(importer, &row, row.defect == PF_REASON_NONE ? origin : "");
    }
}

void pf_importer_finish(pf_importer *importer)
{
    if (importer->phase == READING) {
        importer->phase = ENDING;
        importer->paused = false;
        advance_later(importer);
    }
}

void pf_importer_abort(pf_importer *importer)
{
    if (importer->phase < ADOPTING) {
        fail(importer, PF_EIO, &(pf_why){"the input broke off before its end"});
        advance_later(importer);
    }
}

uint64_t pf_importer_rows(const pf_importer *importer)
{
    return importer->rows;
}
