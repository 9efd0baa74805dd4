/* An intrusive, circular, doubly linked list. The head and each link are the same type. */
#ifndef PF_BASE_LIST_H
#define PF_BASE_LIST_H

#include <stdbool.h>

#include "base/mem.h"

typedef struct pf_list {
    struct pf_list *prev, *next;
} pf_list;

/* Declares `link` and visits every link. The body may remove `link` itself, but no other. */
/* NOLINTBEGIN(bugprone-macro-parentheses): `link` is a name being declared */
#define PF_LIST_EACH(link, head) \
    for (pf_list *link = (head)->next, *link##_next = link->next; link != (head); \
         link = link##_next, link##_next = link->next)
/* NOLINTEND(bugprone-macro-parentheses) */

static inline void pf_list_init(pf_list *list)
{
    list->prev = list;
    list->next = list;
}

/* For a head: it has no members. For an initialised link: it is in no list. */
static inline bool pf_list_empty(const pf_list *list)
{
    return list->next == list;
}

/* Puts `link` before `place`: at the tail, if `place` is the head. */
static inline void pf_list_append(pf_list *place, pf_list *link)
{
    link->prev = place->prev;
    link->next = place;
    place->prev->next = link;
    place->prev = link;
}

/* Safe on a link that is in no list. */
static inline void pf_list_remove(pf_list *link)
{
    link->prev->next = link->next;
    link->next->prev = link->prev;
    pf_list_init(link);
}

/* Removes and returns the first link, or NULL. */
static inline pf_list *pf_list_pop(pf_list *head)
{
    pf_list *link = head->next;
    if (link == head) {
        return NULL;
    }
    head->next = link->next;
    head->next->prev = head;
    pf_list_init(link);
    return link;
}

/* Moves every member of `from` to the tail of `head`. */
static inline void pf_list_splice(pf_list *head, pf_list *from)
{
    if (!pf_list_empty(from)) {
        from->next->prev = head->prev;
        from->prev->next = head;
        head->prev->next = from->next;
        head->prev = from->prev;
        pf_list_init(from);
    }
}

#endif
