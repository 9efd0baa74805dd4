/* The node's counters for each of the last seconds, so that a chart has something to show when it is opened. */
#ifndef PF_API_HISTORY_H
#define PF_API_HISTORY_H

#include "api/services.h"

typedef struct pf_history pf_history;

pf_history *pf_history_new(const pf_services *services);

/* It then frees itself. */
void pf_history_close(pf_history *history);

/* Adds the array `samples`, oldest first. */
void pf_history_render(const pf_history *history, pf_buf *json);

#endif
