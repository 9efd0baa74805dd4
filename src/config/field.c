#include "config/field.h"

#include <inttypes.h>
#include <math.h>

#include "base/clock.h"
#include "base/mem.h"
#include "intake/text.h"

static pf_str trimmed(const pf_tree *node)
{
    return pf_text_trim(pf_str_of(node->text));
}

static pf_err checked_text(pf_loader *loader, const pf_field *field, const pf_tree *node, pf_str text, char **out)
{
    *out = pf_arena_text(loader->arena, text);
    if (field->check && field->check(*out, loader->why)) {
        pf_tree_blame(node, loader->why);
        return PF_EINVAL;
    }
    return PF_OK;
}

static pf_err read_text(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    return checked_text(loader, field, node, trimmed(node), pf_field_place(field, record));
}

char *pf_tree_path(pf_arena *arena, const pf_tree *node)
{
    pf_str path = trimmed(node);
    pf_buf joined = {0};

    if (node->source->dir && !pf_str_istarts(path, "/")) {
        size_t skip = pf_str_istarts(path, "./") ? 2 : 0;
        pf_buf_add_text(&joined, node->source->dir);
        path = pf_str_skip(path, skip);
    }
    pf_buf_add_str(&joined, path);
    char *text = pf_arena_text(arena, pf_buf_str(&joined));
    pf_buf_wipe(&joined);
    return text;
}

static pf_err read_path(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    if (trimmed(node).len == 0 || strstr(node->text, "-----BEGIN")) {
        return pf_tree_fail(node, loader->why, "takes a path%s", trimmed(node).len ? ", not a file's contents" : "");
    }
    if (pf_str_istarts(trimmed(node), "~/")) {
        return pf_tree_fail(node, loader->why, "~ is not expanded; write the whole path");
    }
    *(char **)pf_field_place(field, record) = pf_tree_path(loader->arena, node);
    return PF_OK;
}

bool pf_bool_parse(pf_str text, bool *value)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on", "0", "1"};

    for (size_t i = 0; i < PF_COUNT(words); i++) {
        if (pf_str_iis(pf_text_trim(text), words[i])) {
            *value = i % 2;
            return true;
        }
    }
    return false;
}

static pf_err read_bool(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    if (!pf_bool_parse(trimmed(node), pf_field_place(field, record))) {
        return pf_tree_fail(node, loader->why, "takes true or false");
    }
    return PF_OK;
}

static pf_err choose(pf_loader *loader, const char *const *choices, const pf_tree *node, unsigned *chosen)
{
    pf_buf list = {0};

    for (*chosen = 0; choices[*chosen]; ++*chosen) {
        if (pf_str_iis(trimmed(node), choices[*chosen])) {
            return PF_OK;
        }
    }
    for (size_t i = 0; choices[i]; i++) {
        pf_buf_printf(&list, "%s%s", i == 0 ? "" : choices[i + 1] ? ", " : " or ", choices[i]);
    }
    pf_err err = pf_tree_fail(node, loader->why, "takes %s", pf_buf_text(&list));
    pf_buf_deinit(&list);
    return err;
}

static pf_err read_choice(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    _Static_assert(sizeof(pf_log_level) == sizeof(unsigned), "enums are stored through a pointer to unsigned");
    return choose(loader, field->choices, node, pf_field_place(field, record));
}

static pf_err read_crypto(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    const char *names[PF_CRYPTO_IFMA + 2] = {0};
    unsigned *chosen = pf_field_place(field, record);

    for (unsigned i = 0; i <= PF_CRYPTO_IFMA; i++) {
        names[i] = pf_crypto_name((pf_crypto)i);
    }
    pf_err err = choose(loader, names, node, chosen);
    if (!err && !pf_crypto_supported((pf_crypto)*chosen)) {
        return pf_tree_fail(node, loader->why, "this CPU cannot run %s; auto picks the fastest that it can",
                            names[*chosen]);
    }
    return err;
}

/* Takes the digits, with YAML's underscores, and any fraction or exponent off the front of `text`. */
static bool cut_number(pf_str *text, double *value)
{
    char digits[40];
    size_t len = 0;

    for (; text->len > 0 && strchr("0123456789_.eE+", text->ptr[0]) && len < sizeof digits - 1; text->len--) {
        digits[len] = *text->ptr++;
        len += digits[len] != '_';
    }
    digits[len] = '\0';
    char *end;
    *value = strtod(digits, &end);
    return len > 0 && !*end && *value < 0x1p63;
}

static pf_err whole_number(pf_loader *loader, const pf_field *field, const pf_tree *node, uint64_t *number)
{
    pf_str text = trimmed(node);
    double value;

    if (!cut_number(&text, &value) || text.len > 0 || value != floor(value) || (uint64_t)value < field->min ||
        (uint64_t)value > field->max) {
        return pf_tree_fail(node, loader->why, "takes %sa whole number from %" PRIu64 " to %" PRIu64,
                            field->type == &pf_threads_type ? "auto or " : "", field->min, field->max);
    }
    *number = (uint64_t)value;
    return PF_OK;
}

static pf_err read_u64(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    return whole_number(loader, field, node, pf_field_place(field, record));
}

static pf_err read_unsigned(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    uint64_t number = 0;
    pf_err err = whole_number(loader, field, node, &number);
    *(unsigned *)pf_field_place(field, record) = (unsigned)number;
    return err;
}

static pf_err read_threads(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    return pf_str_iis(trimmed(node), "auto") ? PF_OK : read_unsigned(loader, field, node, record);
}

static pf_err read_rate(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_str text = trimmed(node);
    double *rate = pf_field_place(field, record);

    if (!cut_number(&text, rate) || (text.len > 0 && !pf_str_is(text, "/s")) || (*rate > 0 && *rate < 1e-6)) {
        return pf_tree_fail(node, loader->why, "takes a number of messages a second, such as 500 or 0.5");
    }
    return PF_OK;
}

static pf_err read_size(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    static const struct {
        const char *name;
        double bytes;
    } units[] = {{"", 1},      {"B", 1},        {"kB", 1e3},     {"MB", 1e6},     {"GB", 1e9},
                 {"TB", 1e12}, {"KiB", 0x1p10}, {"MiB", 0x1p20}, {"GiB", 0x1p30}, {"TiB", 0x1p40}};
    pf_str text = trimmed(node);
    double number;

    if (cut_number(&text, &number)) {
        for (size_t i = 0; i < PF_COUNT(units); i++) {
            double bytes = number * units[i].bytes;
            if (pf_str_iis(pf_text_trim(text), units[i].name) && bytes >= 1 && bytes < 0x1p63) {
                *(uint64_t *)pf_field_place(field, record) = (uint64_t)bytes;
                return PF_OK;
            }
        }
    }
    return pf_tree_fail(node, loader->why, "takes a size such as 65536, 500MB or 16GiB");
}

/* A limit in its largest whole unit: "24h" reads better here than the rounded "1d00h". */
static const char *limit_text(uint64_t ms, pf_buf *out)
{
    static const struct {
        const char *name;
        uint64_t ms, from_ms;
    } units[] = {{"d", 86400000, 2 * 86400000}, {"h", 3600000, 3600000}, {"s", 1000, 1000}, {"ms", 1, 0}};
    size_t i = 0;

    while (ms < units[i].from_ms) {
        i++;
    }
    pf_buf_printf(out, "%" PRIu64 "%s", ms / units[i].ms, units[i].name);
    return pf_buf_text(out);
}

static pf_err read_duration(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    int64_t *ms = pf_field_place(field, record);

    if (!pf_duration_parse(trimmed(node), ms)) {
        return pf_tree_fail(node, loader->why, "takes a duration with its unit, such as 500ms, 30s, 10m, 12h or 7d");
    }
    bool low = (uint64_t)*ms < field->min;
    if (!low && (uint64_t)*ms <= field->max) {
        return PF_OK;
    }
    pf_buf limit = {0};
    pf_err err = pf_tree_fail(node, loader->why, "must be at %s %s", low ? "least" : "most",
                              limit_text(low ? field->min : field->max, &limit));
    pf_buf_deinit(&limit);
    return err;
}

/* The items of a list, or the pieces of a scalar, as a list. */
static const pf_tree *items_of(pf_arena *arena, const pf_tree *node)
{
    if (node->kind == PF_TREE_LIST) {
        return node;
    }
    pf_tree *list = pf_tree_new(arena, PF_TREE_LIST, node->source, node->line);
    list->name = node->name;
    list->parent = node->parent;
    for (const char *rest = node->text; *rest; rest += *rest != '\0') {
        size_t len = strcspn(rest, ",\n");
        pf_str piece = pf_text_trim((pf_str){rest, len});
        if (piece.len > 0) {
            pf_tree_add(list, NULL, pf_tree_scalar(arena, piece, node->source));
            list->last->line = node->line;
        }
        rest += len;
    }
    return list;
}

static pf_err read_items(pf_loader *loader, const pf_field *field, const pf_tree *node, char ***items, size_t *count)
{
    const pf_tree *list = items_of(loader->arena, node);
    pf_err err = PF_OK;

    *items = pf_arena_alloc(loader->arena, list->count, sizeof **items);
    *count = 0;
    for (const pf_tree *item = list->first; item && !err; item = item->next) {
        if (item->kind != PF_TREE_SCALAR || trimmed(item).len == 0) {
            return pf_tree_fail(item, loader->why, "each item must be text, and not empty");
        }
        err = checked_text(loader, field, item, trimmed(item), &(*items)[(*count)++]);
    }
    return err;
}

static pf_err read_list(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    void *count = (char *)record + field->count_offset;
    return read_items(loader, field, node, pf_field_place(field, record), count);
}

static pf_err read_joined(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    char **items;
    size_t count;
    pf_buf joined = {0};
    pf_err err = read_items(loader, field, node, &items, &count);

    for (size_t i = 0; !err && i < count; i++) {
        pf_buf_printf(&joined, "%s%s", i ? "," : "", items[i]);
    }
    *(char **)pf_field_place(field, record) = pf_arena_text(loader->arena, pf_buf_str(&joined));
    pf_buf_deinit(&joined);
    return err;
}

const char *pf_plain_entry_name(pf_loader *loader, const char *name)
{
    size_t len = strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.");

    if (len == 0 || len >= PF_IDENTITY_SIZE || name[len]) {
        pf_why_set(loader->why, "a name is 1 to %d letters, digits, dots, dashes and underscores",
                   PF_IDENTITY_SIZE - 1);
        return NULL;
    }
    return name;
}

const pf_field *pf_field_find(const pf_field *section, pf_str name)
{
    for (const pf_field *field = section->fields; field && field->name; field++) {
        if (pf_str_is(name, field->name)) {
            return field;
        }
    }
    return NULL;
}

pf_err pf_section_read(pf_loader *loader, const pf_field *section, const pf_tree *node, void *record)
{
    static const pf_source defaults = {.layer = PF_LAYER_DEFAULT, .name = "the defaults"};
    pf_err err = PF_OK;

    for (const pf_field *field = section->fields; field->name && !err; field++) {
        const pf_tree *value = pf_tree_get(node, field->name);
        if (!value && field->fallback) {
            value = pf_tree_scalar(loader->arena, pf_str_of(field->fallback), &defaults);
        }
        if (value || field->fields) {
            err = field->type->read(loader, field, value, record);
        }
    }
    return err;
}

static pf_err read_option(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    *(bool *)pf_field_place(field, record) = node != NULL;
    return pf_section_read(loader, field, node, record);
}

const pf_type pf_text_type = {PF_SHAPE_SCALAR, .read = read_text};
const pf_type pf_path_type = {PF_SHAPE_SCALAR, .read = read_path};
const pf_type pf_bool_type = {PF_SHAPE_SCALAR, .read = read_bool};
const pf_type pf_choice_type = {PF_SHAPE_SCALAR, .read = read_choice};
const pf_type pf_crypto_type = {PF_SHAPE_SCALAR, .read = read_crypto};
const pf_type pf_unsigned_type = {PF_SHAPE_SCALAR, .read = read_unsigned};
const pf_type pf_u64_type = {PF_SHAPE_SCALAR, .read = read_u64};
const pf_type pf_threads_type = {PF_SHAPE_SCALAR, .read = read_threads};
const pf_type pf_size_type = {PF_SHAPE_SCALAR, .read = read_size};
const pf_type pf_rate_type = {PF_SHAPE_SCALAR, .read = read_rate};
const pf_type pf_duration_type = {PF_SHAPE_SCALAR, .read = read_duration};
const pf_type pf_list_type = {PF_SHAPE_LIST, .read = read_list};
const pf_type pf_joined_type = {PF_SHAPE_LIST, .read = read_joined};
const pf_type pf_section_type = {PF_SHAPE_SECTION, .read = pf_section_read};
const pf_type pf_option_type = {PF_SHAPE_OPTION, .read = read_option};
