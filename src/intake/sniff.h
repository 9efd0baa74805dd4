/* Tells from the start of an input, decoded to UTF-8, what it is. Private to intake. */
#ifndef PF_INTAKE_SNIFF_H
#define PF_INTAKE_SNIFF_H

#include "base/buf.h"

/* Whether it is a kind of file that cannot be read, such as a workbook. `why` then says what to do instead. */
bool pf_sniff_foreign(pf_str head, pf_why *why);

/* If `text` is a subscription as some language prints it: "a Python dict, …", with how to export instead. Or NULL. */
const char *pf_sniff_notation(pf_str text);

/* Whether an input that is no table is in such a notation throughout. `why` then says what to do instead. */
bool pf_sniff_notation_instead(pf_str head, pf_why *why);

/* Whether it starts as JSON does. So does a blank input. */
bool pf_sniff_json(pf_str head);

/* Whether it is JSON after all, and only its start is damaged. */
bool pf_sniff_broken_json(pf_str head, char line_end);

/* Whether it has an endpoint, and yet no line break: a header with its rows joined on would pass for an empty table. */
bool pf_sniff_joined_lines(pf_str head);

/* Says what is most likely wrong with text that is neither JSON nor a table with a header. */
void pf_sniff_explain(pf_str head, pf_why *why);

#endif
