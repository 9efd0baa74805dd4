/* POSH documents, and the redirects and names that lead to them. */
#include <assert.h>

#include "base/mem.h"
#include "fuzz.h"
#include "posh/document.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str input = {(const char *)data, size};
    pf_posh_document document;
    if (pf_posh_parse(input, false, &document, NULL) == PF_OK) {
        assert(document.expires_s > 0);
        assert((document.fingerprints.count > 0) != pf_str_istarts(pf_str_of(document.url), "https://"));
        for (size_t i = 0; i < document.fingerprints.count; i++) {
            assert(document.fingerprints.items[i].hash != PF_POSH_SHA1);
        }
    }

    pf_buf url = {0};
    if (pf_posh_follow(PF_STR("https://a.example/b/c?d"), input, &url, NULL) == PF_OK) {
        pf_origin origin;
        assert(pf_url_parse(pf_buf_str(&url), &origin, NULL, NULL) == PF_OK && origin.tls);
    }
    pf_buf_deinit(&url);

    char *service = pf_str_dup(input);
    pf_posh_source source;
    if (pf_posh_locate("a.example", NULL, service, &source, NULL) == PF_OK) {
        assert(pf_str_iends(pf_str_of(source.rfc_url), ".json"));
    }
    free(service);
    return 0;
}
