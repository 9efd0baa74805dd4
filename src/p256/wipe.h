/* Secrets that no variable names: the copies that compilers and OpenSSL leave behind. */
#ifndef PF_P256_WIPE_H
#define PF_P256_WIPE_H

/* Zeroes the vector registers, and the stack that the caller's callees have used. The work on secrets must be in a
 * function that is never inlined, since the caller's own frame is left alone. */
void pf_wipe_traces(void);

#endif
