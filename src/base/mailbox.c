/* The bell is an eventfd of our own. libuv's would do, but before 1.45 the thread that it wakes spins until the ringer
 * has returned, which on a shared core cannot happen meanwhile. For the same reason it is rung outside the lock. */
#include "base/mailbox.h"

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct pf_mailbox {
    int bell_fd;
    uv_poll_t bell;
    atomic_uint ringers;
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

static void on_bell(uv_poll_t *bell, int status, int events)
{
    (void)status, (void)events;
    pf_mailbox *mailbox = bell->data;
    eventfd_read(mailbox->bell_fd, &(eventfd_t){0});
    open_all(mailbox);
}

static void on_closed(uv_handle_t *bell)
{
    pf_mailbox *mailbox = bell->data;
    open_all(mailbox);
    /* The mail that made us close may have been opened before its sender rang. */
    while (mailbox->ringers > 0) {
        sched_yield();
    }
    close(mailbox->bell_fd);
    pthread_mutex_destroy(&mailbox->lock);
    free(mailbox);
}

pf_mailbox *pf_mailbox_new(uv_loop_t *loop)
{
    pf_mailbox *mailbox = PF_NEW(pf_mailbox);
    pthread_mutex_init(&mailbox->lock, NULL);
    pf_list_init(&mailbox->unread);
    mailbox->bell_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int code = mailbox->bell_fd < 0 ? -errno : uv_poll_init(loop, &mailbox->bell, mailbox->bell_fd);
    if (code != 0) {
        fprintf(stderr, "pushfan: cannot start a thread's mailbox: %s\n", uv_strerror(code));
        _exit(EXIT_FAILURE);
    }
    uv_poll_start(&mailbox->bell, UV_READABLE, on_bell);
    mailbox->bell.data = mailbox;
    return mailbox;
}

void pf_mailbox_post(pf_mailbox *mailbox, pf_mail *mail, void (*open)(pf_mail *mail))
{
    mail->open = open;
    pthread_mutex_lock(&mailbox->lock);
    bool first = pf_list_empty(&mailbox->unread);
    mailbox->ringers += first;
    pf_list_append(&mailbox->unread, &mail->link);
    pthread_mutex_unlock(&mailbox->lock);
    if (first) {
        eventfd_write(mailbox->bell_fd, 1);
        mailbox->ringers--;
    }
}

void pf_mailbox_close(pf_mailbox *mailbox)
{
    uv_close((uv_handle_t *)&mailbox->bell, on_closed);
}
