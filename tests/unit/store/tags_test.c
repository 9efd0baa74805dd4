#include "store/tags.h"

#include "base/mem.h"
#include "base/random.h"
#include "support/suite.h"

enum {
    NAMES = 6,
    SETS = 1 << NAMES,
};

/* In byte order. Some start as others do. */
static const char *const names[NAMES] = {"a", "ab", "b", "de-AT", "x:1", "\xc3\xbc"};

static unsigned pick(pf_prng *prng, unsigned count)
{
    return (unsigned)(pf_prng_next(prng) % count);
}

/* Writes a random expression that binds at least as tightly as `tightness` (0 for ||, 1 for &&, 2 for the rest), and
 * returns its truth table: a bit for each set of names. It never parses anything. */
static uint64_t invent(pf_prng *prng, unsigned depth, unsigned tightness, pf_buf *text)
{
    unsigned kind = depth == 0 ? 3 : pick(prng, 4);
    bool grouped = MIN(kind, 2) < tightness || pick(prng, 8) == 0;
    uint64_t truth = 0;

    pf_buf_add(text, " \t", pick(prng, 3));
    pf_buf_add(text, "(", grouped);
    if (kind < 2) {
        uint64_t left = invent(prng, depth - 1, kind, text);
        pf_buf_add_text(text, kind ? "&&" : "||");
        uint64_t right = invent(prng, depth - 1, kind, text);
        truth = kind ? left & right : left | right;
    } else if (kind == 2) {
        pf_buf_add_char(text, '!');
        truth = ~invent(prng, depth - 1, 2, text);
    } else {
        unsigned name = pick(prng, NAMES);
        pf_buf_add_text(text, names[name]);
        for (unsigned set = 0; set < SETS; set++) {
            truth |= (uint64_t)(set >> name & 1) << set;
        }
    }
    pf_buf_add(text, " ", pick(prng, 2));
    pf_buf_add(text, ")", grouped);
    return truth;
}

static pf_str set_text(unsigned set, pf_buf *out)
{
    out->len = 0;
    for (unsigned name = 0; name < NAMES; name++) {
        if (set >> name & 1) {
            pf_buf_printf(out, "%s%s", out->len ? "," : "", names[name]);
        }
    }
    return pf_buf_str(out);
}

START_TEST(random_expressions_agree_with_their_truth_tables_and_their_covers_miss_nothing)
{
    pf_prng prng = {16};
    pf_buf text = {0};
    pf_buf tags = {0};
    unsigned covered = 0;
    for (unsigned round = 0; round < 3000; round++) {
        text.len = 0;
        uint64_t truth = invent(&prng, 1 + round % 5, 0, &text);
        pf_tag_expr expr;
        pf_why why;
        ck_assert_msg(pf_tag_expr_parse(pf_buf_str(&text), &expr, &why) == PF_OK, "%s", why.text);

        uint64_t costs[PF_MAX_TAG_EXPR_NAMES];
        for (unsigned i = 0; i < expr.name_count; i++) {
            costs[i] = pick(&prng, 100);
        }
        uint64_t chosen;
        bool has_cover = pf_tag_expr_cover(&expr, costs, &chosen);
        covered += has_cover;

        uint64_t matched = 0;
        uint64_t found = 0;
        for (unsigned set = 0; set < SETS; set++) {
            matched |= (uint64_t)pf_tag_expr_matches(&expr, set_text(set, &tags)) << set;
            for (unsigned i = 0; i < expr.name_count; i++) {
                found |= (uint64_t)(chosen >> i & 1 && pf_tags_have(pf_buf_str(&tags), expr.names[i])) << set;
            }
        }
        ck_assert_msg(matched == truth && (!has_cover || (truth & ~found) == 0), "%.*s", PF_STR_ARG(pf_buf_str(&text)));
    }
    ck_assert_uint_gt(covered, 1000);
    pf_buf_deinit(&text);
    pf_buf_deinit(&tags);
}
END_TEST

START_TEST(a_cover_takes_the_rarer_side)
{
    pf_tag_expr expr;
    uint64_t chosen;
    assert_ok(pf_tag_expr_parse(PF_STR("news && (de || at) && !muted"), &expr, NULL));
    ck_assert(pf_tag_expr_cover(&expr, (const uint64_t[]){100, 10, 10, 1}, &chosen));
    ck_assert_uint_eq(chosen, 6);
    ck_assert(pf_tag_expr_cover(&expr, (const uint64_t[]){15, 10, 10, 1}, &chosen));
    ck_assert_uint_eq(chosen, 1);
}
END_TEST

static void assert_refused(pf_str text, const char *explanation)
{
    pf_tag_expr expr;
    pf_why why;
    ck_assert_int_eq(pf_tag_expr_parse(text, &expr, &why), PF_EINVAL);
    assert_contains(why.text, explanation);
}

START_TEST(a_bad_expression_is_refused_with_its_position)
{
    static const char *const cases[][2] = {
        {"", "position 1: it ends"},
        {"a &&", "position 5: it ends"},
        {"a & b", "position 3: expected \"&&\" or \"||\""},
        {"a b", "position 3: expected"},
        {"\xc3\xbc, b", "position 2: expected"},
        {"(a || b", "position 8: expected \"&&\", \"||\" or \")\""},
        {"a)", "position 2: this \")\" closes nothing"},
        {"a && ()", "position 7: expected a tag"},
        {"a || '1'='1", "position 6: expected a tag"},
        {"a || \xff", "position 6: the tag \"\\xff\""},
    };
    for (size_t i = 0; i < PF_COUNT(cases); i++) {
        assert_refused(pf_str_of(cases[i][0]), cases[i][1]);
    }
    assert_refused(PF_STR("a\0b"), "position 2");
}
END_TEST

START_TEST(expressions_are_taken_up_to_their_limits)
{
    pf_buf text = {0};
    pf_tag_expr expr;
    /* This nesting leaves the most operands waiting. */
    for (unsigned depth = 0; depth < PF_MAX_TAG_EXPR_DEPTH; depth++) {
        pf_buf_add_text(&text, "a||b&&(");
    }
    size_t open_len = text.len;
    pf_buf_printf(&text, "a||b&&c%.*s", PF_MAX_TAG_EXPR_DEPTH, "))))))))))))))))))))))))))))))))");
    assert_ok(pf_tag_expr_parse(pf_buf_str(&text), &expr, NULL));
    ck_assert(pf_tag_expr_matches(&expr, PF_STR("b,c")) && !pf_tag_expr_matches(&expr, PF_STR("b")));
    text.len = open_len;
    pf_buf_add_text(&text, "(a");
    assert_refused(pf_buf_str(&text), "position 225: parentheses");

    text.len = 0;
    for (unsigned name = 0; name < PF_MAX_TAG_EXPR_NAMES; name++) {
        pf_buf_printf(&text, "%st%u", name ? "||" : "", name);
    }
    assert_ok(pf_tag_expr_parse(pf_buf_str(&text), &expr, NULL));
    ck_assert(pf_tag_expr_matches(&expr, PF_STR("t63")));
    pf_buf_add_text(&text, "||another");
    assert_refused(pf_buf_str(&text), "at most 64 different");
    pf_buf_printf(&text, "%1000s", "");
    assert_refused(pf_buf_str(&text), "at most 1024 bytes");
    pf_buf_deinit(&text);
}
END_TEST

START_TEST(a_set_is_sorted_and_limited)
{
    pf_buf set = {0};
    pf_buf many = {0};
    pf_why why;
    assert_ok(pf_tags_combine(PF_STR("b,ab,b,x"), PF_STR("a,ab"), PF_STR("x,y"), &set, NULL));
    assert_str(pf_buf_str(&set), "a,ab,b");
    ck_assert_int_eq(pf_tags_combine(PF_STR("two words"), PF_STR(""), PF_STR(""), &set, &why), PF_EINVAL);
    assert_contains(why.text, "\"two words\" may have only");

    for (unsigned name = 0; name < PF_MAX_TAG_COUNT; name++) {
        pf_buf_printf(&many, "%st%u", name ? "," : "", name);
    }
    assert_ok(pf_tags_combine(pf_buf_str(&many), PF_STR("new"), PF_STR("t7"), &set, NULL));
    ck_assert_int_eq(pf_tags_combine(pf_buf_str(&many), PF_STR("new"), PF_STR(""), &set, NULL), PF_EINVAL);
    pf_buf_deinit(&set);
    pf_buf_deinit(&many);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, random_expressions_agree_with_their_truth_tables_and_their_covers_miss_nothing);
    tcase_add_test(tests, a_cover_takes_the_rarer_side);
    tcase_add_test(tests, a_bad_expression_is_refused_with_its_position);
    tcase_add_test(tests, expressions_are_taken_up_to_their_limits);
    tcase_add_test(tests, a_set_is_sorted_and_limited);
}
