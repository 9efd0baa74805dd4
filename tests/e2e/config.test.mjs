// check-config, and configuration reaching the wire.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';

import { authority, localhost } from './lib/certificates.mjs';
import { freePort, ndjson, pushfan, ROOT, tempDir, tempFile } from './lib/process.mjs';
import { readToken, startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, newVapidKey, startServer, vapid } from './lib/pushfan.mjs';

const check = (file, env) => pushfan(['check-config', file], { env });

test('the example passes, and checking creates nothing', async () => {
  const cwd = tempDir();
  const { status, stdout } = await pushfan(['check-config', '--config', join(ROOT, 'config/pushfan.yaml')], { cwd });
  assert.equal(status, 0);
  assert.match(stdout, /serve will make one/);
  assert.deepEqual(readdirSync(cwd), []);
});

test('the summary has public keys and no secrets', async () => {
  const old = newVapidKey();
  const secrets = { store: 'postgresql://u:hunter2@localhost/db', api: { tokens: ['hunter2'] } };
  const file = configFile({ ...secrets, network: { proxy: 'http://u:hunter2@127.0.0.1:1' }, identities: { old: { key_file: old.file } } });
  const { status, stdout, stderr } = await check(file, { PUSHFAN_LISTN: 'hunter2' });
  assert.equal(status, 0, stderr);
  assert.ok(stdout.includes(`default: ${vapid.publicKey}`) && stdout.includes(`old: ${old.publicKey}`), stdout);
  assert.match(stderr, /PUSHFAN_LISTN .* PUSHFAN_LISTEN/);
  assert.match(stderr, /identities\.old\.subject/);
  assert.doesNotMatch(stdout + stderr, /hunter2/);
});

test('files saved by Windows are read, with paths from their own folder', async () => {
  const utf16 = (text) => Buffer.from(`\ufeff${text}`.replaceAll('\n', '\r\n'), 'utf16le');
  const file = tempFile('pushfan.yaml', utf16('identities:\n  default:\n    key_file: key.pem\n'));
  writeFileSync(join(dirname(file), 'key.pem'), utf16(readFileSync(vapid.file, 'utf8')));
  const { stdout, stderr } = await pushfan(['check-config'], { env: { PUSHFAN_CONFIG: file } });
  assert.ok(stdout.includes(vapid.publicKey), stderr);
});

test('what would stop serve stops check-config', async () => {
  const other = authority.issue('DNS:other.example');
  const mismatched = { cert_file: localhost.cert, key_file: other.key };
  for (const [file, message] of [
    [tempFile('a.yaml', 'retry:\n  max_atempts: 3\n'), /a\.yaml, line 2: retry\.max_atempts: .* max_attempts/],
    [join(tempDir(), 'missing.yaml'), /cannot read .*missing\.yaml/],
    [configFile({ listen: '0.0.0.0:8030' }), /api\.tokens/],
    [configFile({ store: 'postgresql://localhost/db?schema=public' }), /store is not a valid PostgreSQL URL/],
    [configFile({ data_dir: vapid.file }), /data_dir: .* is not a folder/],
    [configFile({ network: { ca_file: vapid.file } }), /vapid\.pem/],
    [configFile({ network: { proxy: 'socks5://127.0.0.1:1' } }), /proxy/],
    [configFile({ webhooks: { ca_file: 'missing.pem' } }), /webhooks.*missing\.pem/],
    [configFile({ api: { tls: mismatched } }), /api\.tls: .*does not belong/],
    [configFile({ origins: { 'https://push.example': { client_cert: mismatched } } }), /key\.pem/],
  ]) {
    const { status, stdout, stderr } = await check(file);
    assert.deepEqual([status, stdout], [2, ''], stderr);
    assert.match(stderr, message);
  }
});

test('send can be configured by variables alone', async (t) => {
  const service = await startPushService(t, { tls: authority.issue('DNS:push.example') });
  const origins = { 'https://push.example': { connect_to: `127.0.0.1:${service.port}`, headers: { From: 'ops@example.com' } } };
  const { status, stderr } = await pushfan(['send', '--payload', 'hi'], {
    input: ndjson(subscriptions('https://push.example', 1)),
    env: {
      PUSHFAN_IDENTITIES_DEFAULT_KEY: readFileSync(vapid.file, 'utf8'),
      PUSHFAN_IDENTITIES_DEFAULT_SUBJECT_FILE: tempFile('subject', 'mailto:ops@example.com\n'),
      PUSHFAN_IDENTITIES_DEFAULT_CLAIMS: '{team: news, shard: 7}',
      PUSHFAN_NETWORK_CA_FILE: authority.ca,
      PUSHFAN_NETWORK_RESOLVER: `127.0.0.1:${await freePort()}`,
      PUSHFAN_ORIGINS: JSON.stringify(origins),
      PUSHFAN_PORT: 'tcp://pushfan:8030',
    },
  });
  assert.equal(status, 0, stderr);
  assert.match(stderr, /PUSHFAN_PORT is not a setting/);
  const { key, claims } = readToken(service.pushes[0]);
  assert.deepEqual([key, claims.sub, claims.team, claims.shard], [vapid.publicKey, 'mailto:ops@example.com', 'news', 7]);
  assert.equal(service.pushes[0].headers.from, 'ops@example.com');
});

test('serve takes its tokens from a secret file', async (t) => {
  const token = 'second-token-0123456789';
  const env = { PUSHFAN_API_TOKENS_FILE: tempFile('tokens', `first-token-0123456789\n${token}\n`), PUSHFAN_PORT: '1' };
  const server = await startServer(t, { token, env });
  assert.equal((await server.call('GET', '/v1/jobs')).status, 200);
  assert.equal((await server.call('GET', '/v1/jobs', undefined, { authorization: 'Bearer wrong' })).status, 401);
  assert.match(server.process.stderr, /^\{.*PUSHFAN_PORT is not a setting/m);
});
