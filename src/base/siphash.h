/* SipHash-2-4, for hashes that are stored and that a stranger must not be able to steer. OpenSSL has it only behind
 * EVP_MAC, whose set-up for each message costs more than the hash. */
#ifndef PF_BASE_SIPHASH_H
#define PF_BASE_SIPHASH_H

#include "base/str.h"

/* The key is its two little-endian halves. */
uint64_t pf_siphash(uint64_t key0, uint64_t key1, pf_str message);

#endif
