#include "base/json.h"

#include "base/json_write.h"
#include "base/mem.h"

typedef struct {
    pf_json **tails[PF_JSON_MAX_DEPTH + 1]; /* where the next value goes, at each open level */
    size_t depth;
    pf_buf name;
} builder;

/* A node and its two strings are one allocation. */
static pf_json *node_new(pf_json_type type, pf_str name, pf_str text)
{
    pf_json *node = pf_alloc(1, sizeof *node + name.len + text.len + 2);
    char *strings = (char *)(node + 1);

    node->type = type;
    node->name = (pf_str){memcpy(strings, name.ptr, name.len), name.len};
    node->text = (pf_str){memcpy(strings + name.len + 1, text.ptr, text.len), text.len};
    return node;
}

static pf_err on_event(void *context, pf_json_type type, pf_str text)
{
    builder *build = context;

    if (type == PF_JSON_NAME) {
        pf_buf_add_str(&build->name, text);
    } else if (type == PF_JSON_OBJECT_END || type == PF_JSON_ARRAY_END) {
        build->depth--;
    } else {
        pf_json *node = node_new(type, pf_buf_str(&build->name), text);
        build->name.len = 0;
        *build->tails[build->depth] = node;
        build->tails[build->depth] = &node->next;
        if (type == PF_JSON_OBJECT || type == PF_JSON_ARRAY) {
            build->tails[++build->depth] = &node->first;
        }
    }
    return PF_OK;
}

pf_err pf_json_parse(pf_str text, pf_json **tree, pf_why *why)
{
    builder build = {.tails = {tree}};
    pf_json_parser *parser = pf_json_parser_new(false, on_event, &build);

    *tree = NULL;
    pf_err err = pf_json_parser_feed(parser, text, why);
    if (!err) {
        err = pf_json_parser_finish(parser, why);
    }
    if (err) {
        pf_json_free(*tree);
        *tree = NULL;
    }
    pf_json_parser_free(parser);
    pf_buf_deinit(&build.name);
    return err;
}

void pf_json_free(pf_json *tree)
{
    while (tree) {
        pf_json *next = tree->next;
        pf_json_free(tree->first);
        explicit_bzero(tree + 1, tree->name.len + tree->text.len + 2);
        free(tree);
        tree = next;
    }
}

const pf_json *pf_json_get(const pf_json *object, const char *name)
{
    const pf_json *found = NULL;
    if (object && object->type == PF_JSON_OBJECT) {
        for (const pf_json *member = object->first; member; member = member->next) {
            found = pf_str_is(member->name, name) ? member : found;
        }
    }
    return found;
}

pf_str pf_json_get_str(const pf_json *object, const char *name)
{
    const pf_json *member = pf_json_get(object, name);
    return member && member->type == PF_JSON_STRING ? member->text : (pf_str){0};
}

bool pf_json_to_double(const pf_json *number, double *value)
{
    if (!number || number->type != PF_JSON_NUMBER) {
        return false;
    }
    *value = strtod(number->text.ptr, NULL);
    return true;
}

void pf_json_tree(pf_buf *out, const char *name, const pf_json *tree)
{
    if (name) {
        pf_json_name(out, pf_str_of(name));
    }
    pf_json_add_event(out, tree->type, tree->text);
    for (const pf_json *child = tree->first; child; child = child->next) {
        if (tree->type == PF_JSON_OBJECT) {
            pf_json_name(out, child->name);
        }
        pf_json_tree(out, NULL, child);
    }
    if (tree->type == PF_JSON_OBJECT || tree->type == PF_JSON_ARRAY) {
        pf_json_close(out, tree->type == PF_JSON_OBJECT ? '}' : ']');
    }
}
