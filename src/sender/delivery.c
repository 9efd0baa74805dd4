#include "sender/delivery.h"

#include "webpush/ece.h"

/* Copies to `*at`, which it advances. */
static const void *stow(char **at, const void *bytes, size_t len)
{
    if (!bytes) {
        return NULL;
    }
    *at += len;
    return memcpy(*at - len, bytes, len);
}

pf_send_job *pf_send_job_new(const pf_message *message, unsigned priority, double rate, int64_t started_us)
{
    pf_str payload = pf_message_payload(message);
    pf_send_job *job = pf_alloc(1, sizeof *job + payload.len);
    char *at = (char *)(job + 1);

    job->ttl_s = message->ttl_s;
    job->urgency = message->urgency;
    job->encoding = message->encoding;
    memcpy(job->topic, message->topic, sizeof job->topic);
    job->pad_to = message->pad_to;
    job->payload = (pf_str){stow(&at, payload.ptr, payload.len), payload.len};
    job->priority = priority;
    job->started_us = started_us;
    job->rate = rate;
    job->nodes = 1;
    return job;
}

int64_t pf_send_job_expiry_us(const pf_send_job *job, int64_t started_us)
{
    return job->ttl_s == 0 ? INT64_MAX : started_us + (int64_t)job->ttl_s * 1000000;
}

uint32_t pf_send_job_ttl_left(const pf_send_job *job, int64_t started_us, int64_t now_us)
{
    return job->ttl_s == 0 ? 0 : job->ttl_s - (uint32_t)(MAX(now_us - started_us, 0) / 1000000);
}

static size_t bytes_of(const pf_recipient *to)
{
    return to->endpoint.len + (to->p256dh ? PF_P256_POINT_LEN + PF_AUTH_LEN : 0) + to->payload.len;
}

pf_delivery *pf_delivery_new(const pf_recipient *to, pf_str detail)
{
    pf_delivery *delivery = pf_realloc(NULL, 1, sizeof *delivery + bytes_of(to));
    char *at = delivery->bytes;

    *delivery = (pf_delivery){.to = *to, .detail = detail.len > 0 ? pf_str_dup(detail) : NULL};
    delivery->to.endpoint.ptr = stow(&at, to->endpoint.ptr, to->endpoint.len);
    delivery->to.p256dh = stow(&at, to->p256dh, PF_P256_POINT_LEN);
    delivery->to.auth = stow(&at, to->auth, PF_AUTH_LEN);
    delivery->to.payload.ptr = stow(&at, to->payload.ptr, to->payload.len);
    return delivery;
}

void pf_delivery_free(pf_delivery *delivery)
{
    free(delivery->detail);
    free(delivery);
}

size_t pf_delivery_size(const pf_delivery *delivery)
{
    return sizeof *delivery + bytes_of(&delivery->to) + (delivery->detail ? strlen(delivery->detail) : 0);
}

void pf_slice_init(pf_slice *slice, pf_send_job *job, struct pf_identity_limits *identity)
{
    *slice = (pf_slice){.job = job, .started_us = job->started_us, .identity = identity};
    pf_list_init(&slice->waiting);
    pf_list_init(&slice->link);
    pf_list_init(&slice->outbox_link);
}

void pf_slice_add(pf_slice *slice, pf_delivery *delivery)
{
    delivery->slice = slice;
    pf_list_append(&slice->waiting, &delivery->link);
    slice->waiting_count++;
    slice->unfinished++;
}

void pf_outbox_init(pf_outbox *outbox)
{
    pf_list_init(&outbox->deliveries);
    pf_list_init(&outbox->drained);
    outbox->urgent = false;
}

bool pf_outbox_empty(const pf_outbox *outbox)
{
    return pf_list_empty(&outbox->deliveries) && pf_list_empty(&outbox->drained);
}

void pf_outbox_move(pf_outbox *to, pf_outbox *from)
{
    pf_list_splice(&to->deliveries, &from->deliveries);
    pf_list_splice(&to->drained, &from->drained);
    to->urgent |= from->urgent;
    from->urgent = false;
}
