#include "p256/wipe.h"

#include <stdint.h>
#include <string.h>

enum {
    STACK_WIPE_SIZE = 32768 /* the widest kernel takes about a third of this */
};

#if defined(__x86_64__)

#define LOW_REGISTERS \
    "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6", "xmm7", "xmm8", "xmm9", "xmm10", "xmm11", "xmm12", \
        "xmm13", "xmm14", "xmm15"

/* VZEROALL leaves these out. The C library copies memory through them whichever back end is in use. */
__attribute__((target("avx512f"))) static void wipe_avx512_registers(void)
{
    __asm__ volatile(".irp r, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31\n"
                     "vpxord %%zmm\\r, %%zmm\\r, %%zmm\\r\n"
                     ".endr\n"
                     ".irp r, 0, 1, 2, 3, 4, 5, 6, 7\n"
                     "kxorw %%k\\r, %%k\\r, %%k\\r\n"
                     ".endr" ::
                         : "xmm16", "xmm17", "xmm18", "xmm19", "xmm20", "xmm21", "xmm22", "xmm23", "xmm24", "xmm25",
                           "xmm26", "xmm27", "xmm28", "xmm29", "xmm30", "xmm31", "k0", "k1", "k2", "k3", "k4", "k5",
                           "k6", "k7");
}

static void wipe_registers(void)
{
    if (__builtin_cpu_supports("avx512f")) {
        wipe_avx512_registers();
    }
    if (__builtin_cpu_supports("avx")) {
        __asm__ volatile("vzeroall" ::: LOW_REGISTERS);
    } else {
        __asm__ volatile(".irp r, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15\n"
                         "pxor %%xmm\\r, %%xmm\\r\n"
                         ".endr" ::
                             : LOW_REGISTERS);
    }
}

#elif defined(__aarch64__)

/* The low halves of v8 to v15 are the caller's, and the compiler puts them back. */
static void wipe_registers(void)
{
    __asm__ volatile(".irp r, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, "
                     "16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31\n"
                     "movi v\\r\\().16b, #0\n"
                     ".endr" ::
                         : "v0", "v1", "v2", "v3", "v4", "v5", "v6", "v7", "v8", "v9", "v10", "v11", "v12", "v13",
                           "v14", "v15", "v16", "v17", "v18", "v19", "v20", "v21", "v22", "v23", "v24", "v25", "v26",
                           "v27", "v28", "v29", "v30", "v31");
}

#else

static void wipe_registers(void)
{
    /* Plain C cannot name them. */
}

#endif

/* AddressSanitizer would move the array off the stack, and a stack protector would keep it from the edge of the frame.
 * The registers go first, since a signal would save them on the stack. */
__attribute__((noinline, no_sanitize_address, no_stack_protector)) void pf_wipe_traces(void)
{
    uint8_t below[STACK_WIPE_SIZE];

    wipe_registers();
    explicit_bzero(below, sizeof below);
}
