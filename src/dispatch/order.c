#include "dispatch/order.h"

#include "base/mem.h"

pf_order *pf_order_new(const pf_job_spec *spec, int64_t started_ms)
{
    pf_order *order = PF_NEW(pf_order);
    order->refs = 1;
    order->message = spec->message;
    memcpy(order->identity, spec->identity, sizeof order->identity);
    order->priority = spec->priority;
    order->started_ms = started_ms;
    order->rate = spec->rate;
    order->nodes = 1;
    return order;
}

void pf_order_unref(pf_order *order)
{
    if (order && --order->refs == 0) {
        free(order);
    }
}

bool pf_order_afford_charge(pf_order *order, size_t rows, int64_t now_us)
{
    if (order->rate == 0) {
        return true;
    }
    if (order->charges.booked_until_ns / 1000 > now_us) {
        return false;
    }
    pf_pace_book(&order->charges, order->rate / order->nodes, rows, now_us);
    return true;
}
