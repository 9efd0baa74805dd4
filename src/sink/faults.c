#include "sink/faults.h"

#include "base/mem.h"

const char *pf_mishap_name(pf_mishap mishap)
{
    static const char *const names[PF_MISHAP_COUNT] = {"none", "status", "reset",  "refuse",
                                                       "drop", "stall",  "goaway", "lose"};
    return names[mishap];
}

static bool parse_kind(pf_str text, pf_fault_share *share)
{
    uint64_t code;
    if (pf_str_to_u64(text, &code)) {
        share->mishap = PF_MISHAP_STATUS;
        share->code = (unsigned)code;
        return code >= 300 && code <= 599;
    }
    for (share->mishap = PF_MISHAP_RESET; share->mishap < PF_MISHAP_COUNT; share->mishap++) {
        if (pf_str_iis(text, pf_mishap_name(share->mishap))) {
            return true;
        }
    }
    return false;
}

static bool parse_share(pf_str text, double *share)
{
    char copy[32];
    if (text.len == 0 || !pf_str_copy(copy, sizeof copy, text)) {
        return false;
    }
    char *end;
    *share = strtod(copy, &end);
    if (end > copy && *end == '%') {
        *share /= 100;
        end++;
    }
    return end == copy + text.len && *share >= 0 && *share <= 1;
}

pf_err pf_faults_parse(pf_faults *faults, pf_str list, pf_why *why)
{
    pf_faults parsed = *faults;

    while (list.ptr) {
        pf_str item = pf_str_trim(pf_str_cut(&list, ','));
        if (item.len == 0) {
            continue;
        }
        pf_str kind = pf_str_trim(pf_str_cut(&item, '='));
        pf_fault_share share = {0};
        bool device = pf_str_iis(kind, "throttled");
        if (!device && !parse_kind(kind, &share)) {
            return pf_fail(why, PF_EINVAL,
                           "\"%.*s\" is not a status from 300 to 599, nor reset, refuse, drop, stall, goaway, lose "
                           "or throttled",
                           (int)MIN(kind.len, 40), kind.ptr);
        }
        if (!parse_share(pf_str_trim(item), &share.share)) {
            return pf_fail(why, PF_EINVAL, "%.*s needs a share from 0 to 1, as in %.*s=0.05 or %.*s=5%%",
                           PF_STR_ARG(kind), PF_STR_ARG(kind), PF_STR_ARG(kind));
        }
        if (device) {
            parsed.throttled_share = share.share;
            continue;
        }
        if (parsed.share_count == PF_MAX_FAULT_SHARES) {
            return pf_fail(why, PF_ETOOBIG, "at most %d faults can be given", PF_MAX_FAULT_SHARES);
        }
        parsed.shares[parsed.share_count++] = share;
    }

    double total = 0;
    for (size_t i = 0; i < parsed.share_count; i++) {
        total += parsed.shares[i].share;
    }
    if (total > 1 + 1e-9) {
        return pf_fail(why, PF_EINVAL, "the shares add up to %g%%, which is more than all", total * 100);
    }
    *faults = parsed;
    return PF_OK;
}

static bool is_lasting(const pf_fault_share *share)
{
    return share->code == 404 || share->code == 410;
}

pf_fault_share pf_faults_draw(const pf_faults *faults, double fate, pf_prng *prng)
{
    double lasting = 0;
    for (size_t i = 0; i < faults->share_count; i++) {
        if (is_lasting(&faults->shares[i])) {
            lasting += faults->shares[i].share;
            if (fate < lasting) {
                return faults->shares[i];
            }
        }
    }
    /* Scaled, so that these too are shares of all pushes rather than of those that got this far. */
    double luck = pf_prng_unit(prng) * (1 - lasting);
    for (size_t i = 0; i < faults->share_count; i++) {
        if (!is_lasting(&faults->shares[i])) {
            luck -= faults->shares[i].share;
            if (luck < 0) {
                return faults->shares[i];
            }
        }
    }
    return (pf_fault_share){0};
}

bool pf_faults_throttle_device(const pf_faults *faults, pf_str path, uint64_t seed)
{
    if (faults->throttled_share == 0) {
        return false;
    }
    pf_prng fate = {seed};
    for (size_t at = 0; at < path.len; at += sizeof(uint64_t)) {
        uint64_t word = 0;
        memcpy(&word, path.ptr + at, MIN(sizeof word, path.len - at));
        fate.state = pf_prng_next(&fate) ^ word;
    }
    return pf_prng_unit(&fate) < faults->throttled_share;
}

bool pf_rate_gate_pass(pf_rate_gate *gate, uint64_t per_second, int64_t now_us)
{
    gate->used = MAX(0, gate->used - (double)(now_us - gate->at_us) * (double)per_second / 1e6);
    gate->at_us = now_us;
    if (gate->used + 1 > (double)per_second) {
        return false;
    }
    gate->used++;
    return true;
}
