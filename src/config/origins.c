#include "config/origins.h"

#include "base/mem.h"
#include "config/headers.h"

static const char *origin_name(pf_loader *loader, const char *name)
{
    pf_origin origin;
    pf_str target;

    if (pf_url_parse(pf_str_trim(pf_str_of(name)), &origin, &target, loader->why)) {
        pf_why_prefix(loader->why, "not an origin such as \"https://push.example.net\"");
        return NULL;
    }
    if (target.len > 0 && !pf_str_is(target, "/")) {
        pf_why_set(loader->why, "an origin has no path: write \"%s\"", origin.text);
        return NULL;
    }
    return pf_arena_text(loader->arena, pf_str_of(origin.text));
}

static pf_err read_origin(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    const char *name = origin_name(loader, node->text);

    if (!name || field->check(name, loader->why)) {
        pf_tree_blame(node, loader->why);
        return PF_EINVAL;
    }
    *(const char **)pf_field_place(field, record) = name;
    return PF_OK;
}

static pf_err read_header(pf_loader *loader, const pf_tree *node, pf_header *header)
{
    char *name = pf_arena_text(loader->arena, pf_str_of(node->name));
    pf_why why;

    if (pf_config_check_header_name(name, &why)) {
        pf_tree unnamed = *node;
        unnamed.name = NULL;
        return pf_tree_fail(&unnamed, loader->why, "%s", why.text);
    }
    *header =
        (pf_header){pf_str_of(name), node->kind == PF_TREE_SCALAR ? pf_str_trim(pf_str_of(node->text)) : (pf_str){0}};
    return pf_config_check_header(header, &why) ? pf_tree_fail(node, loader->why, "%s", why.text) : PF_OK;
}

static pf_err read_headers(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_origin_settings *settings = pf_field_place(field, record);

    if (node->count > PF_MAX_ORIGIN_HEADERS) {
        return pf_tree_fail(node, loader->why, "takes at most %d headers", PF_MAX_ORIGIN_HEADERS);
    }
    settings->headers = pf_arena_alloc(loader->arena, node->count, sizeof(pf_header));
    for (const pf_tree *item = node->first; item; item = item->next) {
        pf_header header;
        pf_err err = read_header(loader, item, &header);
        if (err) {
            return err;
        }
        if (pf_header_find(settings->headers, settings->header_count, header.name.ptr).ptr) {
            return pf_tree_fail(item, loader->why, "is given twice; header names ignore case");
        }
        settings->headers[settings->header_count++] = header;
    }
    return PF_OK;
}

static pf_err check_origin(pf_loader *loader, const pf_tree *entry, const pf_route *route,
                           const pf_origin_settings *settings)
{
    const pf_tree *cert = pf_tree_get(entry, "client_cert");

    if (settings->vapid && pf_header_find(settings->headers, settings->header_count, "authorization").ptr) {
        return pf_tree_fail(pf_tree_get(entry, "headers"), loader->why,
                            "pushfan controls the Authorization header itself, unless the origin has vapid: false");
    }
    if (!route->client_cert.cert_file != !route->client_cert.key_file) {
        return pf_tree_fail(cert, loader->why, "needs both cert_file and key_file");
    }
    if (!route->origin.tls && (route->client_cert.cert_file || route->trust.open)) {
        return pf_tree_fail(route->trust.open ? pf_tree_get(entry, "posh") : cert, loader->why,
                            "needs an https origin");
    }
    return PF_OK;
}

static pf_err read_origins(pf_loader *loader, const pf_field *field, const pf_tree *node, void *record)
{
    pf_dispatch_settings *dispatch = &((pf_config *)record)->dispatch;

    if (!node) {
        return PF_OK;
    }
    dispatch->routes = pf_arena_alloc(loader->arena, node->count, sizeof(pf_route));
    dispatch->origins = pf_arena_alloc(loader->arena, node->count, sizeof(pf_origin_settings));
    for (const pf_tree *item = node->first; item; item = item->next) {
        pf_origin_entry entry = {0};
        pf_err err;
        if ((err = pf_url_parse(pf_str_of(item->name), &entry.route.origin, NULL, loader->why)) ||
            (err = pf_section_read(loader, field, item, &entry))) {
            return err;
        }
        pf_posh_settings *posh = pf_arena_alloc(loader->arena, 1, sizeof *posh);
        *posh = entry.posh;
        entry.route.trust = pf_posh_trust(posh);
        if ((err = check_origin(loader, item, &entry.route, &entry.settings))) {
            return err;
        }
        dispatch->routes[dispatch->origin_count] = entry.route;
        dispatch->origins[dispatch->origin_count++] = entry.settings;
    }
    return PF_OK;
}

const pf_type pf_origins_type = {PF_SHAPE_TABLE, read_origins, origin_name};
const pf_type pf_origin_type = {PF_SHAPE_SCALAR, .read = read_origin};
const pf_type pf_headers_type = {PF_SHAPE_MAP, .read = read_headers};
