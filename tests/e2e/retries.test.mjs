// Retries, and being a good client to an origin in trouble.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { newGate, pick, tally } from './lib/checks.mjs';
import { freePort, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { send, startServer } from './lib/pushfan.mjs';

const outcome = (result) => pick(result, 'status', 'code', 'attempts', 'reason');
const summary = ({ status, attempts }) => `${status} ${attempts}`;
/** Caps what is in flight before the first reply, however fast connections are made. */
const oneConnection = (...services) => Object.fromEntries(services.map(({ origin }) => [origin, { max_connections: 1 }]));
const originState = async (server, origin) =>
  (await server.call('GET', '/v1/origins')).json.origins.find((entry) => entry.origin === origin);

test('passing faults are retried with backoff and fresh encryption, within max_attempts', async (t) => {
  const service = await startPushService(t, {
    answer({ n, attempt }, response) {
      if (n === 2 && attempt === 1) return response.stream.close(2) ?? false;
      return [attempt < 3 ? 503 : 201, { code: 500, body: 'try later' }, 201, 400][n];
    },
  });
  const { results } = await send(subscriptions(service.origin, 4), { config: { retry: { max_attempts: 4, base_delay: '100ms', max_delay: '1s' } } });

  assert.deepEqual(results.map(outcome), [
    { status: 'accepted', code: 201, attempts: 3, reason: null },
    { status: 'failed', code: 500, attempts: 4, reason: 'server_error' },
    { status: 'accepted', code: 201, attempts: 2, reason: null },
    { status: 'rejected', code: 400, attempts: 1, reason: 'bad_request' },
  ]);
  assert.deepEqual([results[0].detail, results[1].detail.includes('try later')], [null, true]);
  const tries = service.pushes.filter(({ n }) => n === 1);
  [50, 100, 200].forEach((least, i) => assert.ok(tries[i + 1].at - tries[i].at >= least - 1));
  assert.equal(new Set(tries.map((push) => push.body.toString('hex', 0, 16))).size, 4);
  assert.deepEqual(tally(tries, (push) => decrypt(push).toString()), { hello: 4 });
});

test('Retry-After is obeyed, as seconds or as a date, and delays only its own subscription', async (t) => {
  const notBefore = [];
  const service = await startPushService(t, {
    answer({ n, attempt, at }) {
      if (n > 1 || attempt > 1) return 201;
      notBefore[n] = n === 0 ? at + 1000 : Math.ceil(at / 1000 + 1) * 1000;
      return { code: [429, 503][n], headers: { 'retry-after': n === 0 ? '1' : new Date(notBefore[n]).toUTCString() } };
    },
  });
  const { results } = await send(subscriptions(service.origin, 300), { args: ['--ttl', 1000] });

  assert.deepEqual(tally(results, summary), { 'accepted 1': 298, 'accepted 2': 2 });
  for (const retry of service.pushes.filter(({ attempt }) => attempt === 2)) {
    assert.ok(retry.at >= notBefore[retry.n]);
    assert.ok(retry.headers.ttl < 1000);
  }
});

test('the TTL ends retries, and a TTL of 0 allows one attempt', async (t) => {
  const service = await startPushService(t, { answer: () => ({ code: 429, headers: { 'retry-after': '3600' } }) });
  const rows = subscriptions(service.origin, 1);

  assert.deepEqual(outcome((await send(rows, { args: ['--ttl', 600] })).results[0]), { status: 'expired', code: 429, attempts: 1, reason: 'throttled' });
  assert.deepEqual(outcome((await send(rows, { args: ['--ttl', 0] })).results[0]), { status: 'failed', code: 429, attempts: 1, reason: 'throttled' });
});

test('rows that a rate keeps waiting past their TTL expire unsent', async (t) => {
  const service = await startPushService(t);
  const { results } = await send(subscriptions(service.origin, 2500), { args: ['--ttl', 1, '--rate', 5] });

  assert.ok(service.pushes.length <= 7);
  assert.equal(tally(results).expired, 2500 - service.pushes.length);
});

test("each service's own words decide the result", async (t) => {
  const cases = [
    ['fcm.googleapis.com', { code: 403, body: 'the VAPID credentials in the authorization header do not correspond to the credentials used to create the subscriptions.' }, 'rejected key_mismatch 1'],
    ['fcm.googleapis.com', { code: 400, body: 'binary data passed in the request must be less than 4096 bytes.' }, 'rejected too_large 1'],
    ['fcm.googleapis.com', { code: 500, body: 'permanent internal error encountered, do not retry the request.' }, 'rejected permanent_error 1'],
    ['updates.push.services.mozilla.com', { code: 401, body: '{"code":401,"errno":109,"message":"VAPID public key mismatch"}' }, 'rejected key_mismatch 1'],
    ['web.push.apple.com', { code: 400, body: '{"reason":"BadWebPushToken"}' }, 'gone not_found 1'],
    ['web.push.apple.com', { code: 403, body: '{"reason":"BadJwtToken"}', headers: { date: 'Mon, 01 Jan 2001 00:00:00 GMT' } }, 'rejected auth 1'],
    ['db5p.notify.windows.com', { code: 406, headers: { 'x-wns-status': 'appthrottled', 'retry-after': '0' } }, 'failed throttled 2'],
    ['db5p.notify.windows.com', { code: 401, headers: { 'x-wns-error-description': 'The public key used to sign JWT does not match' } }, 'rejected key_mismatch 1'],
    ['ntfy.example', { code: 507, body: '{"code":50701,"error":"cannot publish to UnifiedPush topic without previously active subscriber"}' }, 'failed server_error 2'],
  ];
  const hosts = [...new Set(cases.map(([host]) => host))];
  const service = await startPushService(t, { answer: ({ n }) => cases[n][1], tls: authority.issue(...hosts.map((host) => `DNS:${host}`)) });
  // Every name leads to the scripted service, and no name server can be reached.
  const origins = Object.fromEntries(hosts.map((host) => [`https://${host}`, { connect_to: `127.0.0.1:${service.port}` }]));
  const { results } = await send(cases.map(([host], n) => subscription(`https://${host}`, n)), {
    config: { origins, network: { resolver: '127.0.0.1:9' }, retry: { max_attempts: 2 } },
  });

  assert.deepEqual(results.map(({ status, reason, attempts }) => `${status} ${reason} ${attempts}`), cases.map((entry) => entry[2]));
  assert.match(results[5].detail, /BadJwtToken.*clock/);
});

test('an origin that only fails is probed, and all its rows still get a final status', async (t) => {
  const service = await startPushService(t, { answer: () => 503 });
  const closed = `https://localhost:${await freePort()}`;
  const { results } = await send([...subscriptions(service.origin, 2500), ...subscriptions(closed, 2500)], { args: [], config: { origins: oneConnection(service) } });

  assert.deepEqual(tally(results, ({ status, reason, code, attempts }) => `${status} ${reason} ${code} ${attempts}`), { 'failed server_error 503 5': 2500, 'failed connect null 5': 2500 });
  assert.ok(service.pushes.length < 1000, `${service.pushes.length} requests for 12,500 attempts`);
});

test("rows that pay for an outage unsent obey the origin's Retry-After too", async (t) => {
  const service = await startPushService(t, { answer: () => ({ code: 503, headers: { 'retry-after': '3600' } }) });
  const { results } = await send(subscriptions(service.origin, 500), { args: ['--ttl', 600], config: { origins: oneConnection(service) } });

  assert.deepEqual(tally(results, summary), { 'expired 1': 500 });
});

test('a run of subscriptions that always fail does not take the healthy ones with it', async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => (n < 150 ? 500 : 201), settings: { maxConcurrentStreams: 10 } });
  const { results } = await send(subscriptions(service.origin, 500), { args: [], config: { origins: oneConnection(service) } });

  assert.deepEqual([tally(results.slice(0, 150)), tally(results.slice(150))], [{ failed: 150 }, { accepted: 350 }]);
});

test("ntfy's 507 concerns one subscription, however many get it", async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => (n === 150 ? 200 : 507), settings: { maxConcurrentStreams: 10 } });
  const { results, stderr } = await send(subscriptions(service.origin, 200), { args: [], config: { origins: oneConnection(service), retry: { max_attempts: 2 } } });

  assert.deepEqual(tally(results, summary), { 'accepted 1': 1, 'failed 2': 199 });
  assert.doesNotMatch(stderr, /is down/);
});

test('sending resumes when an origin comes back', async (t) => {
  const port = await freePort();
  const origin = `https://localhost:${port}`;
  const server = await startServer(t, { config: { retry: { max_attempts: 100, max_delay: '2s' } } });
  const job = await server.submit({ message: {}, subscriptions: subscriptions(origin, 1500) });

  await until(async () => (await originState(server, origin))?.state === 'down');
  const service = await startPushService(t, { port });
  assert.equal((await server.finished(job.id)).counts.accepted, 1500);
  assert.equal(service.pushes.length, 1500);
});

// When memory is crowded, rows are taken back sooner than a connection times out.
test('a connection that fails after its rows were taken back still counts against the origin', async (t) => {
  const silent = createServer().listen(0, '127.0.0.1');
  t.after(() => silent.close());
  await once(silent, 'listening');
  const origin = `https://127.0.0.1:${silent.address().port}`;
  const server = await startServer(t, { config: { network: { connect_timeout: '2m' } } });
  const [[socket], { id }] = await Promise.all([once(silent, 'connection'), server.submit({ message: {}, subscriptions: subscriptions(origin, 1) })]);

  await server.call('POST', `/v1/jobs/${id}/cancel`);
  await server.finished(id);
  socket.destroy();
  await until(async () => (await originState(server, origin))?.state === 'down');
});

test('widespread throttling slows the origin, which recovers by itself', async (t) => {
  let throttling = true;
  const service = await startPushService(t, { answer: ({ n }) => (throttling && n % 4 ? 429 : 201) });
  const server = await startServer(t, { config: { retry: { max_attempts: 100 } } });
  const job = await server.submit({ message: {}, subscriptions: subscriptions(service.origin, 1200) });

  await server.process.says(/is throttling us/);
  throttling = false;
  assert.equal((await server.finished(job.id)).counts.accepted, 1200);
});

test('a paused or stalled origin holds up no other', async (t) => {
  const gate = newGate();
  const paused = await startPushService(t, { answer: () => ({ code: 429, headers: { 'retry-after': '600' } }) });
  const stalled = await startPushService(t, { answer: () => gate.passage });
  const healthy = await startPushService(t);
  const server = await startServer(t, { config: { threads: 1, origins: oneConnection(paused, stalled) } });
  const job = await server.submit({ message: {}, subscriptions: [paused, stalled, healthy].flatMap(({ origin }) => subscriptions(origin, 1200)) });

  await until(async () => (await server.job(job.id)).counts.accepted === 1200);
  await until(async () => (await originState(server, paused.origin)).state === 'paused');
  assert.equal(healthy.pushes.length, 1200);
  assert.ok(paused.pushes.length < 500);
  gate.open();
  await until(async () => (await server.job(job.id)).counts.accepted === 2400);
});

test("an origin's rate holds across workers", async (t) => {
  const service = await startPushService(t);
  const started = Date.now();
  await send(subscriptions(service.origin, 3000), { args: [], config: { threads: 2, origins: { [service.origin]: { rate: 2000 } } } });

  assert.equal(service.pushes.length, 3000);
  service.pushes.forEach((push, i) => assert.ok(i <= (push.at - started) * 2 + 100, `push ${i} came too soon`));
});

test('connections and tokens are kept between jobs, tokens are renewed, and idle pools are freed', async (t) => {
  const service = await startPushService(t);
  const warm = await startServer(t);
  const brief = await startServer(t, { config: { network: { idle_timeout: '100ms' }, vapid: { token_lifetime: '3600s', renew_before: '3598s' } } });
  const pushOnce = async (server) => {
    await server.finished((await server.submit({ message: {}, subscriptions: subscriptions(service.origin, 1) })).id);
    return readToken(service.pushes.at(-1));
  };

  assert.equal((await pushOnce(warm)).token, (await pushOnce(warm)).token);
  assert.equal(service.connections, 1);

  const first = await pushOnce(brief);
  await until(async () => service.sockets.size === 1 && !(await originState(brief, service.origin)));
  await until(() => Date.now() > (first.claims.exp - 3598) * 1000);
  assert.ok((await pushOnce(brief)).claims.exp > first.claims.exp);
});
