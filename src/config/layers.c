/* Merges each layer's tree into the one that will be read, refusing unknown keys and wrong shapes on the way.
 * The merged tree holds only known keys, and no nulls: a null takes its key away, which brings the default back. */
#include "config/layers.h"

#include "base/mem.h"
#include "base/suggest.h"
#include "config/hints.h"
#include "config/schema.h"

enum {
    MAX_QUOTED_KEY_LEN = 32, /* anything longer is more likely a stray secret than a mistyped key */
};

/* Finds a key of exactly this name, or dotted name, anywhere: the usual mistake is in the indentation. */
static bool find_elsewhere(const pf_field *section, const char *name, pf_buf *path)
{
    size_t start = path->len;

    for (const pf_field *field = section->fields; field && field->name; field++) {
        path->len = start;
        pf_buf_add_text(path, field->name);
        if (strcmp(field->name, name) == 0 || pf_str_is(pf_buf_str(path), name)) {
            return true;
        }
        pf_buf_add_text(path, field->type->shape == PF_SHAPE_TABLE ? ".NAME." : ".");
        if (find_elsewhere(field, name, path)) {
            return true;
        }
    }
    return false;
}

static pf_err refuse_unknown(pf_loader *loader, const pf_field *section, const pf_tree *node)
{
    pf_str name = pf_str_of(node->name);
    pf_suggestion nearest = {.word = name};
    const char *longer = NULL; /* the first key that has this one as a word */

    for (const pf_field *field = section->fields; field->name; field++) {
        pf_suggestion_consider(&nearest, field->name);
        for (pf_str rest = pf_str_of(field->name); rest.ptr && !longer;) {
            longer = pf_str_iis(pf_str_cut(&rest, '_'), node->name) ? field->name : NULL;
        }
    }

    pf_buf path = {0};
    pf_tree place = *node;
    place.name = name.len > MAX_QUOTED_KEY_LEN ? "…" : node->name;
    const char *colon = strchr(node->name, ':');
    if (colon) {
        /* In {key:value} the value has become part of the key. */
        place.name =
            pf_arena_text(loader->arena, (pf_str){name.ptr, MIN((size_t)(colon - name.ptr), strlen(place.name))});
        pf_why_set(loader->why, "put a space after the colon");
    } else if (!nearest.best && find_elsewhere(&pf_schema, node->name, &path)) {
        pf_why_set(loader->why, "unknown key here; did you mean %s? Sections nest by indentation", pf_buf_text(&path));
    } else if (!nearest.best && pf_key_hint(name)) {
        pf_why_set(loader->why, "unknown key; %s", pf_key_hint(name));
    } else if (nearest.best || longer) {
        pf_why_set(loader->why, "unknown key; did you mean %s?", nearest.best ? nearest.best : longer);
    } else {
        pf_why_set(loader->why, "unknown key; docs/configuration.md lists them all");
    }
    pf_tree_blame(&place, loader->why);
    pf_buf_deinit(&path);
    return PF_EINVAL;
}

/* What a field of this shape takes, if that is not what `node` is. */
static const char *shape_wanted(pf_shape shape, const pf_tree *node)
{
    switch (shape) {
    case PF_SHAPE_SCALAR:
        return node->kind == PF_TREE_SCALAR ? NULL : "one value; put quotes around one that has brackets or \": \"";
    case PF_SHAPE_LIST:
        return node->kind != PF_TREE_MAP ? NULL : "a list, such as [one, two]";
    case PF_SHAPE_ANY:
        return node->kind != PF_TREE_LIST ? NULL : "text or a mapping, not a list";
    case PF_SHAPE_OPTION:
        return node->kind == PF_TREE_MAP ? NULL : "true, false or a mapping of \"key: value\" pairs";
    default:
        return node->kind == PF_TREE_MAP ? NULL : "a mapping of \"key: value\" pairs, with a space after each colon";
    }
}

/* The mapping of this name in `into`, made in the place of `like` if there is none. */
static pf_tree *open_map(pf_loader *loader, pf_tree *into, const char *name, const pf_tree *like)
{
    pf_tree *map = pf_tree_get(into, name);

    if (!map) {
        map = pf_tree_new(loader->arena, PF_TREE_MAP, like->source, like->line);
        pf_tree_add(into, name, map);
    }
    return map;
}

static pf_err merge_section(pf_loader *loader, const pf_field *section, pf_tree *into, pf_tree *from);

static pf_err merge_table(pf_loader *loader, const pf_field *table, pf_tree *into, pf_tree *from)
{
    pf_err err = PF_OK;

    for (pf_tree *entry = from->first; entry && !err; entry = entry->next) {
        const char *name = table->type->entry_name(loader, entry->name);
        if (!name) {
            entry->name = NULL;
            pf_tree_blame(entry, loader->why);
            return PF_EINVAL;
        }
        entry->name = name;
        const pf_tree *first = pf_tree_get(from, name);
        if (first != entry) {
            return pf_tree_fail(entry, loader->why, "is the same as the one on line %zu", first->line);
        }
        if (entry->kind != PF_TREE_NULL && entry->kind != PF_TREE_MAP) {
            const pf_field *misplaced = pf_field_find(table, pf_str_of(name));
            return misplaced ? pf_tree_fail(entry, loader->why, "belongs under a name, such as %s.default.%s",
                                            table->name, name)
                             : pf_tree_fail(entry, loader->why, "takes %s", shape_wanted(PF_SHAPE_SECTION, entry));
        }
        err = merge_section(loader, table, open_map(loader, into, name, entry), entry);
    }
    return err;
}

static pf_err merge_field(pf_loader *loader, const pf_field *field, pf_tree *into, pf_tree *value)
{
    pf_shape shape = field->type->shape;
    bool on;

    if (shape == PF_SHAPE_OPTION && value->kind == PF_TREE_SCALAR && pf_bool_parse(pf_str_of(value->text), &on)) {
        value->kind = on ? PF_TREE_MAP : PF_TREE_NULL;
    }
    if (value->kind == PF_TREE_NULL) {
        pf_tree_remove(into, field->name);
        return PF_OK;
    }
    const char *wanted = shape_wanted(shape, value);
    if (wanted) {
        return pf_tree_fail(value, loader->why, "takes %s", wanted);
    }
    if (field->fields) {
        pf_tree *map = open_map(loader, into, field->name, value);
        return (shape == PF_SHAPE_TABLE ? merge_table : merge_section)(loader, field, map, value);
    }

    const pf_tree *rival = field->rival ? pf_tree_get(into, field->rival) : NULL;
    if (rival && rival->source->layer == value->source->layer) {
        return pf_tree_fail(value, loader->why, "%s is set too; keep one of them", field->rival);
    }
    if (rival) {
        pf_tree_remove(into, field->rival);
    }
    pf_tree_remove(into, field->name);
    pf_tree_add(into, field->name, value);
    return PF_OK;
}

static pf_err merge_section(pf_loader *loader, const pf_field *section, pf_tree *into, pf_tree *from)
{
    pf_err err = PF_OK;

    for (pf_tree *value = from->first, *next; value && !err; value = next) {
        const pf_field *field = pf_field_find(section, pf_str_of(value->name));
        next = value->next;
        err = field ? merge_field(loader, field, into, value) : refuse_unknown(loader, section, value);
    }
    return err;
}

pf_err pf_layer_merge(pf_loader *loader, pf_tree *tree)
{
    if (tree->kind != PF_TREE_NULL && tree->kind != PF_TREE_MAP) {
        return pf_tree_fail(tree, loader->why, "a configuration is %s", shape_wanted(PF_SHAPE_SECTION, tree));
    }
    return merge_section(loader, &pf_schema, loader->root, tree);
}

pf_err pf_layer_set(pf_loader *loader, const char *const *path, size_t depth, pf_tree *value)
{
    while (depth-- > 0) {
        pf_tree *map = pf_tree_new(loader->arena, PF_TREE_MAP, value->source, 0);
        pf_tree_add(map, path[depth], value);
        value = map;
    }
    return pf_layer_merge(loader, value);
}
