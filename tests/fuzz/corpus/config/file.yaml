listen: 127.0.0.1:8030
threads: auto
api: {tokens: [a, "b"], max_body_size: 1.5MiB}
network: {no_proxy: "a,b", allowed_hosts: ["*.a"], connect_timeout: 1m 30s}
webhooks: {secret: whsec_AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA}
identities:
  default: {key: {d: AQ}, subject: "mailto:a@example.com", claims: {a: [1, true, ~]}}
origins:
  "https://a.example:8443": &a {rate: 0.5, headers: {From: a}, posh: true, connect_to: "[::1]:1"}
  https://b.example: {<<: *a, posh: {source: "https://c.example"}, client_cert: {cert_file: a, key_file: b}}
