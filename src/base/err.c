#include "base/err.h"

#include <stdarg.h>
#include <stdio.h>

void pf_why_set(pf_why *why, const char *format, ...)
{
    if (!why) {
        return;
    }
    va_list args;
    va_start(args, format);
    vsnprintf(why->text, sizeof why->text, format, args);
    va_end(args);
}

void pf_why_prefix(pf_why *why, const char *format, ...)
{
    if (!why) {
        return;
    }
    pf_why context;
    va_list args;
    va_start(args, format);
    vsnprintf(context.text, sizeof context.text, format, args);
    va_end(args);

    pf_why cause = *why;
    pf_why_set(why, "%s: %s", context.text, cause.text);
}
