#include "base/json.h"

#include <yajl/yajl_parse.h>

#include "base/json_write.h"
#include "base/mem.h"

struct pf_json_parser {
    yajl_handle yajl;
    pf_json_event_cb on_event;
    void *context;
    unsigned depth;
    pf_err stopped;
};

static int emit(void *context, pf_json_type type, pf_str text)
{
    pf_json_parser *parser = context;

    if (type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END) {
        parser->depth--;
    } else if ((type == PF_JSON_OBJECT || type == PF_JSON_ARRAY) && ++parser->depth > PF_JSON_MAX_DEPTH) {
        return 0;
    }
    parser->stopped = parser->on_event(parser->context, type, text);
    return parser->stopped == PF_OK;
}

static int on_null(void *context)
{
    return emit(context, PF_JSON_NULL, PF_STR("null"));
}

static int on_bool(void *context, int value)
{
    return emit(context, PF_JSON_BOOL, value ? PF_STR("true") : PF_STR("false"));
}

static int on_number(void *context, const char *text, size_t len)
{
    return emit(context, PF_JSON_NUMBER, (pf_str){text, len});
}

static int on_string(void *context, const unsigned char *text, size_t len)
{
    return emit(context, PF_JSON_STRING, (pf_str){(const char *)text, len});
}

static int on_name(void *context, const unsigned char *text, size_t len)
{
    return emit(context, PF_JSON_NAME, (pf_str){(const char *)text, len});
}

static int on_object(void *context)
{
    return emit(context, PF_JSON_OBJECT, PF_STR("{"));
}

static int on_object_end(void *context)
{
    return emit(context, PF_JSON_OBJECT_END, PF_STR("}"));
}

static int on_array(void *context)
{
    return emit(context, PF_JSON_ARRAY, PF_STR("["));
}

static int on_array_end(void *context)
{
    return emit(context, PF_JSON_ARRAY_END, PF_STR("]"));
}

pf_json_parser *pf_json_parser_new(bool many, pf_json_event_cb on_event, void *context)
{
    static const yajl_callbacks callbacks = {
        .yajl_null = on_null,
        .yajl_boolean = on_bool,
        .yajl_number = on_number,
        .yajl_string = on_string,
        .yajl_start_map = on_object,
        .yajl_map_key = on_name,
        .yajl_end_map = on_object_end,
        .yajl_start_array = on_array,
        .yajl_end_array = on_array_end,
    };
    pf_json_parser *parser = PF_NEW(pf_json_parser);

    parser->on_event = on_event;
    parser->context = context;
    parser->yajl = pf_must(yajl_alloc(&callbacks, NULL, parser));
    yajl_config(parser->yajl, yajl_allow_multiple_values, many);
    yajl_config(parser->yajl, yajl_dont_validate_strings, 1);
    return parser;
}

void pf_json_parser_free(pf_json_parser *parser)
{
    if (parser) {
        yajl_free(parser->yajl);
        free(parser);
    }
}

/* The commonest slip in JSON typed by hand, a comma before a closing bracket, gets plainer words than YAJL's. */
static pf_str reword(pf_str cause)
{
    if (pf_str_istarts(cause, "unallowed token")) {
        return PF_STR("a value is missing; is there a comma too many?");
    }
    if (pf_str_istarts(cause, "invalid object key")) {
        return PF_STR("a name in double quotes is missing; is there a comma too many?");
    }
    return (pf_str){cause.ptr, cause.len - pf_str_iends(cause, ".")};
}

static pf_err explain(pf_json_parser *parser, yajl_status status, pf_why *why)
{
    if (parser->depth > PF_JSON_MAX_DEPTH) {
        return pf_fail(why, PF_ETOOBIG, "JSON is nested more than %d deep", PF_JSON_MAX_DEPTH);
    }
    if (status != yajl_status_error) {
        return parser->stopped;
    }
    /* The short form quotes none of the input, which may hold secrets. */
    unsigned char *message = pf_must(yajl_get_error(parser->yajl, 0, NULL, 0));
    pf_str cause = pf_str_of((char *)message);
    pf_str_cut(&cause, ':');
    cause = reword(pf_str_trim(cause));
    pf_why_set(why, "not valid JSON: %.*s", PF_STR_ARG(cause));
    yajl_free_error(parser->yajl, message);
    return PF_EINVAL;
}

pf_err pf_json_parser_feed(pf_json_parser *parser, pf_str chunk, pf_why *why)
{
    return explain(parser, yajl_parse(parser->yajl, (const unsigned char *)chunk.ptr, chunk.len), why);
}

pf_err pf_json_parser_finish(pf_json_parser *parser, pf_why *why)
{
    return explain(parser, yajl_complete_parse(parser->yajl), why);
}

size_t pf_json_parser_offset(const pf_json_parser *parser)
{
    return yajl_get_bytes_consumed(parser->yajl);
}

void pf_json_add_event(pf_buf *out, pf_json_type type, pf_str text)
{
    if (type == PF_JSON_NAME) {
        pf_json_name(out, text);
    } else if (type == PF_JSON_STRING) {
        pf_json_str(out, NULL, text);
    } else if (type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END) {
        pf_buf_add_str(out, text);
    } else {
        pf_json_raw(out, NULL, text);
    }
}
