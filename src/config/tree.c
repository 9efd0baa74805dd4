#include "config/tree.h"

#include <openssl/crypto.h>

#include "base/json.h"
#include "base/json_write.h"
#include "base/mem.h"

typedef struct pf_arena_block {
    struct pf_arena_block *next;
    size_t size;
    max_align_t bytes[];
} pf_arena_block;

void *pf_arena_alloc(pf_arena *arena, size_t count, size_t size)
{
    size_t total = sizeof(pf_arena_block) + count * size;
    pf_arena_block *block = pf_alloc(1, total);

    block->next = arena->blocks;
    block->size = total;
    arena->blocks = block;
    arena->size += total;
    return block->bytes;
}

char *pf_arena_text(pf_arena *arena, pf_str text)
{
    char *copy = pf_arena_alloc(arena, text.len + 1, 1);
    pf_str_copy(copy, text.len + 1, text);
    return copy;
}

void pf_arena_wipe(pf_arena *arena)
{
    while (arena->blocks) {
        pf_arena_block *block = arena->blocks;
        arena->blocks = block->next;
        OPENSSL_cleanse(block, block->size);
        free(block);
    }
    arena->size = 0;
}

const pf_source *pf_source_new(pf_arena *arena, pf_layer layer, pf_str name, const char *file)
{
    pf_source *source = pf_arena_alloc(arena, 1, sizeof *source);
    const char *slash = file ? strrchr(file, '/') : NULL;

    source->layer = layer;
    source->name = pf_arena_text(arena, name);
    /* A pipe has no neighbours. */
    if (slash && strcmp(file, "/dev/stdin") != 0 && !pf_str_istarts(pf_str_of(file), "/dev/fd/")) {
        source->dir = pf_arena_text(arena, (pf_str){file, (size_t)(slash + 1 - file)});
    }
    return source;
}

pf_tree *pf_tree_new(pf_arena *arena, pf_tree_kind kind, const pf_source *source, size_t line)
{
    pf_tree *node = pf_arena_alloc(arena, 1, sizeof *node);
    *node = (pf_tree){.kind = kind, .source = source, .line = line};
    return node;
}

pf_tree *pf_tree_scalar(pf_arena *arena, pf_str text, const pf_source *source)
{
    pf_tree *node = pf_tree_new(arena, PF_TREE_SCALAR, source, 0);
    node->text = pf_arena_text(arena, text);
    return node;
}

void pf_tree_add(pf_tree *parent, const char *name, pf_tree *child)
{
    child->name = name;
    child->parent = parent;
    child->next = NULL;
    *(parent->last ? &parent->last->next : &parent->first) = child;
    parent->last = child;
    parent->count++;
}

void pf_tree_remove(pf_tree *parent, const char *name)
{
    for (pf_tree *previous = NULL, *child = parent->first; child; previous = child, child = child->next) {
        if (strcmp(child->name, name) == 0) {
            *(previous ? &previous->next : &parent->first) = child->next;
            parent->last = child->next ? parent->last : previous;
            parent->count--;
            return;
        }
    }
}

pf_tree *pf_tree_get(const pf_tree *map, const char *name)
{
    for (pf_tree *child = map && map->kind == PF_TREE_MAP ? map->first : NULL; child; child = child->next) {
        if (strcmp(child->name, name) == 0) {
            return child;
        }
    }
    return NULL;
}

static bool is_json_literal(pf_str text)
{
    pf_json *value = NULL;
    bool literal = !pf_json_parse(text, &value, NULL) && (value->type == PF_JSON_NUMBER || value->type == PF_JSON_BOOL);
    pf_json_free(value);
    return literal;
}

void pf_tree_to_json(const pf_tree *node, const char *name, pf_buf *out)
{
    pf_str text = pf_str_of(node->text);

    if (node->kind == PF_TREE_NULL) {
        pf_json_null(out, name);
    } else if (node->kind != PF_TREE_SCALAR) {
        pf_json_open(out, name, node->kind == PF_TREE_MAP ? '{' : '[');
        for (const pf_tree *child = node->first; child; child = child->next) {
            pf_tree_to_json(child, child->name, out);
        }
        pf_json_close(out, node->kind == PF_TREE_MAP ? '}' : ']');
    } else if (node->plain && (pf_str_iis(text, "true") || pf_str_iis(text, "false"))) {
        pf_json_bool(out, name, pf_str_iis(text, "true"));
    } else if (node->plain && is_json_literal(text)) {
        pf_json_raw(out, name, text);
    } else {
        pf_json_str(out, name, text);
    }
}

static void add_dotted_key(const pf_tree *node, pf_buf *out)
{
    if (node->parent) {
        add_dotted_key(node->parent, out);
    }
    if (node->name) {
        pf_buf_add_text(out, out->len ? "." : "");
        pf_buf_add_printable(out, pf_str_of(node->name));
    }
}

void pf_tree_blame(const pf_tree *node, pf_why *why)
{
    pf_buf key = {0};

    add_dotted_key(node, &key);
    if (key.len > 0) {
        pf_why_prefix(why, "%.160s", pf_buf_text(&key));
    }
    if (node->line > 0) {
        pf_why_prefix(why, "%s, line %zu", node->source->name, node->line);
    } else if (node->source->layer != PF_LAYER_DEFAULT) {
        pf_why_prefix(why, "%s", node->source->name);
    }
    pf_buf_deinit(&key);
}
