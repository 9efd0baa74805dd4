/* YAJL pairs the escape of a high surrogate with whatever escape follows it, and writes a lone low one as broken UTF-8.
 * Cutting a string in JavaScript leaves just such halves, so each is changed to \ufffd before YAJL sees it. */
#include "base/json.h"

#include <ctype.h>
#include <yajl/yajl_parse.h>

#include "base/json_write.h"
#include "base/mem.h"

enum {
    ESCAPE_LEN = sizeof "\\ufffd" - 1
};

struct pf_json_parser {
    yajl_handle yajl;
    pf_json_event_cb on_event;
    void *context;
    unsigned depth;
    pf_err stopped;
    pf_buf held;    /* the end of the last chunk, if that may be the start of a surrogate pair */
    size_t part_at; /* where in the chunk YAJL's input starts; it wraps below 0 for what was held */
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
        pf_buf_wipe(&parser->held);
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

static yajl_status parse(pf_json_parser *parser, pf_str part)
{
    yajl_status status = yajl_parse(parser->yajl, (const unsigned char *)part.ptr, part.len);

    parser->part_at += status == yajl_status_ok ? part.len : 0;
    return status;
}

/* How much of the start of `text` fits the escape of a surrogate whose second digit is one of `digits`. */
static size_t surrogate_len(pf_str text, const char *digits)
{
    const char *const allowed[] = {"\\", "u", "dD", digits};
    size_t len = 0;

    for (; len < MIN(text.len, ESCAPE_LEN); len++) {
        char c = text.ptr[len];
        if (len < PF_COUNT(allowed) ? c == '\0' || !strchr(allowed[len], c) : !isxdigit((unsigned char)c)) {
            break;
        }
    }
    return len;
}

/* The length of what comes before the first lone surrogate, or before an escape that `text` ends too soon to judge. */
static size_t sound_len(pf_str text, bool *lone)
{
    *lone = false;
    for (const char *at = text.ptr, *end = at + text.len; at < end && (at = memchr(at, '\\', (size_t)(end - at)));) {
        pf_str rest = {at, (size_t)(end - at)};
        if (rest.len > 1 && at[1] != 'u') {
            at += 2;
            continue;
        }
        size_t high = surrogate_len(rest, "89abAB");
        size_t low = surrogate_len(pf_str_skip(rest, high == ESCAPE_LEN ? high : 0), "cdefCDEF");
        size_t len = high == ESCAPE_LEN ? high + low : MAX(high, low);
        if (len != 2 * (size_t)ESCAPE_LEN && (len >= ESCAPE_LEN || len == rest.len)) {
            *lone = high == ESCAPE_LEN ? len < rest.len : len == ESCAPE_LEN;
            return text.len - rest.len;
        }
        at += len;
    }
    return text.len;
}

pf_err pf_json_parser_feed(pf_json_parser *parser, pf_str chunk, pf_why *why)
{
    bool joined = parser->held.len > 0;
    yajl_status status;

    parser->part_at = -parser->held.len;
    if (!joined && (chunk.len == 0 || !memchr(chunk.ptr, '\\', chunk.len))) {
        return explain(parser, parse(parser, chunk), why);
    }
    if (joined) {
        pf_buf_add_str(&parser->held, chunk);
        chunk = pf_buf_str(&parser->held);
    }
    for (bool lone;; chunk = pf_str_skip(chunk, ESCAPE_LEN)) {
        size_t len = sound_len(chunk, &lone);
        status = parse(parser, (pf_str){chunk.ptr, len});
        chunk = len > 0 ? pf_str_skip(chunk, len) : chunk;
        if (status != yajl_status_ok || !lone || (status = parse(parser, PF_STR("\\ufffd"))) != yajl_status_ok) {
            break;
        }
    }
    if (joined) {
        pf_buf_consume(&parser->held, parser->held.len - chunk.len);
    } else {
        pf_buf_add_str(&parser->held, chunk);
    }
    return explain(parser, status, why);
}

pf_err pf_json_parser_finish(pf_json_parser *parser, pf_why *why)
{
    yajl_status status = parse(parser, pf_buf_str(&parser->held));

    return explain(parser, status == yajl_status_ok ? yajl_complete_parse(parser->yajl) : status, why);
}

size_t pf_json_parser_offset(const pf_json_parser *parser)
{
    return parser->part_at + yajl_get_bytes_consumed(parser->yajl);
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
