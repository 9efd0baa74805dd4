/* A list called "all", for ORIGIN. Each helper is a transaction of its own. */
#ifndef PF_TESTS_STORE_SAMPLE_LIST_H
#define PF_TESTS_STORE_SAMPLE_LIST_H

#include "store/audience.h"
#include "store/fixture.h"

/* Subscriber n has the endpoint ORIGIN "/n", and n as its user. */
pf_list_info make_sample_list(pf_store *store, unsigned count);
pf_list_info sample_list_now(pf_store *store);

/* `tags` is a set, or NULL to erase the subscriber. */
void edit_subscriber(pf_store *store, unsigned n, const char *tags);

/* The number in a subscriber's endpoint. */
unsigned subscriber_at(pf_str endpoint);

/* For one user, or with NULL for all. */
pf_job submit_to_sample_list(pf_store *store, pf_job_spec spec, const char *user);

#endif
