#include "server/webhook_limits.h"

#include "base/mem.h"
#include "base/url.h"

enum {
    MIN_ATTEMPT_MS = 20 /* what an attempt is assumed to take at least */
};

typedef struct pf_webhook_receiver {
    char *key;
    size_t in_flight;
    int64_t progress_ms; /* when an attempt last ended, or else when the first began */
    int64_t attempt_ms;  /* how long that one took */
    double booked_ms;    /* until when the postponed webhooks will keep it busy */
} receiver;

void pf_webhook_limits_deinit(pf_webhook_limits *limits)
{
    pf_map_deinit(&limits->receivers);
}

static receiver *hold(pf_webhook_limits *limits, pf_str key, int64_t now_ms)
{
    receiver *r = pf_map_get(&limits->receivers, key);
    if (!r) {
        r = PF_NEW(receiver);
        r->key = pf_str_dup(key);
        r->progress_ms = now_ms;
        pf_map_put(&limits->receivers, pf_str_of(r->key), r);
    }
    r->in_flight++;
    return r;
}

static void release(pf_webhook_limits *limits, receiver *r, int64_t taken_ms, int64_t now_ms)
{
    r->progress_ms = now_ms;
    r->attempt_ms = now_ms - taken_ms;
    if (--r->in_flight == 0) {
        pf_map_remove(&limits->receivers, pf_str_of(r->key));
        free(r->key);
        free(r);
    }
}

/* Spacing them at the receiver's own pace has each claimed from the store only a few times, however many wait. */
static int64_t book(receiver *r, int64_t now_ms, double jitter)
{
    int64_t attempt_ms = MAX(MAX(r->attempt_ms, now_ms - r->progress_ms), MIN_ATTEMPT_MS);
    double wait_ms = MAX(r->booked_ms - (double)now_ms, MIN_ATTEMPT_MS) + (double)attempt_ms / (double)r->in_flight;

    if (wait_ms > PF_WEBHOOK_MAX_POSTPONEMENT_MS) {
        return (int64_t)(PF_WEBHOOK_MAX_POSTPONEMENT_MS * (1 + jitter) / 2);
    }
    r->booked_ms = (double)now_ms + wait_ms;
    return (int64_t)wait_ms;
}

int64_t pf_webhook_limits_take(pf_webhook_limits *limits, const char *url, int64_t now_ms, double jitter,
                               pf_webhook_place *place)
{
    pf_origin parsed;
    pf_str target;
    if (pf_url_parse(pf_str_of(url), &parsed, &target, NULL) != PF_OK) {
        parsed.text[0] = '\0'; /* its attempt will fail at once, and say why */
        target = PF_STR("");
    }
    pf_buf key = {0};
    pf_str path = pf_str_cut(&target, '?');
    pf_buf_printf(&key, "%s %.*s", parsed.text, PF_STR_ARG(path));

    receiver *origin = pf_map_get(&limits->receivers, pf_str_of(parsed.text));
    receiver *endpoint = pf_map_get(&limits->receivers, pf_buf_str(&key));
    int64_t wait_ms = 0;
    if (endpoint && endpoint->in_flight == PF_WEBHOOKS_PER_ENDPOINT) {
        wait_ms = book(endpoint, now_ms, jitter);
    } else if (origin && origin->in_flight >= limits->free_places) {
        wait_ms = book(origin, now_ms, jitter);
    } else if (limits->free_places == 0) {
        wait_ms = MIN_ATTEMPT_MS;
    } else {
        limits->free_places--;
        place->origin = hold(limits, pf_str_of(parsed.text), now_ms);
        place->endpoint = hold(limits, pf_buf_str(&key), now_ms);
        place->taken_ms = now_ms;
    }
    pf_buf_deinit(&key);
    return wait_ms;
}

void pf_webhook_limits_give_back(pf_webhook_limits *limits, const pf_webhook_place *place, int64_t now_ms)
{
    release(limits, place->origin, place->taken_ms, now_ms);
    release(limits, place->endpoint, place->taken_ms, now_ms);
    limits->free_places++;
}
