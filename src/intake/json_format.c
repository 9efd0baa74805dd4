/* Every JSON form is a series of top-level values, read by one parser: an object is a record, on one line or on many,
 * and an array is a list of records, as is the "subscriptions" of a job.
 *
 * Broken syntax within a list fails the input, since nothing says where the next row starts. A broken top-level row
 * is one invalid row: the parser is dropped, and a new one starts at the next line that can begin a row.
 *
 * What lies between top-level values is dealt with here rather than in the parser, so commas and the byte-order marks
 * of joined files do no harm. Limits are measured in offsets from the start of the input, and thus do not depend on how
 * it is cut into pieces. */
#include "base/json_plain.h"
#include "base/mem.h"
#include "intake/format.h"
#include "intake/job_document.h"
#include "intake/loose_lines.h"

#define CUT_SHORT "not valid JSON: it ends too soon, so it was probably cut short"

enum {
    MAX_TOKEN_LEN = 4 * PF_MAX_ROW_LEN /* the parser holds a whole token in memory */
};

typedef enum {
    BETWEEN,    /* top-level values */
    LONE_ROW,   /* a top-level object */
    JOB,        /* outside its "subscriptions" */
    LIST,       /* between its elements */
    ELEMENT,    /* a record in a list */
    LOOSE_LINE, /* a line that starts no object or array */
    SKIP_LINE,  /* the rest of a broken line */
    SKIP_ROW,   /* the rest of a broken row of many lines */
} state;

typedef struct {
    pf_format format;
    pf_record *record;
    pf_job_document job; /* `spec` is NULL unless the input is a job */
    pf_json_parser *parser;
    pf_loose_lines loose;
    pf_why *why;

    state state;
    unsigned depth;
    unsigned list_depth;
    bool job_refused;
    bool saw_value;
    bool saw_lone_row;
    uint64_t records;
    pf_why broken_list; /* the fault of a first record that is a list on one line */

    uint64_t offset; /* of the first byte not yet taken; during a feed, of the first byte fed */
    uint64_t event_end;
    uint64_t line;
    bool line_blank; /* so far */
    char last;       /* of a lone row: the last byte before the current piece that is no space */
    size_t indent;
    uint64_t line_start; /* the offset past its indent */
    uint64_t row_start;
    size_t row_indent;
    bool row_is_indented; /* its second line further than its first */
    bool row_in_doubt;    /* its second line is an element of its array, or else it was cut and that is the next row */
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
    json->records++;
    json->row_start = json->event_end - 1;
    json->row_indent = json->indent;
    json->row_lines = 1;
    json->row_in_doubt = false;
    pf_loose_lines_begin_record(&json->loose, json->line);
}

static void end_row(json_format *json, state next)
{
    json->state = next;
    pf_record_end(json->record, json->event_end - json->row_start > PF_MAX_ROW_LEN);
}

static void open_list(json_format *json)
{
    json->state = LIST;
    json->list_depth = json->depth;
}

static pf_err in_job(json_format *json, pf_json_type type, pf_str text)
{
    pf_err err = pf_job_document_event(&json->job, type, text, json->why);

    json->state = json->depth == 0 ? BETWEEN : JOB;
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
    if (json->job.spec) {
        if (!first) {
            return pf_fail(json->why, PF_EINVAL, "there is more after the job's end");
        }
        return in_job(json, type, text);
    }
    if (type == PF_JSON_OBJECT) {
        json->saw_lone_row = true;
        begin_row(json, LONE_ROW);
        pf_record_event(json->record, json->line, type, text);
    } else if (type == PF_JSON_ARRAY && !json->saw_lone_row) {
        open_list(json);
    } else {
        return PF_EINVAL;
    }
    return PF_OK;
}

static pf_err in_list(json_format *json, pf_json_type type, pf_str text)
{
    if (json->depth < json->list_depth) {
        json->state = BETWEEN;
        return json->job.spec ? in_job(json, type, text) : PF_OK;
    }
    begin_row(json, ELEMENT);
    pf_record_event(json->record, json->line, type, text);
    if (json->depth == json->list_depth) {
        json->row_start -= text.len;
        end_row(json, LIST);
    }
    return PF_OK;
}

static pf_err on_event(void *context, pf_json_type type, pf_str text)
{
    json_format *json = context;
    uint64_t previous_end = json->event_end;

    json->event_end = json->offset + pf_json_parser_offset(json->parser);
    json->depth += type == PF_JSON_OBJECT || type == PF_JSON_ARRAY;
    json->depth -= type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END;
    if (json->state == LONE_ROW || json->state == ELEMENT) {
        pf_record_event(json->record, json->line, type, text);
        if (json->depth == (json->state == ELEMENT ? json->list_depth : 0)) {
            end_row(json, json->state == ELEMENT ? LIST : BETWEEN);
        }
        return PF_OK;
    }
    if (json->state == LIST || json->state == JOB) {
        return json->state == LIST ? in_list(json, type, text) : in_job(json, type, text);
    }
    pf_err err = at_top(json, type, text);
    json->event_end = err == PF_OK ? json->event_end : previous_end;
    return err;
}

static void drop_parser(json_format *json)
{
    pf_json_parser_free(json->parser);
    json->parser = NULL;
    json->depth = 0;
}

/* Fails if the record is a list. But a short one on a single line, under another name than "subscriptions", may be just
 * one user's among others. */
static pf_err give_up_row(json_format *json, const char *cause, state next)
{
    pf_why why;

    pf_why_set(&why, "%s", cause);
    if (json->row_in_doubt) {
        pf_record_split(json->record, CUT_SHORT, why.text);
        json->records++;
    } else {
        pf_record_kind kind = pf_record_holds(json->record);
        bool is_list = kind != PF_HOLDS_ROW;
        if (is_list && (kind == PF_HOLDS_SUBSCRIPTIONS || json->row_lines > 1 ||
                        json->event_end - json->row_start > PF_MAX_ROW_LEN)) {
            return pf_fail(json->why, PF_EINVAL, "%s", why.text);
        }
        json->broken_list = is_list && json->records == 1 ? why : json->broken_list;
        pf_record_refuse(json->record, why.text);
    }
    drop_parser(json);
    json->state = next;
    return PF_OK;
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
        err = give_up_row(json, json->why->text, json->row_lines == 1 || json->row_in_doubt ? SKIP_LINE : SKIP_ROW);
    }
    advance(json, piece, part.len);
    return err;
}

/* Most rows need no parser. */
static bool take_plain_row(json_format *json, pf_str *piece)
{
    pf_json_event events[PF_JSON_PLAIN_EVENTS];
    size_t count = pf_json_plain_events((pf_str){piece->ptr, MIN(piece->len, PF_MAX_ROW_LEN)}, events);

    if (count == 0) {
        return false;
    }
    json->saw_value = json->saw_lone_row = true;
    json->event_end = json->offset + events[0].end;
    begin_row(json, LONE_ROW);
    for (size_t i = 0; i < count; i++) {
        pf_record_event(json->record, json->line, events[i].type, events[i].text);
    }
    advance(json, piece, events[count - 1].end);
    json->event_end = json->offset;
    end_row(json, BETWEEN);
    return true;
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
    if (first == '{' && !json->job.spec && take_plain_row(json, piece)) {
        return PF_OK;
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
    json->records++;
    json->state = LOOSE_LINE;
    return PF_OK;
}

/* A line that opens an object starts a new row where no layout would put a member's value: after a row's one
 * unfinished line, or as far left as an indented row's first line. Within an array, only the next line can tell. */
static pf_err start_line(json_format *json, char first)
{
    bool outdented = json->indent <= json->row_indent;

    if (json->state == SKIP_ROW && first == '{' && outdented) {
        json->state = BETWEEN;
    }
    if (json->state != LONE_ROW) {
        return PF_OK;
    }
    pf_within within = json->last == '[' || json->last == ',' ? pf_record_within(json->record) : PF_WITHIN_OTHER;
    bool second = json->row_lines == 1;

    json->row_is_indented = second ? !outdented : json->row_is_indented;
    if (first == '{' && within == PF_WITHIN_OTHER &&
        (second || json->row_in_doubt || (json->row_is_indented && outdented))) {
        return give_up_row(json, CUT_SHORT, BETWEEN);
    }
    json->row_lines++;
    json->row_in_doubt = second && first == '{' && within == PF_WITHIN_ARRAY && outdented;
    if (json->row_in_doubt) {
        pf_record_mark(json->record);
    }
    return PF_OK;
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
            err = start_line(json, piece.ptr[spaces]);
        }
    }
    pf_str whole = piece;
    while (err == PF_OK && piece.len > 0) {
        if (json->state >= LOOSE_LINE) {
            if (json->state == LOOSE_LINE) {
                pf_loose_lines_add(&json->loose, piece);
            }
            advance(json, &piece, piece.len);
        } else {
            err = json->state == BETWEEN ? take_between(json, &piece) : parse(json, &piece);
        }
    }
    while (json->state == LONE_ROW && whole.len > 0 && pf_is_space(whole.ptr[whole.len - 1])) {
        whole.len--;
    }
    if (whole.len > 0) {
        json->last = whole.ptr[whole.len - 1];
    }
    if (ends_line) {
        json->line_blank = true;
        json->indent = 0;
        if (json->state == LOOSE_LINE) {
            pf_loose_lines_end_line(&json->loose, line);
        }
        json->state = json->state == SKIP_LINE || json->state == LOOSE_LINE ? BETWEEN : json->state;
    }
    return err;
}

static pf_err finish(pf_format *format, pf_why *why)
{
    json_format *json = PF_CONTAINER(format, json_format, format);

    json->why = why;
    if (json->state == JOB || json->state == LIST || json->state == ELEMENT ||
        (json->state == LONE_ROW && give_up_row(json, CUT_SHORT, BETWEEN) != PF_OK)) {
        return pf_fail(why, PF_EINVAL, CUT_SHORT);
    }
    if (json->job.spec && !json->saw_value) {
        return pf_fail(why, PF_EINVAL, "the job is empty; it is a JSON object with \"message\" and \"subscriptions\"");
    }
    if (json->state == LOOSE_LINE) {
        pf_loose_lines_end_line(&json->loose, json->line);
    }
    pf_loose_lines_finish(&json->loose);
    return json->records == 1 && json->broken_list.text[0] ? pf_fail(why, PF_EINVAL, "%s", json->broken_list.text)
                                                           : PF_OK;
}

static void release(pf_format *format)
{
    json_format *json = PF_CONTAINER(format, json_format, format);

    pf_json_parser_free(json->parser);
    pf_job_document_deinit(&json->job);
    pf_loose_lines_deinit(&json->loose);
    free(json);
}

pf_format *pf_json_format_new(pf_record *record, pf_job_spec *spec)
{
    json_format *json = PF_NEW(json_format);

    json->format = (pf_format){feed, finish, release};
    json->record = json->loose.record = record;
    json->job.spec = spec;
    json->line_blank = true;
    return &json->format;
}
