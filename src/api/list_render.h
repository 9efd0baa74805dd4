/* Lists and their subscriptions as users see them. */
#ifndef PF_API_LIST_RENDER_H
#define PF_API_LIST_RENDER_H

#include "intake/list_importer.h"

/* `figures` may be NULL. */
void pf_render_list(pf_buf *out, const pf_list_info *list, const pf_list_figures *figures);

void pf_render_import(pf_buf *out, const pf_import_result *result);

/* Each is a line, which an import reads back as the same subscription. */
void pf_render_subscription(pf_buf *out, const pf_subscription *subscription);
void pf_render_csv_subscription(pf_buf *out, const pf_subscription *subscription);
void pf_render_csv_subscription_header(pf_buf *out);

#endif
