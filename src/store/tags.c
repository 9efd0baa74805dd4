/* The grammar, loosest first:
 *
 *     any = all { "||" all }      all = one { "&&" one }      one = { "!" } ( name | "(" any ")" ) */
#include "store/tags.h"

#include "base/mem.h"

enum {
    NOT = PF_MAX_TAG_EXPR_NAMES,
    AND,
    OR,
    /* Each level of parentheses may leave an operand of "||" and one of "&&" waiting. */
    MAX_OPERANDS = 2 * (PF_MAX_TAG_EXPR_DEPTH + 1) + 1,
};

#define NAME_RULE "letters, digits and _ - . : / = @"

static bool in_name(char c)
{
    return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || (uint8_t)c >= 0x80 ||
           (c != '\0' && strchr("_-.:/=@", c));
}

static size_t name_len(pf_str text)
{
    size_t len = 0;
    while (len < text.len && in_name(text.ptr[len])) {
        len++;
    }
    return len;
}

pf_err pf_tag_check(pf_str name, pf_why *why)
{
    if (name.len == 0 || name.len > PF_MAX_TAG_LEN) {
        return pf_fail(why, PF_EINVAL, "a tag has 1 to %d bytes, and this one has %zu", PF_MAX_TAG_LEN, name.len);
    }
    if (name_len(name) == name.len && pf_utf8_valid(name)) {
        return PF_OK;
    }
    pf_buf shown = {0};
    pf_buf_add_printable(&shown, name);
    pf_why_set(why, "the tag \"%s\" may have only " NAME_RULE, pf_buf_text(&shown));
    pf_buf_deinit(&shown);
    return PF_EINVAL;
}

bool pf_tags_have(pf_str set, pf_str name)
{
    for (pf_str one; pf_tags_next(&set, &one);) {
        if (pf_str_eq(one, name)) {
            return true;
        }
    }
    return false;
}

static int compare_names(pf_str a, pf_str b)
{
    int order = memcmp(a.ptr, b.ptr, MIN(a.len, b.len));
    return order ? order : (a.len > b.len) - (a.len < b.len);
}

typedef struct {
    pf_str names[PF_MAX_TAG_COUNT];
    size_t count;
} sorted_names;

static pf_err insert_names(sorted_names *sorted, pf_str names, pf_str removed, pf_why *why)
{
    for (pf_str name; pf_tags_next(&names, &name);) {
        if (pf_tag_check(name, why) != PF_OK) {
            return PF_EINVAL;
        }
        size_t at = sorted->count;
        while (at > 0 && compare_names(sorted->names[at - 1], name) > 0) {
            at--;
        }
        if ((at > 0 && pf_str_eq(sorted->names[at - 1], name)) || pf_tags_have(removed, name)) {
            continue;
        }
        if (sorted->count == PF_MAX_TAG_COUNT) {
            return pf_fail(why, PF_EINVAL, "a subscription may have at most %d tags", PF_MAX_TAG_COUNT);
        }
        memmove(sorted->names + at + 1, sorted->names + at, (sorted->count++ - at) * sizeof name);
        sorted->names[at] = name;
    }
    return PF_OK;
}

pf_err pf_tags_combine(pf_str names, pf_str added, pf_str removed, pf_buf *out, pf_why *why)
{
    sorted_names sorted;
    sorted.count = 0;
    if (insert_names(&sorted, names, removed, why) != PF_OK || insert_names(&sorted, added, removed, why) != PF_OK) {
        return PF_EINVAL;
    }
    out->len = 0;
    for (size_t i = 0; i < sorted.count; i++) {
        pf_buf_add(out, ",", i > 0);
        pf_buf_add_str(out, sorted.names[i]);
    }
    if (out->len > PF_MAX_TAG_SET_LEN) {
        return pf_fail(why, PF_EINVAL, "a subscription's tags may have at most %d bytes together", PF_MAX_TAG_SET_LEN);
    }
    return PF_OK;
}

typedef struct {
    pf_str text;
    pf_str rest;
    unsigned depth;
    pf_tag_expr *expr;
    pf_why *why;
} parser;

/* Puts the position in front of what has been explained. */
static bool refuse_here(parser *self)
{
    size_t position = 1;
    for (const char *c = self->text.ptr; c < self->rest.ptr; c++) {
        position += (*c & 0xc0) != 0x80;
    }
    pf_why_prefix(self->why, "bad tag expression at position %zu", position);
    return false;
}

static bool refuse(parser *self, const char *fault)
{
    pf_why_set(self->why, "%s", fault);
    return refuse_here(self);
}

/* Skips spaces, and then `token` if it is next. */
static bool take(parser *self, const char *token)
{
    while (self->rest.len > 0 && pf_is_space(self->rest.ptr[0])) {
        self->rest = pf_str_skip(self->rest, 1);
    }
    if (!pf_str_istarts(self->rest, token)) {
        return false;
    }
    self->rest = pf_str_skip(self->rest, strlen(token));
    return true;
}

/* Every step stands for at least one byte of the text, so there is room. */
static void add_step(parser *self, unsigned step)
{
    self->expr->steps[self->expr->step_count++] = (uint8_t)step;
}

static bool parse_name(parser *self)
{
    pf_tag_expr *expr = self->expr;
    pf_str name = {self->rest.ptr, name_len(self->rest)};
    if (name.len == 0) {
        return refuse(self, self->rest.len ? "expected a tag, \"!\" or \"(\"; a tag has " NAME_RULE
                                           : "it ends where a tag is expected");
    }
    if (pf_tag_check(name, self->why) != PF_OK) {
        return refuse_here(self);
    }
    unsigned number = 0;
    while (number < expr->name_count && !pf_str_eq(expr->names[number], name)) {
        number++;
    }
    if (number == PF_MAX_TAG_EXPR_NAMES) {
        pf_why_set(self->why, "it may name at most %d different tags", PF_MAX_TAG_EXPR_NAMES);
        return refuse_here(self);
    }
    expr->names[number] = name;
    expr->name_count = MAX(expr->name_count, number + 1);
    add_step(self, number);
    self->rest = pf_str_skip(self->rest, name.len);
    return true;
}

static bool parse_any(parser *self);

static bool parse_group(parser *self)
{
    if (++self->depth > PF_MAX_TAG_EXPR_DEPTH) {
        self->rest.ptr--;
        pf_why_set(self->why, "parentheses may be nested at most %d deep", PF_MAX_TAG_EXPR_DEPTH);
        return refuse_here(self);
    }
    bool parsed = parse_any(self) && (take(self, ")") || refuse(self, "expected \"&&\", \"||\" or \")\""));
    self->depth--;
    return parsed;
}

static bool parse_one(parser *self)
{
    bool negated = false;
    while (take(self, "!")) {
        negated = !negated;
    }
    if (!(take(self, "(") ? parse_group(self) : parse_name(self))) {
        return false;
    }
    if (negated) {
        add_step(self, NOT);
    }
    return true;
}

static bool parse_chain(parser *self, bool (*parse_operand)(parser *), const char *token, unsigned step)
{
    if (!parse_operand(self)) {
        return false;
    }
    while (take(self, token)) {
        if (!parse_operand(self)) {
            return false;
        }
        add_step(self, step);
    }
    return true;
}

static bool parse_all(parser *self)
{
    return parse_chain(self, parse_one, "&&", AND);
}

static bool parse_any(parser *self)
{
    return parse_chain(self, parse_all, "||", OR);
}

pf_err pf_tag_expr_parse(pf_str text, pf_tag_expr *expr, pf_why *why)
{
    if (text.len > PF_MAX_TAG_EXPR_LEN) {
        return pf_fail(why, PF_EINVAL, "a tag expression may have at most %d bytes, and this one has %zu",
                       PF_MAX_TAG_EXPR_LEN, text.len);
    }
    expr->name_count = expr->step_count = 0;
    parser self = {.text = text, .rest = text, .expr = expr, .why = why};
    bool parsed = parse_any(&self);
    if (parsed && self.rest.len > 0) {
        parsed = refuse(&self, self.rest.ptr[0] == ')' ? "this \")\" closes nothing" : "expected \"&&\" or \"||\"");
    }
    return parsed ? PF_OK : PF_EINVAL;
}

bool pf_tag_expr_matches(const pf_tag_expr *expr, pf_str set)
{
    uint64_t present = 0;
    for (pf_str name; pf_tags_next(&set, &name);) {
        for (unsigned i = 0; i < expr->name_count; i++) {
            present |= (uint64_t)pf_str_eq(expr->names[i], name) << i;
        }
    }
    bool stack[MAX_OPERANDS + 1] = {false};
    bool *top = stack;
    for (unsigned i = 0; i < expr->step_count; i++) {
        unsigned step = expr->steps[i];
        if (step < NOT) {
            *++top = present >> step & 1;
        } else if (step == NOT) {
            *top = !*top;
        } else {
            top--;
            *top = step == AND ? top[0] && top[1] : top[0] || top[1];
        }
    }
    return *top;
}

/* Names of which a subscription has at least one; 0 if none can be said. */
typedef struct {
    uint64_t if_true, if_false;
} cover;

static uint64_t cost_of(uint64_t name_bits, const uint64_t *costs)
{
    uint64_t cost = name_bits ? 0 : UINT64_MAX;
    for (; name_bits; name_bits &= name_bits - 1) {
        cost += costs[__builtin_ctzll(name_bits)];
    }
    return cost;
}

static uint64_t cover_both(uint64_t a, uint64_t b, const uint64_t *costs)
{
    return cost_of(a, costs) <= cost_of(b, costs) ? a : b;
}

static uint64_t cover_either(uint64_t a, uint64_t b)
{
    return a && b ? a | b : 0;
}

bool pf_tag_expr_cover(const pf_tag_expr *expr, const uint64_t *costs, uint64_t *name_bits)
{
    cover stack[MAX_OPERANDS + 1] = {{0}};
    cover *top = stack;
    for (unsigned i = 0; i < expr->step_count; i++) {
        unsigned step = expr->steps[i];
        if (step < NOT) {
            *++top = (cover){.if_true = UINT64_C(1) << step};
        } else if (step == NOT) {
            *top = (cover){top->if_false, top->if_true};
        } else {
            cover b = *top--;
            cover a = *top;
            *top = step == AND ? (cover){cover_both(a.if_true, b.if_true, costs), cover_either(a.if_false, b.if_false)}
                               : (cover){cover_either(a.if_true, b.if_true), cover_both(a.if_false, b.if_false, costs)};
        }
    }
    *name_bits = top->if_true;
    return *name_bits != 0;
}

pf_err pf_tags_from_json(const pf_json *value, pf_buf *set, pf_why *why)
{
    pf_buf names = {0};
    pf_err err = PF_OK;
    if (value->type == PF_JSON_STRING) {
        for (pf_str rest = value->text, name; pf_tags_next(&rest, &name);) {
            pf_buf_add(&names, ",", names.len > 0);
            pf_buf_add_str(&names, pf_str_trim(name));
        }
    } else if (value->type != PF_JSON_ARRAY && value->type != PF_JSON_NULL) {
        err = pf_fail(why, PF_EINVAL, "must be an array of tags");
    }
    for (const pf_json *name = value->first; !err && name; name = name->next) {
        if (name->type == PF_JSON_STRING) {
            err = pf_tag_check(name->text, why);
        } else {
            err = pf_fail(why, PF_EINVAL, "a tag is a string");
        }
        pf_buf_add(&names, ",", names.len > 0);
        pf_buf_add_str(&names, name->text);
    }
    err = err ? err : pf_tags_combine(pf_buf_str(&names), (pf_str){0}, (pf_str){0}, set, why);
    pf_buf_deinit(&names);
    return err;
}
