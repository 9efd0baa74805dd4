#include "webpush/outcome.h"

#include "base/mem.h"

typedef struct {
    const char *name;
    const char *advice;
} description;

/* A status's advice is for results whose reason has none. */
static const description statuses[PF_STATUS_COUNT] = {
    [PF_PENDING] = {"pending", NULL},
    [PF_ACCEPTED] = {"accepted", NULL},
    [PF_GONE] = {"gone", "Delete these subscriptions: they will never work again."},
    [PF_INVALID] = {"invalid", "Fix or delete these rows; each result's detail names the field at fault."},
    [PF_REJECTED] = {"rejected", "Read each result's detail: sending the same again will be refused again."},
    [PF_FAILED] = {"failed", "Keep these subscriptions, and send to them again later."},
    [PF_EXPIRED] = {"expired", "The TTL ran out before these could be sent: raise the TTL, or any rate limit."},
    [PF_CANCELLED] = {"cancelled", NULL},
};

static const description reasons[PF_REASON_COUNT] = {
    [PF_REASON_UNSUBSCRIBED] = {"unsubscribed", "Delete these subscriptions: they were withdrawn or have expired."},
    [PF_REASON_NOT_FOUND] = {"not_found", "Delete these subscriptions: the push service does not know them. If "
                                          "nearly all are affected, first check that the endpoints are stored whole."},
    [PF_REASON_PLACEHOLDER] = {"placeholder",
                               "Delete these subscriptions: the browser gave a placeholder, not a real endpoint."},

    [PF_REASON_BAD_ROW] = {"bad_row", "Fix or delete these rows; each result's detail says what could not be read."},
    [PF_REASON_BAD_ENDPOINT] = {"bad_endpoint",
                                "Check that each endpoint is stored whole, exactly as the browser gave it."},
    [PF_REASON_BAD_KEYS] = {"bad_keys", "Check that p256dh and auth are stored whole, in base64 and the right way "
                                        "round; otherwise the browser must subscribe again."},
    [PF_REASON_BAD_PAYLOAD] = {"bad_payload", "Give these rows a payload in UTF-8 (or name the file's --charset), of "
                                              "at most 3993 bytes; each result's detail says which is at fault."},
    [PF_REASON_UNKNOWN_IDENTITY] = {"unknown_identity",
                                    "Add the identity that these rows use to the configuration, or correct the name."},

    [PF_REASON_KEY_MISMATCH] = {"key_mismatch", "These subscriptions were made with another VAPID key: send with that "
                                                "key, or have the browsers subscribe again."},
    [PF_REASON_AUTH] = {"auth", "Check the VAPID key, the subject (a mailto: or https: URI on a public domain) and "
                                "this machine's clock; keep the subscriptions."},
    [PF_REASON_TOO_LARGE] = {"too_large",
                             "Send a smaller payload, or pad less: Firefox on Android takes at most 2912 bytes."},
    [PF_REASON_BAD_REQUEST] = {"bad_request",
                               "Check the TTL, topic and encoding against the service's own words in each detail."},
    [PF_REASON_REDIRECT] = {"redirect", "Redirects are never followed: check that these endpoints belong to a push "
                                        "service, or have the browsers subscribe again."},
    [PF_REASON_SENDER_BLOCKED] = {"sender_blocked", "The push service has blocked your domain: stop sending and "
                                                    "contact its operator; keep the subscriptions."},
    [PF_REASON_PERMANENT_ERROR] = {"permanent_error", "The push service cannot deliver to these subscriptions and "
                                                      "asks for no retry: delete those that fail job after job."},
    [PF_REASON_DROPPED] = {"dropped", "The push service discarded the message, usually because the device was "
                                      "offline: use a TTL above 0."},
    [PF_REASON_BLOCKED_ADDRESS] = {"blocked_address",
                                   "These endpoints lead to a private or special address: delete them, or set "
                                   "network.allow_private (--allow-private) if the push service is your own."},
    [PF_REASON_BLOCKED_HOST] = {"blocked_host", "Add these hosts to network.allowed_hosts if you trust them."},
    [PF_REASON_INSECURE_ENDPOINT] = {"insecure_endpoint", "These endpoints are not https: delete them, or set "
                                                          "network.allow_http if the push service is your own."},

    [PF_REASON_THROTTLED] = {"throttled", "The push service is limiting you: send again later, with a lower rate."},
    [PF_REASON_SERVER_ERROR] = {"server_error", "The push service had a fault: send to these again later."},
    [PF_REASON_DNS] = {"dns", "The host name did not resolve: check this machine's DNS and the endpoints' spelling."},
    [PF_REASON_CONNECT] = {"connect", "The push service could not be reached: check the firewall and whether a proxy "
                                      "is needed, then send again."},
    [PF_REASON_PROXY] = {"proxy", "Check the proxy's address, credentials and rules (network.proxy or HTTPS_PROXY)."},
    [PF_REASON_TLS] = {"tls", "Check this machine's CA certificates and clock; for a private authority, set "
                              "network.ca_file (--ca-file)."},
    [PF_REASON_TIMEOUT] = {"timeout", "The push service did not answer in time, though some of these may have "
                                      "arrived: send again later, or raise network.request_timeout."},
    [PF_REASON_CONNECTION_LOST] = {"connection_lost", "The connection broke before a reply, though some of these may "
                                                      "have arrived: send again later."},
    [PF_REASON_PROTOCOL] = {"protocol", "The reply was not valid HTTP: check that these endpoints belong to a push "
                                        "service, and that nothing on the way alters the traffic."},
    [PF_REASON_POSH_UNAVAILABLE] = {"posh_unavailable", "The origin's POSH document could not be fetched: check its "
                                                        "posh.source, and try it with pushfan posh."},
    [PF_REASON_POSH_INVALID] = {"posh_invalid",
                                "The origin's POSH document is malformed: ask its publisher to correct it."},
    [PF_REASON_POSH_MISMATCH] = {"posh_mismatch", "The service's certificate is not one that its POSH document lists: "
                                                  "ask its publisher whether the document is out of date."},

    [PF_REASON_OPTED_OUT] = {"opted_out", "These rows are marked as inactive, unsubscribed or deleted; to send to them "
                                          "anyway, give --include-opted-out."},
    [PF_REASON_DUPLICATE] = {"duplicate", "An earlier row has the same endpoint, so each browser got one push."},
    [PF_REASON_OLD_GCM] = {"old_gcm", "These subscriptions were made for Google Cloud Messaging, which has shut down, "
                                      "and no VAPID key can reach them: have the browsers subscribe again."},
    [PF_REASON_LEFT_AUDIENCE] = {"left_audience",
                                 "These left the list, or no longer matched the audience, before their turn."},
};

/* The numbers come back from the store, where a later version may have put ones that we do not know. */
static description describe_status(pf_status status)
{
    return (size_t)status < PF_COUNT(statuses) ? statuses[status] : (description){"unknown", NULL};
}

static description describe_reason(pf_reason reason)
{
    return (size_t)reason < PF_COUNT(reasons) ? reasons[reason] : (description){"unknown", NULL};
}

const char *pf_status_name(pf_status status)
{
    return describe_status(status).name;
}

bool pf_status_parse(pf_str name, pf_status *status)
{
    for (size_t i = 0; i < PF_COUNT(statuses); i++) {
        if (pf_str_is(name, statuses[i].name)) {
            *status = (pf_status)i;
            return true;
        }
    }
    return false;
}

const char *pf_reason_name(pf_reason reason)
{
    return describe_reason(reason).name;
}

const char *pf_outcome_advice(pf_status status, pf_reason reason)
{
    const char *general = describe_status(status).advice;
    const char *specific = describe_reason(reason).advice;
    bool left_out = reason == PF_REASON_OPTED_OUT || reason == PF_REASON_DUPLICATE || reason == PF_REASON_LEFT_AUDIENCE;

    return specific && (general || left_out) ? specific : general;
}
