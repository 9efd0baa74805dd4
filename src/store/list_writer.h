/* Gathers the writes to lists that arrive while one transaction is under way into the next. However many they are, they
 * share its round trips and its flush. For one loop's thread. */
#ifndef PF_STORE_LIST_WRITER_H
#define PF_STORE_LIST_WRITER_H

#include "store/list_editor.h"
#include "store/thread.h"

enum {
    PF_MANY_ENDPOINTS = 256 /* a transaction takes no further write once it has this many */
};

/* Embedded in the poster's object, which it must not touch from posting until `done`. */
typedef struct pf_list_write {
    const char *list;
    size_t endpoints; /* about how many it will look at */
    bool durable;     /* otherwise a crash of the database, or of its machine, may undo it */

    /* On the store thread, each at most once. Writes to one list are applied in the order posted. One that fails must
     * have changed nothing, since the others go ahead. `want` may be NULL. */
    void (*want)(struct pf_list_write *write, pf_list_editor *editor);
    pf_err (*apply)(struct pf_list_write *write, pf_list_editor *editor);

    /* Exactly once, on a later turn of the loop. `err` and `why` are as in pf_task. */
    void (*done)(struct pf_list_write *write);
    pf_err err;
    pf_why why;

    pf_list link;
} pf_list_write;

typedef struct pf_list_writer pf_list_writer;

pf_list_writer *pf_list_writer_new(pf_store_thread *store_thread, pf_mailbox *mailbox);

/* Once every write is done, or from the last one's `done`. */
void pf_list_writer_free(pf_list_writer *writer);

void pf_list_writer_post(pf_list_writer *writer, pf_list_write *write);

#endif
