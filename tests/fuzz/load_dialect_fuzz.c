/* What a service can say to the browsers that `load` plays. The first line is the URL, and each other one a message. */
#include <assert.h>
#include <stdlib.h>

#include "fuzz.h"
#include "load/dialect.h"

static void hear(const pf_receiver_service *service, pf_registration *registration, pf_str text, pf_buf *out)
{
    pf_heard heard = {0};
    pf_json *message;

    if (pf_json_parse(text, &message, NULL) != PF_OK) {
        return;
    }
    if (service->dialect->hear(service, registration, message, &heard, out, NULL) == PF_OK) {
        assert(heard.kind != PF_HEARD_READY || registration->endpoint);
        if (heard.kind == PF_HEARD_PUSH && service->dialect->add_acknowledgement) {
            service->dialect->add_acknowledgement(message, true, out);
        }
    }
    pf_json_free(message);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_str rest = {(const char *)data, size};
    pf_receiver_service service;
    pf_registration registration = {0};
    pf_buf out = {0};

    if (size == 0 || pf_receiver_service_parse(&service, pf_str_cut(&rest, '\n'), NULL) != PF_OK) {
        return 0;
    }
    while (rest.len > 0) {
        /* Nothing that the service said may break out of the request line of the next connection. */
        out.len = 0;
        service.dialect->add_target(&service, &registration, &out);
        assert(!strpbrk(pf_buf_text(&out), " \r\n"));
        out.len = 0;
        hear(&service, &registration, pf_str_cut(&rest, '\n'), &out);
    }
    free(registration.endpoint);
    pf_buf_deinit(&out);
    return 0;
}
