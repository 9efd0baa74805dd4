#include "config/loader.h"

#include <stdarg.h>
#include <stdio.h>

#include "base/file.h"
#include "base/mem.h"
#include "intake/text.h"

enum {
    MAX_FILE_LEN = 1024 * 1024
};

void pf_loader_warn(pf_loader *loader, const char *format, ...)
{
    pf_config *config = loader->config;
    pf_why warning;
    va_list values;

    if (config->warning_count == PF_COUNT(config->warnings)) {
        return;
    }
    va_start(values, format);
    vsnprintf(warning.text, sizeof warning.text, format, values);
    va_end(values);
    config->warnings[config->warning_count++] = pf_arena_text(loader->arena, pf_str_of(warning.text));
}

pf_err pf_config_read_text(const char *path, pf_buf *out, pf_why *why)
{
    pf_buf bytes = {0};

    /* Growing would leave copies of secrets behind. */
    pf_buf_reserve(&bytes, 2 * MAX_FILE_LEN);
    pf_err err = pf_file_read(path, MAX_FILE_LEN, &bytes, why);
    if (!err) {
        err = pf_text_decode(pf_buf_str(&bytes), NULL, out, why);
    }
    explicit_bzero(bytes.ptr, bytes.len); /* the rest was never touched, and need not be paged in */
    pf_buf_deinit(&bytes);
    return err;
}
