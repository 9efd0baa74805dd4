// Names, addresses and the policy on them. Only loopback is ever aimed at; the unit tests cover the other ranges.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { startNginx } from './lib/judges.mjs';
import { startNameServer } from './lib/name-server.mjs';
import { assertEvery, FIRST_TRY } from './lib/outcomes.mjs';
import { ndjson, parseNdjson, PUSHFAN, run, until } from './lib/process.mjs';
import { startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { configFile, send, startServer } from './lib/pushfan.mjs';
import { startTcp } from './lib/raw-service.mjs';

const tls = authority.issue('DNS:*.push.test');
const CLOSING = () => ({ code: 201, headers: { connection: 'close' } });

/** Passes connections to another loopback address on to `service`, at the same port. Null without that address. */
const alias = (t, service, host) =>
  startTcp(t, (socket) => service.server.emit('connection', socket), { host, port: service.port }).catch(() => null);

test('loopback is refused by default, in any spelling and by any name', async (t) => {
  const service = await startPushService(t);
  await alias(t, service, '::1');
  const { resolver } = await startNameServer(t, () => ['127.0.0.1', '::1']);
  const hosts = ['127.0.0.1', '2130706433', '0x7f.1', '0177.0.0.1', '127.1', '127.0.0.1.', '[::1]', '[::ffff:7f00:1]'];
  hosts.push('localhost', 'LOCALHOST.', 'a.localhost', 'a.push.test');
  const rows = hosts.map((host) => subscription(`https://${host}:${service.port}`, 0));
  const outcome = await send(rows, { config: { network: { allow_private: false, resolver } } });
  assertEvery(outcome, hosts.length, { status: 'rejected', reason: 'blocked_address', detail: /loopback.*allow_private/ });
  assert.equal(service.connections, 0);
});

test('plain HTTP is refused by default', async (t) => {
  const service = await startTcp(t);
  const outcome = await send(subscriptions(`http://localhost:${service.port}`, 2));
  assertEvery(outcome, 2, { status: 'rejected', reason: 'insecure_endpoint', detail: /allow_http/ });
  assert.equal(service.connections, 0);
});

test('a host outside allowed_hosts is refused without a look-up', async (t) => {
  const { port } = await startPushService(t, { tls });
  const { resolver, asked } = await startNameServer(t, () => ['127.0.0.1']);
  const rows = ['a.push.test', 'apush.test'].map((host) => subscription(`https://${host}:${port}`, 0));
  const { results } = await send(rows, { config: { network: { resolver, allowed_hosts: ['*.push.test'] } } });
  assert.deepEqual(results.map(({ reason }) => reason), [null, 'blocked_host']);
  assert.deepEqual(asked, ['a.push.test']);
});

test('connect_to needs no allow_private', async (t) => {
  const { port } = await startPushService(t, { tls });
  const config = { network: { allow_private: false }, origins: { 'https://a.push.test': { connect_to: `localhost:${port}` } } };
  assertEvery(await send(subscriptions('https://a.push.test', 1), { config }), 1, FIRST_TRY);
});

test('each new connection gets a fresh answer, and the next address in it', async (t) => {
  const service = await startPushService(t, { tls, http1: true, answer: CLOSING });
  const second = await alias(t, service, '127.0.0.2');
  const { resolver, asked } = await startNameServer(t, () => ['127.0.0.1', '127.0.0.2']);
  const origin = `https://a.push.test:${service.port}`;
  const config = { network: { resolver }, origins: { [origin]: { max_connections: 1 } } };
  assertEvery(await send(subscriptions(origin, 6), { config }), 6, FIRST_TRY);
  assert.ok(asked.length >= 6);
  assert.equal(second.connections, 3);
});

test('IPv6 is tried first, and IPv4 when that fails', async (t) => {
  const service = await startPushService(t, { tls });
  const { resolver } = await startNameServer(t, () => ['127.0.0.1', '::1']);
  const sendOne = () => send(subscriptions(`https://a.push.test:${service.port}`, 1), { config: { network: { resolver } } });
  const v6 = await alias(t, service, '::1');
  if (v6) {
    assertEvery(await sendOne(), 1, FIRST_TRY);
    assert.equal(v6.connections, 1);
    v6.server.close();
  }
  assertEvery(await sendOne(), 1, FIRST_TRY);
});

test('a name that is never answered fails, and is not gone', async (t) => {
  const { resolver } = await startNameServer(t, () => false);
  const config = { network: { resolver, connect_timeout: '200ms' }, retry: { max_attempts: 1 } };
  const outcome = await send(subscriptions('https://mute.push.test', 1), { config });
  assertEvery(outcome, 1, { status: 'failed', reason: 'dns', detail: /timed out resolving/ });
});

test('a name that is unknown fails, and one that is slow holds up no other', async (t) => {
  const service = await startPushService(t, { tls });
  const { resolver } = await startNameServer(t, (name) => ({ 'a.push.test': ['127.0.0.1'], 'mute.push.test': false })[name]);
  const rows = ['mute', 'unknown', 'a'].map((label) => subscription(`https://${label}.push.test:${service.port}`, 0));
  const server = await startServer(t, { config: { threads: 1, network: { resolver }, retry: { max_attempts: 1 } } });
  const { id } = await server.submit({ message: {}, subscriptions: rows });
  await until(async () => (await server.job(id)).counts.pending <= 1);
  const results = await server.results(id);
  assert.deepEqual(results.map(({ status, reason }) => `${status} ${reason}`), ['pending null', 'failed dns', 'accepted null']);
  assert.match(results[1].detail, /no such host/);
});

// ORIGINS=10000 runs it at full size, under `ulimit -n 1024`.
test('a job over far more origins than there are descriptors is accepted at the first attempt', async (t) => {
  const count = Number(process.env.ORIGINS ?? 400);
  const descriptors = count >= 10_000 ? 1024 : 128;
  const nginx = await startNginx(t, { tls });
  const { resolver } = await startNameServer(t, () => ['127.0.0.1']);
  const rows = Array.from({ length: count }, (_, n) => subscription(`https://h${n}.push.test:${nginx.port}`, n));
  const config = configFile({ threads: 2, network: { resolver, connect_timeout: process.env.ORIGINS ? '10s' : '2m' } });
  const command = ['-c', `ulimit -n ${descriptors} && exec "$@"`, 'sh', PUSHFAN, 'send', '--config', config];
  const { stdout, stderr } = await run('sh', command, { input: ndjson(rows), deadlineMs: count * 300 });
  assertEvery({ results: parseNdjson(stdout), stderr }, count, FIRST_TRY);
});
