/* The schema's versions. PF_EMISMATCH means that the store is from a later pushfan. */
#ifndef PF_STORE_SCHEMA_H
#define PF_STORE_SCHEMA_H

#include "store/store.h"

PF_MUST_USE pf_err pf_schema_migrate(pf_store *store, pf_why *why);
PF_MUST_USE pf_err pf_schema_check(int64_t version, pf_why *why);

#endif
