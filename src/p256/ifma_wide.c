/* The kernel of ifma.c again, on sixteen lanes in two registers. In one register, each step of a multiplication waits
 * for the last, and the multipliers stand idle for part of the time. A second register fills those gaps. */
#include "p256/kernel.h"

#ifdef __x86_64__

#define PARTS 2
#include "p256/ifma.h"

void pf_ifma_agree_wide(void *scratch, const pf_scalar *scalars, pf_agreement *const *agreements, size_t count)
{
    agree(scratch, scalars, agreements, count);
}

#endif
