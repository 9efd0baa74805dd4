// Search lists as Kubernetes sets them, and name servers that fail or drop some queries.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { setTimeout as pause } from 'node:timers/promises';

import { startReceiver, WEBHOOK_SECRET } from './lib/api.mjs';
import { authority } from './lib/certificates.mjs';
import { newGate } from './lib/checks.mjs';
import { A, AAAA, SERVFAIL, startNameServer } from './lib/name-server.mjs';
import { assertEvery, FIRST_TRY } from './lib/outcomes.mjs';
import { until } from './lib/process.mjs';
import { startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { send, startServer } from './lib/pushfan.mjs';
import { startTcp } from './lib/raw-service.mjs';

const tls = authority.issue('DNS:*.push.test', 'DNS:push', 'DNS:push.prod');
const env = { RES_OPTIONS: 'ndots:5', LOCALDOMAIN: 'broken.test empty.test svc.test' };
const LOOPBACK = ['127.0.0.1'];

/** A cluster's name server, which knows `names`, and in which one search domain is broken. */
const cluster = (...names) => (name) => (name.endsWith('.broken.test') ? SERVFAIL : names.includes(name) ? LOOPBACK : undefined);
const withoutAaaa = (lookUp) => (name, type) => type !== AAAA && lookUp(name);

const sendTo = (rows, resolver) => send(rows, { env, config: { threads: 1, network: { resolver }, retry: { max_attempts: 1 } } });

describe('look-ups', { concurrency: 4 }, () => {
  test("an endpoint's host is asked for as written, and connections that start together share the query", async (t) => {
    const gate = newGate();
    const service = await startPushService(t, { tls, http1: true, answer: () => (service.pushes.length === 16 ? gate.open() : gate.passage) });
    const { resolver, asked } = await startNameServer(t, cluster('a.push.test'));
    assertEvery(await sendTo(subscriptions(`https://a.push.test:${service.port}`, 16), resolver), 16, FIRST_TRY);
    assert.deepEqual([...new Set(asked)], ['a.push.test']);
    assert.ok(asked.length < service.connections / 2, `${asked.length} queries for ${service.connections} connections`);
  });

  for (const [how, alter] of Object.entries({ '': (lookUp) => lookUp, ', also when AAAA is dropped': withoutAaaa })) {
    test(`short names are found past a search domain that fails${how}`, async (t) => {
      const { port } = await startPushService(t, { tls });
      const { resolver } = await startNameServer(t, alter(cluster('push.svc.test', 'push.prod.svc.test')));
      const rows = ['push', 'push.prod'].map((host) => subscription(`https://${host}:${port}`, 0));
      assertEvery(await sendTo(rows, resolver), 2, FIRST_TRY);
    });
  }

  test('a failure is explained by the name as written, not by a search domain', async (t) => {
    const { resolver } = await startNameServer(t, cluster());
    const { results } = await sendTo(['unknown.push.test', 'a.broken.test'].map((host) => subscription(`https://${host}`, 0)), resolver);
    assert.deepEqual(results.map(({ reason }) => reason), ['dns', 'dns']);
    assert.match(results[0].detail, /no such host/);
    assert.match(results[1].detail, /fail/);
  });

  test("a webhook's host is first the cluster's own service, and only then a stranger's domain", async (t) => {
    const receiver = await startReceiver(t);
    const { resolver, asked } = await startNameServer(t, cluster('hooks.prod.svc.test', 'hooks.prod', 'hooks.example.test'));
    const server = await startServer(t, { env, config: { network: { resolver }, webhooks: { secret: WEBHOOK_SECRET } } });
    for (const host of ['hooks.prod', 'hooks.example.test']) {
      await server.submit({ message: {}, webhook_url: receiver.url.replace('127.0.0.1', host), subscriptions: [{ endpoint: 'nonsense' }] });
    }
    await until(() => receiver.calls.length === 2, 'both webhooks', 30_000);
    assert.ok(!asked.includes('hooks.prod'));
  });

  test('two name servers that drop AAAA do not hold up the A answer', async (t) => {
    const { port } = await startPushService(t, { tls });
    const servers = await Promise.all([1, 2].map(() => startNameServer(t, withoutAaaa(cluster('a.push.test')))));
    const resolver = servers.map((server) => server.resolver).join();
    assertEvery(await sendTo(subscriptions(`https://a.push.test:${port}`, 1), resolver), 1, FIRST_TRY);
  });

  const late = (slowType, addresses) => (name, type) => pause(type === slowType ? 300 : 0, addresses);

  test('a late A answer is used when IPv6 fails', async (t) => {
    const { port } = await startPushService(t, { tls });
    const { resolver } = await startNameServer(t, late(A, [...LOOPBACK, '::1']));
    assertEvery(await sendTo(subscriptions(`https://a.push.test:${port}`, 1), resolver), 1, FIRST_TRY);
  });

  test('a late AAAA answer is waited for when there is no IPv4 address', async (t) => {
    const service = await startPushService(t, { tls });
    const v6 = await startTcp(t, (socket) => service.server.emit('connection', socket), { host: '::1', port: service.port }).catch(() => null);
    if (!v6) return t.skip('this machine has no ::1');
    const { resolver } = await startNameServer(t, late(AAAA, ['::1']));
    assertEvery(await sendTo(subscriptions(`https://a.push.test:${service.port}`, 1), resolver), 1, FIRST_TRY);
  });
});
