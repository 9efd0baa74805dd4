#include "sender/failure_table.h"

enum {
    CLOSE_US = 1000000, /* a later answer shows only that the trouble passed */
    MAX_DOUBTS = 256,
    STALE_US = 1800000000,
};

static pf_str key_of(const uint64_t *subscription)
{
    return (pf_str){(const char *)subscription, sizeof *subscription};
}

void pf_failure_table_init(pf_failure_table *table, atomic_size_t *total)
{
    *table = (pf_failure_table){.total = total};
    pf_list_init(&table->entries);
    pf_list_init(&table->doubts);
}

static void end_doubt(pf_failure_table *table, pf_failure_entry *entry)
{
    table->doubt_count -= !pf_list_empty(&entry->doubt_link);
    pf_list_remove(&entry->doubt_link);
}

static void drop(pf_failure_table *table, pf_failure_entry *entry)
{
    end_doubt(table, entry);
    pf_list_remove(&entry->link);
    pf_map_remove(&table->by_subscription, key_of(&entry->subscription));
    --*table->total;
    free(entry);
}

void pf_failure_table_clear(pf_failure_table *table)
{
    PF_LIST_EACH (link, &table->entries) {
        drop(table, PF_CONTAINER(link, pf_failure_entry, link));
    }
    pf_map_deinit(&table->by_subscription);
}

pf_failure_entry *pf_failure_table_find(const pf_failure_table *table, uint64_t subscription)
{
    return pf_map_get(&table->by_subscription, key_of(&subscription));
}

/* When all tables together are full, each still keeps as many as can be in doubt. */
static void make_room(pf_failure_table *table, int64_t now_us)
{
    PF_LIST_EACH (link, &table->entries) {
        pf_failure_entry *entry = PF_CONTAINER(link, pf_failure_entry, link);
        bool full = *table->total >= PF_MAX_FAILURE_ENTRIES &&
                    (table->by_subscription.count >= MAX_DOUBTS || *table->total >= 2 * PF_MAX_FAILURE_ENTRIES);
        if (!full && now_us - MAX(entry->failed_us, entry->hold_until_us) < STALE_US) {
            break;
        }
        drop(table, entry);
    }
}

pf_failure_entry *pf_failure_table_add(pf_failure_table *table, uint64_t subscription, bool own, int64_t sent_ns,
                                       int64_t now_us)
{
    pf_failure_entry *entry = pf_failure_table_find(table, subscription);
    if (entry) {
        pf_list_remove(&entry->link);
        end_doubt(table, entry);
    } else {
        make_room(table, now_us);
        entry = PF_NEW(pf_failure_entry);
        entry->subscription = subscription;
        entry->since_us = now_us;
        pf_list_init(&entry->doubt_link);
        pf_map_put(&table->by_subscription, key_of(&entry->subscription), entry);
        ++*table->total;
    }
    entry->own = own;
    entry->sent_ns = sent_ns;
    entry->failed_us = now_us;
    pf_list_append(&table->entries, &entry->link);
    if (!own) {
        if (table->doubt_count == MAX_DOUBTS) {
            end_doubt(table, PF_CONTAINER(table->doubts.next, pf_failure_entry, doubt_link));
        }
        pf_list_append(&table->doubts, &entry->doubt_link);
        table->doubt_count++;
    }
    return entry;
}

void pf_failure_table_forget(pf_failure_table *table, uint64_t subscription)
{
    pf_failure_entry *entry = pf_failure_table_find(table, subscription);
    if (entry) {
        drop(table, entry);
    }
}

void pf_failure_table_answered(pf_failure_table *table, const void *identity, int64_t sent_ns, int64_t now_us)
{
    PF_LIST_EACH (link, &table->doubts) {
        pf_failure_entry *entry = PF_CONTAINER(link, pf_failure_entry, doubt_link);
        bool close = now_us - entry->failed_us <= CLOSE_US;
        entry->own = close && sent_ns > entry->sent_ns && (!entry->identity || entry->identity == identity);
        if (entry->own || !close) {
            end_doubt(table, entry);
        }
    }
}
