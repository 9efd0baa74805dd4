/* Holds any number of records and gives them back by key, in bounded memory. What does not fit goes to a file that has
 * no name, and so vanishes with the process. One thread at a time. */
#ifndef PF_INTAKE_SPOOL_H
#define PF_INTAKE_SPOOL_H

#include "base/buf.h"

typedef struct {
    const char *folder; /* tried first, unless NULL; then $TMPDIR, /var/tmp and /tmp */
    size_t memory;      /* about the most bytes of records to hold */
    unsigned key_bits;  /* from 8 to 32. Keys should be spread evenly */
    /* Called only while spilling or loading. */
    uint32_t (*key_of)(void *context, pf_str record);
    void *context;
} pf_spool_options;

typedef struct pf_spool pf_spool;

pf_spool *pf_spool_new(const pf_spool_options *options);
void pf_spool_free(pf_spool *spool);

/* Always takes the record. Spill soon after the spool has become full. */
void pf_spool_add(pf_spool *spool, pf_str record);
bool pf_spool_full(const pf_spool *spool);

/* The next two block. PF_EFULL if the disk is nearly full; otherwise PF_EIO. */
PF_MUST_USE pf_err pf_spool_spill(pf_spool *spool, pf_why *why);

/* Ends the adding, and replaces the records in memory with the next portion, sorted by key. Records with equal keys
 * come in the order added, across portions too. */
PF_MUST_USE pf_err pf_spool_load(pf_spool *spool, pf_why *why);
bool pf_spool_has_more(const pf_spool *spool); /* after this portion */

/* The records in memory. Keys are known once they have been loaded. */
size_t pf_spool_count(const pf_spool *spool);
pf_str pf_spool_record(const pf_spool *spool, size_t i);
uint32_t pf_spool_key(const pf_spool *spool, size_t i);

#endif
