/* Passes the event that a job has finished from the store thread to a loop. */
#ifndef PF_SERVER_WATCH_H
#define PF_SERVER_WATCH_H

#include "store/thread.h"

typedef struct pf_watch pf_watch;

/* `job_seq` is 0 if any job may have finished. Like the store's events, these are hints. */
pf_watch *pf_watch_new(uv_loop_t *loop, pf_store_thread *store_thread,
                       void (*on_finished)(void *context, int64_t job_seq), void *context);

/* `on_finished` is not called again. */
void pf_watch_close(pf_watch *watch);

#endif
