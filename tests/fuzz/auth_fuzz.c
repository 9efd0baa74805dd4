/* The input is a line for the host, and then a line for each header: "name value". */
#include <assert.h>

#include "api/auth.h"
#include "base/mem.h"
#include "fuzz.h"

static pf_access judge(const pf_api_settings *settings, pf_str input)
{
    pf_str authority = pf_str_cut(&input, '\n');
    pf_header headers[4];
    size_t count = 0;

    for (; input.ptr && count < PF_COUNT(headers); count++) {
        headers[count].value = pf_str_cut(&input, '\n');
        headers[count].name = pf_str_cut(&headers[count].value, ' ');
    }
    pf_auth *auth = pf_auth_new(settings);
    pf_access access = pf_auth_check(auth, authority, headers, count, &(pf_grant *){NULL});
    pf_auth_free(auth);
    return access;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str input = {(const char *)data, size};

    judge(&(pf_api_settings){.allowed_hosts = (char *[]){"*.example"}, .allowed_host_count = 1}, input);
    pf_access access = judge(&(pf_api_settings){.tokens = (char *[]){"secret"}, .token_count = 1}, input);
    assert(access != PF_ACCESS_GRANTED || memmem(data, size, "secret", 6));
    return 0;
}
