/* The store's own thread, and those that help it. Loops post tasks; whatever has queued up runs in one transaction, so
 * that many small jobs share its round trips and its flush. It also sweeps, and passes on what the store announces. */
#ifndef PF_STORE_THREAD_H
#define PF_STORE_THREAD_H

#include "store/events.h"
#include "store/task.h"

typedef struct pf_store_thread pf_store_thread;

/* Runs on the store thread after a commit, this node's or another's. `job_seq` is 0 if any job may be concerned, as
 * after a reconnection. Events are hints: those of other nodes can be lost, so poll as well. */
typedef struct {
    pf_list link;
    void (*on_event)(void *context, pf_store_event event, int64_t job_seq);
    void *context;
} pf_store_listener;

/* Opens the store and starts the thread. */
PF_MUST_USE pf_err pf_store_thread_start(const pf_store_options *options, pf_store_thread **store_thread, pf_why *why);

/* Runs the tasks already posted, closes the store and joins the thread. Others' handles on its loop must be closed. */
void pf_store_thread_stop(pf_store_thread *store_thread);

/* The rest may be called from any thread. */

void pf_store_thread_post(pf_store_thread *store_thread, pf_task *task);

/* Posts and blocks until it is over; `done` and `reply_to` are not used. Not for event loops that are serving. */
PF_MUST_USE pf_err pf_store_thread_call(pf_store_thread *store_thread, pf_task *task);

/* Abandons an upload, however long the store takes to allow that. */
void pf_store_thread_abandon(pf_store_thread *store_thread, const pf_upload *upload);

/* False from a failed transaction until a write of realistic size succeeds. The store thread keeps trying by itself. */
bool pf_store_thread_healthy(const pf_store_thread *store_thread);

/* How long the oldest submission or round that is not yet over has been waiting; 0 if there is none. */
int64_t pf_store_thread_lag_ms(const pf_store_thread *store_thread);

/* How many rows this node has given the status in the store, with no worker: invalid at intake, cancelled or expired.
 */
uint64_t pf_store_thread_results(const pf_store_thread *store_thread, pf_status status);

bool pf_store_thread_shared(const pf_store_thread *store_thread);
int64_t pf_store_thread_lease_timeout_ms(const pf_store_thread *store_thread);

/* Once unlisten returns, the listener is not running and will not run. Neither may be called by a listener. */
void pf_store_thread_listen(pf_store_thread *store_thread, pf_store_listener *listener);
void pf_store_thread_unlisten(pf_store_thread *store_thread, pf_store_listener *listener);

/* For code that lives on the store thread: mail to get there, and the loop for its timers. */
pf_mailbox *pf_store_thread_mailbox(pf_store_thread *store_thread);
uv_loop_t *pf_store_thread_loop(pf_store_thread *store_thread);

#endif
