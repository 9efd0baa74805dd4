/* What to say to a name that is not known: the one that was meant, or what is done instead here. */
#ifndef PF_BASE_SUGGEST_H
#define PF_BASE_SUGGEST_H

#include "base/str.h"

/* Whether `word` is a slip of the fingers for `name`, rather than another word. Case, "-" and "_" do not count. */
bool pf_is_typo(pf_str word, pf_str name);

/* Start with only `word` set. `best` stays NULL unless the word is a typo of some name. */
typedef struct {
    pf_str word;
    const char *best;
} pf_suggestion;

void pf_suggestion_consider(pf_suggestion *suggestion, const char *name);

/* For names that people bring from other tools. A table of them ends with a zeroed one. */
typedef struct {
    const char *names; /* with spaces between them */
    const char *advice;
} pf_hint;

/* The advice for `word`, or NULL. Case, "-" and "_" do not count. */
const char *pf_hint_find(const pf_hint *hints, pf_str word);

#endif
