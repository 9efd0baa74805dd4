#include "base/mailbox.h"

#include <pthread.h>

#include "support/suite.h"

enum {
    SENDERS = 4,
    LETTERS = 2000
};

typedef struct {
    pf_mail mail;
    size_t sender, number;
} letter;

static letter letters[SENDERS][LETTERS];
static pf_mailbox *mailbox;
static size_t opened[SENDERS], total;

static void on_letter(pf_mail *mail)
{
    const letter *item = PF_CONTAINER(mail, letter, mail);

    ck_assert_uint_eq(item->number, opened[item->sender]);
    opened[item->sender]++;
    if (++total == SENDERS * LETTERS) {
        pf_mailbox_close(mailbox);
    }
}

static void *send_all(void *row)
{
    for (letter *item = row; item < (letter *)row + LETTERS; item++) {
        pf_mailbox_post(mailbox, &item->mail, on_letter);
    }
    return NULL;
}

START_TEST(mail_from_many_threads_is_opened_once_and_in_order)
{
    pthread_t threads[SENDERS];
    uv_loop_t loop;

    uv_loop_init(&loop);
    mailbox = pf_mailbox_new(&loop);
    for (size_t i = 0; i < SENDERS; i++) {
        for (size_t n = 0; n < LETTERS; n++) {
            letters[i][n] = (letter){.sender = i, .number = n};
        }
        ck_assert_int_eq(pthread_create(&threads[i], NULL, send_all, letters[i]), 0);
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    for (size_t i = 0; i < SENDERS; i++) {
        pthread_join(threads[i], NULL);
        ck_assert_uint_eq(opened[i], LETTERS);
    }
    ck_assert_int_eq(uv_loop_close(&loop), 0);
}
END_TEST

START_TEST(mail_posted_before_closing_is_opened_later_and_never_inline)
{
    uv_loop_t loop;

    uv_loop_init(&loop);
    mailbox = pf_mailbox_new(&loop);
    pf_mailbox_post(mailbox, &letters[0][0].mail, on_letter);
    pf_mailbox_close(mailbox);
    ck_assert_uint_eq(total, 0);
    uv_run(&loop, UV_RUN_DEFAULT);
    ck_assert_uint_eq(total, 1);
    ck_assert_int_eq(uv_loop_close(&loop), 0);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, mail_from_many_threads_is_opened_once_and_in_order);
    tcase_add_test(tests, mail_posted_before_closing_is_opened_later_and_never_inline);
}
