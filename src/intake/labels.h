/* What a row says of its subscriber beside the subscription: language, time zone, user, tags. Private to intake. */
#ifndef PF_INTAKE_LABELS_H
#define PF_INTAKE_LABELS_H

#include "intake/row_check.h"

/* Adds them to a row that has passed pf_row_check(). A job's row takes only a usable `lang` and `tz`, and cannot fail,
 * since columns of these names may hold anything. A list's row takes all, and false explains a bad one.
 * `named` has a bit for each field that the row names, with a value or without. */
bool pf_labels_check(const pf_value *values, uint32_t named, bool for_list, pf_row_space *space, pf_row *row,
                     pf_why *why);

/* A time as databases export it: a date, with or without a time and an offset (UTC if there is none), or a number of
 * seconds or milliseconds since 1970. 0 if it is none, or is one of the zero dates that stand for none. */
int64_t pf_labels_time_ms(pf_str text);

#endif
