/* The dashboard's files, compiled in from assets/. They hold no data: the page gets that from the API. */
#ifndef PF_DASHBOARD_DASHBOARD_H
#define PF_DASHBOARD_DASHBOARD_H

#include "base/str.h"

typedef struct {
    const char *path;
    const char *type;
    const pf_str *contents;
} pf_embedded_file;

/* The file served at `path`, or NULL. */
const pf_embedded_file *pf_dashboard_find(pf_str path);

/* The Content-Security-Policy to serve them under. */
extern const char pf_dashboard_policy[];

#endif
