#include "base/mailbox.h"

#include <pthread.h>

struct pf_mailbox {
    uv_async_t bell;
    pthread_mutex_t lock;
    pf_list unread;
};

static void open_all(pf_mailbox *mailbox)
{
    pf_list taken;
    pf_list_init(&taken);
    pthread_mutex_lock(&mailbox->lock);
    pf_list_splice(&taken, &mailbox->unread);
    pthread_mutex_unlock(&mailbox->lock);

    for (pf_list *link; (link = pf_list_pop(&taken));) {
        pf_mail *mail = PF_CONTAINER(link, pf_mail, link);
        mail->open(mail);
    }
}

static void on_bell(uv_async_t *bell)
{
    open_all(bell->data);
}

static void on_closed(uv_handle_t *bell)
{
    pf_mailbox *mailbox = bell->data;
    open_all(mailbox);
    pthread_mutex_destroy(&mailbox->lock);
    free(mailbox);
}

pf_mailbox *pf_mailbox_new(uv_loop_t *loop)
{
    pf_mailbox *mailbox = PF_NEW(pf_mailbox);
    pthread_mutex_init(&mailbox->lock, NULL);
    pf_list_init(&mailbox->unread);
    uv_async_init(loop, &mailbox->bell, on_bell);
    mailbox->bell.data = mailbox;
    return mailbox;
}

void pf_mailbox_post(pf_mailbox *mailbox, pf_mail *mail, void (*open)(pf_mail *mail))
{
    mail->open = open;
    /* Ring under the lock: this mail may be the one that makes the reader close the mailbox. */
    pthread_mutex_lock(&mailbox->lock);
    pf_list_append(&mailbox->unread, &mail->link);
    uv_async_send(&mailbox->bell);
    pthread_mutex_unlock(&mailbox->lock);
}

void pf_mailbox_close(pf_mailbox *mailbox)
{
    uv_close((uv_handle_t *)&mailbox->bell, on_closed);
}
