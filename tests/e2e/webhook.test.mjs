// Webhooks, with the npm standardwebhooks package as the judge.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { Webhook } from 'standardwebhooks';

import { assertProblem, jobFor, metric, startReceiver, unsentRows, WEBHOOK_SECRET } from './lib/api.mjs';
import { authority } from './lib/certificates.mjs';
import { newGate } from './lib/checks.mjs';
import { until } from './lib/process.mjs';
import { startPushService } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';
import { startRawHttp1, startRawHttp2 } from './lib/raw-service.mjs';

const verify = ({ body, headers }) => new Webhook(WEBHOOK_SECRET).verify(String(body), headers);
const attempts = (server, outcome) => metric(server, `pushfan_webhook_attempts_total{outcome="${outcome}"}`);

const serve = (t, webhooks, { network, ...options } = {}) =>
  startServer(t, { config: { network, webhooks: { secret: WEBHOOK_SECRET, base_delay: '20ms', ...webhooks } }, ...options });

/** A job that is finished as soon as it is stored, since its one row is invalid. */
const instantJob = (url) => ({ message: {}, webhook_url: url, subscriptions: [{ endpoint: 'nonsense' }] });

test('the finished job is posted and signed', async (t) => {
  const [service, receiver, server] = await Promise.all([startPushService(t), startReceiver(t), serve(t)]);
  const { id } = await server.submit(jobFor(service, 3, { webhook_url: receiver.url }));
  await until(() => attempts(server, 'delivered'));

  const job = await server.job(id);
  assert.equal(job.counts.accepted, 3);
  assert.deepEqual(receiver.calls.map(verify), [{ type: 'job.finished', timestamp: job.finished_at, data: job }]);
  assert.equal(receiver.calls[0].path, '/hook?key=1');
  assert.equal(receiver.calls[0].headers['content-type'], 'application/json');
  assert.match(receiver.calls[0].headers['user-agent'], /^pushfan\/\d/);
});

test('every job is reported once, cancelled ones too', async (t) => {
  const [receiver, server] = await Promise.all([startReceiver(t), serve(t)]);
  const draft = await server.submit({ message: {}, draft: true, webhook_url: receiver.url, subscriptions: unsentRows(1) });
  const jobs = await Promise.all(Array.from({ length: 100 }, () => server.submit(instantJob(receiver.url))));
  await server.call('POST', `/v1/jobs/${draft.id}/cancel`);
  await until(async () => (await attempts(server, 'delivered')) >= 101);
  assert.deepEqual(receiver.calls.map((call) => verify(call).data.id).sort(), [draft, ...jobs].map(({ id }) => id).sort());
});

test('failures are retried under one id, never before Retry-After, and redirects are not followed', async (t) => {
  const replies = [500, { code: 307, headers: { location: '/elsewhere' } }, { code: 429, headers: { 'retry-after': '1' } }];
  const [receiver, server] = await Promise.all([startReceiver(t, ({ attempt }) => replies[attempt - 1]), serve(t)]);
  await server.submit(instantJob(receiver.url));
  await until(() => attempts(server, 'delivered'));

  const { calls } = receiver;
  calls.forEach(verify);
  assert.equal(calls.length, 4);
  assert.equal(new Set(calls.map(({ path, headers, body }) => path + headers['webhook-id'] + body)).size, 1);
  assert.ok(calls[3].at - calls[2].at >= 1000);
});

for (const [code, expected] of [[500, 3], [410, 1]]) {
  test(`a receiver that answers ${code} is given up at attempt ${expected}`, async (t) => {
    const [receiver, server] = await Promise.all([startReceiver(t, () => code), serve(t, { max_attempts: 3 })]);
    const { id } = await server.submit(instantJob(receiver.url));
    await server.process.says(new RegExp(`gave up on the webhook of job ${id} at attempt ${expected}: .* ${code}`));
    assert.equal(receiver.calls.length, expected);
    assert.doesNotMatch(server.process.stderr, /key=1|whsec_/);
  });
}

for (const signal of ['SIGTERM', 'SIGKILL']) {
  test(`a webhook in flight survives ${signal}`, async (t) => {
    const receiver = await startReceiver(t, ({ attempt }) => (attempt === 1 ? new Promise(() => {}) : 204));
    const first = await serve(t, { timeout: '1s' }, { env: { PUSHFAN_DRAIN_TIMEOUT: '0' } });
    await first.submit(instantJob(receiver.url));
    await until(() => receiver.calls.length > 0);
    await first.process.stop(signal);

    await serve(t, {}, { dataDir: first.dataDir });
    await until(() => receiver.calls.length > 1);
    assert.deepEqual(verify(receiver.calls[1]), verify(receiver.calls[0]));
    assert.equal(receiver.calls[1].headers['webhook-id'], receiver.calls[0].headers['webhook-id']);
  });
}

test('webhooks have their own address policy and trust', async (t) => {
  const receiver = await startPushService(t);
  const url = `${receiver.origin}/hook`;

  const strict = await serve(t, { allow_private: false, allow_http: false, allowed_hosts: ['localhost'] });
  assertProblem(await strict.call('POST', '/v1/jobs', instantJob('http://localhost:1/')), 400, /webhooks\.allow_http/);
  assertProblem(await strict.call('POST', '/v1/jobs', instantJob('https://127.0.0.1:1/')), 400, /webhooks\.allowed_hosts/);
  await strict.submit(instantJob(url));
  await strict.process.says(/gave up on the webhook .* at attempt 1: .*webhooks\.allow_private/);
  assert.equal(receiver.connections, 0);

  const untrusting = await serve(t, { max_attempts: 1 });
  await untrusting.submit(instantJob(url));
  await untrusting.process.says(/gave up on the webhook .*certificate/);

  const internal = await serve(t, { ca_file: authority.ca }, { network: { allow_private: false } });
  const { id } = await internal.submit(instantJob(url));
  await until(() => receiver.pushes.length > 0);
  assert.equal(verify(receiver.pushes[0]).data.id, id);
});

for (const [name, urlOf] of Object.entries({ 'one URL': (url) => url, 'a path each': (url, n) => url.replace('hook', `hook/${n}`) })) {
  test(`200 hanging webhooks with ${name} delay no other receiver, and lose no attempt by waiting`, async (t) => {
    const gate = newGate();
    t.after(() => gate.open());
    const hanging = await startReceiver(t, () => gate.passage.then(() => 500));
    // So few descriptors that there are fewer places than hanging webhooks.
    const launcher = ['sh', '-c', 'ulimit -n 1024 && exec "$@"', 'sh'];
    const [other, server] = await Promise.all([startReceiver(t), serve(t, { timeout: '1h', max_attempts: 2 }, { launcher })]);
    await Promise.all(Array.from({ length: 200 }, (_, n) => server.submit(instantJob(urlOf(hanging.url, n)))));
    await server.submit(instantJob(other.url));
    await until(() => other.calls.length === 1, "the other receiver's webhook", 30_000);
    assert.ok(hanging.calls.length <= 64);

    gate.open();
    await until(async () => (await attempts(server, 'abandoned')) === 200);
    assert.equal(hanging.calls.length, 400);
  });
}

test('a 2xx is success at once, whatever becomes of its body', async (t) => {
  const head = (length) => `HTTP/1.1 200 OK\r\nContent-Length: ${length}\r\n\r\n`;
  const receivers = await Promise.all([
    startRawHttp1(t, (socket) => socket.write(head(10))),
    startRawHttp1(t, (socket) => socket.end(`${head(10)}cut`)),
    startRawHttp1(t, (socket) => socket.write(head(2e6) + 'x'.repeat(2e6))),
    startRawHttp2(t, { onRequest: (peer, id) => peer.reply(id, 200, { end: false }) }),
    startRawHttp2(t, { onRequest: (peer, id) => [peer.reply(id, 200, { end: false }), peer.reset(id, 2)] }),
  ]);
  const server = await serve(t, { ca_file: authority.ca, timeout: '1h', max_attempts: 1 }, { env: { PUSHFAN_DRAIN_TIMEOUT: '0' } });
  for (const { origin } of receivers) await server.submit(instantJob(origin));
  await until(async () => (await attempts(server, 'delivered')) === receivers.length, 'every webhook to count as delivered', 30_000);
});

test("a secret that receivers' libraries refuse draws a warning, whose advice works", async (t) => {
  const key = Buffer.alloc(32, 0xfb);
  const [odd, standard] = ['base64url', 'base64'].map((dialect) => `whsec_${key.toString(dialect)}`);
  assert.throws(() => new Webhook(odd));

  const [receiver, server, quiet] = await Promise.all([startReceiver(t), serve(t, { secret: odd }), serve(t, { secret: standard })]);
  assert.match(server.process.stderr, /webhooks\.secret is not in padded, standard base64.*multiple of 4 characters/);
  assert.ok(!server.process.stderr.includes(odd.slice(6)));
  assert.doesNotMatch(quiet.process.stderr, /webhooks\.secret/);
  await server.submit(instantJob(receiver.url));
  const { body, headers } = await until(() => receiver.calls[0]);
  assert.equal(new Webhook(standard).verify(body, headers).type, 'job.finished');
});
