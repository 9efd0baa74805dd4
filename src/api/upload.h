/* Receives a body of subscriptions, of any size, and feeds it to a consumer such as an importer.
 *
 * A body is first gathered. Most are small, and are consumed at once when they end. One that turns out large, as it
 * comes or once unpacked, makes its consumer hold megabytes; it waits for a place, and is then streamed under
 * back-pressure. So memory is bounded, and an alert does not queue behind bulk uploads. */
#ifndef PF_API_UPLOAD_H
#define PF_API_UPLOAD_H

#include <openssl/evp.h>

#include "api/request.h"

typedef struct {
    /* Optional. Runs on the store thread before a large body is read on, and may fail the request: better to hear of a
     * wrong path now than after a gigabyte. */
    pf_err (*precheck)(pf_api_request *request, pf_store *store, pf_why *why);
    /* From here until it calls pf_api_upload_end(), the consumer holds the request. */
    void (*begin)(pf_api_request *request);
    /* Takes all of `chunk`. False pauses the body until pf_api_upload_resume(). */
    bool (*feed)(pf_api_request *request, pf_str chunk);
    /* At most one of these follows: the body is complete, or it has broken off. */
    void (*finish)(pf_api_request *request);
    void (*abort)(pf_api_request *request);
} pf_upload_consumer;

/* The first member of the request's `state`, and zeroed at first. */
typedef struct {
    const pf_upload_consumer *consumer;
    char *charset;        /* from Content-Type, or NULL */
    uint8_t *digest_out;  /* optional, and the handler's to set: gets the body's SHA-256 before `finish` */
    bool always_precheck; /* the handler's to set: `begin` needs what the precheck reads, for a small body too */

    EVP_MD_CTX *digest;
    pf_buf gathered;
    size_t charged_bytes; /* its part of the API's buffered_bytes */
    uint64_t received_bytes;
    bool complete; /* the whole body has arrived */
    bool consumer_full;
    enum {
        PF_UPLOAD_GATHERING,
        PF_UPLOAD_FEEDING,
        PF_UPLOAD_OVER,
    } stage;
} pf_api_upload;

/* Refuses a server that is not ready and headers that show a mistake, or else starts to receive. It takes the request's
 * `on_left` and `on_free`; a handler that then replaces the latter calls pf_api_upload_deinit() from its own. */
void pf_api_upload_receive(pf_api_request *request, const pf_upload_consumer *consumer);
void pf_api_upload_deinit(pf_api_request *request);

void pf_api_upload_resume(pf_api_request *request);

/* The consumer is gone, and the request answered or waiting for something else. This may free the request. */
void pf_api_upload_end(pf_api_request *request);

#endif
