// CONNECT proxies, with tinyproxy as the real one.
import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { startNameServer } from './lib/name-server.mjs';
import { assertEvery, FIRST_TRY } from './lib/outcomes.mjs';
import { freePort, portIsOpen, start, tempFile, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { send } from './lib/pushfan.mjs';
import { startTcp } from './lib/raw-service.mjs';

const PASSWORD = 'open-sesame';
const retry = { max_attempts: 1 };

async function startTinyproxy(t) {
  const port = await freePort();
  const config = `Port ${port}\nListen 127.0.0.1\nLogLevel Connect\nBasicAuth sender ${PASSWORD}\n`;
  const running = start('tinyproxy', ['-d', '-c', tempFile('tinyproxy.conf', config)]);
  t.after(() => running.stop('SIGKILL'));
  await until(() => portIsOpen(port));
  return { running, url: (password = PASSWORD) => `http://sender:${password}@127.0.0.1:${port}` };
}

/** By address, so that tinyproxy has no name to look up. */
const rowsFor = (service, count) => subscriptions(`https://127.0.0.1:${service.port}`, count);

for (const http1 of [false, true]) {
  test(`pushes go through tinyproxy, with credentials, over ${http1 ? 'HTTP/1.1' : 'HTTP/2'}`, async (t) => {
    const [proxy, service] = [await startTinyproxy(t), await startPushService(t, { http1 })];
    const outcome = await send(rowsFor(service, 50), { config: { network: { proxy: proxy.url('open%2Dsesame') } } });
    assertEvery(outcome, 50, FIRST_TRY);
    await proxy.running.says(new RegExp(`CONNECT 127.0.0.1:${service.port}`));
    assert.ok(service.pushes.every(({ headers }) => !('proxy-authorization' in headers)));
  });
}

test('a wrong password fails the rows, and is never shown', async (t) => {
  const [proxy, service] = [await startTinyproxy(t), await startPushService(t)];
  const outcome = await send(rowsFor(service, 2), { config: { retry, log: { level: 'debug' }, network: { proxy: proxy.url('hunter2') } } });
  assertEvery(outcome, 2, { status: 'failed', reason: 'proxy', detail: /40[17]/ });
  assert.doesNotMatch(outcome.stdout + outcome.stderr, /hunter2/);
  assert.equal(service.connections, 0);
});

test('HTTPS_PROXY is used, unless NO_PROXY covers the host', async (t) => {
  const [proxy, service] = [await startTcp(t, (socket) => socket.resume().end()), await startPushService(t)];
  const sendWith = (NO_PROXY) => send(rowsFor(service, 1), { config: { retry }, env: { HTTPS_PROXY: `127.0.0.1:${proxy.port}`, NO_PROXY } });
  assertEvery(await sendWith('example.com, 127.0.0.0/8'), 1, FIRST_TRY);
  assert.equal(proxy.connections, 0);
  assertEvery(await sendWith('example.com'), 1, { status: 'failed', reason: 'proxy' });
  assert.equal(service.connections, 1);
});

test('the proxy resolves names, while addresses and certificates are still judged here', async (t) => {
  const service = await startPushService(t, { tls: authority.issue('DNS:push.test') });
  const { resolver, asked } = await startNameServer(t, () => {});
  const targets = new Set();
  const proxy = await startTcp(t, (socket) =>
    socket.once('data', (request) => {
      targets.add(String(request).split(' ')[1]);
      socket.write('HTTP/1.1 200 OK\r\n\r\n');
      socket.pipe(connect(service.port, '127.0.0.1').on('error', () => {})).pipe(socket);
    }),
  );
  const rows = ['https://push.test', 'https://other.test', service.origin].flatMap((origin) => subscriptions(origin, 1));
  const network = { resolver, allow_private: false, proxy: `127.0.0.1:${proxy.port}` };
  const { results } = await send([...rows, ...rowsFor(service, 1)], { config: { retry, network } });
  assert.deepEqual(results.map(({ reason }) => reason), [null, 'tls', 'blocked_address', 'blocked_address']);
  assert.deepEqual([...targets].sort(), ['other.test:443', 'push.test:443']);
  assert.deepEqual(asked, []);
});

test('a proxy that is down or silent fails the rows, and is never bypassed', async (t) => {
  const service = await startPushService(t);
  for (const [port, detail] of [[await freePort(), /refused/], [(await startTcp(t)).port, /timed out/]]) {
    const config = { retry, network: { proxy: `127.0.0.1:${port}`, connect_timeout: '300ms' } };
    assertEvery(await send(rowsFor(service, 1), { config }), 1, { status: 'failed', reason: 'proxy', detail });
  }
  assert.equal(service.connections, 0);
});

test('a proxy of another kind is refused at the start', async (t) => {
  const service = await startPushService(t);
  const { status, stderr } = await send(rowsFor(service, 1), { config: { network: { proxy: `socks5://me:hunter2@127.0.0.1:${service.port}` } } });
  assert.equal(status, 2);
  assert.match(stderr, /network\.proxy/);
  assert.doesNotMatch(stderr, /hunter2/);
});
