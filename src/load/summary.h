/* A result as text. */
#ifndef PF_LOAD_SUMMARY_H
#define PF_LOAD_SUMMARY_H

#include "load/figures.h"
#include "load/result.h"

void pf_load_write_text(const pf_load_result *result, const pf_page *page);

#endif
