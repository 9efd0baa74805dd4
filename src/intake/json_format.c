/* Every JSON form is a series of top-level values, read by one parser:
 *
 *   - an object is a row, on one line or on many;
 *   - an array is a list of rows, and so is the "subscriptions" of an object, which is then no row itself.
 *
 * Broken syntax within a list fails the input, since nothing says where the next row starts. A broken top-level row
 * is one invalid row: the parser is dropped, and a new one starts at the next line that can begin a row.
 *
 * What lies between top-level values is skipped here rather than in the parser, so commas and the byte-order marks of
 * joined files do no harm. Limits are measured in offsets from the start of the input, and thus do not depend on how
 * it is cut into pieces. */
#include "base/mem.h"
#include "intake/format.h"
#include "intake/job_document.h"

#define NOT_AN_OBJECT "the row is not a JSON object with an endpoint"
#define CUT_SHORT "not valid JSON: it ends too soon, so it was probably cut short"

enum {
    MAX_TOKEN_LEN = 4 * PF_MAX_ROW_LEN /* the parser holds a whole token in memory */
};

typedef enum {
    BETWEEN,   /* top-level values */
    LONE_ROW,  /* a top-level object, so far a row */
    WRAPPER,   /* a top-level object that is a job or has had a list */
    LIST,      /* between its elements */
    ELEMENT,   /* a row in a list */
    SKIP_LINE, /* the rest of a broken line */
    SKIP_ROW,  /* the rest of a broken row of many lines */
} state;

typedef struct {
    pf_format format;
    pf_record *record;
    pf_job_document job; /* `spec` is NULL unless the input is a job */
    pf_json_parser *parser;
    pf_why *why;

    state state;
    unsigned depth;
    unsigned list_depth;
    bool list_named;  /* the last event was the name "subscriptions" */
    bool list_opened; /* the last event was the bracket after it */
    bool list_was_empty;
    bool message_named; /* the last event was the name "message" */
    bool has_message;   /* the top-level value has an object of that name */
    bool job_refused;
    bool element_is_object;
    bool saw_value;
    bool saw_lone_row;

    uint64_t offset; /* of the first byte not yet taken; during a feed, of the first byte fed */
    uint64_t event_end;
    uint64_t line;
    bool line_blank; /* so far */
    size_t indent;
    uint64_t line_start; /* the offset past its indent */
    uint64_t row_start;
    size_t row_indent;
    bool row_is_indented; /* its second line further than its first */
    unsigned row_lines;   /* that are not blank */
} json_format;

static void advance(json_format *json, pf_str *piece, size_t len)
{
    json->offset += len;
    *piece = pf_str_skip(*piece, len);
}

static void begin_row(json_format *json, state next)
{
    json->state = next;
    json->row_start = json->event_end - 1;
    json->row_indent = json->indent;
    json->row_lines = 1;
    json->list_opened = json->list_was_empty = false;
    pf_record_begin(json->record, json->line);
}

static void end_row(json_format *json, state next)
{
    json->state = next;
    if (json->event_end - json->row_start > PF_MAX_ROW_LEN) {
        pf_record_refuse(json->record, PF_ROW_TOO_LONG);
    } else {
        pf_record_end(json->record);
    }
}

static void open_list(json_format *json)
{
    json->state = LIST;
    json->list_depth = json->depth;
}

static pf_err in_wrapper(json_format *json, pf_json_type type, pf_str text)
{
    json->state = json->depth == 0 ? BETWEEN : WRAPPER;
    if (!json->job.spec) {
        if (json->list_named && type == PF_JSON_ARRAY) {
            open_list(json);
        }
        return PF_OK;
    }
    pf_err err = pf_job_document_event(&json->job, type, text, json->why);
    json->job_refused = err != PF_OK;
    if (pf_job_document_at_rows(&json->job)) {
        open_list(json);
    }
    return err;
}

static pf_err at_top(json_format *json, pf_json_type type, pf_str text)
{
    bool first = !json->saw_value;

    json->saw_value = true;
    json->has_message = false;
    if (json->job.spec) {
        if (!first) {
            return pf_fail(json->why, PF_EINVAL, "there is more after the job's end");
        }
        return in_wrapper(json, type, text);
    }
    if (type == PF_JSON_OBJECT) {
        json->saw_lone_row = true;
        begin_row(json, LONE_ROW);
        pf_record_event(json->record, type, text);
    } else if (type == PF_JSON_ARRAY && !json->saw_lone_row) {
        open_list(json);
    } else {
        return PF_EINVAL;
    }
    return PF_OK;
}

static bool is_object_text(pf_json_type type, pf_str text)
{
    return type == PF_JSON_STRING && pf_str_istarts(text, "{");
}

static pf_err in_list(json_format *json, pf_json_type type, pf_str text)
{
    if (json->depth < json->list_depth) {
        return in_wrapper(json, type, text);
    }
    begin_row(json, ELEMENT);
    json->element_is_object = type == PF_JSON_OBJECT;
    if (type == PF_JSON_OBJECT) {
        pf_record_event(json->record, type, text);
    } else if (is_object_text(type, text)) {
        json->row_start -= text.len;
        pf_record_cell(json->record, (pf_name){.field = PF_FIELD_SUBSCRIPTION}, text);
        end_row(json, LIST);
    } else if (type != PF_JSON_ARRAY) {
        pf_record_refuse(json->record, NOT_AN_OBJECT);
        json->state = LIST;
    }
    return PF_OK;
}

static void in_element(json_format *json, pf_json_type type, pf_str text)
{
    if (json->element_is_object) {
        pf_record_event(json->record, type, text);
        if (json->depth == json->list_depth) {
            end_row(json, LIST);
        }
    } else if (json->depth == json->list_depth) {
        pf_record_refuse(json->record, NOT_AN_OBJECT);
        json->state = LIST;
    }
}

/* A row may have "subscriptions" of its own, such as topics. They are rows only if they start like one. */
static pf_err in_lone_row(json_format *json, pf_json_type type, pf_str text)
{
    if (json->list_opened && (type == PF_JSON_OBJECT || is_object_text(type, text))) {
        json->list_depth = 2;
        return in_list(json, type, text);
    }
    json->list_was_empty |= json->list_opened && type == PF_JSON_ARRAY_END;
    json->list_opened = json->list_named && type == PF_JSON_ARRAY && !pf_record_has_endpoint(json->record);
    pf_record_event(json->record, type, text);
    if (json->depth == 0 && json->list_was_empty && !pf_record_has_endpoint(json->record)) {
        json->state = BETWEEN;
    } else if (json->depth == 0) {
        end_row(json, BETWEEN);
    }
    return PF_OK;
}

/* Taking only the rows of a whole job would send them some other message, or an empty one. */
static pf_err refuse_stray_job(json_format *json, pf_json_type type, pf_str text)
{
    json->has_message |= json->message_named && type == PF_JSON_OBJECT;
    json->message_named = type == PF_JSON_NAME && json->depth == 1 && pf_str_is(text, "message");
    if (!json->has_message || json->job.spec || json->state == LONE_ROW || json->state == BETWEEN) {
        return PF_OK;
    }
    return pf_fail(json->why, PF_EINVAL,
                   "this is a whole job, whose \"message\" would be ignored here; POST it to /v1/jobs, or take "
                   "\"message\" out and give that apart, as with --payload");
}

static pf_err on_event(void *context, pf_json_type type, pf_str text)
{
    json_format *json = context;
    uint64_t previous_end = json->event_end;
    pf_err err = PF_OK;

    json->event_end = json->offset + pf_json_parser_offset(json->parser);
    json->depth += type == PF_JSON_OBJECT || type == PF_JSON_ARRAY;
    json->depth -= type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END;
    switch (json->state) {
    case LONE_ROW:
        err = in_lone_row(json, type, text);
        break;
    case ELEMENT:
        in_element(json, type, text);
        break;
    case LIST:
        err = in_list(json, type, text);
        break;
    case WRAPPER:
        err = in_wrapper(json, type, text);
        break;
    default:
        err = at_top(json, type, text);
        json->event_end = err == PF_OK ? json->event_end : previous_end;
    }
    json->list_named = type == PF_JSON_NAME && json->depth == 1 && pf_str_iis(text, "subscriptions");
    return err ? err : refuse_stray_job(json, type, text);
}

static void drop_parser(json_format *json)
{
    pf_json_parser_free(json->parser);
    json->parser = NULL;
    json->depth = 0;
}

static void give_up_row(json_format *json, const char *cause, state next)
{
    pf_record_refuse(json->record, cause);
    drop_parser(json);
    json->state = next;
}

/* These must be the parser's own spaces, since it reads on past a value's end when the piece allows. */
static size_t count_spaces(pf_str text)
{
    size_t count = 0;
    while (count < text.len && pf_is_space(text.ptr[count])) {
        count++;
    }
    return count;
}

/* Besides spaces and commas: a byte-order mark, RFC 7464's record separator, and the end-of-file mark of DOS. */
static bool is_separator(char c)
{
    return pf_is_space(c) || (c != '\0' && strchr(",\xef\xbb\xbf\x1e\x1a", c));
}

/* Parses as much of `piece` as the limit on tokens allows. */
static pf_err parse(json_format *json, pf_str *piece)
{
    pf_str part = {piece->ptr, MIN(piece->len, json->event_end + MAX_TOKEN_LEN - json->offset)};

    if (!json->parser) {
        json->parser = pf_json_parser_new(true, on_event, json);
    }
    pf_err err = pf_json_parser_feed(json->parser, part, json->why);
    if (part.len == 0) {
        err = pf_fail(json->why, PF_ETOOBIG, "a JSON value is longer than %d KiB", MAX_TOKEN_LEN / 1024);
    }
    if (json->state == BETWEEN && json->event_end > json->offset && !json->job_refused) {
        /* The parser can go on only if it has seen nothing since the value's end. */
        size_t used = (size_t)(json->event_end - json->offset);
        pf_str rest = pf_str_skip(part, used);
        if (count_spaces(rest) < rest.len) {
            drop_parser(json);
        }
        advance(json, piece, used);
        return PF_OK;
    }
    if (err != PF_OK && json->state == LONE_ROW) {
        give_up_row(json, json->why->text, json->row_lines == 1 ? SKIP_LINE : SKIP_ROW);
        err = PF_OK;
    }
    advance(json, piece, part.len);
    return err;
}

static pf_err take_between(json_format *json, pf_str *piece)
{
    char first = piece->ptr[0];

    if (json->job.spec ? pf_is_space(first) : is_separator(first)) {
        advance(json, piece, 1);
        return PF_OK;
    }
    if (json->job.spec && (json->saw_value || first != '{')) {
        return at_top(json, PF_JSON_NULL, PF_STR(""));
    }
    if (first == '{' || (first == '[' && !json->saw_lone_row)) {
        json->event_end = json->offset;
        return parse(json, piece);
    }
    if (json->offset == json->line_start &&
        (first == '#' || first == '/' || first == '`')) { /* a comment, or the fence around pasted code */
        json->state = SKIP_LINE;
        return PF_OK;
    }
    json->saw_lone_row = true;
    pf_record_begin(json->record, json->line);
    give_up_row(json, NOT_AN_OBJECT, SKIP_LINE);
    return PF_OK;
}

/* A line that opens an object starts a new row where no layout would put a member's value: after a row's one
 * unfinished line, or as far left as an indented row's first line. */
static void start_line(json_format *json, char first)
{
    bool outdented = json->indent <= json->row_indent;

    if (json->state == SKIP_ROW && first == '{' && outdented) {
        json->state = BETWEEN;
    } else if (json->state == LONE_ROW && !json->list_opened) {
        bool second = ++json->row_lines == 2;
        json->row_is_indented = second ? !outdented : json->row_is_indented;
        if (first == '{' && (second || (json->row_is_indented && outdented))) {
            give_up_row(json, CUT_SHORT, BETWEEN);
        }
    }
}

static pf_err feed(pf_format *format, pf_str piece, uint64_t line, bool ends_line, pf_why *why)
{
    json_format *json = PF_CONTAINER(format, json_format, format);
    pf_err err = PF_OK;

    json->why = why;
    json->line = line;
    if (json->line_blank) {
        size_t spaces = count_spaces(piece);
        json->indent += spaces;
        json->line_blank = spaces == piece.len;
        if (!json->line_blank) {
            json->line_start = json->offset + spaces;
            start_line(json, piece.ptr[spaces]);
        }
    }
    while (err == PF_OK && piece.len > 0) {
        if (json->state == SKIP_LINE || json->state == SKIP_ROW) {
            advance(json, &piece, piece.len);
        } else {
            err = json->state == BETWEEN ? take_between(json, &piece) : parse(json, &piece);
        }
    }
    if (ends_line) {
        json->line_blank = true;
        json->indent = 0;
        json->state = json->state == SKIP_LINE ? BETWEEN : json->state;
    }
    return err;
}

static pf_err finish(pf_format *format, pf_why *why)
{
    json_format *json = PF_CONTAINER(format, json_format, format);

    if (json->state == LONE_ROW) {
        give_up_row(json, CUT_SHORT, BETWEEN);
    } else if (json->state == WRAPPER || json->state == LIST || json->state == ELEMENT) {
        return pf_fail(why, PF_EINVAL, CUT_SHORT);
    } else if (json->job.spec && !json->saw_value) {
        return pf_fail(why, PF_EINVAL, "the job is empty; it is a JSON object with \"message\" and \"subscriptions\"");
    }
    return PF_OK;
}

static void release(pf_format *format)
{
    json_format *json = PF_CONTAINER(format, json_format, format);

    pf_json_parser_free(json->parser);
    pf_job_document_deinit(&json->job);
    free(json);
}

pf_format *pf_json_format_new(pf_record *record, pf_job_spec *spec)
{
    json_format *json = PF_NEW(json_format);

    json->format = (pf_format){feed, finish, release};
    json->record = record;
    json->job.spec = spec;
    json->line_blank = true;
    return &json->format;
}
