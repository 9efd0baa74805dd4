/* Single DNS questions, through c-ares on one loop. Which names to ask about is decided in resolver.c.
 * No answer is cached, but those who ask the same thing at about the same time share one query. */
#ifndef PF_NET_DNS_H
#define PF_NET_DNS_H

#include "base/err.h"
#include "net/address.h"
#include "net/defer.h"

enum {
    PF_DNS_MAX_ADDRESSES = 8
};

typedef enum {
    PF_DNS_PENDING,
    PF_DNS_ANSWERED, /* perhaps with no address of the family */
    PF_DNS_NO_SUCH_NAME,
    PF_DNS_FAILED,
} pf_dns_state;

/* The asker's memory. */
typedef struct {
    pf_list link;
    int family;
    pf_deferred *on_ready;
    pf_dns_state state;
    const char *error; /* for PF_DNS_FAILED */
    pf_address addresses[PF_DNS_MAX_ADDRESSES];
    size_t count;
} pf_dns_answer;

typedef struct pf_dns pf_dns;

/* `servers` is "address:port,…", or NULL for the system's. */
PF_MUST_USE pf_err pf_dns_new(uv_loop_t *loop, pf_defer_queue *deferred, const char *servers, pf_dns **dns,
                              pf_why *why);

/* After every answer has come or been given up. */
void pf_dns_close(pf_dns *dns);

PF_MUST_USE pf_err pf_dns_check_servers(const char *servers, pf_why *why);

void pf_dns_answer_init(pf_dns_answer *answer, int family, pf_deferred *on_ready);

/* Asks about `name` as it stands, in place of what `answer` was waiting for. Its task is deferred when it is ready. */
void pf_dns_ask(pf_dns *dns, const char *name, pf_dns_answer *answer);
void pf_dns_give_up(pf_dns_answer *answer);

/* Fills both answers if /etc/hosts has the name, and says whether it does. */
bool pf_dns_read_hosts(pf_dns *dns, const char *name, pf_dns_answer answers[2]);

#endif
