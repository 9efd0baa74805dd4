/* Builds a tree from libyaml's events. An alias becomes a copy, and the arena's size bounds the copying. */
#include <openssl/crypto.h>
#include <yaml.h>

#include "base/json.h"
#include "base/map.h"
#include "base/mem.h"
#include "config/tree.h"
#include "intake/text.h"

#define REPLACEMENT "\xef\xbf\xbd"
#define NO_BREAK_SPACE "\xc2\xa0"

enum {
    MAX_DEPTH = 32,
    MAX_MEMBERS = 10000,
    MAX_ARENA_BYTES = 32 << 20,
};

typedef struct {
    pf_arena *arena;
    const pf_source *source;
    pf_str text;
    yaml_parser_t parser;
    yaml_event_t event; /* the one being looked at */
    pf_map anchors;     /* of complete nodes only, so that none can contain itself */
    pf_why *why;
} reader;

static size_t event_line(const reader *self)
{
    return self->event.start_mark.line + 1;
}

static pf_err fail_at(const reader *self, size_t line, const char *problem)
{
    return pf_fail(self->why, PF_EINVAL, "%s, line %zu: %s", self->source->name, line, problem);
}

static pf_err fail_syntax(const reader *self)
{
    const yaml_parser_t *parser = &self->parser;
    size_t line = parser->problem_mark.line + 1;
    pf_str rest = self->text;
    pf_why problem;

    if (parser->error == YAML_READER_ERROR) {
        line = 1;
        for (size_t i = 0; i < parser->problem_offset && i < rest.len; i++) {
            line += rest.ptr[i] == '\n';
        }
    }
    for (size_t i = 1; i < line; i++) {
        pf_str_cut(&rest, '\n');
    }
    pf_str culprit = pf_str_cut(&rest, '\n');
    pf_str content = pf_str_trim(culprit);
    const char *hint = "";
    if (culprit.len > 0 && memchr(culprit.ptr, '\t', (size_t)(content.ptr - culprit.ptr))) {
        hint = "; indent with spaces, not tabs";
    } else if (pf_str_icontains(content, "*.")) {
        hint = "; put quotes around a value that starts with *";
    } else if (pf_str_icontains(content, " [") && pf_str_icontains(content, "]:")) {
        hint = "; put quotes around an IPv6 address and its port";
    } else if (pf_str_istarts(content, "```")) {
        hint = "; remove the ``` lines";
    } else if (memmem(self->text.ptr, self->text.len, "// ", strlen("// "))) {
        hint = "; comments start with #, not //";
    }
    const char *cause = parser->problem ? parser->problem : "not YAML";
    if (parser->context && parser->context_mark.line + 1 != line) {
        pf_why_set(&problem, "%s %s from line %zu%s", cause, parser->context, parser->context_mark.line + 1, hint);
    } else {
        pf_why_set(&problem, "%s%s", cause, hint);
    }
    return fail_at(self, line, problem.text);
}

static void drop_event(reader *self)
{
    if (self->event.type == YAML_SCALAR_EVENT) {
        OPENSSL_cleanse(self->event.data.scalar.value, self->event.data.scalar.length);
    }
    yaml_event_delete(&self->event);
}

static pf_err advance(reader *self)
{
    drop_event(self);
    return yaml_parser_parse(&self->parser, &self->event) ? PF_OK : fail_syntax(self);
}

static pf_err check_limits(const reader *self, unsigned depth)
{
    if (depth > MAX_DEPTH) {
        return fail_at(self, event_line(self), "nested too deeply");
    }
    if (self->arena->size > MAX_ARENA_BYTES) {
        return fail_at(self, event_line(self), "too large once its aliases are expanded");
    }
    return PF_OK;
}

static pf_err copy_node(reader *self, const pf_tree *original, unsigned depth, pf_tree **copy)
{
    pf_err err = check_limits(self, depth);
    if (err) {
        return err;
    }
    *copy = pf_tree_new(self->arena, original->kind, self->source, original->line);
    (*copy)->plain = original->plain;
    (*copy)->text = original->text ? pf_arena_text(self->arena, pf_str_of(original->text)) : NULL;
    for (const pf_tree *child = original->first; child; child = child->next) {
        pf_tree *twin;
        if ((err = copy_node(self, child, depth + 1, &twin))) {
            return err;
        }
        pf_tree_add(*copy, child->name ? pf_arena_text(self->arena, pf_str_of(child->name)) : NULL, twin);
    }
    return PF_OK;
}

/* Other tools expand ${NAME}. Taken as it stands, it would make a token that anyone can guess. */
static bool refers_to_variable(const char *text)
{
    const char *start = strstr(text, "${");
    return start && start[2] >= 'A' && start[2] <= 'Z' && strchr(start, '}');
}

static pf_err read_scalar(reader *self, pf_tree *node)
{
    pf_str text = {(const char *)self->event.data.scalar.value, self->event.data.scalar.length};
    const char *tag = (const char *)self->event.data.scalar.tag;

    if (memchr(text.ptr, '\0', text.len)) {
        return fail_at(self, node->line, "a value cannot hold a NUL character");
    }
    if (strstr(text.ptr, REPLACEMENT)) {
        return fail_at(self, node->line, "this text is in an old code page; save the file as UTF-8");
    }
    /* Other tools' !env and !secret would otherwise pass for the text that follows them. */
    if (tag && !pf_str_istarts(pf_str_of(tag), "tag:yaml.org,")) {
        return fail_at(self, node->line, "tags are not supported; put quotes around a value that starts with !");
    }
    if (refers_to_variable(text.ptr)) {
        return fail_at(self, node->line,
                       "variables are not expanded here; give the setting in its own, such as PUSHFAN_API_TOKENS");
    }
    node->plain = self->event.data.scalar.style == YAML_PLAIN_SCALAR_STYLE && !(tag && !strcmp(tag, YAML_STR_TAG));
    text = node->plain ? pf_text_trim(text) : text;
    node->text = pf_arena_text(self->arena, text);
    bool null = node->plain && (text.len == 0 || pf_str_is(text, "~") || pf_str_iis(text, "null"));
    node->kind = null ? PF_TREE_NULL : PF_TREE_SCALAR;
    return PF_OK;
}

/* YAML's "<<": takes the members that `map` lacks from a mapping, or from each in a list. */
static pf_err inherit(reader *self, pf_tree *map, pf_tree *from)
{
    pf_err err = PF_OK;

    if (from->kind != PF_TREE_MAP && from->kind != PF_TREE_LIST) {
        return fail_at(self, from->line, "<< takes a mapping or a list of them");
    }
    for (pf_tree *child = from->first; child && !err; child = child->next) {
        pf_tree *twin;
        if (from->kind == PF_TREE_LIST) {
            err = inherit(self, map, child);
        } else if (!pf_tree_get(map, child->name) && !(err = copy_node(self, child, 0, &twin))) {
            pf_tree_add(map, child->name, twin);
        }
    }
    return err;
}

static pf_err read_node(reader *self, unsigned depth, pf_tree **node);

static pf_err read_member(reader *self, unsigned depth, pf_tree *map)
{
    size_t line = event_line(self);
    pf_tree *key, *value;
    pf_err err;

    if ((err = read_node(self, depth, &key))) {
        return err;
    }
    if (!key->text) {
        return fail_at(self, line, "a key must be text, not a list or a mapping");
    }
    const pf_tree *earlier = pf_tree_get(map, key->text);
    if (earlier) {
        pf_why problem;
        pf_why_set(&problem, "the key \"%.80s\" is already on line %zu", key->text, earlier->line);
        return fail_at(self, line, problem.text);
    }
    if ((err = read_node(self, depth, &value))) {
        return err;
    }
    value->line = line;
    pf_tree_add(map, key->text, value);
    return PF_OK;
}

static pf_err read_collection(reader *self, unsigned depth, pf_tree *node)
{
    pf_err err = advance(self);

    while (!err && self->event.type != YAML_SEQUENCE_END_EVENT && self->event.type != YAML_MAPPING_END_EVENT) {
        pf_tree *item;
        if (node->count == MAX_MEMBERS) {
            err = fail_at(self, event_line(self), "more than 10,000 entries in one place");
        } else if (node->kind == PF_TREE_MAP) {
            err = read_member(self, depth + 1, node);
        } else if (!(err = read_node(self, depth + 1, &item))) {
            pf_tree_add(node, NULL, item);
        }
    }
    pf_tree *inherited = err ? NULL : pf_tree_get(node, "<<");
    if (inherited) {
        pf_tree_remove(node, "<<");
        err = inherit(self, node, inherited);
    }
    return err;
}

/* Starts on a node's first event, and ends on the one after its last. */
static pf_err read_node(reader *self, unsigned depth, pf_tree **node)
{
    const yaml_event_t *event = &self->event;
    pf_err err = check_limits(self, depth);

    if (err) {
        return err;
    }
    if (event->type == YAML_ALIAS_EVENT) {
        const pf_tree *original = pf_map_get(&self->anchors, pf_str_of((const char *)event->data.alias.anchor));
        if (!original) {
            return fail_at(self, event_line(self), "this alias has no anchor before it");
        }
        err = copy_node(self, original, depth, node);
        return err ? err : advance(self);
    }

    bool scalar = event->type == YAML_SCALAR_EVENT;
    bool map = event->type == YAML_MAPPING_START_EVENT;
    const yaml_char_t *label = scalar ? event->data.scalar.anchor
                               : map  ? event->data.mapping_start.anchor
                                      : event->data.sequence_start.anchor;
    const char *anchor = label ? pf_arena_text(self->arena, pf_str_of((const char *)label)) : NULL;

    *node = pf_tree_new(self->arena, map ? PF_TREE_MAP : PF_TREE_LIST, self->source, event_line(self));
    if ((err = scalar ? read_scalar(self, *node) : read_collection(self, depth, *node))) {
        return err;
    }
    if (anchor) {
        pf_map_put(&self->anchors, pf_str_of(anchor), *node);
    }
    return advance(self);
}

static pf_err read_stream(reader *self, pf_tree **root)
{
    pf_err err = advance(self);

    *root = pf_tree_new(self->arena, PF_TREE_NULL, self->source, 1);
    while (!err && !(err = advance(self)) && self->event.type == YAML_DOCUMENT_START_EVENT) {
        size_t line = event_line(self);
        pf_tree *document;
        if ((err = advance(self)) || (err = read_node(self, 0, &document)) || document->kind == PF_TREE_NULL) {
            continue;
        }
        if ((*root)->kind != PF_TREE_NULL) {
            return fail_at(self, line, "a second document starts here; remove the ---");
        }
        *root = document;
    }
    return err;
}

static pf_err parse(pf_arena *arena, pf_str text, const pf_source *source, pf_tree **root, pf_why *why)
{
    reader self = {.arena = arena, .source = source, .text = text, .why = why};
    yaml_parser_t *parser = &self.parser;

    if (!yaml_parser_initialize(parser)) {
        abort();
    }
    yaml_parser_set_input_string(parser, (const unsigned char *)(text.ptr ? text.ptr : ""), text.len);
    pf_err err = read_stream(&self, root);

    drop_event(&self);
    OPENSSL_cleanse(parser->buffer.start, (size_t)(parser->buffer.end - parser->buffer.start));
    OPENSSL_cleanse(parser->raw_buffer.start, (size_t)(parser->raw_buffer.end - parser->raw_buffer.start));
    yaml_parser_delete(parser);
    pf_map_deinit(&self.anchors);
    return err;
}

/* Marks bytes that are not UTF-8, so that they matter only outside comments, and turns into spaces the no-break spaces
 * that copying from a web page leaves in indentation and after colons. */
static void mend(pf_str text, pf_buf *out)
{
    bool indenting = true;

    pf_buf_reserve(out, strlen(REPLACEMENT) * text.len);
    for (size_t len; text.len > 0; text = pf_str_skip(text, len)) {
        pf_str character = {text.ptr, pf_utf8_char_len(text)};
        len = MAX(character.len, 1);
        if (character.len == 0) {
            character = PF_STR(REPLACEMENT);
        } else if (pf_str_is(character, NO_BREAK_SPACE) && (indenting || out->ptr[out->len - 1] == ':')) {
            character = PF_STR(" ");
        }
        pf_buf_add_str(out, character);
        indenting = character.ptr[0] == '\n' || (indenting && strchr(" -", character.ptr[0]));
    }
}

pf_err pf_yaml_parse(pf_arena *arena, pf_str bytes, const pf_source *source, pf_tree **root, pf_why *why)
{
    pf_buf mended = {0};
    pf_json *json = NULL;

    mend(bytes, &mended);
    pf_str text = pf_buf_str(&mended);
    pf_err err = parse(arena, text, source, root, why);

    /* libyaml refuses a little valid JSON, such as surrogate pairs, but takes the same values written plainly. */
    if (err && !pf_json_parse(text, &json, NULL)) {
        pf_buf plain = {0};
        pf_buf_reserve(&plain, text.len);
        pf_json_tree(&plain, NULL, json);
        err = parse(arena, pf_buf_str(&plain), source, root, NULL);
        pf_buf_wipe(&plain);
        pf_json_free(json);
    }
    pf_buf_wipe(&mended);
    return err;
}
