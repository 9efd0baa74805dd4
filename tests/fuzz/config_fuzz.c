/* The input is tried as a configuration file, and its lines as variables. */
#include "base/mem.h"
#include "config/schema.h"
#include "fuzz.h"

enum {
    MAX_VARIABLES = 8
};

static void load_text(pf_str text)
{
    pf_config config = {0};
    pf_arena arena = {0};
    pf_why why;
    pf_loader loader = {&config, &arena, pf_tree_new(&arena, PF_TREE_MAP, NULL, 0), &why};
    const pf_source *source = pf_source_new(&arena, PF_LAYER_FILE, PF_STR("fuzz"), NULL);
    pf_tree *tree;

    if (!pf_yaml_parse(&arena, text, source, &tree, &why) && !pf_layer_merge(&loader, tree)) {
        /* The fuzzer is not to choose which files are opened. */
        const pf_tree *identities = pf_tree_get(loader.root, "identities");
        for (pf_tree *identity = identities ? identities->first : NULL; identity; identity = identity->next) {
            pf_tree_remove(identity, "key_file");
        }
        if (!pf_section_read(&loader, &pf_schema, loader.root, &config) && !config.listen) {
            abort();
        }
    }
    for (size_t i = 0; i < config.identity_count; i++) {
        pf_key_free(config.identities[i].key);
    }
    pf_arena_wipe(&arena);
}

static void merge_variables(pf_str text)
{
    pf_config config = {0};
    pf_arena arena = {0};
    pf_why why = {0};
    pf_loader loader = {&config, &arena, pf_tree_new(&arena, PF_TREE_MAP, NULL, 0), &why};
    char *variables[MAX_VARIABLES + 1] = {0};

    for (size_t count = 0; text.ptr && count < MAX_VARIABLES;) {
        pf_str line = pf_str_cut(&text, '\n');
        if (!pf_str_icontains(line, "_FILE=")) {
            variables[count++] = pf_arena_text(&arena, line);
        }
    }
    if (pf_layer_add_variables(&loader, variables) && !why.text[0]) {
        abort();
    }
    pf_arena_wipe(&arena);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    load_text((pf_str){(const char *)data, size});
    merge_variables((pf_str){(const char *)data, size});
    return 0;
}
