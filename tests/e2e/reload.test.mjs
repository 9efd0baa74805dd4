// SIGHUP.
import assert from 'node:assert/strict';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';

import { Webhook } from 'standardwebhooks';

import { jobFor, startHeldService, startReceiver, WEBHOOK_SECRET } from './lib/api.mjs';
import { authority, localhost, newAuthority } from './lib/certificates.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { PUSHFAN, run, start, tempDir, tempFile, until } from './lib/process.mjs';
import { readToken, startPushService } from './lib/push-service.mjs';
import { configFile, newVapidKey, startServer, vapid } from './lib/pushfan.mjs';

const copyOf = (path) => tempFile('copy.pem', readFileSync(path));

/** Rewrites the config file, with text or as configFile() would, and resolves with what the reload logged. */
async function reload({ process, configPath }, config) {
  if (config) writeFileSync(configPath, typeof config === 'string' ? config : readFileSync(configFile(config)));
  const before = process.stderr.length;
  process.child.kill('SIGHUP');
  await until(() => /reloaded|reload failed/.test(process.stderr.slice(before)));
  return process.stderr.slice(before);
}

test('identities and the webhook secret change without dropping work', async (t) => {
  const [service, receiver, server] = await Promise.all([startHeldService(t), startReceiver(t), startServer(t)]);
  const running = await server.submit(jobFor(service, 20));
  await until(() => service.pushes.length === 20);

  const fresh = newVapidKey();
  const identities = { default: { key_file: fresh.file }, old: { key_file: vapid.file } };
  const log = await reload(server, { identities, webhooks: { secret: WEBHOOK_SECRET } });
  assert.match(log, /reloaded/);
  assert.doesNotMatch(log, /restart/);
  service.release();
  assert.equal((await server.finished(running.id)).counts.accepted, 20);

  for (const identity of ['default', 'old']) {
    await server.finished((await server.submit(jobFor(service, 1, { identity, webhook_url: receiver.url }))).id);
  }
  assert.deepEqual(service.pushes.slice(19).map((push) => readToken(push).key), [vapid.publicKey, fresh.publicKey, vapid.publicKey]);
  const { body, headers } = await until(() => receiver.calls[0]);
  assert.equal(new Webhook(WEBHOOK_SECRET).verify(body, headers).type, 'job.finished');
});

test('a job outlasts the absence of its identity and of the webhook secret', async (t) => {
  const retry = { max_attempts: 100, max_delay: '2s' };
  const config = { retry, identities: { old: { key_file: vapid.file } }, webhooks: { secret: WEBHOOK_SECRET } };
  const [service, receiver, server] = await Promise.all([startPushService(t), startReceiver(t), startServer(t, { config })]);
  const job = await server.submit(jobFor(service, 3, { identity: 'old', webhook_url: receiver.url, draft: true }));

  assert.match(await reload(server, { retry }), /webhooks\.secret is gone/);
  await server.call('POST', `/v1/jobs/${job.id}/start`);
  await server.process.says(/needs the identity \\?"old/);
  await reload(server, config);
  assert.equal((await server.finished(job.id)).counts.accepted, 3);
  await until(() => receiver.calls[0]);
});

test('tokens change, unless anything else is bad', async (t) => {
  const trusted = copyOf(authority.ca);
  const network = { ca_file: trusted };
  const server = await startServer(t, { config: { network, api: { tokens: ['old'] } } });
  const taken = async (token) => (await server.call('GET', '/v1/jobs', undefined, { authorization: `Bearer ${token}` })).status === 200;
  const api = { tokens: ['new'] };
  async function refused(config, complaint) {
    const log = await reload(server, config);
    assert.match(log, /reload failed/);
    assert.match(log, complaint);
    assert.deepEqual([await taken('old'), await taken('new')], [true, false]);
  }

  await refused('api: {tokens: [new]}\nthreds: 2\n', /threds/);
  await refused({ api, identities: { default: { key_file: tempFile('key.pem', 'junk') } } }, /key/);
  await refused({ api: { ...api, tls: { cert_file: localhost.cert, key_file: localhost.key } } }, /restart/);
  writeFileSync(trusted, 'junk');
  await refused({ api }, /copy\.pem/);

  copyFileSync(authority.ca, trusted);
  const log = await reload(server, { api, network, retry: { max_attempts: 2 } });
  assert.deepEqual(log.match(/the change to \w+ needs a restart/g), ['the change to retry needs a restart']);
  assert.deepEqual([await taken('old'), await taken('new')], [false, true]);
});

test('a change to the outage grace alone needs a restart', async (t) => {
  const retry = { max_attempts: 3, base_delay: '1s', max_delay: '2s' };
  const server = await startServer(t, { config: { retry } });
  assert.doesNotMatch(await reload(server, { retry }), /retry needs a restart/);
  assert.match(await reload(server, { retry: { ...retry, outage_grace: '5m' } }), /retry needs a restart/);
});

test('a reload may turn authentication on, but not off', async (t) => {
  const server = await startServer(t);
  for (const api of [{ tokens: ['new'] }, { keys: { shop: { token: 'other', scopes: ['read'] } } }]) {
    assert.match(await reload(server, { api }), /reloaded/);
    for (const emptied of [{ api: { tokens: [] } }, {}, '\n']) {
      assert.match(await reload(server, emptied), /reload failed.*authentication off/);
      assert.equal((await server.call('GET', '/v1/jobs')).status, 401);
    }
  }
});

test("the API's certificate is renewed, and a mismatched one is not", async (t) => {
  const tls = { cert_file: copyOf(localhost.cert), key_file: copyOf(localhost.key) };
  const server = await startServer(t, { config: { api: { tls } } });
  const trusts = async (ca) => (await run('curl', ['-sf', '--cacert', ca, `${server.url}/healthz`])).status === 0;
  const other = newAuthority();
  const renewed = other.issue('IP:127.0.0.1');

  copyFileSync(renewed.cert, tls.cert_file);
  assert.match(await reload(server), /reload failed/);
  assert.deepEqual([await trusts(authority.ca), await trusts(other.ca)], [true, false]);
  copyFileSync(renewed.key, tls.key_file);
  assert.match(await reload(server), /reloaded/);
  assert.deepEqual([await trusts(authority.ca), await trusts(other.ca)], [false, true]);
});

test('the trusted authorities are read again', async (t) => {
  const trusted = copyOf(newAuthority().ca);
  const service = await startPushService(t);
  const server = await startServer(t, { config: { network: { ca_file: trusted }, retry: { max_attempts: 1 } } });
  const send = async () => (await server.finished((await server.submit(jobFor(service, 1))).id)).counts;
  assert.equal((await send()).failed, 1);

  copyFileSync(authority.ca, trusted);
  assert.match(await reload(server), /reloaded/);
  await until(async () => (await send()).accepted === 1);
});

test('a generated key is kept through a reload', async (t) => {
  const server = await startServer(t, { config: tempFile('pushfan.yaml', 'threads: 1\n') });
  const identities = async () => (await server.call('GET', '/v1/identities')).json.identities;
  const [before] = await identities();
  assert.match(await reload(server, 'threads: 1\nidentities: {default: {subject: "mailto:ops@example.com"}}\n'), /reloaded/);
  assert.deepEqual(await identities(), [{ ...before, subject: 'mailto:ops@example.com' }]);
});

test('on PostgreSQL, a key may not come to differ between nodes, and tokens change even without the database', async (t) => {
  const postgres = await startPostgres(t);
  const store = postgres.url;
  const [node, other] = await Promise.all([1, 2].map(() => startServer(t, { config: { store, drain_timeout: 0 } })));
  const keys = async () => (await node.call('GET', '/v1/identities')).json.identities.map(({ public_key }) => public_key);
  const fresh = newVapidKey();

  assert.match(await reload(node, { store, identities: { default: { key_file: fresh.file } } }), /reload failed.*default/);
  assert.deepEqual(await keys(), [vapid.publicKey]);
  const identities = { next: { key_file: fresh.file } };
  assert.match(await reload(node, { store, identities }), /reloaded/);
  assert.deepEqual(await keys(), [vapid.publicKey, fresh.publicKey]);
  assert.match(await reload(other, { store, identities: { next: { key_file: newVapidKey().file } } }), /reload failed.*next/);
  assert.equal(await other.process.stop(), 0);

  await postgres.crash();
  assert.match(await reload(node, { store, identities, api: { tokens: ['new'] } }), /reloaded/);
  const { text } = await node.call('GET', '/metrics', undefined, { authorization: 'Bearer new' });
  assert.match(text, /^pushfan_store_up 0$/m);
  assert.equal((await node.call('GET', '/metrics')).status, 401);
});

test('a new data_dir waits for a restart, and so does the key in it', async (t) => {
  const configPath = tempFile('pushfan.yaml', `threads: 1\ndata_dir: ${tempDir()}\n`);
  const process = start(PUSHFAN, ['serve', '--config', configPath, '--listen', '127.0.0.1:0']);
  t.after(() => process.stop());
  const [, url] = await process.says(/listening on (http:[^"]+)/);
  const identities = async () => (await fetch(`${url}/v1/identities`)).json();
  const before = await identities();

  const other = tempDir();
  copyFileSync(newVapidKey().file, `${other}/vapid.pem`);
  assert.match(await reload({ process, configPath }, `threads: 1\ndata_dir: ${other}\n`), /data_dir needs a restart/);
  assert.deepEqual(await identities(), before);
});
