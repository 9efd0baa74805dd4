/* What a record says of itself: whether its subscriber has opted out. A mark must be unmistakable, since a row that
 * is dropped by a guess is a lost subscriber. Private to intake. */
#ifndef PF_INTAKE_MARKS_H
#define PF_INTAKE_MARKS_H

#include "intake/doc.h"

#define PF_MARK_FIELDS (PF_FIELD_BIT(STATE) | PF_FIELD_BIT(ACTIVE) | PF_FIELD_BIT(UNSUBSCRIBED) | PF_FIELD_BIT(DELETED))

/* The member of `object` that marks it as inactive, unsubscribed or deleted, or PF_NO_NODE. */
uint32_t pf_marks_find(const pf_doc *doc, uint32_t object, int64_t now_ms);

/* Whether a node is false, as JSON or a database writes that. Null and empty are not. */
bool pf_marks_is_false(const pf_doc *doc, uint32_t node);

#endif
