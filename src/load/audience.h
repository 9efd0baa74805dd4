/* Whom a run sends to, round and round: made-up subscribers at one URL, those in a file, or browsers.
 * Any thread may read it. */
#ifndef PF_LOAD_AUDIENCE_H
#define PF_LOAD_AUDIENCE_H

#include "base/url.h"
#include "store/batch.h"

typedef struct pf_audience pf_audience;

/* The first "{n}" in the URL stands for each push's number. */
PF_MUST_USE pf_err pf_audience_invent(const char *url, pf_audience **audience, pf_why *why);

/* Reads a file, or standard input for "-". Bad rows, and any past what is kept in memory, get a warning. */
PF_MUST_USE pf_err pf_audience_read(const char *path, pf_audience **audience, pf_why *why);

/* Copies the rows, of which there is at least one. PF_EINVAL for an endpoint that is no URL. */
PF_MUST_USE pf_err pf_audience_of(const pf_row *rows, size_t count, pf_audience **audience, pf_why *why);

void pf_audience_free(pf_audience *audience);

size_t pf_audience_origin_count(const pf_audience *audience);
const pf_origin *pf_audience_origin(const pf_audience *audience, size_t index);

/* Whether a host belongs to a public push service, on the senders' side or on the browsers'. No I/O. */
bool pf_is_public_service(const char *host);

/* Each fails for such a host, with advice. */
PF_MUST_USE pf_err pf_refuse_public_service(const char *host, pf_why *why);
PF_MUST_USE pf_err pf_audience_refuse_public_services(const pf_audience *audience, pf_why *why);

/* Gives the recipient of a push, and returns its origin's index. The row lasts until `scratch` is used again. */
size_t pf_audience_row(const pf_audience *audience, uint64_t number, pf_buf *scratch, pf_row *row);

#endif
