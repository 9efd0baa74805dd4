#include "base/json_plain.h"

#include "base/mem.h"
#include "support/suite.h"

static const char row[] =
    "{\"id\":107, \"endpoint\" : \"https://push.invalid/abcdefghijklmnop\",\"expirationTime\":null,"
    "\"keys\":{\"a\":\"\",\"b\":true,\"c\":false,\"d\":0}}";

typedef struct {
    pf_json_parser *parser;
    pf_json_event events[PF_JSON_PLAIN_EVENTS];
    size_t count, seen;
} comparison;

static pf_err on_parser_event(void *context, pf_json_type type, pf_str text)
{
    comparison *c = context;
    const pf_json_event *event = &c->events[c->seen];
    bool same = c->seen++ < c->count && event->type == type && pf_str_eq(event->text, text) &&
                event->end == pf_json_parser_offset(c->parser);
    return same ? PF_OK : PF_ECONFLICT;
}

/* Whether the short cut takes it. If so, the parser must agree on every event. */
static bool is_taken(pf_str text)
{
    char *exact = memcpy(pf_alloc(MAX(text.len, 1), 1), text.ptr, text.len); /* so that a sanitizer sees any overrun */
    comparison c = {0};

    c.count = pf_json_plain_events((pf_str){exact, text.len}, c.events);
    if (c.count > 0) {
        c.parser = pf_json_parser_new(false, on_parser_event, &c);
        pf_err err = pf_json_parser_feed(c.parser, (pf_str){exact, c.events[c.count - 1].end}, NULL);
        ck_assert_msg(!err && !pf_json_parser_finish(c.parser, NULL) && c.seen == c.count, "%.*s", PF_STR_ARG(text));
        pf_json_parser_free(c.parser);
    }
    free(exact);
    return c.count > 0;
}

START_TEST(row_is_taken_only_when_it_is_whole)
{
    for (size_t len = 0; len <= strlen(row); len++) {
        ck_assert(is_taken((pf_str){row, len}) == (len == strlen(row)));
    }
}
END_TEST

START_TEST(parser_agrees_whichever_byte_is_changed_or_dropped)
{
    size_t taken = 0;
    char changed[sizeof row];

    for (size_t at = 0; at < strlen(row); at++) {
        memcpy(changed, row, sizeof row);
        for (int byte = 0; byte < 256; byte++) {
            changed[at] = (char)byte;
            taken += is_taken((pf_str){changed, strlen(row)});
        }
        memcpy(changed + at, row + at + 1, sizeof row - at - 1);
        taken += is_taken(pf_str_of(changed));
    }
    ck_assert_uint_gt(taken, 5000);
}
END_TEST

START_TEST(object_with_too_many_events_is_left_to_the_parser)
{
    pf_buf text = {0};

    for (size_t members = 1; members < PF_JSON_PLAIN_EVENTS; members++) {
        pf_buf_add_text(&text, members == 1 ? "{\"a\":1}" : ",\"a\":1}");
        ck_assert(is_taken(pf_buf_str(&text)) == (2 + 2 * members <= PF_JSON_PLAIN_EVENTS));
        text.len--;
    }
    pf_buf_deinit(&text);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, row_is_taken_only_when_it_is_whole);
    tcase_add_test(tests, parser_agrees_whichever_byte_is_changed_or_dropped);
    tcase_add_test(tests, object_with_too_many_events_is_left_to_the_parser);
}
