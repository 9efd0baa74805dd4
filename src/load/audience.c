#include "load/audience.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "base/base64.h"
#include "base/log.h"
#include "base/map.h"
#include "base/mem.h"
#include "base/random.h"
#include "intake/reader.h"
#include "webpush/verdict.h"

#define NUMBER_MARK "{n}"

enum {
    INVENTED_KEYS = PF_P256_BATCH,
    MAX_KEPT_ROWS = 1000000,
    MAX_KEPT_BYTES = 512 << 20,
    MAX_ORIGINS = 10000,
    READ_SIZE = 64 * 1024,
};

typedef struct {
    pf_origin origin;
    size_t index;
    pf_rows *filling;  /* while the file is read */
    uint32_t batch_at; /* where `filling` will go among the batches */
} known_origin;

/* Where a subscription is kept. */
typedef struct {
    uint32_t origin, batch, row;
} seat;

struct pf_audience {
    known_origin *origins[MAX_ORIGINS];
    size_t origin_count;
    pf_map origins_by_text;

    /* Invented: */
    char *url;
    const char *mark; /* within `url`, or NULL */
    pf_agreement keys[INVENTED_KEYS];
    uint8_t auths[INVENTED_KEYS][PF_AUTH_LEN];

    /* From a file, or from browsers: */
    pf_buf batches; /* of pf_batch pointers */
    pf_buf seats;   /* in the file's order, so that origins are mixed as they are there */
    size_t kept_bytes;
    bool cut_short;
    uint64_t bad_rows;
    pf_why first_defect;
};

static size_t seat_count(const pf_audience *audience)
{
    return audience->seats.len / sizeof(seat);
}

static pf_batch **batch_at(const pf_audience *audience, size_t index)
{
    return (pf_batch **)(void *)audience->batches.ptr + index;
}

static known_origin *add_origin(pf_audience *audience, const pf_origin *origin)
{
    known_origin *known = PF_NEW(known_origin);

    known->origin = *origin;
    known->index = audience->origin_count++;
    audience->origins[known->index] = known;
    pf_map_put(&audience->origins_by_text, pf_str_of(known->origin.text), known);
    return known;
}

static pf_str endpoint_for(const pf_audience *audience, uint64_t number, pf_buf *scratch)
{
    if (!audience->mark) {
        return pf_str_of(audience->url);
    }
    scratch->len = 0;
    pf_buf_add(scratch, audience->url, (size_t)(audience->mark - audience->url));
    pf_buf_add_u64(scratch, number);
    pf_buf_add_text(scratch, audience->mark + strlen(NUMBER_MARK));
    return pf_buf_str(scratch);
}

/* Key agreement makes a fresh key pair each time, and its public halves are just what subscribers would have. */
static void invent_keys(pf_audience *audience)
{
    static const char base_point[] =
        "BGsX0fLhLEJH-Lzm5WOkQPJ3A32BLeszoPShOUXYmMKWT-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU";
    uint8_t peer[PF_P256_POINT_LEN];
    size_t len;

    if (pf_base64_decode(pf_str_of(base_point), peer, sizeof peer, &len) || !pf_p256_point_valid(peer)) {
        abort();
    }
    for (size_t i = 0; i < INVENTED_KEYS; i++) {
        audience->keys[i].peer = peer;
    }
    pf_p256 *p256 = pf_p256_new(PF_CRYPTO_OPENSSL);
    pf_p256_agree(p256, audience->keys, INVENTED_KEYS);
    pf_p256_free(p256);
    pf_random_bytes(audience->auths, sizeof audience->auths);
}

pf_err pf_audience_invent(const char *url, pf_audience **audience, pf_why *why)
{
    pf_audience *self = PF_NEW(pf_audience);
    pf_buf scratch = {0};
    pf_origin origin;
    pf_str target;

    self->url = pf_strdup(url);
    self->mark = strstr(self->url, NUMBER_MARK);
    pf_str endpoint = endpoint_for(self, 1, &scratch);
    pf_err err = pf_url_parse(endpoint, &origin, &target, why);
    if (!err && self->mark && (target.len == 0 || self->mark - self->url < target.ptr - endpoint.ptr)) {
        err = pf_fail(why, PF_EINVAL, NUMBER_MARK " may stand only in the path or the query");
    }
    pf_buf_deinit(&scratch);
    if (err) {
        pf_audience_free(self);
        return err;
    }
    add_origin(self, &origin);
    invent_keys(self);
    *audience = self;
    return PF_OK;
}

static void close_batch(pf_audience *audience, known_origin *known)
{
    if (known->filling && pf_batch_open(known->filling, (pf_str){0}, 0, batch_at(audience, known->batch_at), NULL)) {
        abort(); /* they were packed just now */
    }
    known->filling = NULL;
}

static void close_batches(pf_audience *audience)
{
    for (size_t i = 0; i < audience->origin_count; i++) {
        close_batch(audience, audience->origins[i]);
    }
}

static void on_row(void *context, const pf_row *row, const char *origin_text)
{
    pf_audience *self = context;
    known_origin *known = pf_map_get(&self->origins_by_text, pf_str_of(origin_text));
    pf_origin origin;

    if (row->defect || (!known && pf_url_parse(pf_str_of(origin_text), &origin, NULL, NULL))) {
        if (self->bad_rows++ == 0) {
            pf_why_set(&self->first_defect, "%.*s", PF_STR_ARG(row->defect_text));
        }
        return;
    }
    self->cut_short |= seat_count(self) == MAX_KEPT_ROWS || self->kept_bytes > MAX_KEPT_BYTES ||
                       (!known && self->origin_count == MAX_ORIGINS);
    if (self->cut_short) {
        return;
    }
    known = known ? known : add_origin(self, &origin);
    if (!known->filling) {
        known->filling = pf_rows_new(origin_text);
        known->batch_at = (uint32_t)(self->batches.len / sizeof(pf_batch *));
        pf_buf_add(&self->batches, &(pf_batch *){NULL}, sizeof(pf_batch *));
    }
    pf_buf_add(&self->seats, &(seat){(uint32_t)known->index, known->batch_at, known->filling->count}, sizeof(seat));
    size_t before = known->filling->packed.len;
    pf_rows_add(known->filling, row);
    self->kept_bytes += known->filling->packed.len - before;
    if (pf_rows_full(known->filling)) {
        close_batch(self, known);
    }
}

static pf_err read_rows(pf_audience *self, int fd, pf_why *why)
{
    pf_reader *reader = pf_reader_new(&(pf_reader_options){.on_row = on_row, .context = self});
    char *chunk = pf_alloc(READ_SIZE, 1);
    pf_err err = PF_OK;

    for (ssize_t got = 1; got != 0 && !err && !self->cut_short;) {
        got = read(fd, chunk, READ_SIZE);
        if (got < 0 && errno != EINTR) {
            err = pf_fail(why, PF_EIO, "%s", strerror(errno));
        } else if (got == 0) {
            err = pf_reader_finish(reader, why);
        }
        for (pf_str input = {chunk, (size_t)MAX(got, 0)}; input.len > 0 && !err;) {
            err = pf_reader_feed(reader, &input, why);
        }
    }
    close_batches(self);
    free(chunk);
    pf_reader_free(reader);
    return err;
}

pf_err pf_audience_read(const char *path, pf_audience **audience, pf_why *why)
{
    int fd = strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        return pf_fail(why, PF_EIO, "cannot read %s: %s", path, strerror(errno));
    }
    pf_audience *self = PF_NEW(pf_audience);
    pf_err err = read_rows(self, fd, why);

    close(fd);
    if (!err && seat_count(self) == 0) {
        err = pf_fail(why, PF_EINVAL, "holds no usable subscription%s%.300s", self->bad_rows ? "; " : "",
                      self->first_defect.text);
    }
    if (err) {
        pf_why_prefix(why, "%s", path);
        pf_audience_free(self);
        return err;
    }
    if (self->bad_rows > 0) {
        pf_log(PF_LOG_WARN, "%s: bad rows left out: %" PRIu64 ". The first: %s", path, self->bad_rows,
               self->first_defect.text);
    }
    if (self->cut_short) {
        pf_log(PF_LOG_WARN, "%s: using only the first %zu subscriptions", path, seat_count(self));
    }
    *audience = self;
    return PF_OK;
}

pf_err pf_audience_of(const pf_row *rows, size_t count, pf_audience **audience, pf_why *why)
{
    pf_audience *self = PF_NEW(pf_audience);
    pf_origin origin;
    pf_err err = PF_OK;

    for (size_t i = 0; i < count && !(err = pf_url_parse(rows[i].endpoint, &origin, NULL, why)); i++) {
        on_row(self, &rows[i], origin.text);
    }
    close_batches(self);
    if (!err && self->cut_short) {
        err = pf_fail(why, PF_ETOOBIG, "there are too many endpoints or origins to keep");
    }
    if (err) {
        pf_audience_free(self);
        return err;
    }
    *audience = self;
    return PF_OK;
}

void pf_audience_free(pf_audience *audience)
{
    if (!audience) {
        return;
    }
    for (size_t i = 0; i < audience->batches.len / sizeof(pf_batch *); i++) {
        pf_batch_free(*batch_at(audience, i));
    }
    for (size_t i = 0; i < audience->origin_count; i++) {
        free(audience->origins[i]);
    }
    pf_map_deinit(&audience->origins_by_text);
    pf_buf_deinit(&audience->batches);
    pf_buf_deinit(&audience->seats);
    free(audience->url);
    free(audience);
}

size_t pf_audience_origin_count(const pf_audience *audience)
{
    return audience->origin_count;
}

const pf_origin *pf_audience_origin(const pf_audience *audience, size_t index)
{
    return &audience->origins[index]->origin;
}

bool pf_is_public_service(const char *host)
{
    /* Those that senders have no rules for: where browsers and phones connect, and ntfy's own server. */
    static const char *const others[] = {
        "push.services.mozilla.com",
        "*.mozgcp.net",
        "android.clients.google.com",
        "push.apple.com",
        "*.push-apple.com.akadns.net",
        "*.wns.windows.com",
        "ntfy.sh",
        "*.ntfy.sh",
    };
    pf_service service = pf_service_of(host);
    pf_str rest = pf_str_of(host);
    pf_str first_label = pf_str_cut(&rest, '.');
    bool found = service != PF_SERVICE_OTHER && service != PF_SERVICE_PLACEHOLDER;

    /* mtalk.google.com has twins such as alt1-mtalk and mtalk4. */
    found |= pf_str_icontains(first_label, "mtalk") && pf_host_matches(host, "*.google.com");
    for (size_t i = 0; i < PF_COUNT(others); i++) {
        found |= pf_host_matches(host, others[i]);
    }
    return found;
}

pf_err pf_refuse_public_service(const char *host, pf_why *why)
{
    if (pf_is_public_service(host)) {
        return pf_fail(why, PF_EINVAL,
                       "%s is a public push service, where a load test can get your key or address blocked. "
                       "Try `pushfan sink`, or pass --allow-public-services if its operator has agreed",
                       host);
    }
    return PF_OK;
}

pf_err pf_audience_refuse_public_services(const pf_audience *audience, pf_why *why)
{
    pf_err err = PF_OK;

    for (size_t i = 0; i < audience->origin_count && !err; i++) {
        err = pf_refuse_public_service(audience->origins[i]->origin.host, why);
    }
    return err;
}

size_t pf_audience_row(const pf_audience *audience, uint64_t number, pf_buf *scratch, pf_row *row)
{
    size_t count = seat_count(audience);

    if (count == 0) {
        *row = (pf_row){
            .endpoint = endpoint_for(audience, number, scratch),
            .p256dh = audience->keys[number % INVENTED_KEYS].public_key,
            .auth = audience->auths[number % INVENTED_KEYS],
        };
        return 0;
    }
    const seat *place = (const seat *)(const void *)audience->seats.ptr + number % count;
    pf_batch_row(*batch_at(audience, place->batch), place->row, row);
    return place->origin;
}
