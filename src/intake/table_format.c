/* CSV and its kin, split into cells by libcsv.
 *
 * A quoted cell may span lines, so one stray quote could swallow the rows that follow it. A row's text is therefore
 * kept until the row is complete. If a row of several lines breaks the quoting rules, outgrows the limits or has the
 * wrong number of cells, only its first line is invalid, and the others are read again as rows of their own.
 * Within a single line, stray quotes are taken as they stand; between tabs all its quotes then are, since databases
 * write such tables without quoting. */
#include <csv.h>

#include "base/csv_cell.h"
#include "base/mem.h"
#include "intake/format.h"
#include "intake/table_header.h"
#include "intake/text.h"

#define MORE_AFTER_COPY "there is more after the end of the COPY block; keep only that of the subscriptions"

enum {
    MAX_ROW_LINES = 100, /* which also bounds how often a line can be read again */
    MAX_FOOTER_LEN = 64,
    BARE_AUTH_LEN = 22, /* in base64 */
    PADDED_AUTH_LEN = 24,
};

typedef struct {
    pf_format format;
    pf_record *record;
    struct csv_parser csv;
    pf_table_header header;
    bool guarded;
    bool copy_ended; /* PostgreSQL's end-of-data line has come */

    pf_buf text;   /* from the start of the current row; it ends with a whole line whenever it is parsed */
    size_t start;  /* of the current row */
    size_t parsed; /* where its next line starts */
    uint64_t line; /* where it starts */
    unsigned lines;
    bool skipping; /* the rest of an overlong line */

    /* Of the current row. */
    size_t cells;
    size_t cells_filled; /* up to the last one that is not empty */
    bool complete;
    /* Of the cells that locate a subscription: */
    bool has_name; /* one holds its column's name */
    bool has_value;
} table_format;

static void reset_parser(table_format *table, unsigned char options)
{
    csv_set_opts(&table->csv, 0);
    csv_fini(&table->csv, NULL, NULL, NULL);
    csv_set_opts(&table->csv, options);
    csv_set_quote(&table->csv, table->header.is_copy ? '\0' : '"');
}

static pf_str row_text(const table_format *table)
{
    return (pf_str){table->text.ptr + table->start, table->parsed - table->start};
}

/* libcsv drops the spaces before a cell, but those of a short secret may be "+" signs that form decoding changed. */
static pf_str with_leading_spaces(const table_format *table, pf_str cell)
{
    pf_str row = row_text(table);
    const char *found = memmem(row.ptr, row.len, cell.ptr, cell.len);

    while (found && found > row.ptr && found[-1] == ' ') {
        cell = (pf_str){--found, cell.len + 1};
    }
    return cell;
}

/* Between tabs, MySQL and PostgreSQL write a backslash as two, and a line break as \n. That cannot be told in general,
 * but it can in JSON whose URL has escaped slashes, as PHP writes it, or which is indented. */
static pf_str unescape_json(char *bytes, size_t len)
{
    pf_str cell = {bytes, len};
    size_t kept = 0;

    if (!pf_str_istarts(cell, "{\\") && !memmem(bytes, len, ":\\\\/", 4)) {
        return cell;
    }
    for (size_t i = 0; i < len; i++) {
        char c = bytes[i];
        if (c == '\\' && i + 1 < len && strchr("\\nrt", bytes[i + 1])) {
            c = bytes[++i] == '\\' ? '\\' : ' ';
        }
        bytes[kept++] = c;
    }
    return (pf_str){bytes, kept};
}

static void on_cell(void *bytes, size_t len, void *context)
{
    table_format *table = context;
    size_t number = table->cells++;

    /* A list's export puts an apostrophe before what a spreadsheet would run, such as a secret that starts with "-". */
    if (table->guarded ||
        (number < table->header.count && table->header.columns[number].meaning.field == PF_FIELD_AUTH && len > 0 &&
         *(char *)bytes == '\'')) {
        len = pf_csv_unguard_cell(bytes, len);
    }
    pf_str cell = {bytes, len};
    pf_str trimmed = pf_text_trim(cell);

    if (trimmed.len > 0) {
        table->cells_filled = table->cells;
    }
    if (number >= table->header.count) {
        return;
    }
    pf_column column = table->header.columns[number];
    pf_field field = column.meaning.field;
    if (trimmed.len == 0 || pf_text_means_null(trimmed)) {
        pf_record_cell(table->record, column, (pf_str){0});
        return;
    }
    if (field == PF_FIELD_AUTH && len < (cell.ptr[len - 1] == '=' ? PADDED_AUTH_LEN : BARE_AUTH_LEN)) {
        cell = with_leading_spaces(table, cell);
    } else if (field == PF_FIELD_ID) {
        cell = trimmed;
    } else if (table->header.delimiter == '\t' && (cell.ptr[0] == '{' || cell.ptr[0] == '[') &&
               (field != PF_FIELD_PAYLOAD || memmem(bytes, len, "p256dh", 6))) {
        cell = unescape_json(bytes, len);
    }
    if (number == table->header.locating || field == PF_FIELD_ENDPOINT || field == PF_FIELD_SUBSCRIPTION ||
        field == PF_FIELD_DATA) {
        bool is_name = len < 32 && (field ? pf_record_name(table->record, trimmed).field == field
                                          : pf_names_match(trimmed, pf_str_of(table->header.locating_name)));
        table->has_name |= is_name;
        table->has_value |= !is_name;
    }
    pf_record_cell(table->record, column, cell);
}

static void on_row_end(int terminator, void *context)
{
    table_format *table = context;

    table->complete = terminator == '\n';
}

static void begin_row(table_format *table, unsigned char options)
{
    reset_parser(table, options | CSV_REPALL_NL);
    pf_record_begin_cells(table->record, table->line);
    table->cells = table->cells_filled = 0;
    table->complete = table->has_name = table->has_value = false;
}

static void next_row(table_format *table)
{
    table->line += table->lines;
    table->lines = 0;
    table->start = table->parsed;
}

static int is_line_feed(unsigned char c)
{
    return c == '\n';
}

static int is_padding(unsigned char c)
{
    return c == ' ' || c == '\t' || c == '\r';
}

/* libcsv ends a row at any carriage return, but mysql leaves those in its cells. Telling it so slows every byte. */
static bool parse(table_format *table, pf_str text)
{
    const char *first = memchr(text.ptr, '\r', text.len);
    bool within = first && first + 2 < text.ptr + text.len;

    csv_set_term_func(&table->csv, within ? is_line_feed : NULL);
    csv_set_space_func(&table->csv, within ? is_padding : NULL);
    return csv_parse(&table->csv, text.ptr, text.len, on_cell, on_row_end, table) == text.len;
}

/* What gets drawn around a table: rules, the row counts of psql and mysql, and the fence around pasted code. */
static bool is_decoration(pf_str line)
{
    line = pf_text_trim(line);
    if (line.len > 0 && line.ptr[0] == '(') {
        return pf_str_iends(line, " rows)") || pf_str_is(line, "(1 row)");
    }
    if (line.len < MAX_FOOTER_LEN && pf_str_iends(line, " sec)")) {
        return pf_str_icontains(line, " rows in set") || pf_str_istarts(line, "1 row in set");
    }
    size_t drawn = 0;
    while (drawn < line.len && strchr("-+=|`\x1a", line.ptr[drawn])) {
        drawn++;
    }
    return drawn == line.len;
}

static void end_row(table_format *table, bool unterminated)
{
    bool repeats_header = table->has_name && !table->has_value;
    pf_why why;

    if (table->cells_filled == 0 || repeats_header || is_decoration(row_text(table))) {
        /* Not a row. */
    } else if (table->cells_filled > table->header.count) {
        pf_why_set(&why, "the row has %zu cells, but the header has %zu; a cell that holds the separator needs quotes",
                   table->cells_filled, table->header.count);
        pf_record_refuse(table->record, why.text);
    } else if (unterminated && table->cells < table->header.needed) {
        pf_record_refuse(table->record, "the input ends within this row, so it was probably cut short");
    } else {
        pf_record_end(table->record, false);
    }
    next_row(table);
}

/* Takes the current row's first line for all of it. */
static void retreat(table_format *table, bool unterminated)
{
    const char *first = table->text.ptr + table->start;
    const char *end = memchr(first, '\n', table->text.len - table->start);
    bool unquoted = table->header.delimiter == '\t' && table->lines == 1 && csv_error(&table->csv) == CSV_EPARSE;

    table->parsed = (size_t)(end + 1 - table->text.ptr);
    table->lines = 1;
    begin_row(table, 0);
    if (unquoted) {
        csv_set_quote(&table->csv, '\0');
    }
    if (parse(table, row_text(table)) && table->complete) {
        end_row(table, unterminated && table->parsed == table->text.len);
    } else {
        pf_record_refuse(table->record, "a quote is opened and not closed, or its cell spans over 100 lines");
        next_row(table);
    }
}

/* Reads the whole lines in `text`. With `last`, no row is left open; `unterminated` says that the last line's end was
 * not in the input. */
static void read_lines(table_format *table, bool last, bool unterminated)
{
    while (table->parsed < table->text.len || (last && table->lines > 0)) {
        if (table->parsed == table->text.len) {
            retreat(table, unterminated);
            continue;
        }
        const char *from = table->text.ptr + table->parsed;
        const char *end = memchr(from, '\n', table->text.len - table->parsed);
        pf_str line = {from, (size_t)(end + 1 - from)};

        if (table->lines++ == 0) {
            begin_row(table, CSV_STRICT);
        }
        table->parsed += line.len;
        if (!parse(table, line) || row_text(table).len > PF_MAX_ROW_LEN + 1 || table->lines > MAX_ROW_LINES ||
            (table->complete && table->lines > 1 && table->cells < table->header.needed)) {
            retreat(table, unterminated);
        } else if (table->complete) {
            end_row(table, unterminated && table->parsed == table->text.len);
        }
    }
    pf_buf_consume(&table->text, table->start);
    table->parsed -= table->start;
    table->start = 0;
}

/* Reports a line that is too long to keep, with the cells that start it. */
static void refuse_long_line(table_format *table)
{
    pf_buf line = {0};

    pf_buf_add(&line, table->text.ptr + table->parsed, PF_MAX_ROW_LEN);
    table->text.len = table->parsed;
    read_lines(table, true, false);

    pf_buf_add_str(&table->text, pf_buf_str(&line));
    table->parsed = line.len;
    begin_row(table, 0);
    parse(table, row_text(table));
    pf_record_refuse(table->record, PF_ROW_TOO_LONG);
    table->text.len = table->parsed = 0;
    table->line++;
    pf_buf_deinit(&line);
}

/* Drops the line that ends a COPY block, and the comments after it. False for anything else there: it is another
 * table's, with other columns. */
static bool take_copy_end(table_format *table)
{
    pf_str line = pf_text_trim((pf_str){table->text.ptr + table->parsed, table->text.len - table->parsed});
    bool is_end = pf_str_is(line, "\\.");

    table->copy_ended |= is_end;
    table->text.len = table->copy_ended ? table->parsed : table->text.len;
    return !table->copy_ended || is_end || line.len == 0 || pf_str_istarts(line, "--");
}

static pf_err feed(pf_format *format, pf_str piece, uint64_t line, bool ends_line, pf_why *why)
{
    table_format *table = PF_CONTAINER(format, table_format, format);

    if (line > table->header.line && !table->skipping) {
        pf_buf_add(&table->text, piece.ptr, piece.len - ends_line);
        if (table->text.len - table->parsed > PF_MAX_ROW_LEN) {
            refuse_long_line(table);
            table->skipping = true;
        } else if (ends_line) {
            pf_buf_add_char(&table->text, '\n');
            if (table->header.is_copy && !take_copy_end(table)) {
                return pf_fail(why, PF_EINVAL, MORE_AFTER_COPY);
            }
            read_lines(table, false, false);
        }
    }
    table->skipping &= !ends_line;
    return PF_OK;
}

static pf_err finish(pf_format *format, pf_why *why)
{
    table_format *table = PF_CONTAINER(format, table_format, format);
    bool unterminated = table->parsed < table->text.len;

    if (unterminated) {
        pf_buf_add_char(&table->text, '\n');
    }
    if (table->header.is_copy && !take_copy_end(table)) {
        return pf_fail(why, PF_EINVAL, MORE_AFTER_COPY);
    }
    read_lines(table, true, unterminated);
    return PF_OK;
}

static void release(pf_format *format)
{
    table_format *table = PF_CONTAINER(format, table_format, format);

    csv_free(&table->csv);
    pf_buf_deinit(&table->text);
    free(table->header.columns);
    free(table);
}

static void *grow_cell(void *ptr, size_t size)
{
    return pf_realloc(ptr, size, 1);
}

pf_format *pf_table_format_new(pf_record *record, pf_str head, char line_end, bool guarded)
{
    pf_table_header header;

    if (!pf_table_header_find(record, head, line_end, &header)) {
        return NULL;
    }
    table_format *table = PF_NEW(table_format);
    table->format = (pf_format){feed, finish, release};
    table->record = record;
    table->header = header;
    table->guarded = guarded;
    table->line = header.line + 1;
    pf_buf_reserve(&table->text, 1024);
    csv_init(&table->csv, 0);
    csv_set_realloc_func(&table->csv, grow_cell);
    csv_set_blk_size(&table->csv, 16384);
    csv_set_delim(&table->csv, (unsigned char)header.delimiter);
    return &table->format;
}
