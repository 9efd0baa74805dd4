/* Knows subscriptions by their shape, whatever their names: an https URL with a point on the curve. Private to intake.
 */
#ifndef PF_INTAKE_SHAPE_H
#define PF_INTAKE_SHAPE_H

#include "intake/doc.h"

/* Unfolds all JSON text below `node`, and finds the subscriptions. PF_NODE_IS_ROW goes on each smallest container that
 * has one, be it damaged, and on text that has one but cannot be read. A node's `rows` counts those at or below it, up
 * to 2. Both are set on the member or element, and not on the value that it wraps.
 *
 * What is left PF_NODE_PLAIN is a row that has not been looked into. Clear that flag to survey it. */
void pf_shape_survey(pf_doc *doc, uint32_t node);

bool pf_shape_is_url(pf_str text); /* http or https, with a path */

/* Whether `text` can be the endpoint, p256dh or auth, as `field` says. */
bool pf_shape_fits(pf_field field, pf_str text);

/* Whether two values of that field are one, in whichever base64 they come. */
bool pf_shape_same(pf_field field, pf_str a, pf_str b);

typedef enum {
    PF_MATCH_NONE,
    PF_MATCH_NAME,  /* its name says so, but its value is damaged */
    PF_MATCH_VALUE, /* its value has the shape */
    PF_MATCH_BOTH,  /* and its name, or a push service's host, says so too */
} pf_match;

typedef struct {
    pf_match match;
    uint32_t node;
    uint32_t rival; /* one that matches as well, and differs */
} pf_candidates;

/* Searches a surveyed container, apart from the subscriptions within it, for its endpoint, p256dh or auth. Members
 * whose names mean that field count only if they are nested: those of `node` itself have had their turn. */
pf_candidates pf_shape_find(const pf_doc *doc, uint32_t node, pf_field field);

#endif
