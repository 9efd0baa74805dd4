/* A title can hold a known name too, so the header is the line with the most of them, above the first row. If no line
 * has a name for where the subscription is, it is the one with the most words, of those that have as many cells as the
 * first row. */
#include "intake/table_header.h"

#include <csv.h>

#include "base/mem.h"
#include "intake/shape.h"
#include "intake/sniff.h"
#include "intake/text.h"

#define LOCATING_FIELDS (PF_FIELD_BIT(ENDPOINT) | PF_FIELD_BIT(SUBSCRIPTION) | PF_FIELD_BIT(DATA))
#define USED_FIELDS (((1U << PF_FIELD_LANG) - 2) | PF_FIELD_BIT(KEYS) | LOCATING_FIELDS)

enum {
    MAX_TITLE_LINES = 50
};

/* A line, as one delimiter splits it. */
typedef struct {
    pf_record *record;
    pf_str text;
    uint64_t number;
    char delimiter;
    size_t count;
    uint32_t fields;         /* a bit for each that a cell names */
    size_t url_cell;         /* counts from 1: the first that has an endpoint, or 0 */
    bool has_json;           /* that cell is a whole subscription */
    bool has_point;          /* some cell could be p256dh */
    size_t words;            /* cells that could be names */
    pf_table_header *header; /* NULL while only judging */
} split_line;

static void add_column(split_line *line, pf_str name)
{
    pf_table_header *header = line->header;
    pf_column column = pf_record_add_column(line->record, name);

    /* A join repeats the names of its tables' columns, and the first is that of the table that was asked for. */
    for (size_t i = 0; i < line->count && column.meaning.field == PF_FIELD_ID; i++) {
        pf_name earlier = header->columns[i].meaning;
        column.meaning.field =
            earlier.field == PF_FIELD_ID && earlier.rank == column.meaning.rank ? PF_FIELD_NONE : PF_FIELD_ID;
    }
    if (line->count == header->locating) {
        pf_str_copy(header->locating_name, sizeof header->locating_name, name);
    }
    if (USED_FIELDS >> column.meaning.field & 1 || line->count == header->locating) {
        header->needed = line->count + 1;
    }
    header->columns[line->count++] = column;
}

static void on_cell(void *bytes, size_t len, void *context)
{
    split_line *line = context;
    pf_str text = pf_text_trim((pf_str){bytes, len});

    if (line->header) {
        add_column(line, text);
        return;
    }
    bool is_json = text.len > 0 && (text.ptr[0] == '{' || text.ptr[0] == '[') && pf_str_icontains(text, "https:");
    bool is_written =
        pf_str_icontains(text, "https:") && pf_str_icontains(text, "p256dh") && !pf_str_istarts(text, "http");
    line->count++;
    line->fields |= 1U << pf_record_name(line->record, text).field;
    line->has_point |= pf_shape_fits(PF_FIELD_P256DH, text);
    line->words += text.len > 0 && text.len < PF_COLUMN_SIZE && (uint8_t)text.ptr[0] > '9' && !pf_text_means_null(text);
    if (!line->url_cell && (is_json || is_written || pf_shape_is_url(text))) {
        line->url_cell = line->count;
    }
    line->has_json |= is_json && (text.ptr[text.len - 1] == '}' || text.ptr[text.len - 1] == ']');
}

static int is_never(unsigned char c)
{
    (void)c;
    return false;
}

static split_line split(pf_record *record, pf_str text, uint64_t number, char delimiter, pf_table_header *header)
{
    split_line line = {.record = record, .text = text, .number = number, .delimiter = delimiter, .header = header};
    struct csv_parser csv;

    csv_init(&csv, 0);
    csv_set_delim(&csv, (unsigned char)delimiter);
    csv_set_term_func(&csv, is_never);
    while (text.len > 0 && text.ptr[text.len - 1] == '\r') {
        text.len--;
    }
    csv_parse(&csv, text.ptr, text.len, on_cell, NULL, &line);
    csv_fini(&csv, on_cell, NULL, &line);
    csv_free(&csv);
    return line;
}

static int score(const split_line *line)
{
    if (!(line->fields & LOCATING_FIELDS) || line->url_cell) {
        return 0;
    }
    return __builtin_popcount(line->fields & ~PF_FIELD_BIT(NONE)) + (int)(line->fields >> PF_FIELD_ENDPOINT & 1);
}

/* The names in "COPY table (id, endpoint) FROM stdin;", or absent. */
static pf_str copy_columns(pf_str line)
{
    line = pf_text_trim(line);
    if (!pf_str_istarts(line, "COPY ") || !pf_str_iends(line, ") FROM stdin;")) {
        return (pf_str){0};
    }
    pf_str_cut(&line, '(');
    return line.ptr ? pf_str_cut(&line, ')') : line;
}

/* Of two ways to split a row, the right one leaves its subscription whole, and then has the most cells. */
static bool splits_better(const split_line *line, const split_line *other)
{
    bool whole = line->has_json || line->has_point;
    bool other_whole = other->has_json || other->has_point;

    return line->url_cell && (!other->url_cell || (whole == other_whole ? line->count > other->count : whole));
}

static split_line find_by_shape(const split_line *row, const pf_str *lines)
{
    split_line best = {0};

    for (uint64_t number = 1; number < row->number && (row->count > 1 || row->text.ptr[0] == '"'); number++) {
        split_line line = split(row->record, lines[number], number, row->delimiter, NULL);
        best = line.count == row->count && line.words > best.words && !line.has_point ? line : best;
    }
    return best;
}

static void take_columns(const split_line *from, pf_table_header *header)
{
    header->count = from->count;
    header->columns = pf_alloc(from->count, sizeof *header->columns);
    split(from->record, from->text, from->number, from->delimiter, header);
}

static void number_columns(const split_line *row, pf_table_header *header)
{
    split_line line = {.record = row->record, .header = header};

    header->count = row->count;
    header->columns = pf_alloc(row->count, sizeof *header->columns);
    while (line.count < row->count) {
        char digits[PF_U64_DIGITS];
        add_column(&line, pf_str_from_u64(line.count + 1, digits));
    }
}

bool pf_table_header_find(pf_record *record, pf_str head, char line_end, pf_table_header *header)
{
    char delimiters[] = ",;\t|";
    const char *start = head.ptr;
    pf_str lines[MAX_TITLE_LINES + 1];
    split_line named = {0};
    split_line row = {0};

    *header = (pf_table_header){.locating = SIZE_MAX};
    if (pf_sniff_joined_lines(head) && !pf_record_maps_by_number(record)) {
        return false;
    }
    for (uint64_t number = 1; head.ptr && number <= MAX_TITLE_LINES && !row.url_cell; number++) {
        pf_str text = lines[number] = pf_str_cut(&head, line_end);
        if (copy_columns(text).len > 0) {
            named = split(record, copy_columns(text), number, ',', NULL);
            *header = (pf_table_header){.line = number, .delimiter = '\t', .is_copy = true, .locating = SIZE_MAX};
            take_columns(&named, header);
            return true;
        }
        /* After a comment or a code fence, a line of indented JSON such as "data": { could pass for a header. */
        if (named.count == 0 && (pf_str_is(pf_text_trim(text), "[") || pf_str_is(pf_text_trim(text), "{"))) {
            return false;
        }
        if (number == 1 && pf_str_istarts(text, "sep=") && text.len > 4 && !strchr("\"\r", text.ptr[4])) {
            delimiters[3] = text.ptr[4];
        }
        for (const char *delimiter = delimiters; *delimiter; delimiter++) {
            split_line line = split(record, text, number, *delimiter, NULL);
            named = score(&line) > score(&named) ? line : named;
            row = splits_better(&line, &row) ? line : row;
        }
    }
    /* JSON with a comment or some damage at its start is no table, however commas may split it. */
    bool is_table_row =
        row.url_cell && !pf_sniff_broken_json((pf_str){start, (size_t)(row.text.ptr - start) + row.text.len}, line_end);
    if (named.count == 0 && is_table_row && !pf_record_maps_by_number(record)) {
        named = find_by_shape(&row, lines);
        header->locating = row.url_cell - 1;
    }
    if (named.count > 0) {
        header->line = named.number;
        header->delimiter = named.delimiter;
        take_columns(&named, header);
    } else if (is_table_row &&
               (pf_record_maps_by_number(record) || (row.has_json && (row.count > 1 || row.text.ptr[0] == '"')))) {
        header->delimiter = row.delimiter;
        number_columns(&row, header);
    }
    return header->count > 0;
}
