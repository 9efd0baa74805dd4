/* Each spill writes one run to the file, cut into 256 pieces by the keys' first byte. A portion is the pieces that all
 * runs have for one such byte, or as many of them as fit. So each record is written once and read once. */
#include "intake/spool.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/file.h"
#include "base/mem.h"

enum {
    PIECES = 256,
    WRITE_BYTES = 128 * 1024,
    SPARE_DISK_BYTES = 64 * 1024 * 1024, /* the store may be on the same disk */
};

/* In front of each record, in memory and in the file. */
typedef struct {
    uint32_t key, len;
} header;

typedef struct {
    uint32_t key, offset;
} item;

typedef struct {
    off_t start;
    uint32_t offsets[PIECES + 1];
} run;

struct pf_spool {
    pf_spool_options options;
    pf_buf records;
    pf_buf items;

    int fd; /* -1 until the first spill */
    off_t file_len;
    run *runs;
    size_t run_count;

    bool loading;
    size_t next_piece, next_run;
};

pf_spool *pf_spool_new(const pf_spool_options *options)
{
    pf_spool *spool = PF_NEW(pf_spool);
    spool->options = *options;
    spool->fd = -1;
    return spool;
}

void pf_spool_free(pf_spool *spool)
{
    if (spool->fd >= 0) {
        close(spool->fd);
    }
    pf_buf_deinit(&spool->records);
    pf_buf_deinit(&spool->items);
    free(spool->runs);
    free(spool);
}

static item *items_of(const pf_spool *spool)
{
    return (item *)(void *)spool->items.ptr;
}

static header header_at(const pf_spool *spool, size_t offset)
{
    header head;
    memcpy(&head, spool->records.ptr + offset, sizeof head);
    return head;
}

size_t pf_spool_count(const pf_spool *spool)
{
    return spool->items.len / sizeof(item);
}

pf_str pf_spool_record(const pf_spool *spool, size_t i)
{
    uint32_t offset = items_of(spool)[i].offset;
    return (pf_str){spool->records.ptr + offset + sizeof(header), header_at(spool, offset).len};
}

uint32_t pf_spool_key(const pf_spool *spool, size_t i)
{
    return items_of(spool)[i].key;
}

void pf_spool_add(pf_spool *spool, pf_str record)
{
    pf_buf_add(&spool->items, &(item){.offset = (uint32_t)spool->records.len}, sizeof(item));
    pf_buf_add(&spool->records, &(header){.len = (uint32_t)record.len}, sizeof(header));
    pf_buf_add_str(&spool->records, record);
}

bool pf_spool_full(const pf_spool *spool)
{
    return spool->records.len >= spool->options.memory;
}

static void find_keys(pf_spool *spool)
{
    for (size_t i = 0; i < pf_spool_count(spool); i++) {
        items_of(spool)[i].key = spool->options.key_of(spool->options.context, pf_spool_record(spool, i));
    }
}

/* A radix sort, since it is stable. */
static void sort_items(pf_spool *spool)
{
    size_t count = pf_spool_count(spool);
    item *items = items_of(spool);
    item *sorted = pf_alloc(count, sizeof *sorted);
    for (unsigned shift = 0; count > 0 && shift < spool->options.key_bits; shift += 8) {
        size_t starts[256 + 1] = {0};
        for (size_t i = 0; i < count; i++) {
            starts[(items[i].key >> shift & 0xff) + 1]++;
        }
        for (size_t digit = 1; digit < 256; digit++) {
            starts[digit] += starts[digit - 1];
        }
        for (size_t i = 0; i < count; i++) {
            sorted[starts[items[i].key >> shift & 0xff]++] = items[i];
        }
        memcpy(items, sorted, count * sizeof *sorted);
    }
    free(sorted);
}

static pf_err make_room(pf_spool *spool, pf_why *why)
{
    if (spool->fd < 0) {
        spool->fd = pf_file_open_temporary(spool->options.folder);
    }
    if (spool->fd < 0) {
        return pf_fail(why, PF_EIO,
                       "a large import needs a temporary file, and the server can make none in data_dir, $TMPDIR, "
                       "/var/tmp or /tmp: %s",
                       strerror(errno));
    }
    struct statvfs disk;
    if (fstatvfs(spool->fd, &disk) == 0 && disk.f_blocks > 0 &&
        disk.f_bavail * disk.f_frsize < spool->records.len + SPARE_DISK_BYTES) {
        return pf_fail(why, PF_EFULL, "the server's disk is too full for this import: make room, or split the file");
    }
    return PF_OK;
}

pf_err pf_spool_spill(pf_spool *spool, pf_why *why)
{
    pf_err err = make_room(spool, why);
    if (err != PF_OK) {
        return err;
    }
    find_keys(spool);
    sort_items(spool);

    run written = {.start = spool->file_len};
    pf_buf out = {0};
    for (size_t i = 0, count = pf_spool_count(spool); err == PF_OK && i < count; i++) {
        pf_str record = pf_spool_record(spool, i);
        header head = {pf_spool_key(spool, i), (uint32_t)record.len};
        pf_buf_add(&out, &head, sizeof head);
        pf_buf_add_str(&out, record);
        written.offsets[(head.key >> (spool->options.key_bits - 8)) + 1] += (uint32_t)sizeof head + head.len;
        if (out.len >= WRITE_BYTES || i + 1 == count) {
            if (!pf_write_all(spool->fd, pf_buf_str(&out))) {
                err = pf_fail(why, PF_EIO, "cannot write the import's temporary file: %s", strerror(errno));
            }
            out.len = 0;
        }
    }
    pf_buf_deinit(&out);
    for (size_t piece = 1; piece <= PIECES; piece++) {
        written.offsets[piece] += written.offsets[piece - 1];
    }
    spool->runs = pf_realloc(spool->runs, spool->run_count + 1, sizeof written);
    spool->runs[spool->run_count++] = written;
    spool->file_len += (off_t)spool->records.len;
    spool->records.len = spool->items.len = 0;
    return err;
}

static pf_err read_portion(pf_spool *spool, pf_why *why)
{
    pf_buf *records = &spool->records;
    records->len = spool->items.len = 0;
    for (; spool->next_run < spool->run_count; spool->next_run++) {
        const run *from = &spool->runs[spool->next_run];
        uint32_t offset = from->offsets[spool->next_piece];
        size_t len = from->offsets[spool->next_piece + 1] - offset;
        if (records->len > 0 && records->len + len > spool->options.memory) {
            break;
        }
        ssize_t got = pread(spool->fd, pf_buf_reserve(records, len), len, from->start + offset);
        if (got != (ssize_t)len) {
            return pf_fail(why, PF_EIO, "cannot read the import's temporary file: %s",
                           got < 0 ? strerror(errno) : "it is cut short");
        }
        records->len += len;
    }
    if (spool->next_run == spool->run_count) {
        spool->next_run = 0;
        spool->next_piece++;
    }
    for (size_t offset = 0; offset < records->len; offset += sizeof(header) + header_at(spool, offset).len) {
        pf_buf_add(&spool->items, &(item){header_at(spool, offset).key, (uint32_t)offset}, sizeof(item));
    }
    return PF_OK;
}

pf_err pf_spool_load(pf_spool *spool, pf_why *why)
{
    pf_err err = PF_OK;
    if (spool->run_count == 0) {
        find_keys(spool);
    } else {
        err = spool->loading ? PF_OK : pf_spool_spill(spool, why);
        err = err == PF_OK ? read_portion(spool, why) : err;
    }
    spool->loading = true;
    sort_items(spool);
    return err;
}

bool pf_spool_has_more(const pf_spool *spool)
{
    return spool->run_count > 0 && spool->next_piece < PIECES;
}
