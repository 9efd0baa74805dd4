#include <assert.h>

#include "fuzz.h"
#include "sink/faults.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_faults faults = {0};
    pf_why why;

    if (pf_faults_parse(&faults, (pf_str){(const char *)data, size}, &why) != PF_OK) {
        assert(faults.share_count == 0);
        return 0;
    }
    pf_prng prng = {size};
    pf_fault_share drawn = pf_faults_draw(&faults, pf_prng_unit(&prng), &prng);
    assert(drawn.mishap < PF_MISHAP_COUNT && drawn.code < 600);
    assert(drawn.mishap == PF_MISHAP_NONE || drawn.share > 0);
    return 0;
}
