/* What browsers can say to the sink, between pushes and under tight limits. Each line starts with a letter for one of
 * three connections and one for what happens: a push, a hang-up, time passing, a return under the latest uaid, or else
 * the rest of the line as a message. Every message must in the end be accounted for. */
#include <assert.h>

#include "base/json.h"
#include "fuzz.h"
#include "sink/protocol.h"

typedef struct {
    pf_relay *relay;
    pf_relay_session sessions[3];
    char uaid[40];
    uint64_t pushes;
    int64_t now_ms;
} rig;

static void on_send(pf_relay_session *session, pf_str text)
{
    assert(session->browser && text.len > 0);
}

static void on_superseded(pf_relay_session *session)
{
    assert(!session->browser);
}

static void on_acknowledged(void *context, uint64_t message_id)
{
    assert(message_id >= 1 && message_id <= ((rig *)context)->pushes);
}

static void hear(rig *self, pf_relay_session *session, pf_mint *mint, pf_str text)
{
    pf_buf reply = {0};
    pf_json *json;
    pf_why why;

    if (pf_protocol_hear(&(pf_conversation){self->relay, session, mint, "https://a", self->now_ms}, text, &reply,
                         &why) != PF_OK) {
        pf_relay_end_session(self->relay, session);
    } else {
        pf_relay_resume(self->relay, session, self->now_ms);
    }
    if (reply.len > 0) {
        if (pf_json_parse(pf_buf_str(&reply), &json, NULL) != PF_OK) {
            abort();
        }
        if (pf_json_get(json, "uaid")) {
            pf_str_copy(self->uaid, sizeof self->uaid, pf_json_get_str(json, "uaid"));
        }
        pf_json_free(json);
    }
    pf_buf_deinit(&reply);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const pf_relay_limits limits = {.browsers = 2,
                                           .subscriptions = 3,
                                           .browser_backlog = 4,
                                           .stored_bytes = 1000,
                                           .window = 2,
                                           .redeliver_ms = 500};
    static pf_mint *mint;
    rig self = {0};
    uint64_t numbers[PF_COUNT(self.sessions)] = {0};

    mint = mint ? mint : pf_mint_new(0);
    self.relay = pf_relay_new(&limits, &(pf_relay_events){&self, on_send, on_superseded, on_acknowledged});
    for (pf_str rest = {(const char *)data, size}; rest.len > 0;) {
        pf_str line = pf_str_cut(&rest, '\n');
        if (line.len < 2) {
            continue;
        }
        size_t who = (uint8_t)line.ptr[0] % PF_COUNT(self.sessions);
        pf_relay_session *session = &self.sessions[who];
        pf_str text = pf_str_skip(line, 2);

        if (line.ptr[1] == 'p' && pf_relay_channel(self.relay, numbers[who])) {
            pf_relay_push push = {++self.pushes, numbers[who], text.len % 3, {text.ptr, MIN(text.len, 1)}, line};
            pf_relay_deliver(self.relay, &push, self.now_ms);
        } else if (line.ptr[1] == 'x') {
            pf_relay_end_session(self.relay, session);
        } else if (line.ptr[1] == 't') {
            pf_relay_tick(self.relay, self.now_ms += 600);
        } else if (line.ptr[1] == 'r' && !session->browser) {
            if (pf_relay_begin_session(self.relay, session, pf_str_of(self.uaid))) {
                pf_relay_resume(self.relay, session, self.now_ms);
            }
        } else {
            hear(&self, session, mint, text);
        }
        if (session->browser) {
            numbers[who] = pf_relay_find_channel(session, PF_STR("00000000-0000-4000-8000-000000000000"));
        }
    }

    pf_relay_counts counts = pf_relay_count(self.relay, self.now_ms);
    assert(counts.known <= limits.browsers && counts.subscriptions <= limits.subscriptions);
    assert(counts.waiting + counts.totals.acknowledged + counts.totals.expired + counts.totals.replaced +
               counts.totals.dropped ==
           self.pushes);
    for (size_t i = 0; i < PF_COUNT(self.sessions); i++) {
        pf_relay_end_session(self.relay, &self.sessions[i]);
    }
    pf_relay_free(self.relay);
    return 0;
}
