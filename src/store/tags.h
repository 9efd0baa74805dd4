/* Tags: their names, the set that a subscription has, and the expressions that select by them. No I/O.
 *
 * A set is text: its names in byte order, each once, with commas between them. */
#ifndef PF_STORE_TAGS_H
#define PF_STORE_TAGS_H

#include "base/json.h"

enum {
    PF_MAX_TAG_LEN = 64,
    PF_MAX_TAG_COUNT = 100,
    PF_MAX_TAG_SET_LEN = 4096,

    PF_MAX_TAG_EXPR_LEN = 1024,
    PF_MAX_TAG_EXPR_NAMES = 64, /* different ones */
    PF_MAX_TAG_EXPR_DEPTH = 32,
};

PF_MUST_USE pf_err pf_tag_check(pf_str name, pf_why *why);

/* Takes the next name off a set. */
static inline bool pf_tags_next(pf_str *rest, pf_str *name)
{
    if (rest->len == 0) {
        return false;
    }
    *name = pf_str_cut(rest, ',');
    return true;
}

bool pf_tags_have(pf_str set, pf_str name);

/* Replaces `out` with the set of what is in `names` or `added`, and not in `removed`. The three have commas between
 * their names, in any order, and do not lie in `out`. PF_EINVAL for a bad name, or a set past the limits. */
PF_MUST_USE pf_err pf_tags_combine(pf_str names, pf_str added, pf_str removed, pf_buf *out, pf_why *why);

/* Replaces `set` with the tags in an array of names, in text with commas between them, or in null. */
PF_MUST_USE pf_err pf_tags_from_json(const pf_json *value, pf_buf *set, pf_why *why);

/* A parsed expression. It points into its text. */
typedef struct {
    pf_str names[PF_MAX_TAG_EXPR_NAMES];
    unsigned name_count;
    uint8_t steps[PF_MAX_TAG_EXPR_LEN]; /* in postfix order: a name's number, or an operator */
    unsigned step_count;
} pf_tag_expr;

/* PF_EINVAL gives the position of the fault, in characters from 1. */
PF_MUST_USE pf_err pf_tag_expr_parse(pf_str text, pf_tag_expr *expr, pf_why *why);

bool pf_tag_expr_matches(const pf_tag_expr *expr, pf_str set);

/* Chooses names such that whatever matches has at least one of them, so that an index can find it. `costs` has one for
 * each name, and cheap ones are preferred. False if there is no such choice, as for "!muted". */
bool pf_tag_expr_cover(const pf_tag_expr *expr, const uint64_t *costs, uint64_t *name_bits);

#endif
