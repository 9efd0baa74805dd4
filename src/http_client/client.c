#include "http_client/call.h"
#include "http_client/network.h"

static void release(pf_deferred *task)
{
    pf_client *client = PF_CONTAINER(task, pf_client, release);
    pf_call_free_spares(client);
    pf_key_share_hints_deinit(&client->key_share_hints);
    pf_recycler_deinit(&client->http2_memory);
    free(client);
}

pf_err pf_client_new(uv_loop_t *loop, pf_network *network, size_t max_sockets, pf_client **client, pf_why *why)
{
    pf_client *created = PF_NEW(pf_client);
    pf_err err = pf_resolver_new(loop, &created->deferred, network->settings->resolver, &created->resolver, why);
    if (err != PF_OK) {
        free(created);
        return err;
    }
    created->loop = loop;
    created->network = network;
    pf_defer_queue_init(&created->deferred, loop);
    pf_budget_init(&created->budget, loop, &created->deferred, max_sockets);
    pf_list_init(&created->spare_calls);
    pf_deferred_init(&created->release, release);
    *client = created;
    return PF_OK;
}

void pf_client_close(pf_client *client)
{
    pf_resolver_close(client->resolver);
    pf_budget_deinit(&client->budget);
    pf_defer_queue_close(&client->deferred, &client->release);
}
