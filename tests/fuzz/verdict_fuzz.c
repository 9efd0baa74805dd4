/* The input is a status, Retry-After, Date and the two X-WNS headers, a line each, and then the body. */
#include <assert.h>

#include "fuzz.h"
#include "webpush/message.h"
#include "webpush/verdict.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str text = {(const char *)data, size};
    pf_service_reply reply = {.endpoint = PF_STR("https://a.example/wp/Secret-Token"), .now_ms = 1772366400000};
    pf_verdict verdict;
    uint64_t code;

    if (!pf_str_to_u64(pf_str_cut(&text, '\n'), &code)) {
        return 0;
    }
    reply.code = code % 1000;
    reply.service = code / 1000 % PF_SERVICE_PLACEHOLDER;
    reply.retry_after = pf_str_cut(&text, '\n');
    reply.date = pf_str_cut(&text, '\n');
    reply.wns_status = pf_str_cut(&text, '\n');
    reply.wns_error = pf_str_cut(&text, '\n');
    reply.body = text;
    pf_verdict_of(&reply, &verdict);

    assert(verdict.status != PF_GONE || reply.code == 400 || reply.code == 404 || reply.code == 410);
    assert(verdict.status != PF_ACCEPTED || reply.code / 100 == 2);
    assert(verdict.retry_after_ms >= 0 && verdict.retry_after_ms <= (int64_t)PF_MAX_TTL_S * 1000);
    assert(pf_utf8_valid(pf_str_of(verdict.detail)) && !strpbrk(verdict.detail, "\r\n\033"));
    assert(!strstr(verdict.detail, "Secret-T"));
    return 0;
}
