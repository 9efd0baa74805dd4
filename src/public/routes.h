/* The public listener's handlers. The router has checked the method, and has read the body of a POST. */
#ifndef PF_PUBLIC_ROUTES_H
#define PF_PUBLIC_ROUTES_H

#include "public/request.h"

/* list_routes.c. `request->list` is set. */
pf_public_handler pf_public_preflight, pf_public_show_list, pf_public_subscribe, pf_public_unsubscribe;

/* report_routes.c */
pf_public_handler pf_public_report, pf_public_click;

#endif
