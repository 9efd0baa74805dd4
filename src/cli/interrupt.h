/* SIGINT and SIGTERM, for commands that want to wind up before they exit. */
#ifndef PF_CLI_INTERRUPT_H
#define PF_CLI_INTERRUPT_H

#include <uv.h>

typedef struct pf_interrupt {
    void (*on_signal)(struct pf_interrupt *interrupt);
    unsigned count; /* so far; the third ends the process as usual */
    uv_signal_t signals[2];
} pf_interrupt;

/* `callback` may be NULL. */
void pf_interrupt_init(pf_interrupt *interrupt, uv_loop_t *loop, void (*callback)(pf_interrupt *interrupt));

/* The memory must last until the loop has turned once more. */
void pf_interrupt_close(pf_interrupt *interrupt);

#endif
