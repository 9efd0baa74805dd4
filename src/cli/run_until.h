/* For commands that take one step after another, where each step waits for the loop. */
#ifndef PF_CLI_RUN_UNTIL_H
#define PF_CLI_RUN_UNTIL_H

#include <stdbool.h>
#include <uv.h>

/* A timer that sets `done` must also call uv_stop(), or the same turn of the loop may go on to sleep. */
static inline void pf_run_until(uv_loop_t *loop, const bool *done)
{
    while (!*done) {
        uv_run(loop, UV_RUN_ONCE);
    }
}

#endif
