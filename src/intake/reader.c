/* Bytes are unzipped if need be, decoded to UTF-8, cut into lines, and given to the parser of their format.
 * Each stage decides on a fixed amount of its input, which it holds back until it has that much, so the outcome never
 * depends on how the input arrives. */
#include "intake/reader.h"

#include <inttypes.h>

#define ZLIB_CONST
#include <zlib.h>

#include "base/mem.h"
#include "intake/format.h"
#include "intake/sniff.h"
#include "intake/text.h"

enum {
    STEP_LEN = 256 * 1024,
    UNZIP_STEP_LEN = 64 * 1024,
    HEAD_LEN = 32 * 1024,   /* of text, to tell the format by */
    GZIP_FIRST_BYTE = 0x1f, /* a control character, which starts no text */
};

typedef enum {
    PACKING_UNKNOWN,
    PACKING_NONE,
    PACKING_GZIP,
    PACKING_GZIP_END, /* after a member, where another may follow */
} packing;

struct pf_reader {
    pf_reader_options options;
    pf_why why;

    packing packing;
    z_stream zip;
    char *unzipped;
    uint64_t bytes;
    uint64_t zipped_bytes;

    pf_text *text; /* NULL, explained in `why`, if the charset is unknown */
    pf_buf head;
    char line_end;
    uint64_t line;
    bool line_ended;

    pf_record *record;
    pf_format *format;
};

pf_reader *pf_reader_new(const pf_reader_options *options)
{
    pf_reader *reader = PF_NEW(pf_reader);

    reader->options = *options;
    reader->line = 1;
    reader->line_end = '\n';
    reader->record = pf_record_new(&reader->options);
    if (pf_text_new(options->charset, &reader->text, &reader->why) == PF_OK && options->spec) {
        reader->format = pf_json_format_new(reader->record, options->spec);
    }
    return reader;
}

void pf_reader_free(pf_reader *reader)
{
    if (!reader) {
        return;
    }
    if (reader->format) {
        reader->format->free(reader->format);
    }
    if (reader->unzipped) {
        inflateEnd(&reader->zip);
        free(reader->unzipped);
    }
    pf_record_free(reader->record);
    pf_buf_deinit(&reader->head);
    pf_text_free(reader->text);
    free(reader);
}

static pf_err at_line(pf_reader *reader, pf_err err)
{
    if (err != PF_OK) {
        pf_why_prefix(&reader->why, "line %" PRIu64, reader->line);
    }
    return err;
}

static pf_err take_lines(pf_reader *reader, pf_str text)
{
    pf_err err = PF_OK;

    while (err == PF_OK && text.len > 0 && !pf_record_status(reader->record, NULL)) {
        const char *end = memchr(text.ptr, reader->line_end, text.len);
        pf_str piece = {text.ptr, end ? (size_t)(end + 1 - text.ptr) : text.len};

        reader->line += reader->line_ended;
        reader->line_ended = end != NULL;
        err = reader->format->feed(reader->format, piece, reader->line, reader->line_ended, &reader->why);
        text = pf_str_skip(text, piece.len);
    }
    return at_line(reader, err);
}

static pf_err choose_format(pf_reader *reader)
{
    pf_str head = pf_buf_str(&reader->head);

    reader->line_end = !memchr(head.ptr, '\n', head.len) && memchr(head.ptr, '\r', head.len) ? '\r' : '\n';
    if (pf_sniff_foreign(head, &reader->why)) {
        return PF_EINVAL;
    }
    bool json = pf_sniff_json(head);
    reader->format =
        json ? NULL : pf_table_format_new(reader->record, head, reader->line_end, reader->options.for_list);
    if (!reader->format) {
        if (pf_sniff_notation_instead(head, &reader->why)) {
            return PF_EINVAL;
        }
        if (!json && !pf_sniff_broken_json(head, reader->line_end)) {
            pf_sniff_explain(head, &reader->why);
            return PF_EINVAL;
        }
        reader->format = pf_json_format_new(reader->record, NULL);
    }
    return take_lines(reader, head);
}

static pf_err take_bytes(pf_reader *reader, pf_str bytes, bool last)
{
    uint64_t max_bytes = reader->options.max_bytes;

    reader->bytes += bytes.len;
    if (max_bytes > 0 && MAX(reader->bytes, reader->zipped_bytes) > max_bytes) {
        return pf_fail(&reader->why, PF_ETOOBIG, "the input is over the limit of %" PRIu64 " bytes%s", max_bytes,
                       reader->unzipped ? " once unzipped" : "");
    }
    pf_str text = pf_text_feed(reader->text, bytes, last);
    if (!reader->format) {
        size_t taken = MIN(text.len, HEAD_LEN - reader->head.len);
        pf_buf_add(&reader->head, text.ptr, taken);
        text = pf_str_skip(text, taken);
        pf_err err = reader->head.len == HEAD_LEN || last ? choose_format(reader) : PF_OK;
        if (err != PF_OK || !reader->format) {
            return err;
        }
    }
    return take_lines(reader, text);
}

static pf_err unzip(pf_reader *reader, pf_str *input)
{
    z_stream *zip = &reader->zip;
    int status = Z_OK;

    zip->next_in = (const Bytef *)input->ptr;
    zip->avail_in = (uInt)MIN(input->len, UNZIP_STEP_LEN);
    zip->next_out = (Bytef *)reader->unzipped;
    zip->avail_out = UNZIP_STEP_LEN;
    while (zip->avail_in > 0 && zip->avail_out > 0 && status == Z_OK) {
        if (reader->packing == PACKING_GZIP_END && *zip->next_in == 0) { /* gzip itself allows zeros at the end */
            zip->next_in++;
            zip->avail_in--;
            continue;
        }
        reader->packing = PACKING_GZIP;
        status = inflate(zip, Z_NO_FLUSH);
        if (status == Z_STREAM_END) {
            reader->packing = PACKING_GZIP_END;
            status = inflateReset(zip);
        }
    }
    size_t used = (size_t)((const char *)zip->next_in - input->ptr);
    *input = pf_str_skip(*input, used);
    reader->zipped_bytes += used;

    pf_err err = take_bytes(reader, (pf_str){reader->unzipped, UNZIP_STEP_LEN - zip->avail_out}, false);
    if (err == PF_OK && status != Z_OK) {
        return pf_fail(&reader->why, PF_EINVAL, "the gzip data is damaged: %s", zip->msg ? zip->msg : zError(status));
    }
    return err;
}

static pf_err step(pf_reader *reader, pf_str *input)
{
    if (input->len == 0) {
        return PF_OK;
    }
    if (reader->packing == PACKING_UNKNOWN) {
        reader->packing = input->ptr[0] == GZIP_FIRST_BYTE ? PACKING_GZIP : PACKING_NONE;
        if (reader->packing == PACKING_GZIP) {
            if (inflateInit2(&reader->zip, 16 + MAX_WBITS) != Z_OK) {
                return pf_fail(&reader->why, PF_EIO, "zlib cannot start");
            }
            reader->unzipped = pf_realloc(NULL, UNZIP_STEP_LEN, 1);
        }
    }
    if (reader->packing != PACKING_NONE) {
        return unzip(reader, input);
    }
    pf_str bytes = {input->ptr, MIN(input->len, STEP_LEN)};
    *input = pf_str_skip(*input, bytes.len);
    return take_bytes(reader, bytes, false);
}

static pf_err end(pf_reader *reader)
{
    if (reader->packing == PACKING_GZIP) {
        return pf_fail(&reader->why, PF_EINVAL, "the gzip data ends too soon, so the file was probably cut short");
    }
    pf_err err = take_bytes(reader, PF_STR(""), true);
    return err == PF_OK ? at_line(reader, reader->format->finish(reader->format, &reader->why)) : err;
}

/* What the record has found comes first, as it lies earlier in the input. */
static pf_err explain(const pf_reader *reader, pf_err err, pf_why *why)
{
    pf_err found = pf_record_status(reader->record, why);

    return found || !err ? found : pf_fail(why, err, "%s", reader->why.text);
}

pf_err pf_reader_feed(pf_reader *reader, pf_str *input, pf_why *why)
{
    return explain(reader, reader->text ? step(reader, input) : PF_EINVAL, why);
}

pf_err pf_reader_finish(pf_reader *reader, pf_why *why)
{
    pf_err err = explain(reader, reader->text ? end(reader) : PF_EINVAL, why);

    return err ? err : pf_record_finish(reader->record, why);
}
