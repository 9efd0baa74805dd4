# pushfan's configuration. Every key is optional. The values set here are the defaults, and the commented keys are
# examples. Relative paths start from this file's folder. After a change, run: pushfan check-config THIS_FILE
#
# Any key can also come from a variable, such as PUSHFAN_NETWORK_CA_FILE, or from a file that a variable names, such as
# PUSHFAN_API_TOKENS_FILE.

listen: 127.0.0.1:8030        # beyond loopback, api.tokens is required
# data_dir: /var/lib/pushfan  # the SQLite store and a generated VAPID key; ./pushfan-data by default
store: sqlite                 # or postgresql://user:password@host/database, which several nodes can share
threads: auto                 # one for each usable core
crypto: auto                  # or openssl, avx2, avx512, ifma
drain_timeout: 30s            # how long requests in flight may take after SIGTERM

log:
  level: info                 # debug, info, warn or error
  format: auto                # text on a terminal and json otherwise

api:
  tokens: []                  # bearer tokens; make one with: openssl rand -hex 32
  # keys:                     # tokens with less access
  #   shop: {token: "…", scopes: [send, read], identities: [shop]}   # scopes: send, read, manage
  # tls: {cert_file: api.crt, key_file: api.key}
  allowed_hosts: []           # Host names accepted when there is no token, besides loopback's
  max_body_size: 16GiB
  max_connections: 512
  client_timeout: 30s

public:                       # what browsers call: see docs/browser.md
  # listen: 127.0.0.1:8040
  # url: https://example.com/push
  # secret: ...               # make one with: openssl rand -hex 32
  # tls: {cert_file: site.crt, key_file: site.key}
  push_hosts: []              # empty means the known push services
  trusted_proxies: []
  client_rate: 5              # requests a second from one address
  client_connections: 128     # at once, from one address
  list_rate: 5000             # registrations a second for one list
  max_devices: 20             # for one user
  max_subscriptions: 20000000
  max_connections: 1024
  client_timeout: 10s

# Without a default key, `pushfan serve` makes one and keeps it in data_dir.
identities:
  default:
    # key_file: vapid.pem     # from `pushfan keygen`, or another tool's key as it is
    # subject: mailto:ops@example.com   # Apple refuses pushes without one
    claims: {}
  # old:                      # chosen by a job's or a row's "identity"
  #   key_file: old-vapid.json
  #   subject: mailto:ops@example.com

vapid:
  token_lifetime: 12h         # at most 24h
  # renew_before: 1h

retry:
  # max_attempts: 5           # setting it also turns outage_grace off, unless that is set too
  base_delay: 10s
  max_delay: 10m
  # outage_grace: 1h          # how long rows wait for an origin that was working; 0 in send

jobs:
  retention: 7d               # finished jobs and their results are then erased
  draft_ttl: 24h              # since a draft's last upload
  max_backlog: 200000000      # pending rows; 0 for no limit

lists:
  prune_min_age: 10m          # a subscription registered more recently is not pruned
  keep_gone: 30d              # one that has gone can be restored for this long

network:
  # ca_file: ca.pem           # trusted besides the system's store
  allow_private: false        # endpoints come from strangers, so loopback and private addresses are refused
  allow_http: false
  allowed_hosts: []           # such as [fcm.googleapis.com, "*.push.apple.com"]; empty allows any
  # proxy: http://proxy.internal:3128   # HTTPS_PROXY by default; none to ignore that
  # no_proxy: [.internal]               # NO_PROXY by default
  # resolver: ["192.0.2.53:53"]         # the system's name servers by default
  connect_timeout: 10s
  request_timeout: 30s
  idle_timeout: 3m

origins:
  # "https://push.example.net:8443":
  #   max_connections: 8
  #   max_streams: 100
  #   protocol: auto          # or http1, http2
  #   rate: 500               # messages a second
  #   connect_to: 127.0.0.1:9443
  #   headers: {From: ops@example.com}
  #   vapid: true             # false sends no token
  #   client_cert: {cert_file: id.crt, key_file: id.key, allow_tls12: false}
  #   posh: {service: webpush, source: "https://push.example.net", allow_sha1: false}

webhooks:
  # secret: whsec_...         # make one with: echo whsec_$(openssl rand -base64 32)
  allow_private: true         # receivers are usually internal
  allow_http: true
  allowed_hosts: []
  # ca_file: internal-ca.pem
  # proxy: http://proxy.internal:3128
  timeout: 15s
  max_attempts: 10
  base_delay: 10s
  max_delay: 1h

cluster:
  lease_timeout: 15s          # after this, other nodes take over a silent node's work
