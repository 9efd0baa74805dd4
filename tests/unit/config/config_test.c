#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/mem.h"
#include "config/schema.h"
#include "posh/verifier.h"
#include "support/suite.h"

/* The application server's key pair in RFC 8291 §5. */
#define PRIVATE_KEY "yfWPiYE-n46HLnH0KqZOF1fJJU3MYrct3AELtAQ-oRw"
#define PUBLIC_KEY "BP4z9KsN6nGRTbVYI_c7VJSPQTBtkgcy27mlmlMoZIIgDll6e3vCYLocInmYWAmS6TlzAC8wEqKK6PBru3jl7A8"
/* And the browser's. */
#define OTHER_PRIVATE_KEY "q1dXpw3UpT5VOmu_cf_v6ih07Aems3njxI-JWgLcM94"
#define OTHER_PUBLIC_KEY "BCVxsr7N_eNgVRqvHtD0zTZsEc6-VV-JvLexhqUzORcxaOzi6-AYWXvTBHm4bjyPjs7Vd8pZGH6SRpkNtoIAiw4"

#define VARIABLES(...) ((char *[]){__VA_ARGS__, NULL})

static char dir[64];
static pf_config *config;
static pf_why why;

static void make_dir(void)
{
    snprintf(dir, sizeof dir, "/tmp/pushfan-config-XXXXXX");
    ck_assert(mkdtemp(dir));
    ck_assert_int_eq(chdir(dir), 0);
    assert_ok(pf_dir_create("etc", NULL));
}

static void clean_up(void)
{
    pf_config_free(config);
    config = NULL;
    pf_dir_remove(dir);
}

static void write_file(const char *path, pf_str contents)
{
    FILE *file = fopen(path, "wb");
    ck_assert(file);
    ck_assert_uint_eq(fwrite(contents.ptr, 1, contents.len, file), contents.len);
    fclose(file);
}

static pf_err try_load(pf_str yaml, char *const *variables, const pf_config_override *flag)
{
    pf_config_source source = {"etc/p.yaml", variables, flag, flag != NULL};

    write_file(source.path, yaml);
    pf_config_free(config);
    return pf_config_load(&source, &config, &why);
}

static void load(const char *yaml, char *const *variables)
{
    ck_assert_msg(!try_load(pf_str_of(yaml), variables, NULL), "%s", why.text);
}

static const char *refusal(const char *yaml, char *const *variables)
{
    ck_assert_msg(try_load(pf_str_of(yaml), variables, NULL), "accepted: %s", yaml);
    return why.text;
}

static void assert_defaults(void)
{
    ck_assert_str_eq(config->listen, "127.0.0.1:8030");
    ck_assert_str_eq(config->store.url, "sqlite");
    ck_assert_str_eq(config->store.data_dir, "./pushfan-data");
    ck_assert_int_eq(config->store.lease_timeout_ms, 15000);
    ck_assert_int_eq(config->store.retention_ms, 7 * 86400000);
    ck_assert_uint_eq(config->store.max_backlog, 200000000);
    ck_assert_uint_eq(config->api.max_body_bytes, 16ULL << 30);
    ck_assert_int_eq(config->vapid.lifetime_ms, 12 * 3600000);
    ck_assert_int_eq(config->vapid.renew_before_ms, 3600000);
    ck_assert_int_eq(config->log_level, PF_LOG_INFO);
    ck_assert_uint_eq(config->dispatch.threads, 0);
    ck_assert_uint_eq(config->dispatch.retry.max_attempts, 5);
    ck_assert(!config->dispatch.network.allow_private && !config->dispatch.network.allow_http);
    ck_assert(config->webhooks.network.allow_private && config->webhooks.network.allow_http);
    ck_assert_int_gt(config->webhooks.network.connect_timeout_ms, 0);
    ck_assert(!config->dispatch.network.proxy);
    ck_assert_uint_eq(config->identity_count, 1);
    ck_assert(!pf_config_default_identity(config)->key);
    ck_assert_uint_eq(config->warning_count, 0);
}

START_TEST(no_file_and_an_empty_file_give_the_defaults)
{
    assert_ok(pf_config_load(&(pf_config_source){0}, &config, &why));
    assert_defaults();
    load("\n", NULL);
    assert_contains(config->warnings[0], "etc/p.yaml is empty");
    load("# nothing\n---\n", NULL);
    assert_defaults();
    load("listen:\nnetwork: {proxy: null, ca_file: ~}\nretry:\n", NULL);
    assert_defaults();
}
END_TEST

/* Every default that the example spells out must be the schema's, and no key may be missing from it or the manual. */
static void check_documented(const pf_field *section, const pf_tree *node, const char *example, const char *manual)
{
    for (const pf_field *field = section->fields; field && field->name; field++) {
        const pf_tree *value = pf_tree_get(node, field->name);
        ck_assert_msg(strstr(example, field->name) && strstr(manual, field->name), "%s is not described", field->name);
        if (value && value->kind == PF_TREE_SCALAR) {
            ck_assert_pstr_eq(value->text, field->fallback);
        }
        check_documented(field, value, example, manual);
    }
}

START_TEST(the_example_and_the_manual_follow_the_schema)
{
    pf_buf example = {0};
    pf_buf manual = {0};
    pf_arena arena = {0};
    pf_tree *tree;

    assert_ok(pf_file_read(PF_SOURCE_DIR "/config/pushfan.yaml", 1 << 20, &example, NULL));
    assert_ok(pf_file_read(PF_SOURCE_DIR "/docs/configuration.md", 1 << 20, &manual, NULL));
    load(pf_buf_text(&example), NULL);
    assert_defaults();
    assert_ok(pf_yaml_parse(&arena, pf_buf_str(&example), &(pf_source){.name = "example"}, &tree, NULL));
    check_documented(&pf_schema, tree, pf_buf_text(&example), pf_buf_text(&manual));
    pf_arena_wipe(&arena);
    pf_buf_deinit(&example);
    pf_buf_deinit(&manual);
}
END_TEST

START_TEST(origins_are_normalised_and_fully_read)
{
    load("origins:\n"
         "  'HTTPS://Push.Example.NET:443/':\n"
         "    {max_connections: 8, max_streams: 9, protocol: http1, rate: 0.5, connect_to: '127.0.0.1:9443',\n"
         "     headers: {From: ' ops@example.com', X-N: 7}, client_cert: {cert_file: a.crt, key_file: /b.key},\n"
         "     posh: {source: 'https://Posh.example/'}}\n"
         "  https://a.example: {posh: true}\n"
         "  https://b.example: {posh: {}}\n"
         "  https://c.example: {posh: false}\n"
         "  https://d.example:\n",
         NULL);
    const pf_route *routes = config->dispatch.routes;
    const pf_origin_settings *first = config->dispatch.origins;

    ck_assert_uint_eq(config->dispatch.origin_count, 5);
    ck_assert_str_eq(routes->origin.text, "https://push.example.net");
    ck_assert(routes->max_streams == 9 && routes->protocol == PF_PROTOCOL_HTTP1);
    ck_assert(first->max_connections == 8 && first->rate == 0.5 && first->header_count == 2);
    assert_str(pf_header_find(first->headers, 2, "from"), "ops@example.com");
    ck_assert_str_eq(routes->client_cert.cert_file, "etc/a.crt");
    ck_assert_str_eq(routes->client_cert.key_file, "/b.key");
    ck_assert_str_eq(pf_posh_settings_of(routes)->source, "https://posh.example");
    for (size_t i = 0; i < 5; i++) {
        ck_assert_int_eq(pf_posh_settings_of(&routes[i]) != NULL, i < 3);
    }
}
END_TEST

START_TEST(claims_keep_their_json_types)
{
    load("identities: {default: {claims: {n: 1.50, s: '1', z: 007, b: True, no: no, nil: ~, l: [1, {a: b}]}}}", NULL);
    ck_assert_str_eq(
        config->identities->claims,
        "{\"n\":1.50,\"s\":\"1\",\"z\":\"007\",\"b\":true,\"no\":\"no\",\"nil\":null,\"l\":[1,{\"a\":\"b\"}]}");
    load("{\n\t\"identities\":{\"default\":{\"claims\":{\"e\":\"\\ud83d\\ude00\\/\"}}}}", NULL);
    ck_assert_str_eq(config->identities->claims, "{\"e\":\"\xf0\x9f\x98\x80/\"}");
}
END_TEST

START_TEST(flags_beat_variables_which_beat_the_file)
{
    pf_str yaml = PF_STR("listen: a:1\ndata_dir: d\nretry: {max_attempts: 2, base_delay: 1ms}\n");
    char *const *variables = VARIABLES("PUSHFAN_RETRY_MAX_ATTEMPTS=3", "PUSHFAN_RETRY={max_attempts: 4, max_delay: 2s}",
                                       "PUSHFAN_LISTEN=b:2", "PUSHFAN_DATA_DIR=", "PUSHFAN_NETWORK_CA_FILE=ca.pem");

    assert_ok(try_load(yaml, variables, &(pf_config_override){"listen", "listen", "c:3"}));
    ck_assert_str_eq(config->listen, "c:3");
    ck_assert_str_eq(config->store.data_dir, "etc/d");
    ck_assert_str_eq(config->dispatch.network.ca_file, "ca.pem");
    ck_assert_uint_eq(config->dispatch.retry.max_attempts, 3);
    ck_assert_int_eq(config->dispatch.retry.base_delay_ms, 1);
    ck_assert_int_eq(config->dispatch.retry.max_delay_ms, 2000);

    ck_assert(try_load(yaml, NULL, &(pf_config_override){"threads", "threads", "0"}));
    assert_contains(why.text, "--threads: threads: takes auto or a whole number from 1 to 1024");
}
END_TEST

START_TEST(variables_set_lists_maps_and_identities)
{
    write_file("tokens", PF_STR("\xef\xbb\xbf"
                                "first-token-0123456789\r\nsecond-token-0123456789\r\n"));
    write_file("key", PF_STR(OTHER_PRIVATE_KEY "\n"));
    write_file("store", PF_STR("postgresql://u:p@db/x\n"));
    load("identities: {Old-2019: {key_file: missing.pem}}\norigins: {'https://a.example': {rate: 1, max_streams: 2}}",
         VARIABLES("PUSHFAN_API_TOKENS_FILE=tokens", "PUSHFAN_STORE_FILE=store",
                   "PUSHFAN_NETWORK_ALLOWED_HOSTS=*.a.example, b.example", "PUSHFAN_API_ALLOWED_HOSTS=[\"c\", \"d\"]",
                   "PUSHFAN_IDENTITIES_OLD_2019_KEY=yfWPiYE-n46HLnH0KqZOF1fJJU3MYrct3AELtAQ-oRw",
                   "PUSHFAN_IDENTITIES_NEW_SITE_KEY_FILE=key", "PUSHFAN_IDENTITIES_DEFAULT_CLAIMS={\"a\": 1}",
                   "PUSHFAN_ORIGINS={\"https://A.example:443\": {\"rate\": 5}}"));

    ck_assert_uint_eq(config->warning_count, 0);
    ck_assert_uint_eq(config->api.token_count, 2);
    ck_assert_str_eq(config->api.tokens[0], "first-token-0123456789");
    ck_assert_str_eq(config->store.url, "postgresql://u:p@db/x");
    ck_assert_str_eq(config->dispatch.network.allowed_hosts[1], "b.example");
    ck_assert_str_eq(config->api.allowed_hosts[1], "d");
    ck_assert_uint_eq(config->identity_count, 3);
    ck_assert_str_eq(config->identities[0].claims, "{\"a\":1}");
    ck_assert_str_eq(config->identities[1].name, "Old-2019");
    ck_assert_str_eq(pf_key_public(config->identities[1].key), PUBLIC_KEY);
    ck_assert_str_eq(config->identities[2].name, "new_site");
    ck_assert_str_eq(pf_key_public(config->identities[2].key), OTHER_PUBLIC_KEY);
    ck_assert_uint_eq(config->dispatch.origin_count, 1);
    ck_assert(config->dispatch.origins->rate == 5 && config->dispatch.routes->max_streams == 2);
}
END_TEST

START_TEST(bad_variables_are_named)
{
    write_file("empty", PF_STR("\n"));
    assert_contains(refusal("", VARIABLES("PUSHFAN_API_TOKENS_FILE=./empty")), "TOKENS_FILE: ./empty is empty");
    assert_contains(refusal("", VARIABLES("PUSHFAN_STORE=sqlite", "PUSHFAN_STORE_FILE=x")), "PUSHFAN_STORE is set too");
    assert_contains(refusal("", VARIABLES("PUSHFAN_NETWORK_ALLOW_HTTP=maybe")),
                    "PUSHFAN_NETWORK_ALLOW_HTTP: network.allow_http: takes true or false");
    assert_contains(refusal("", VARIABLES("PUSHFAN_IDENTITIES_DEFAULT_KEY=a", "PUSHFAN_IDENTITIES_DEFAULT_KEY_FILE=b")),
                    "keep one");
    assert_contains(refusal("", VARIABLES("PUSHFAN_ORIGINS={a: [")), "PUSHFAN_ORIGINS, line");
}
END_TEST

START_TEST(an_unknown_variable_is_only_a_warning)
{
    load("{}", VARIABLES("PUSHFAN_PORT=tcp://svc:8030", "PUSHFAN_API_TOKEN_FILE=x", "PUSHFAN_IDENTITIES_A_SUBJCT=x",
                         "PUSHFAN_CONFIG=ignored", "PUSHFAN=1", "PUSHFAN_=1"));
    ck_assert_uint_eq(config->warning_count, 4);
    assert_contains(config->warnings[1], "the nearest is PUSHFAN_API_TOKENS_FILE");
    assert_contains(config->warnings[2], "the nearest is PUSHFAN_IDENTITIES_A_SUBJECT");
    ck_assert_uint_eq(config->identity_count, 1);
}
END_TEST

START_TEST(a_later_key_replaces_an_earlier_one_of_either_kind)
{
    pf_str yaml = PF_STR("identities: {default: {key: {publicKey: " PUBLIC_KEY ", privateKey: " PRIVATE_KEY "}}}");

    assert_ok(try_load(yaml, NULL, NULL));
    ck_assert_str_eq(pf_key_public(config->identities->key), PUBLIC_KEY);
    write_file("key", PF_STR(OTHER_PRIVATE_KEY));
    assert_ok(try_load(yaml, NULL, &(pf_config_override){"vapid-key", "identities.default.key_file", "key"}));
    ck_assert_str_eq(pf_key_public(config->identities->key), OTHER_PUBLIC_KEY);
}
END_TEST

START_TEST(the_proxy_comes_from_the_environment_unless_configured)
{
    char *const *variables = VARIABLES("HTTPS_PROXY=http://upper:1", "https_proxy=lower:2", "NO_PROXY=a,b");

    load("network: {proxy: null}", variables);
    ck_assert_str_eq(config->dispatch.network.proxy, "http://lower:2");
    ck_assert_str_eq(config->dispatch.network.no_proxy, "a,b");
    ck_assert(!config->webhooks.network.proxy);
    load("network: {proxy: none, no_proxy: [c, d]}", variables);
    ck_assert(!config->dispatch.network.proxy);
    ck_assert_str_eq(config->dispatch.network.no_proxy, "c,d");
}
END_TEST

START_TEST(values_are_read_as_people_write_them)
{
    load("api: {max_body_size: 1.5 mb, tokens: short}\njobs: {max_backlog: 1_000}\nnetwork: {allow_http: Yes}\n"
         "vapid: {token_lifetime: 30m}\nthreads: '3'\ncrypto: OpenSSL\n",
         NULL);
    ck_assert_uint_eq(config->api.max_body_bytes, 1500000);
    ck_assert_uint_eq(config->store.max_backlog, 1000);
    ck_assert(config->dispatch.network.allow_http);
    ck_assert_int_eq(config->vapid.renew_before_ms, 15 * 60000);
    ck_assert(config->dispatch.threads == 3 && config->dispatch.crypto == PF_CRYPTO_OPENSSL);
    assert_contains(config->warnings[0], "short enough to guess");
}
END_TEST

START_TEST(files_are_read_as_editors_save_them)
{
    const pf_str files[] = {
        PF_STR("\xef\xbb\xbfthreads: 7\r\n"),
        PF_STR("\xff\xfet\0h\0r\0e\0a\0d\0s\0:\0 \0\x37\0"),
        PF_STR("# Z\xfcrich \x96 caf\xe9\nthreads: 7"),
        PF_STR("retry:\n\xc2\xa0\xc2\xa0max_attempts: 1\nthreads:\xc2\xa0\x37\xc2\xa0\n"),
        PF_STR("---\nthreads: 7\n...\n---\n"),
    };
    for (size_t i = 0; i < PF_COUNT(files); i++) {
        ck_assert_msg(!try_load(files[i], NULL, NULL), "%zu: %s", i, why.text);
        ck_assert_uint_eq(config->dispatch.threads, 7);
    }
}
END_TEST

START_TEST(aliases_and_merge_keys_work_within_bounds)
{
    load("origins:\n  https://a.example: &a {rate: 2, max_streams: 3}\n  https://b.example: {<<: *a, rate: 4}\n", NULL);
    ck_assert(config->dispatch.origins[1].rate == 4 && config->dispatch.routes[1].max_streams == 3);

    pf_buf bomb = {0};
    pf_buf_add_text(&bomb, "a0: &a0 [x, x, x, x]\n");
    for (int i = 1; i < 20; i++) {
        pf_buf_printf(&bomb, "a%d: &a%d [*a%d, *a%d, *a%d, *a%d]\n", i, i, i - 1, i - 1, i - 1, i - 1);
    }
    assert_contains(refusal(pf_buf_text(&bomb), NULL), "too large once its aliases are expanded");
    pf_buf_deinit(&bomb);
}
END_TEST

static const char *const mistakes[][2] = {
    {"\nretyr: {}", "etc/p.yaml, line 2: retyr: unknown key; did you mean retry?"},
    {"retry:\n  max_atempts: 1", "line 2: retry.max_atempts: unknown key; did you mean max_attempts?"},
    {"network:\nallow_private: true", "did you mean network.allow_private?"},
    {"subject: x", "did you mean identities.NAME.subject?"},
    {"identities:\n  key_file: x", "such as identities.default.key_file"},
    {"threads: 1\nlisten: a:1\nthreads: 2", "line 3: the key \"threads\" is already on line 1"},
    {"retry:\n\tmax_attempts: 1", "line 2: found character that cannot start any token; indent with spaces"},
    {"listen: [::1]:8030", "put quotes around an IPv6 address"},
    {"network:\n  allowed_hosts: [*.example.net]", "put quotes around a value that starts with *"},
    {"```yaml\nthreads: 1\n```", "remove the ``` lines"},
    {"// mine\n{\"threads\": 1}", "comments start with #"},
    {"a: &a [*a]", "no anchor"},
    {"a: [[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]", "nested too deeply"},
    {"threads: 1\n---\nthreads: 2", "line 2: a second document"},
    {"- threads", "a configuration is a mapping"},
    {"api:\n  tokens:\n    - ${PUSH_API_TOKEN}", "line 3: variables are not expanded"},
    {"store: \"postgresql://app:${DB_PASSWORD:-x}@db/app\"", "variables are not expanded"},
    {"data_dir: ~/pushfan", "data_dir: ~ is not expanded"},
    {"store: !env URL", "tags are not supported"},
    {"data_dir: \"a\\0b\"", "NUL"},
    {"\ndata_dir: caf\xe9", "line 2: this text is in an old code page"},
    {"listen: [a]", "listen: takes one value"},
    {"listen: 8030", "takes a host and a port"},
    {"store: mysql://db", "takes sqlite"},
    {"crypto: fast", "takes auto, openssl, portable, avx2, avx512 or ifma"},
    {"log: {level: loud}", "takes debug, info, warn or error"},
    {"retry: {max_attempts: 101}", "from 1 to 100"},
    {"retry: {max_attempts: 1.5}", "from 1 to 100"},
    {"retry: {max_attempts: -1}", "from 1 to 100"},
    {"retry: {base_delay: 10}", "takes a duration with its unit"},
    {"network: {connect_timeout: 0}", "must be at least 1ms"},
    {"network: {allowed_hosts: ['https://a.example']}", "without a scheme"},
    {"network: {allowed_hosts: ['*example.net']}", "*.example.net"},
    {"api: {max_body_size: 3 bananas}", "takes a size"},
    {"api: {tokens: ['']}", "not empty"},
    {"api:\n  tls: {cert_file: a}", "line 2: api.tls: needs both"},
    {"vapid: {token_lifetime: 25h}", "must be at most 24h"},
    {"vapid: {token_lifetime: 1h, renew_before: 1h}", "must be less than vapid.token_lifetime"},
    {"identities: {default: {claims: {exp: 1}}}", "claims: \"exp\" cannot be an extra claim"},
    {"identities: {default: {subject: ops@example.com}}", "mailto:"},
    {"identities: {default: {key_file: none.pem}}", "cannot read etc/none.pem"},
    {"identities: {default: {key: vapid.pem}}", "a path goes in key_file"},
    {"identities: {other: {}}", "identities.other: needs a key"},
    {"identities: {'a b': {}}", "a name is"},
    {"origins: {a.example: {}}", "not an origin"},
    {"origins: {'https://a.example/push': {}}", "write \"https://a.example\""},
    {"origins:\n  https://a.example:\n  https://A.example:443:", "line 3: origins.https://a.example: is the same"},
    {"origins: {'https://a': {rate: fast}}", "messages a second"},
    {"origins: {'https://a': {connect_to: 'b:0'}}", "takes a host and a port"},
    {"origins: {'https://a': {headers: {TTL: 1}}}", "controls this header"},
    {"origins: {'https://a': {headers: {':path': a}}}", "a header's name"},
    {"origins: {'https://a': {headers: {A: \"b\\r\\nc: d\"}}}", "one line"},
    {"origins: {'https://a': {headers: {A: b, a: c}}}", "twice"},
    {"origins: {'https://a': {headers: {a: 1, b: 1, c: 1, d: 1, e: 1, f: 1, g: 1, h: 1, i: 1}}}", "at most 8"},
    {"origins: {'https://a': {client_cert: {key_file: k}}}", "needs both"},
    {"origins: {'http://a': {posh: true}}", "needs an https origin"},
    {"origins: {'https://a': {posh: {source: 'http://a'}}}", "https://"},
    {"origins: {'https://a': {posh: {service: ../x}}}", "service name"},
    {"webhooks: {secret: whsec_c2hvcnQ=}", "takes whsec_"},
};

START_TEST(each_mistake_is_placed_and_explained)
{
    for (size_t i = 0; i < PF_COUNT(mistakes); i++) {
        const char *text = refusal(mistakes[i][0], NULL);
        assert_contains(text, mistakes[i][1]);
        assert_contains(text, "etc/p.yaml, line ");
    }
}
END_TEST

START_TEST(errors_do_not_quote_secrets)
{
    static const char *const files[] = {
        "identities: {default: {key_file: " PRIVATE_KEY "}}",
        "identities: {default: {key: " PRIVATE_KEY "AAAA}}",
        "identities: {default: {key: {publicKey: " OTHER_PUBLIC_KEY ", privateKey: " PRIVATE_KEY "}}}",
        "identities: {default: {" PRIVATE_KEY "}}",
        "api: {tokens: ['" PRIVATE_KEY " x']}",
        "api: {\"tokens:" PRIVATE_KEY "\"}",
        "store: mysql://u:" PRIVATE_KEY "@db",
        "webhooks: {secret: " PRIVATE_KEY "}",
        "origins: {'https://u:" PRIVATE_KEY "@a': {}}",
        "origins: {'https://a': {headers: {'X:" PRIVATE_KEY "'}}}",
    };
    for (size_t i = 0; i < PF_COUNT(files); i++) {
        ck_assert_msg(!strstr(refusal(files[i], NULL), "yfWPiYE"), "%s", why.text);
    }
    ck_assert(!strstr(refusal("", VARIABLES("PUSHFAN_API_TOKENS_FILE=yfWPiYE")), "yfWPiYE"));
}
END_TEST

START_TEST(only_loopback_may_go_without_a_token)
{
    static const char *const listens[] = {"listen: 127.0.0.2:1",  "listen: '[::1]:1'", "listen: localhost:1",
                                          "listen: 0.0.0.0:1",    "listen: ':1'",      "listen: '[::]:1'",
                                          "listen: 127.example:1"};
    for (size_t i = 0; i < PF_COUNT(listens); i++) {
        load(listens[i], NULL);
        ck_assert_int_eq(pf_config_check_exposure(config, NULL), i < 3 ? PF_OK : PF_EINVAL);
        load(listens[i], VARIABLES("PUSHFAN_API_TOKENS=t"));
        assert_ok(pf_config_check_exposure(config, NULL));
    }
}
END_TEST

START_TEST(the_stored_key_is_made_once_and_never_replaced)
{
    char first[128];
    struct stat status;

    load("data_dir: a/b", NULL);
    ck_assert_int_eq(pf_config_use_stored_key(config, false, &why), PF_ENOTFOUND);
    assert_ok(pf_config_use_stored_key(config, true, &why));
    pf_str_copy(first, sizeof first, pf_str_of(pf_key_public(config->identities->key)));
    ck_assert_int_eq(stat("etc/a/b/vapid.pem", &status), 0);
    ck_assert_uint_eq(status.st_mode & 0777, 0600);

    load("data_dir: a/b", NULL);
    assert_ok(pf_config_use_stored_key(config, true, &why));
    ck_assert_str_eq(pf_key_public(config->identities->key), first);

    write_file("etc/a/b/vapid.pem", PF_STR("damaged"));
    load("data_dir: a/b", NULL);
    ck_assert_int_eq(pf_config_use_stored_key(config, true, &why), PF_EINVAL);
}
END_TEST

START_TEST(the_keyring_gets_only_identities_with_keys)
{
    pf_keyring *keyring = pf_keyring_new();

    load("identities: {other: {key: " PRIVATE_KEY ", subject: 'mailto:ops@example.com'}}", NULL);
    pf_config_fill_keyring(config, keyring);
    ck_assert(pf_keyring_has(keyring, PF_STR("other")));
    ck_assert(!pf_keyring_has(keyring, PF_STR(PF_DEFAULT_IDENTITY)));
    pf_keyring_free(keyring);
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, make_dir, clean_up);
    tcase_add_test(tests, no_file_and_an_empty_file_give_the_defaults);
    tcase_add_test(tests, the_example_and_the_manual_follow_the_schema);
    tcase_add_test(tests, origins_are_normalised_and_fully_read);
    tcase_add_test(tests, claims_keep_their_json_types);
    tcase_add_test(tests, flags_beat_variables_which_beat_the_file);
    tcase_add_test(tests, variables_set_lists_maps_and_identities);
    tcase_add_test(tests, bad_variables_are_named);
    tcase_add_test(tests, an_unknown_variable_is_only_a_warning);
    tcase_add_test(tests, a_later_key_replaces_an_earlier_one_of_either_kind);
    tcase_add_test(tests, the_proxy_comes_from_the_environment_unless_configured);
    tcase_add_test(tests, values_are_read_as_people_write_them);
    tcase_add_test(tests, files_are_read_as_editors_save_them);
    tcase_add_test(tests, aliases_and_merge_keys_work_within_bounds);
    tcase_add_test(tests, each_mistake_is_placed_and_explained);
    tcase_add_test(tests, errors_do_not_quote_secrets);
    tcase_add_test(tests, only_loopback_may_go_without_a_token);
    tcase_add_test(tests, the_stored_key_is_made_once_and_never_replaced);
    tcase_add_test(tests, the_keyring_gets_only_identities_with_keys);
}
