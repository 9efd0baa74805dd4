#include "posh/retrieval.h"

#include "http_client/fetch.h"
#include "http_client/network.h"

enum {
    MAX_REDIRECTS = 10
};

typedef enum {
    AT_RFC_PATH,
    AT_DRAFT_PATH,
    AT_REFERENCE,
    CANCELLED,
} retrieval_stage;

struct pf_posh_retrieval {
    pf_client *client;
    pf_posh_retrieval_options options;
    retrieval_stage stage;
    pf_fetch *fetch;
    pf_buf url;
    unsigned redirects;
    uint32_t lifetime_s;
    int64_t deadline_ms;
};

static void release(pf_posh_retrieval *retrieval)
{
    pf_buf_deinit(&retrieval->url);
    free(retrieval);
}

static void finish(pf_posh_retrieval *retrieval, const pf_posh_result *result)
{
    retrieval->options.on_done(retrieval->options.context, result);
    release(retrieval);
}

static void fail(pf_posh_retrieval *retrieval, pf_fault fault, const char *cause)
{
    pf_why why;
    pf_why_set(&why, "the POSH document at %.160s is %s: %s", pf_buf_text(&retrieval->url),
               fault == PF_FAULT_POSH_INVALID ? "invalid" : "unavailable", cause);
    finish(retrieval, &(pf_posh_result){.fault = fault, .text = why.text});
}

static void tell(const pf_posh_retrieval *retrieval, const char *text)
{
    if (retrieval->options.on_step) {
        retrieval->options.on_step(retrieval->options.context, text);
    }
}

static void on_reply(void *context, const pf_reply *reply);

static void get(pf_posh_retrieval *retrieval, const char *url)
{
    const pf_header headers[] = {
        {PF_STR("accept"), PF_STR("application/json")},
        {PF_STR("cache-control"), PF_STR("no-cache")}, /* "expires" alone says how long a document lasts */
    };
    retrieval->url.len = 0;
    pf_buf_add_text(&retrieval->url, url);

    pf_fetch_options options = {
        .method = "GET",
        .url = url,
        .headers = headers,
        .header_count = PF_COUNT(headers),
        .timeout_ms = MAX(retrieval->deadline_ms - (int64_t)uv_now(retrieval->client->loop), 1),
        .max_body_len = PF_POSH_MAX_DOCUMENT_LEN,
        .any_host = true,
        .context = retrieval,
        .on_done = on_reply,
    };
    retrieval->fetch = pf_fetch_start(retrieval->client, &options);
}

static void follow_redirect(pf_posh_retrieval *retrieval, const pf_reply *reply)
{
    pf_str location = pf_header_find(reply->headers, reply->header_count, "location");
    pf_buf next = {0};
    pf_why why;

    if (++retrieval->redirects > MAX_REDIRECTS) {
        pf_why_set(&why, "it takes more than %d redirects", MAX_REDIRECTS);
        fail(retrieval, PF_FAULT_POSH_INVALID, why.text);
    } else if (pf_posh_follow(pf_buf_str(&retrieval->url), location, &next, &why) != PF_OK) {
        fail(retrieval, PF_FAULT_POSH_INVALID, why.text);
    } else {
        get(retrieval, pf_buf_text(&next));
    }
    pf_buf_deinit(&next);
}

static void take_document(pf_posh_retrieval *retrieval, pf_str body)
{
    pf_posh_document document;
    pf_why why;
    if (pf_posh_parse(body, retrieval->options.source->allow_sha1, &document, &why) != PF_OK) {
        fail(retrieval, PF_FAULT_POSH_INVALID, why.text);
        return;
    }
    bool reference = document.url[0] != '\0';
    pf_why_set(&why, "It is a %s document that expires after %u s", reference ? "reference" : "fingerprints",
               document.expires_s);
    tell(retrieval, why.text);
    retrieval->lifetime_s = MIN(retrieval->lifetime_s, document.expires_s);

    if (!reference) {
        finish(retrieval,
               &(pf_posh_result){.fingerprints = &document.fingerprints, .lifetime_s = retrieval->lifetime_s});
    } else if (retrieval->stage == AT_REFERENCE) {
        fail(retrieval, PF_FAULT_POSH_INVALID, "a reference must not lead to another reference");
    } else {
        retrieval->stage = AT_REFERENCE;
        get(retrieval, document.url);
    }
}

static void on_reply(void *context, const pf_reply *reply)
{
    pf_posh_retrieval *retrieval = context;
    if (retrieval->stage == CANCELLED) {
        release(retrieval);
        return;
    }
    if (reply->fault != PF_FAULT_NONE) {
        bool blocked = reply->fault == PF_FAULT_BLOCKED_ADDRESS;
        fail(retrieval, blocked ? PF_FAULT_BLOCKED_ADDRESS : PF_FAULT_POSH_UNAVAILABLE, reply->fault_text);
        return;
    }

    unsigned code = reply->code;
    pf_why why;
    pf_why_set(&why, "GET %s: %u", pf_buf_text(&retrieval->url), code);
    tell(retrieval, why.text);

    if (code / 100 == 2) {
        take_document(retrieval, reply->body);
    } else if (code == 301 || code == 302 || code == 303 || code == 307 || code == 308) {
        follow_redirect(retrieval, reply);
    } else if (code / 100 == 4 && retrieval->stage == AT_RFC_PATH) {
        tell(retrieval, "Nothing is at the path of RFC 7711, so trying that of its draft");
        retrieval->stage = AT_DRAFT_PATH;
        retrieval->redirects = 0;
        get(retrieval, retrieval->options.source->draft_url);
    } else {
        pf_why_set(&why, "the server answered %u%s", code,
                   retrieval->stage == AT_DRAFT_PATH ? ", and has nothing under /.well-known/posh/ either" : "");
        fail(retrieval, PF_FAULT_POSH_UNAVAILABLE, why.text);
    }
}

pf_posh_retrieval *pf_posh_retrieval_start(pf_client *client, const pf_posh_retrieval_options *options)
{
    pf_posh_retrieval *retrieval = PF_NEW(pf_posh_retrieval);
    retrieval->client = client;
    retrieval->options = *options;
    retrieval->lifetime_s = PF_POSH_MAX_LIFETIME_S;
    retrieval->deadline_ms = (int64_t)uv_now(client->loop) + client->network->settings->request_timeout_ms;
    get(retrieval, options->source->rfc_url);
    return retrieval;
}

void pf_posh_retrieval_cancel(pf_posh_retrieval *retrieval)
{
    retrieval->stage = CANCELLED;
    pf_fetch_cancel(retrieval->fetch);
}
