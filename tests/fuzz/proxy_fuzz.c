/* The input as a proxy's URL, as NO_PROXY, and as the reply to CONNECT. */
#include <assert.h>

#include "base/mem.h"
#include "fuzz.h"
#include "http_client/proxy.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str input = {(const char *)data, size};
    pf_proxy proxy;
    if (pf_proxy_init(&proxy, input, NULL) == PF_OK) {
        pf_buf request = {0};
        pf_proxy_add_request(&proxy, "push.example", 443, &request);
        assert(strstr(pf_buf_text(&request), "\r\n\r\n") == request.ptr + request.len - 4);
        pf_buf_deinit(&request);
    }
    pf_proxy_deinit(&proxy);

    char *list = pf_str_dup(input);
    pf_proxy_bypassed(list, "push.example", 443);
    pf_proxy_bypassed(list, "11.0.0.1", 443);
    pf_proxy_bypassed(list, "2600::1", 443);
    free(list);

    pf_tunnel tunnel;
    pf_tunnel_init(&tunnel);
    if (pf_tunnel_feed(&tunnel, &input, NULL) == PF_OK) {
        assert(input.len <= size && (tunnel.open || input.len == 0));
    }
    return 0;
}
