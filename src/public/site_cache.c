#include "public/site_cache.h"

#include "base/map.h"
#include "base/mem.h"

enum {
    MAX_AGE_MS = 1000,
    REFRESH_AGE_MS = MAX_AGE_MS / 2, /* under steady traffic, nobody waits */
    PAGE_SIZE = 1000,
};

struct pf_site_cache {
    uv_loop_t *loop;
    pf_store_thread *store_thread;
    pf_mailbox *mailbox;
    pf_keyring *keyring;
    pf_map lists;
    bool failed;
    uint64_t read_ms; /* 0 for never */
    pf_list waiters;

    bool reading;
    pf_task task;
    pf_map fresh;
    char last_name[PF_LIST_NAME_SIZE];
    size_t page_count;
};

static void clear(pf_map *lists)
{
    size_t cursor = 0;
    for (pf_public_list *list; (list = pf_map_next(lists, &cursor));) {
        free(list->sites);
        free(list->public_tags);
        free(list);
    }
    pf_map_deinit(lists);
    *lists = (pf_map){0};
}

pf_site_cache *pf_site_cache_new(uv_loop_t *loop, pf_store_thread *store_thread, pf_mailbox *mailbox,
                                 pf_keyring *keyring)
{
    pf_site_cache *cache = PF_NEW(pf_site_cache);
    *cache = (pf_site_cache){.loop = loop, .store_thread = store_thread, .mailbox = mailbox, .keyring = keyring};
    pf_list_init(&cache->waiters);
    return cache;
}

bool pf_site_cache_idle(const pf_site_cache *cache)
{
    return !cache->reading;
}

void pf_site_cache_free(pf_site_cache *cache)
{
    clear(&cache->lists);
    free(cache);
}

static void on_list(void *context, const pf_list_info *stored)
{
    pf_site_cache *cache = context;

    cache->page_count++;
    memcpy(cache->last_name, stored->name, sizeof cache->last_name);
    if (stored->sites[0]) {
        pf_public_list *list = PF_NEW(pf_public_list);
        memcpy(list->name, stored->name, sizeof list->name);
        memcpy(list->identity, stored->identity, sizeof list->identity);
        list->sites = pf_strdup(stored->sites);
        list->public_tags = pf_strdup(stored->public_tags);
        pf_map_put(&cache->fresh, pf_str_of(list->name), list);
    }
}

static pf_err read_lists(pf_task *task, pf_store *store)
{
    pf_site_cache *cache = PF_CONTAINER(task, pf_site_cache, task);
    char after[PF_LIST_NAME_SIZE] = "";
    pf_err err;

    do {
        cache->page_count = 0;
        err = pf_lists_each(store, after, PAGE_SIZE, on_list, cache, &task->why);
        memcpy(after, cache->last_name, sizeof after);
    } while (!err && cache->page_count == PAGE_SIZE);
    return err;
}

static void on_identity(void *context, const pf_identity *identity)
{
    size_t cursor = 0;
    for (pf_public_list *list; (list = pf_map_next(context, &cursor));) {
        if (strcmp(list->identity, identity->name) == 0) {
            pf_str_copy(list->public_key, sizeof list->public_key, pf_str_of(pf_key_public(identity->key)));
        }
    }
}

static void on_read(pf_task *task)
{
    pf_site_cache *cache = PF_CONTAINER(task, pf_site_cache, task);

    clear(&cache->lists);
    cache->lists = cache->fresh;
    cache->fresh = (pf_map){0};
    pf_keyring_each(cache->keyring, on_identity, &cache->lists);
    cache->failed = task->err != PF_OK;
    cache->read_ms = uv_now(cache->loop);
    cache->reading = false;
    for (pf_list *link; (link = pf_list_pop(&cache->waiters));) {
        pf_site_waiter *waiter = PF_CONTAINER(link, pf_site_waiter, link);
        waiter->on_ready(waiter);
    }
}

bool pf_site_cache_ready(pf_site_cache *cache, pf_site_waiter *waiter)
{
    uint64_t age_ms = cache->read_ms ? uv_now(cache->loop) - cache->read_ms : UINT64_MAX;

    if (age_ms >= REFRESH_AGE_MS && !cache->reading) {
        cache->reading = true;
        cache->task = (pf_task){.run = read_lists, .done = on_read, .reply_to = cache->mailbox, .kind = PF_TASK_READ};
        pf_store_thread_post(cache->store_thread, &cache->task);
    }
    if (age_ms >= MAX_AGE_MS) {
        pf_list_append(&cache->waiters, &waiter->link);
    }
    return age_ms < MAX_AGE_MS;
}

pf_err pf_site_cache_find(const pf_site_cache *cache, const char *name, const pf_public_list **list)
{
    *list = pf_map_get(&cache->lists, pf_str_of(name));
    return cache->failed ? PF_ESTORE : *list ? PF_OK : PF_ENOTFOUND;
}
