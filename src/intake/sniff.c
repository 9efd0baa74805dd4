#include "intake/sniff.h"

#include "base/mem.h"
#include "intake/text.h"

#define MAGIC(bytes) bytes, sizeof(bytes) - 1

static const struct {
    const char *magic;
    size_t len;
    const char *verdict;
} foreign[] = {
    {MAGIC("PK\3\4"), "a zip archive or a workbook (.xlsx, .ods); unpack it, or save the sheet as CSV"},
    {MAGIC("\xd0\xcf\x11\xe0"), "an Excel workbook (.xls); save the sheet as CSV"},
    {MAGIC("SQLite format 3"), "a SQLite database; export the table with sqlite3 -header -csv"},
    {MAGIC("PGDMP"), "a PostgreSQL dump; restore it, and export the table as CSV with a header"},
    {MAGIC("PAR1"), "a Parquet file; export it as CSV or NDJSON"},
    {MAGIC("%PDF-"), "a PDF document; export the table as CSV or JSON"},
    {MAGIC("\x28\xb5\x2f\xfd"), "compressed with zstd; unpack it, or use gzip"},
    {MAGIC("\xfd"
           "7zXZ"),
     "compressed with xz; unpack it, or use gzip"},
    {MAGIC("BZh"), "compressed with bzip2; unpack it, or use gzip"},
    {MAGIC("7z\xbc\xaf"), "a 7-Zip archive; unpack it"},
    {MAGIC("\x1f\x8b"), "gzipped twice; unpack it once"},
    {MAGIC("{\\rtf"), "a rich text document; save it as plain text"},
};

enum {
    TAR_MAGIC_OFFSET = 257
};

/* A statement's list of columns can pass for a header, so this is asked first. */
static bool is_sql(pf_str head)
{
    static const char *const starts[] = {
        "INSERT INTO ", "CREATE TABLE ", "DROP TABLE ",     "PRAGMA ",           "BEGIN TRANSACTION;",         "/*!",
        "/*M!",         "-- MySQL dump", "-- MariaDB dump", "-- phpMyAdmin SQL", "-- PostgreSQL database dump"};

    for (int number = 0; number < 3 && head.ptr;) {
        pf_str line = pf_text_trim(pf_str_cut(&head, '\n'));
        number += line.len > 0 && !pf_str_istarts(line, "--");
        for (size_t i = 0; i < PF_COUNT(starts); i++) {
            if (pf_str_istarts(line, starts[i])) {
                return true;
            }
        }
    }
    return false;
}

const char *pf_sniff_notation(pf_str text)
{
    static const struct {
        const char *sign;
        const char *verdict;
    } notations[] = {
        {"s:8:\"endpoint\";", "in the format of PHP's serialize(); export json_encode(unserialize($value)) instead"},
        {"[endpoint] =>", "what PHP's print_r() shows; export with json_encode() instead"},
        {"'endpoint' =>", "PHP source, as var_export() writes it; export with json_encode() instead"},
        {"\"endpoint\"=>", "a Ruby hash or an hstore; export with to_json or hstore_to_json() instead"},
        {":endpoint=>", "a Ruby hash; export with to_json instead"},
        {"'endpoint':", "a Python dict, not JSON; export with json.dumps() instead"},
        {"endpoint: '",
         "what Node.js's console or mongosh shows, not JSON; export with JSON.stringify() or mongoexport instead"},
        {"endpoint: \"", "a JavaScript object or YAML, not JSON; export with JSON.stringify() or to_json instead"},
        {"endpoint: http", "YAML; export it as JSON instead, as with yq -o=json or to_json"},
    };

    for (size_t i = 0; i < PF_COUNT(notations); i++) {
        if (text.len > 0 && memmem(text.ptr, text.len, notations[i].sign, strlen(notations[i].sign))) {
            return notations[i].verdict;
        }
    }
    return NULL;
}

/* One line in another notation, among rows of JSON, is just one bad row. */
static const char *notation_of_input(pf_str head)
{
    bool has_json = memmem(head.ptr, head.len, "\"endpoint\":", 11) || memmem(head.ptr, head.len, "\"endpoint\" :", 12);

    return has_json ? NULL : pf_sniff_notation(head);
}

bool pf_sniff_notation_instead(pf_str head, pf_why *why)
{
    const char *notation = notation_of_input(head);

    return notation && pf_fail(why, true, "the input is %s", notation);
}

bool pf_sniff_foreign(pf_str head, pf_why *why)
{
    for (size_t i = 0; i < PF_COUNT(foreign); i++) {
        if (head.len >= foreign[i].len && memcmp(head.ptr, foreign[i].magic, foreign[i].len) == 0) {
            return pf_fail(why, true, "the input is %s", foreign[i].verdict);
        }
    }
    if (head.len > TAR_MAGIC_OFFSET + 5 && head.ptr[TAR_MAGIC_OFFSET - 1] == 0 &&
        memcmp(head.ptr + TAR_MAGIC_OFFSET, "ustar", 5) == 0) {
        return pf_fail(why, true, "the input is a tar archive; unpack it");
    }
    if (!pf_sniff_json(head) && is_sql(head)) {
        return pf_fail(why, true, "the input is an SQL dump; restore it, and export the table as CSV with a header");
    }
    return false;
}

bool pf_sniff_json(pf_str head)
{
    head = pf_text_trim(head);
    if (head.len == 0 || head.ptr[0] == '{' || head.ptr[0] == '\x1e') {
        return true;
    }
    /* A table's title may be in brackets too. */
    pf_str rest = pf_str_trim(pf_str_skip(head, 1));
    return head.ptr[0] == '[' && (rest.len == 0 || strchr("{[]\"", rest.ptr[0]));
}

/* A string that holds an object, perhaps after the number that redis-cli gives a line. */
static bool is_encoded_twice(pf_str line)
{
    while (line.len > 0 && strchr("0123456789) ", line.ptr[0])) {
        line = pf_str_skip(line, 1);
    }
    return pf_str_istarts(line, "\"{\\");
}

bool pf_sniff_broken_json(pf_str head, char line_end)
{
    if (pf_str_istarts(pf_text_trim(head), "[")) {
        return true;
    }
    while (head.ptr) {
        pf_str line = pf_text_trim(pf_str_cut(&head, line_end));
        if (is_encoded_twice(line) || pf_str_istarts(line, "{\"") || pf_str_istarts(line, "[{") ||
            pf_str_is(line, "{") || pf_str_is(line, "[")) {
            return true;
        }
    }
    return false;
}

bool pf_sniff_joined_lines(pf_str head)
{
    return !memchr(head.ptr, '\n', head.len) && !memchr(head.ptr, '\r', head.len) && pf_str_icontains(head, "https:");
}

void pf_sniff_explain(pf_str head, pf_why *why)
{
    if (memchr(head.ptr, 0, head.len)) {
        pf_why_set(why, "the input is not text; subscriptions come as JSON, NDJSON, CSV or TSV, gzipped or not");
    } else if (pf_str_istarts(pf_text_trim(head), "<")) {
        pf_why_set(why, "the input is HTML or XML, perhaps an error page; export the table as CSV or JSON");
    } else if (pf_sniff_joined_lines(head)) {
        pf_why_set(why, "the input is a single line, where a table has a header and rows; curl -d drops line breaks, "
                        "so use --data-binary @FILE");
    } else {
        pf_why_set(why, "the input is not JSON, and has no header above its first URL; a table needs one, such as "
                        "id,endpoint,p256dh,auth, or else its columns' numbers: --map endpoint=2,p256dh=3,auth=4");
    }
}
