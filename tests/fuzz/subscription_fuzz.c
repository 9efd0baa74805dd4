#include <assert.h>

#include "fuzz.h"
#include "store/subscription.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_subscription first;
    pf_subscription second;
    pf_buf once = {0};
    pf_buf twice = {0};

    if (pf_subscription_unpack((pf_str){(const char *)data, size}, &first)) {
        pf_subscription_pack(&first, &once);
        bool unpacked = pf_subscription_unpack(pf_buf_str(&once), &second);
        assert(unpacked && pf_str_eq(pf_subscription_endpoint(pf_buf_str(&once)), first.row.endpoint));
        pf_subscription_pack(&second, &twice);
        assert(pf_str_eq(pf_buf_str(&once), pf_buf_str(&twice)));
    }
    pf_buf_deinit(&once);
    pf_buf_deinit(&twice);
    return 0;
}
