/* What follows from a result: whether it passed, and what held it back. No I/O. */
#ifndef PF_LOAD_CHECKS_H
#define PF_LOAD_CHECKS_H

#include "load/result.h"

enum {
    PF_LOAD_CHECKS = PF_THRESHOLD_COUNT + 2
};

typedef struct {
    const char *name;
    bool passed;
    char text[160];
} pf_load_check;

/* Judges each threshold that was set, and adds what fails any run. Returns how many there are. */
size_t pf_load_checks(const pf_load_result *result, pf_load_check checks[PF_LOAD_CHECKS]);
bool pf_load_passed(const pf_load_result *result);

typedef struct {
    const char *name; /* such as "cpu"; NULL if the generator kept up */
    bool ours;        /* the service had no part in it */
    char text[320];
} pf_load_bottleneck;

pf_load_bottleneck pf_load_find_bottleneck(const pf_load_result *result);

/* Fills in the outcome of a search's trial from its run. */
void pf_load_judge_trial(const pf_load_result *result, pf_trial *trial);

#endif
