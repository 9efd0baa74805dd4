#include "cli/list_path.h"

#include <ctype.h>

#include "store/job.h"

bool pf_list_path(const pf_args *args, const char *name, const char *suffix, pf_buf *path)
{
    pf_why why;
    if (pf_list_name_check(pf_str_of(name), &why)) {
        pf_refuse(args, "%s", why.text);
        return false;
    }
    pf_buf_printf(path, "/v1/lists/%s%s", name, suffix);
    return true;
}

void pf_path_add_param(pf_buf *path, const char *name, const char *value)
{
    if (!value) {
        return;
    }
    pf_buf_printf(path, "%c%s=", strchr(pf_buf_text(path), '?') ? '&' : '?', name);
    for (const unsigned char *c = (const unsigned char *)value; *c; c++) {
        pf_buf_printf(path, *c < 0x80 && isalnum(*c) ? "%c" : "%%%02X", *c);
    }
}
