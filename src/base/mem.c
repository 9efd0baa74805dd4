#include "base/mem.h"

#include <stdio.h>
#include <string.h>

void *pf_must(void *ptr)
{
    if (!ptr) {
        fputs("pushfan: out of memory\n", stderr);
        abort();
    }
    return ptr;
}

void *pf_alloc(size_t count, size_t size)
{
    return pf_must(calloc(count ? count : 1, size ? size : 1));
}

void *pf_realloc(void *ptr, size_t count, size_t size)
{
    return pf_must(reallocarray(ptr, count ? count : 1, size ? size : 1));
}

char *pf_strdup(const char *text)
{
    return text ? pf_must(strdup(text)) : NULL;
}
