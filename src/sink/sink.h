/* A push service for tests (RFC 8030, RFC 8292), which serves browsers and can play them too. It runs on one loop, and
 * is used from that loop's thread only. A zeroed pf_sink_options gives a sink with its own certificate on a free
 * loopback port. */
#ifndef PF_SINK_SINK_H
#define PF_SINK_SINK_H

#include <uv.h>

#include "sink/faults.h"
#include "sink/mint.h"
#include "sink/profile.h"

enum {
    PF_SINK_MAX_STREAMS = 1000,
    PF_SINK_MAX_CONNECTIONS = 16384,
    PF_SINK_MAX_KEPT = 100000,
};

typedef struct {
    const char *listen;               /* NULL for "127.0.0.1:0" */
    const char *browser_listen;       /* a second address, for browsers only and without TLS; or NULL */
    const char *cert_file, *key_file; /* both NULL to make a certificate */
    const char *const *names;         /* more hosts for that certificate */
    size_t name_count;
    bool plain; /* no TLS */
    bool http1_only;
    bool ask_client_cert;
    unsigned max_streams; /* 0 for the profile's */

    const char *origin;        /* for URLs and `aud`; NULL for the one that each request names */
    const pf_profile *profile; /* NULL to answer as the RFCs say */
    bool require_vapid;        /* even for subscriptions that are not restricted */
    int64_t clock_offset_ms;

    uint64_t seed;        /* of subscriptions and faults */
    bool no_decrypt;      /* and take pushes for any path under /push/ */
    size_t keep;          /* how many of the latest messages can be read back; 0 keeps one */
    bool track;           /* count distinct and repeated deliveries */
    int64_t redeliver_ms; /* how long a browser has to acknowledge; 0 for the default */
    pf_faults faults;     /* see pf_faults_parse() */
} pf_sink_options;

typedef struct {
    uint64_t requests; /* pushes, whatever became of them */
    uint64_t accepted;
    uint64_t decrypted;
    uint64_t undecryptable; /* accepted all the same, as a real service would */
    uint64_t distinct, repeated;
} pf_sink_counts;

typedef struct pf_sink pf_sink;

/* Copies what it needs of the options. */
PF_MUST_USE pf_err pf_sink_start(uv_loop_t *loop, const pf_sink_options *options, pf_sink **sink, pf_why *why);

/* `on_closed` may be NULL. It runs on a later loop turn, once the sink is freed. */
void pf_sink_close(pf_sink *sink, void (*on_closed)(void *context), void *context);

/* Where it listens, such as "https://127.0.0.1:40123". */
const char *pf_sink_origin(const pf_sink *sink);

/* What a browser takes as its push server, such as "ws://127.0.0.1:40124/". */
const char *pf_sink_browser_url(const pf_sink *sink);

/* The certificate that it made, in PEM, for senders to trust; or empty. */
pf_str pf_sink_certificate(const pf_sink *sink);

/* Adds a complete subscription as a line of JSON. The same number always gives the same one. */
void pf_sink_mint(pf_sink *sink, uint64_t number, pf_buf *out);

pf_sink_counts pf_sink_get_counts(const pf_sink *sink);

/* The payload that was decrypted last, or empty. Valid until the loop runs again. */
pf_str pf_sink_last_plaintext(const pf_sink *sink);

/* Adds what GET /stats answers. */
void pf_sink_write_stats(const pf_sink *sink, pf_buf *out);

#endif
