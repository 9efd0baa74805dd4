#include "store/flow.h"

#include "base/mem.h"

const char *pf_flow_format(pf_priority priority, const char *origin, const char *identity, int64_t job_seq,
                           char flow[PF_FLOW_SIZE])
{
    flow[0] = (char)('0' + priority);
    char *at = mempcpy(flow + 1, origin, strnlen(origin, PF_ORIGIN_SIZE - 1));
    *at++ = ' ';
    at = mempcpy(at, identity, strnlen(identity, PF_IDENTITY_SIZE - 1));
    *at++ = ' ';
    for (int shift = 4 * (PF_FLOW_SEQ_LEN - 1); shift >= 0; shift -= 4) {
        *at++ = "0123456789abcdef"[MAX(job_seq, 0) >> shift & 15];
    }
    *at = '\0';
    return flow;
}

int64_t pf_flow_parse(pf_str flow, pf_queue_key *key)
{
    if (flow.len < 3 + PF_FLOW_SEQ_LEN) {
        return 0;
    }
    if (key) {
        pf_str names = {flow.ptr + 1, flow.len - 2 - PF_FLOW_SEQ_LEN};
        key->priority = (pf_priority)(flow.ptr[0] - '0');
        pf_str_copy(key->origin, sizeof key->origin, pf_str_cut(&names, ' '));
        pf_str_copy(key->identity, sizeof key->identity, names);
    }
    char seq[PF_FLOW_SEQ_LEN + 1];
    pf_str_copy(seq, sizeof seq, pf_str_skip(flow, flow.len - PF_FLOW_SEQ_LEN));
    return strtoll(seq, NULL, 16);
}
