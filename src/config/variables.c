/* PUSHFAN_* variables. A key's variable is its dotted path in capitals, with underscores for the dots. Since keys
 * hold underscores too, a name is not split: it is compared with the name of every key. */
#include "config/variables.h"

#include <ctype.h>

#include "base/mem.h"
#include "base/suggest.h"
#include "config/hints.h"
#include "config/identities.h"
#include "config/layers.h"
#include "config/origins.h"
#include "config/schema.h"

#define PREFIX "PUSHFAN_"
#define FILE_SUFFIX "_FILE"

enum {
    MAX_KEY_DEPTH = 4
};

/* These are read by commands, and are not settings. */
static const char *const other_variables[] = {"PUSHFAN_CONFIG", "PUSHFAN_SERVER", "PUSHFAN_TOKEN",
                                              "PUSHFAN_TOKEN_FILE"};

typedef struct {
    const char *path[MAX_KEY_DEPTH];
    size_t depth;
    const pf_field *field;
} key;

/* The search for the key whose variable is nearest to a name. */
typedef struct {
    pf_loader *loader;
    pf_str wanted;
    key at;
    pf_buf name; /* of `at` */
    key best;
    char best_name[160];
    size_t distance;
} search;

const char *pf_environment_get(char *const *environment, const char *name)
{
    size_t len = strlen(name);

    for (; environment && *environment; environment++) {
        if (strncmp(*environment, name, len) == 0 && (*environment)[len] == '=' && (*environment)[len + 1]) {
            return *environment + len + 1;
        }
    }
    return NULL;
}

static char in_variable(char c)
{
    return isalnum((unsigned char)c) ? (char)toupper((unsigned char)c) : '_';
}

static void visit(search *self, const char *name, const pf_field *field, bool settable);

/* Tries the entries there are, so that OLD_2019 finds "old-2019", and then any that the variable could be making. */
static void visit_entries(search *self, const pf_field *table)
{
    const pf_tree *known = self->loader->root;
    size_t start = self->name.len + 1;

    for (size_t i = 0; i < self->at.depth; i++) {
        known = pf_tree_get(known, self->at.path[i]);
    }
    for (const pf_tree *entry = known ? known->first : NULL; entry; entry = entry->next) {
        visit(self, entry->name, table, false);
    }
    if (table->type == &pf_identities_type) {
        visit(self, PF_DEFAULT_IDENTITY, table, false);
    }
    if (!pf_str_istarts(self->wanted, pf_buf_text(&self->name))) {
        return;
    }
    for (size_t end = start + 1; end < self->wanted.len && end - start < PF_IDENTITY_SIZE; end++) {
        if (self->wanted.ptr[end] == '_') {
            char *name = pf_arena_text(self->loader->arena, (pf_str){self->wanted.ptr + start, end - start});
            for (char *c = name; *c; c++) {
                *c = (char)tolower((unsigned char)*c);
            }
            visit(self, name, table, false);
        }
    }
}

static void visit(search *self, const char *name, const pf_field *field, bool settable)
{
    size_t start = self->name.len;

    pf_buf_add_char(&self->name, '_');
    for (const char *c = name; *c; c++) {
        pf_buf_add_char(&self->name, in_variable(*c));
    }
    self->at.path[self->at.depth++] = name;
    self->at.field = field;

    pf_str candidate = pf_buf_str(&self->name);
    size_t distance = pf_str_eq(candidate, self->wanted) ? 0 : 1 + pf_str_distance(candidate, self->wanted);
    if (settable && distance < self->distance) {
        self->distance = distance;
        self->best = self->at;
        pf_str_copy(self->best_name, sizeof self->best_name, candidate);
    }
    if (settable && field->type->entry_name == pf_plain_entry_name) {
        visit_entries(self, field);
    } else if (field->type != &pf_origins_type) { /* an origin cannot be spelt in a variable's name */
        for (const pf_field *child = field->fields; child && child->name; child++) {
            visit(self, child->name, child, true);
        }
    }
    self->at.depth--;
    self->name.len = start;
}

static search find_key(pf_loader *loader, pf_str variable)
{
    search self = {.loader = loader, .wanted = variable, .distance = SIZE_MAX};

    pf_buf_add(&self.name, PREFIX, strlen(PREFIX) - 1);
    for (const pf_field *field = pf_schema.fields; field->name; field++) {
        visit(&self, field->name, field, true);
    }
    pf_buf_deinit(&self.name);
    return self;
}

static bool is_flat_list(const pf_tree *node)
{
    const pf_tree *item = node->first;

    while (item && item->kind == PF_TREE_SCALAR) {
        item = item->next;
    }
    return node->kind == PF_TREE_LIST && !item;
}

static pf_err set_from_text(pf_loader *loader, const key *target, pf_str text, const pf_source *source)
{
    pf_shape shape = target->field->type->shape;
    pf_tree *value = NULL;

    if (target->field->fields || shape == PF_SHAPE_MAP) {
        pf_err err = pf_yaml_parse(loader->arena, text, source, &value, loader->why);
        if (err) {
            return err;
        }
    } else if (shape != PF_SHAPE_LIST || !pf_str_istarts(pf_str_trim(text), "[") ||
               pf_yaml_parse(loader->arena, text, source, &value, NULL) || !is_flat_list(value)) {
        value = pf_tree_scalar(loader->arena, text, source);
    }
    return pf_layer_set(loader, target->path, target->depth, value);
}

static pf_err set_from_file(pf_loader *loader, const key *target, const char *path, const pf_source *source)
{
    pf_buf text = {0};
    pf_err err = pf_config_read_text(path, &text, loader->why);

    if (err == PF_ENOTFOUND && path[0] != '/' && path[0] != '.') {
        /* This may be the secret itself, under the wrong variable. */
        pf_why_set(loader->why, "names no file; it takes a path, not the value");
    } else if (!err && pf_str_trim(pf_buf_str(&text)).len == 0) {
        err = pf_fail(loader->why, PF_EINVAL, "%s is empty", path);
    } else if (!err && memchr(text.ptr, '\0', text.len)) {
        err = pf_fail(loader->why, PF_EINVAL, "%s is not text", path);
    }
    if (err) {
        pf_why_prefix(loader->why, "%s", source->name);
    } else {
        err = set_from_text(loader, target, pf_buf_str(&text), source);
    }
    pf_buf_wipe(&text);
    return err;
}

static bool is_other_variable(pf_str name)
{
    for (size_t i = 0; i < PF_COUNT(other_variables); i++) {
        if (pf_str_is(name, other_variables[i])) {
            return true;
        }
    }
    return false;
}

static void warn_unknown(pf_loader *loader, pf_str name, const search *nearest, bool from_file)
{
    pf_str bare = pf_str_skip(name, strlen(PREFIX));
    pf_str stem = {bare.ptr, bare.len - (from_file ? MIN(bare.len, strlen(FILE_SUFFIX)) : 0)};
    const char *hint = pf_variable_hint(bare);

    if (!hint && pf_is_typo(stem, pf_str_of(nearest->best_name + strlen(PREFIX)))) {
        pf_loader_warn(loader, "%.*s is not a setting and is ignored; the nearest is %s%s", PF_STR_ARG(name),
                       nearest->best_name, from_file ? FILE_SUFFIX : "");
    } else {
        pf_loader_warn(loader, "%.*s is not a setting and is ignored%s%s", PF_STR_ARG(name), hint ? "; " : "",
                       hint ? hint : "");
    }
}

/* Acts on a variable if its key has this depth. */
static pf_err add_variable(pf_loader *loader, char *const *environment, pf_str name, pf_str value, size_t depth)
{
    search found = find_key(loader, name);
    bool from_file = false;

    if (found.distance > 0 && pf_str_iends(name, FILE_SUFFIX)) {
        search stem = find_key(loader, (pf_str){name.ptr, name.len - strlen(FILE_SUFFIX)});
        from_file = stem.distance < found.distance;
        found = from_file ? stem : found;
    }
    if (found.distance > 0) {
        /* No error, since Kubernetes makes PUSHFAN_PORT and the like for a service called pushfan. */
        if (depth == 1) {
            warn_unknown(loader, name, &found, from_file);
        }
        return PF_OK;
    }
    if (found.best.depth != depth) {
        return PF_OK;
    }
    const pf_source *source = pf_source_new(loader->arena, PF_LAYER_VARIABLES, name, from_file ? value.ptr : NULL);
    if (from_file && pf_environment_get(environment, found.best_name)) {
        return pf_fail(loader->why, PF_EINVAL, "%s: %s is set too; keep one of them", source->name, found.best_name);
    }
    return from_file ? set_from_file(loader, &found.best, value.ptr, source)
                     : set_from_text(loader, &found.best, value, source);
}

pf_err pf_layer_add_variables(pf_loader *loader, char *const *environment)
{
    pf_err err = PF_OK;

    /* Whole sections go first, so that a variable for one key wins whatever the environment's order. */
    for (size_t depth = 1; depth <= MAX_KEY_DEPTH; depth++) {
        for (char *const *entry = environment; entry && *entry && !err; entry++) {
            pf_str value = pf_str_of(*entry);
            pf_str name = pf_str_cut(&value, '=');
            if (strncmp(*entry, PREFIX, strlen(PREFIX)) == 0 && value.len > 0 && !is_other_variable(name)) {
                err = add_variable(loader, environment, name, value, depth);
            }
        }
    }
    return err;
}
