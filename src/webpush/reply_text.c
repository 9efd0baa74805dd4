#include "webpush/reply_text.h"

#include "base/json.h"
#include "base/mem.h"
#include "base/url.h"

enum {
    MAX_BODY_LEN = 4096,
    /* This much in common with the endpoint's target is taken for a quotation. */
    ECHO_LEN = 8,
};

/* What JSON errors have to say. Mozilla and Google use `message`, Apple `reason`, ntfy `error`, RFC 9457 the rest. */
static const char *const telling_members[] = {"reason", "message", "detail", "error_description", "error", "title"};

typedef struct {
    size_t member; /* the place in telling_members of the latest name, or past the end */
    size_t best;
    pf_reply_text text;
    const char *number_name; /* "errno" or "code", if that was the latest name */
    char number[32];
} json_reader;

static void add(pf_reply_text *words, pf_str text)
{
    size_t len = MIN(text.len, sizeof words->text - words->len);

    if (len > 0) {
        memcpy(words->text + words->len, text.ptr, len);
        words->len += len;
    }
}

static pf_str text_of(const pf_reply_text *words)
{
    return (pf_str){words->text, words->len};
}

static void read_json_name(json_reader *reader, pf_str name)
{
    reader->number_name = pf_str_is(name, "errno") ? "errno " : pf_str_is(name, "code") ? "code " : NULL;
    reader->member = 0;
    while (reader->member < PF_COUNT(telling_members) && !pf_str_iis(name, telling_members[reader->member])) {
        reader->member++;
    }
}

static pf_err on_json(void *context, pf_json_type type, pf_str text)
{
    json_reader *reader = context;

    if (type == PF_JSON_NAME) {
        read_json_name(reader, text);
    } else if (type == PF_JSON_STRING && text.len > 0 && reader->member < reader->best) {
        reader->best = reader->member;
        reader->text.len = 0;
        add(&reader->text, text);
    } else if (type == PF_JSON_NUMBER && reader->number_name) {
        /* A `code` of three digits only repeats the status. */
        if (text.len > 3 || reader->number_name[0] == 'e') {
            char *digits = stpcpy(reader->number, reader->number_name);
            pf_str_copy(digits, sizeof reader->number - strlen(reader->number_name), text);
        }
    }
    return PF_OK;
}

/* JSON of an unknown shape is kept as it is. */
static void read_json(pf_str body, pf_reply_text *words)
{
    json_reader reader = {.member = PF_COUNT(telling_members), .best = PF_COUNT(telling_members)};
    pf_json_parser *parser = pf_json_parser_new(false, on_json, &reader);
    bool told = pf_json_parser_feed(parser, body, NULL) == PF_OK && reader.text.len > 0;

    pf_json_parser_free(parser);
    add(words, told ? text_of(&reader.text) : body);
    if (reader.number[0]) {
        add(words, PF_STR(" ("));
        add(words, pf_str_of(reader.number));
        add(words, PF_STR(")"));
    }
}

static void read_html(pf_str rest, pf_reply_text *words)
{
    bool hidden = false;

    while (rest.ptr) {
        pf_str text = pf_str_trim(pf_str_cut(&rest, '<'));
        if (!hidden && text.len > 0) {
            add(words, text);
            add(words, PF_STR(" "));
        }
        pf_str tag = pf_str_cut(&rest, '>');
        hidden = pf_str_istarts(tag, "style") || pf_str_istarts(tag, "script");
    }
}

void pf_reply_text_read(const pf_service_reply *reply, pf_reply_text *words)
{
    pf_str body = pf_str_trim((pf_str){reply->body.ptr, MIN(reply->body.len, MAX_BODY_LEN)});

    words->len = 0;
    add(words, reply->wns_error);
    if (reply->wns_status.len > 0) {
        add(words, PF_STR(" (X-WNS-Status: "));
        add(words, reply->wns_status);
        add(words, PF_STR(")"));
    }
    add(words, PF_STR(" "));
    if (pf_str_istarts(body, "{")) {
        read_json(body, words);
    } else if (pf_str_istarts(body, "<")) {
        read_html(body, words);
    } else {
        add(words, body);
    }
}

static bool holds(pf_str whole, const char *part, size_t len)
{
    return len <= whole.len && memmem(whole.ptr, whole.len, part, len);
}

/* Any stretch counts, since an echo may be cut short, escaped or unescaped. */
static bool is_secret(pf_str word, pf_str target)
{
    if (target.len > 1 && holds(word, target.ptr, target.len)) {
        return true;
    }
    for (size_t at = 0; at + ECHO_LEN <= word.len; at++) {
        if (holds(target, word.ptr + at, ECHO_LEN)) {
            return true;
        }
    }
    return word.len > 32 && holds(word, "eyJ", 3);
}

/* The length of the character that starts `text`, or 0 for a space, a control character or broken UTF-8. */
static size_t visible_char_len(pf_str text)
{
    size_t len = pf_utf8_char_len(text);
    const uint8_t *bytes = (const uint8_t *)text.ptr;

    if (len == 1) {
        return bytes[0] > ' ' && bytes[0] != 0x7f;
    }
    return len == 2 && bytes[0] == 0xc2 && bytes[1] <= 0xa0 ? 0 : len;
}

/* Takes a word, which may be empty, and the byte that ends it, off `rest`. */
static pf_str take_word(pf_str *rest)
{
    pf_str word = {rest->ptr, 0};

    for (size_t len; (len = visible_char_len(pf_str_skip(*rest, word.len))) > 0;) {
        word.len += len;
    }
    size_t taken = MIN(word.len + 1, rest->len);
    *rest = pf_str_skip(*rest, taken);
    return word;
}

size_t pf_reply_text_clean(const pf_reply_text *words, pf_str endpoint, char *out, size_t size)
{
    pf_str target = endpoint.len > 0 ? pf_url_target(endpoint) : PF_STR("");
    size_t len = 0;

    out[0] = '\0';
    for (pf_str rest = text_of(words); rest.len > 0 && len + 2 < size;) {
        pf_str word = take_word(&rest);
        if (word.len == 0) {
            continue;
        }
        if (is_secret(word, target)) {
            word = PF_STR("[hidden]");
        }
        if (len > 0) {
            out[len++] = ' ';
        }
        while (word.len >= size - len || !pf_utf8_valid(word)) {
            word.len = MIN(word.len, size - len) - 1;
            rest.len = 0;
        }
        pf_str_copy(out + len, size - len, word);
        len += word.len;
    }
    return len;
}
