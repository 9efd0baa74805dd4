#include "sender/pace.h"

#include "base/mem.h"

/* A booking covers this long at most, so that the flow is smooth; and a sender that woke late may catch up this much.
 */
static const double BOOKING_S = 0.005;
static const int64_t CATCH_UP_NS = 20000000;
/* A booking is lost if its sender goes away, so none is made far ahead. */
static const int64_t HORIZON_US = 1000000;
static const double MAX_STRETCH_NS = 1e14;

int64_t pf_pace_book(pf_pace *pace, double rate, size_t messages, int64_t now_us)
{
    int64_t length_ns = (int64_t)MIN((double)messages * 1e9 / rate, MAX_STRETCH_NS);
    int64_t booked_ns = pace->booked_until_ns;
    int64_t from_ns;
    do {
        from_ns = MAX(booked_ns, now_us * 1000 - CATCH_UP_NS);
    } while (!atomic_compare_exchange_weak(&pace->booked_until_ns, &booked_ns, from_ns + length_ns));
    return from_ns / 1000;
}

size_t pf_pace_allow(pf_pace *pace, pf_credit *credit, double rate, size_t wanted, int64_t now_us)
{
    if (credit->messages == 0) {
        int64_t booked_until_us = pace->booked_until_ns / 1000;
        if (booked_until_us > now_us + HORIZON_US) {
            credit->from_us = booked_until_us - HORIZON_US / 2;
            return 0;
        }
        double most = MAX(rate * BOOKING_S, 1);
        credit->messages = (double)wanted < most ? wanted : (size_t)most;
        credit->from_us = pf_pace_book(pace, rate, credit->messages, now_us);
    }
    return now_us >= credit->from_us ? MIN(wanted, credit->messages) : 0;
}
