#include "store/list_writer.h"

#include "base/mem.h"
#include "store/internal.h"

enum {
    MAX_LISTS = 8
};

struct pf_list_writer {
    pf_store_thread *store_thread;
    pf_mailbox *mailbox;
    pf_list waiting;
    bool busy;
    bool freed; /* while busy */

    /* The store thread's, while the task is under way. */
    pf_task task;
    pf_list writing; /* in the order of their lists' names */
};

static pf_list_write *write_of(pf_list *link)
{
    return PF_CONTAINER(link, pf_list_write, link);
}

/* Runs the writes from `first` up to `end`, which are all to one list. */
static pf_err write_list(pf_store *store, pf_list *first, const pf_list *end, pf_why *why)
{
    pf_list_editor *editor;
    pf_err err = pf_list_editor_open(store, write_of(first)->list, &editor, why);
    if (err != PF_OK) {
        return err;
    }
    for (pf_list *link = first; link != end; link = link->next) {
        if (write_of(link)->want) {
            write_of(link)->want(write_of(link), editor);
        }
    }
    err = pf_list_editor_load(editor, why);
    for (pf_list *link = first; err == PF_OK && link != end; link = link->next) {
        write_of(link)->err = write_of(link)->apply(write_of(link), editor);
    }
    if (err == PF_OK) {
        err = pf_list_editor_save(editor, why);
    }
    pf_list_editor_free(editor);
    return err;
}

static pf_err run_writes(pf_task *task, pf_store *store)
{
    pf_list *writing = &PF_CONTAINER(task, pf_list_writer, task)->writing;
    if (!task->durable) {
        pf_db_run(store->db, PF_SQL("{SET LOCAL synchronous_commit = off}"));
    }
    for (pf_list *first = writing->next, *end = first; first != writing; first = end) {
        while (end != writing && strcmp(write_of(end)->list, write_of(first)->list) == 0) {
            end = end->next;
        }
        pf_err err = write_list(store, first, end, &task->why);
        if (err == PF_ESTORE) {
            return err;
        }
        for (pf_list *link = first; err != PF_OK && link != end; link = link->next) {
            write_of(link)->err = err;
            write_of(link)->why = task->why;
        }
    }
    return PF_OK;
}

/* Returns whether it is the first for its list. */
static bool add_in_order(pf_list *writing, pf_list_write *write)
{
    pf_list *before = writing->prev;
    while (before != writing && strcmp(write_of(before)->list, write->list) > 0) {
        before = before->prev;
    }
    pf_list_append(before->next, &write->link);
    return before == writing || strcmp(write_of(before)->list, write->list) != 0;
}

static void on_written(pf_task *task);

static void start_transaction(pf_list_writer *writer)
{
    writer->task = (pf_task){.run = run_writes, .done = on_written, .reply_to = writer->mailbox, .alone = true};
    size_t endpoints = 0;
    size_t lists = 0;
    while (endpoints < PF_MANY_ENDPOINTS && lists < MAX_LISTS && !pf_list_empty(&writer->waiting)) {
        pf_list_write *write = write_of(pf_list_pop(&writer->waiting));
        endpoints += MAX(write->endpoints, 1);
        lists += add_in_order(&writer->writing, write);
        writer->task.durable |= write->durable;
    }
    writer->busy = true;
    pf_store_thread_post(writer->store_thread, &writer->task);
}

static void on_written(pf_task *task)
{
    pf_list_writer *writer = PF_CONTAINER(task, pf_list_writer, task);
    for (pf_list *link; (link = pf_list_pop(&writer->writing));) {
        pf_list_write *write = write_of(link);
        if (task->err != PF_OK) {
            write->err = task->err;
            write->why = task->why;
        }
        write->done(write);
    }
    writer->busy = false;
    if (writer->freed) {
        free(writer);
    } else if (!pf_list_empty(&writer->waiting)) {
        start_transaction(writer);
    }
}

pf_list_writer *pf_list_writer_new(pf_store_thread *store_thread, pf_mailbox *mailbox)
{
    pf_list_writer *writer = PF_NEW(pf_list_writer);
    writer->store_thread = store_thread;
    writer->mailbox = mailbox;
    pf_list_init(&writer->waiting);
    pf_list_init(&writer->writing);
    return writer;
}

void pf_list_writer_free(pf_list_writer *writer)
{
    if (writer && writer->busy) {
        writer->freed = true;
    } else {
        free(writer);
    }
}

void pf_list_writer_post(pf_list_writer *writer, pf_list_write *write)
{
    write->err = PF_OK;
    pf_list_append(&writer->waiting, &write->link);
    if (!writer->busy) {
        start_transaction(writer);
    }
}
