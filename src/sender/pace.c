#include "sender/pace.h"

#include "base/mem.h"

/* A booking covers this long at most, so that the flow is smooth; and a sender that woke late may catch up this much.
 */
static const double BOOKING_S = 0.005;
static const int64_t CATCH_UP_NS = 20000000;
/* The rate can change, so no booking is made far ahead. */
static const int64_t HORIZON_US = 1000000;
static const double MAX_STRETCH_NS = 1e14;

static int64_t length_of(size_t messages, double rate)
{
    return (int64_t)MIN((double)messages * 1e9 / rate, MAX_STRETCH_NS);
}

/* Books the next free stretch. */
static void book(pf_pace *pace, double rate, pf_credit *credit, int64_t now_us)
{
    int64_t length_ns = length_of(credit->messages, rate);
    int64_t booked_ns = pace->booked_until_ns;
    int64_t from_ns;
    do {
        from_ns = MAX(booked_ns, now_us * 1000 - CATCH_UP_NS);
    } while (!atomic_compare_exchange_weak(&pace->booked_until_ns, &booked_ns, from_ns + length_ns));
    credit->from_us = from_ns / 1000;
    credit->until_ns = from_ns + length_ns;
}

/* Only the last booking can be taken off the timeline: the others' senders have been told their times. */
void pf_pace_refund(pf_pace *pace, pf_credit *credit, double rate)
{
    if (credit->messages > 0) {
        int64_t until_ns = credit->until_ns;
        atomic_compare_exchange_strong(&pace->booked_until_ns, &until_ns, until_ns - length_of(credit->messages, rate));
        credit->messages = 0;
    }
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
        book(pace, rate, credit, now_us);
    }
    return now_us >= credit->from_us ? MIN(wanted, credit->messages) : 0;
}
