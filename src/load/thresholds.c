#include "load/thresholds.h"

const pf_threshold_kind pf_threshold_kinds[PF_THRESHOLD_COUNT] = {
    [PF_MAX_P99] = {"max_p99", "max-p99", "p99", PF_UNIT_MS, 500},
    [PF_MAX_ERROR_RATE] = {"max_error_rate", "max-error-rate", "the error rate", PF_UNIT_SHARE, 0.01},
    [PF_MIN_RATE] = {"min_rate", "min-rate", "the rate", PF_UNIT_RATE, -1},
    [PF_MAX_DELIVERY_P99] = {"max_delivery_p99", "max-delivery-p99", "p99 of delivery", PF_UNIT_MS, 1000},
    [PF_MAX_LOST] = {"max_lost", "max-lost", "the share lost", PF_UNIT_SHARE, 0.01},
    [PF_MAX_REPEATED] = {"max_repeated", "max-repeated", "the share repeated", PF_UNIT_SHARE, -1},
    [PF_MAX_UNDECRYPTABLE] = {"max_undecryptable", "max-undecryptable", "the share undecryptable", PF_UNIT_SHARE, 0},
};
