/* Walks a record whose names do not settle it, and reports every subscription in it. Private to intake. */
#ifndef PF_INTAKE_SEARCH_H
#define PF_INTAKE_SEARCH_H

#include "intake/rows_out.h"

/* A record that has no subscription gives one invalid row, unless it is a wrapper or oversized. */
void pf_search_rows(pf_rows_out *out, uint32_t root);

/* Whether a surveyed record with no subscription is what a tool writes around them, or a user who has none. */
bool pf_search_is_wrapper(const pf_doc *doc, uint32_t root);

#endif
