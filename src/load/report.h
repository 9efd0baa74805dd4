/* A result as one HTML page, with no script and nothing to fetch. */
#ifndef PF_LOAD_REPORT_H
#define PF_LOAD_REPORT_H

#include "load/result.h"

void pf_load_write_html(const pf_load_result *result, pf_buf *out);

#endif
