#include "base/suggest.h"

#include <ctype.h>

#include "base/mem.h"

enum {
    PLAIN_SIZE = 64,
    ONE_SLIP_LEN = 4, /* shorter words are too much alike to guess between */
    TWO_SLIPS_LEN = 8,
};

static pf_str plain_of(pf_str text, char plain[PLAIN_SIZE])
{
    size_t len = 0;

    for (size_t i = 0; i < text.len && len < PLAIN_SIZE; i++) {
        if (text.ptr[i] != '-' && text.ptr[i] != '_') {
            plain[len++] = (char)tolower((unsigned char)text.ptr[i]);
        }
    }
    return (pf_str){plain, len};
}

static bool swaps_two_letters(pf_str a, pf_str b)
{
    size_t at = 0;

    while (at < a.len && a.len == b.len && a.ptr[at] == b.ptr[at]) {
        at++;
    }
    return a.len == b.len && at + 2 <= a.len && a.ptr[at] == b.ptr[at + 1] && a.ptr[at + 1] == b.ptr[at] &&
           pf_str_eq(pf_str_skip(a, at + 2), pf_str_skip(b, at + 2));
}

bool pf_is_typo(pf_str word, pf_str name)
{
    char rooms[2][PLAIN_SIZE];

    word = plain_of(word, rooms[0]);
    name = plain_of(name, rooms[1]);
    size_t len = MAX(word.len, name.len);
    size_t slips = len >= TWO_SLIPS_LEN ? 2 : len >= ONE_SLIP_LEN;
    /* In a short word, another first letter makes another word: "date" is no slip for "rate". */
    if (len == ONE_SLIP_LEN && word.len == name.len && word.ptr[0] != name.ptr[0]) {
        slips = 0;
    }
    return pf_str_distance(word, name) <= slips || swaps_two_letters(word, name);
}

void pf_suggestion_consider(pf_suggestion *suggestion, const char *name)
{
    pf_str word = suggestion->word;

    if (pf_is_typo(word, pf_str_of(name)) &&
        (!suggestion->best ||
         pf_str_distance(word, pf_str_of(name)) < pf_str_distance(word, pf_str_of(suggestion->best)))) {
        suggestion->best = name;
    }
}

const char *pf_hint_find(const pf_hint *hints, pf_str word)
{
    char rooms[2][PLAIN_SIZE];

    word = plain_of(word, rooms[0]);
    for (; hints->names; hints++) {
        for (pf_str rest = pf_str_of(hints->names); rest.ptr;) {
            if (pf_str_eq(word, plain_of(pf_str_cut(&rest, ' '), rooms[1]))) {
                return hints->advice;
            }
        }
    }
    return NULL;
}
