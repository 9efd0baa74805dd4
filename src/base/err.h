#ifndef PF_BASE_ERR_H
#define PF_BASE_ERR_H

#include <pushfan/error.h>

#define PF_PRINTF(format_arg, first_arg) __attribute__((format(printf, format_arg, first_arg)))

/* Explains a failure and yields `err`: `return pf_fail(why, PF_EINVAL, "ttl is %d", ttl);`
 * A macro, so that the compiler and analysers see which value is returned. */
#define pf_fail(why, err, ...) (pf_why_set((why), __VA_ARGS__), (err))

PF_PRINTF(2, 3) void pf_why_set(pf_why *why, const char *format, ...);

/* Puts context, and ": ", in front of an explanation. */
PF_PRINTF(2, 3) void pf_why_prefix(pf_why *why, const char *format, ...);

#endif
