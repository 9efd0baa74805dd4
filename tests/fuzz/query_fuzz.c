#include <assert.h>

#include "api/query.h"
#include "fuzz.h"
#include "store/batch.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    pf_query query;
    pf_why why;

    if (pf_query_parse((pf_str){(const char *)data, size}, ~0U, &query, &why) == PF_OK) {
        assert(query.wait_ms >= 0 && query.wait_ms <= PF_MAX_WAIT_MS);
        assert(query.limit <= PF_MAX_LIMIT && query.statuses < 1U << PF_STATUS_COUNT);
        assert(query.cursor.key >= 0 && query.cursor.row < PF_BATCH_ROWS);
    }
    return 0;
}
