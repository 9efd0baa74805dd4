/* How threads talk: any thread posts mail, and the mailbox's loop opens it, in the order posted.
 * Mail is embedded in its sender's object, so senders bound the queue by bounding their objects. */
#ifndef PF_BASE_MAILBOX_H
#define PF_BASE_MAILBOX_H

#include <uv.h>

#include "base/list.h"

typedef struct pf_mailbox pf_mailbox;

typedef struct pf_mail {
    pf_list link;
    void (*open)(struct pf_mail *mail);
} pf_mail;

/* Keeps the loop alive until it is closed. For start-up only: without a descriptor to spare, it ends the process. */
pf_mailbox *pf_mailbox_new(uv_loop_t *loop);

/* Any thread. `open` runs on a later turn of the mailbox's loop, and may free or post the mail again. */
void pf_mailbox_post(pf_mailbox *mailbox, pf_mail *mail, void (*open)(pf_mail *mail));

/* Loop thread, once nobody will post again. Mail already posted is still opened; then the mailbox is freed. */
void pf_mailbox_close(pf_mailbox *mailbox);

#endif
