#include "cli/interrupt.h"

#include "base/mem.h"

static void on_signal(uv_signal_t *handle, int number)
{
    pf_interrupt *interrupt = handle->data;

    (void)number;
    if (++interrupt->count == 2) {
        uv_signal_stop(&interrupt->signals[0]);
        uv_signal_stop(&interrupt->signals[1]);
    }
    if (interrupt->on_signal) {
        interrupt->on_signal(interrupt);
    }
}

void pf_interrupt_init(pf_interrupt *interrupt, uv_loop_t *loop, void (*callback)(pf_interrupt *interrupt))
{
    static const int numbers[] = {SIGINT, SIGTERM};

    *interrupt = (pf_interrupt){.on_signal = callback};
    for (size_t i = 0; i < PF_COUNT(numbers); i++) {
        uv_signal_init(loop, &interrupt->signals[i]);
        interrupt->signals[i].data = interrupt;
        uv_signal_start(&interrupt->signals[i], on_signal, numbers[i]);
    }
}

void pf_interrupt_close(pf_interrupt *interrupt)
{
    for (size_t i = 0; i < PF_COUNT(interrupt->signals); i++) {
        uv_close((uv_handle_t *)&interrupt->signals[i], NULL);
    }
}
