/* One request on a connection of its own, with both bodies streamed if need be: for webhooks, POSH documents and the
 * command line's calls to a server. Redirects are reported, never followed. Loop thread only. */
#ifndef PF_HTTP_CLIENT_FETCH_H
#define PF_HTTP_CLIENT_FETCH_H

#include "http_client/pool.h"

typedef struct {
    const char *method;
    const char *url;
    const pf_header *headers;
    size_t header_count;
    pf_str body;
    int64_t timeout_ms;  /* for the whole exchange; with a stream callback, for each silence. 0 for the usual */
    size_t max_body_len; /* without on_body, a longer 2xx is PF_FAULT_PROTOCOL; others are cut. 0 for 64 KiB */
    bool head_only;      /* it ends with the reply's headers, and reads no body */
    bool any_host;       /* allowed_hosts does not apply; the address policy still does */
    void *context;

    /* Optional, in place of `body`: fills `out` as the socket takes more. Returns 0 at the end, or -1 to abort. */
    ssize_t (*read_body)(void *context, char *out, size_t size);
    /* Optional: takes a 2xx reply's body as it comes, so that on_done gets none. False aborts. */
    bool (*on_body)(void *context, pf_str chunk);
    /* Called exactly once, on a later loop turn, with all the headers and the whole body. The fetch is then gone. */
    void (*on_done)(void *context, const pf_reply *reply);
} pf_fetch_options;

typedef struct pf_fetch pf_fetch;

/* Copies the options and what they point to. A URL that does not parse ends with PF_FAULT_PROTOCOL. */
pf_fetch *pf_fetch_start(pf_client *client, const pf_fetch_options *options);

/* on_done follows with PF_FAULT_ABORTED. */
void pf_fetch_cancel(pf_fetch *fetch);

#endif
