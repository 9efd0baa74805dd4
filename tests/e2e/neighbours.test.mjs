// Every job keeps moving, whatever its neighbours and the push services do.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { jobFor } from './lib/api.mjs';
import { newGate, tally } from './lib/checks.mjs';
import { noNtfy, startNtfy } from './lib/ntfy.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { ndjson, parseNdjson, PUSHFAN, start, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscription } from './lib/push-service.mjs';
import { configFile, newVapidKey, send, startServer } from './lib/pushfan.mjs';
import { startSink } from './lib/sink.mjs';

const summary = ({ status, reason, attempts }) => `${status} ${reason} ${attempts}`;
const refusal = (seconds) => ({ code: 429, headers: { 'retry-after': `${seconds}` } });
const originOf = async (server, { origin }) => (await server.call('GET', '/v1/origins')).json.origins.find((entry) => entry.origin === origin);
const oneRow = (service, n, rest) => ({ message: { payload: 'alert' }, subscriptions: [subscription(service.origin, n)], ...rest });
const isDelivered = async (server, job) => assert.equal((await server.finished((await server.submit(job)).id)).counts.accepted, 1);
const bareRows = (origin, count) => Array.from({ length: count }, (_, n) => ({ endpoint: `${origin}/push/${n}` }));

test("one device's Retry-After binds that device alone, across a restart too", async (t) => {
  const stops = [];
  t.after(() => Promise.all(stops.map((stop) => stop())));
  const config = { store: (await startPostgres(t)).url };
  const service = await startPushService(t, { answer: ({ n }) => (n === 0 ? refusal(900) : 201) });
  const join = () => startServer({ after: (stop) => stops.push(stop) }, { config });
  const server = await join();
  const { id } = await server.submit({ message: {}, subscriptions: Array(20).fill(subscription(service.origin, 0)) });
  await until(async () => (await server.results(id)).every(({ code }) => code === 429));

  const later = await server.submit(oneRow(service, 0));
  await isDelivered(server, oneRow(service, 1, { priority: 'high' }));
  await isDelivered(server, oneRow(service, 2));
  assert.equal((await originOf(server, service)).state, 'up');
  assert.equal((await server.call('DELETE', `/v1/jobs/${later.id}`)).status, 204);
  assert.equal(await server.process.stop(), 0);
  await isDelivered(await join(), oneRow(service, 3));
  assert.deepEqual(tally(service.pushes, ({ n }) => n), { 0: 20, 1: 1, 2: 1, 3: 1 });
});

test('the retries of devices that always refuse never slow their origin', async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => (n % 100 === 0 ? refusal(1) : 201) });
  const server = await startServer(t, { config: { retry: { max_attempts: 3 } } });
  const { id } = await server.submit({ message: {}, subscriptions: bareRows(service.origin, 4000) });

  await server.finished(id);
  assert.deepEqual(tally(await server.results(id), summary), { 'accepted null 1': 3960, 'failed throttled 3': 40 });
  assert.equal(service.pushes.length, 3960 + 3 * 40);
  assert.doesNotMatch(server.process.stderr, /throttling/);
});

test("one identity's quota binds no other, is explained, costs no attempts, and can be lifted", async (t) => {
  const shop = newVapidKey();
  let allowance = 100;
  const answer = (push) => (push.headers.authorization.endsWith(shop.publicKey) && allowance-- <= 0 ? refusal(600) : 201);
  const service = await startPushService(t, { answer });
  const config = { identities: { shop: { key_file: shop.file } }, origins: { [service.origin]: { max_connections: 1 } } };
  const server = await startServer(t, { config });
  const { id } = await server.submit({ message: { ttl: 3600 }, identity: 'shop', subscriptions: bareRows(service.origin, 3000) });

  const job = await until(async () => ((await server.job(id)).waiting[0]?.cause === 'paused') && server.job(id));
  assert.equal(job.waiting[0].origin, service.origin);
  assert.match(job.warnings.join(), /pushes a minute: at that rate about \d+ of this job's 29\d\d rows for it will expire/);
  assert.deepEqual((await originOf(server, service)).limits.map(({ identity }) => identity), ['shop']);
  for (let n = 5000; n < 5005; n++) await isDelivered(server, oneRow(service, n, { priority: 'high' }));
  assert.notEqual(readToken(service.pushes.at(-1)).key, shop.publicKey);
  assert.ok(service.pushes.length < 500, `${service.pushes.length} pushes`);

  allowance = Infinity;
  assert.equal((await server.call('POST', '/v1/origins/resume', { origin: service.origin })).status, 200);
  assert.deepEqual([(await server.finished(id)).counts.accepted, (await server.job(id)).warnings], [3000, []]);
  // Only the refusals that it took to see the limit were paid for.
  assert.deepEqual(tally(await server.results(id), ({ attempts }) => attempts), { 1: 2993, 2: 7 });
});

test('the real ntfy, with its limit and no Retry-After, gets every push', { skip: noNtfy }, async (t) => {
  // Its default burst, and everything else 200 times as fast.
  const ntfy = await startNtfy(t, { 'visitor-request-limit-replenish': '25ms' });
  const topics = Array.from({ length: 200 }, (_, n) => `up${n}`);
  const rows = topics.map((topic) => ({ ...subscription('', 0), endpoint: ntfy.endpoint(topic), payload: topic }));
  const { results, stderr } = await send(rows, { args: [], config: { network: { allow_http: true }, retry: { base_delay: '50ms', max_delay: '3s' } } });

  assert.deepEqual(tally(results), { accepted: 200 });
  assert.match(stderr, /is throttling us/);
  const bodies = await until(() => ntfy.bodies(topics.join()).catch(() => undefined));
  const texts = bodies.map((body) => decrypt({ n: 0, headers: { 'content-encoding': 'aes128gcm' }, body }).toString());
  assert.deepEqual(texts.sort(), topics.sort());
});

test('requests that get no reply hold up no other row, nor its result', async (t) => {
  const sink = await startSink(t, ['--no-decrypt', '--fault', 'stall=0.2%']);
  const rows = bareRows(sink.origin, 70_000).map(({ endpoint }) => ({ endpoint: endpoint.padEnd(400, 'x') }));
  const sending = start(PUSHFAN, ['send', '--config', configFile({ network: { ca_file: sink.caFile, request_timeout: '10m' } })], { input: ndjson(rows) });
  t.after(() => sending.child.kill('SIGKILL'));

  const stats = await until(async () => ((await sink.stats()).requests === rows.length) && sink.stats());
  assert.ok(stats.faults.stall > 100);
  await until(() => sending.stdout.split('\n').length > rows.length - stats.faults.stall);
  assert.deepEqual(tally(parseNdjson(sending.stdout)), { accepted: rows.length - stats.faults.stall });
});

test('a retry does not wait for a stalled request in its batch', async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: ({ n, attempt }) => (n === 0 ? gate.passage : n === 1 && attempt < 3 ? 500 : 201) });
  const server = await startServer(t, { config: { network: { request_timeout: '10m' } } });
  const { id } = await server.submit(jobFor(service, 10));

  await until(async () => (await server.job(id)).counts.accepted === 9);
  gate.open();
  assert.equal((await server.finished(id)).counts.accepted, 10);
});

test('80 slow jobs on one origin all move, hold little, and let a new job through', async (t) => {
  const service = await startPushService(t);
  const server = await startServer(t);
  const rows = bareRows(service.origin, 1000).map(({ endpoint }) => ({ endpoint: `${endpoint}/`.padEnd(300, 'x') }));
  for (let i = 0; i < 80; i++) await server.submit({ message: { topic: `job${i}`.padEnd(8, '_') }, rate: 1, subscriptions: rows });

  await until(() => Object.keys(tally(service.pushes, (push) => push.headers.topic)).length === 80);
  await isDelivered(server, oneRow(service, 5000));
  assert.ok((await originOf(server, service)).queued <= 80 * 2);
});

test('origins take turns when many small jobs are due together', async (t) => {
  const [a, b] = [await startPushService(t), await startPushService(t)];
  // The first server sends one push to each, so the second finds all the rest due.
  const first = await startServer(t, { config: { origins: { [a.origin]: { rate: 0.001 }, [b.origin]: { rate: 0.001 } } } });
  for (const [service, count] of [[a, 1000], [b, 100]]) {
    for (let n = 0; n < count; n += 100) await Promise.all(bareRows(service.origin, 100).map((row) => first.submit({ message: {}, subscriptions: [row] })));
  }
  assert.equal(await first.process.stop(), 0);

  await startServer(t, { config: { threads: 1 }, dataDir: first.dataDir });
  await until(() => a.pushes.length === 1000 && b.pushes.length === 100);
  const ahead = a.pushes.filter(({ at }) => at < b.pushes[1].at).length;
  assert.ok(ahead < 500, `the first origin had ${ahead} pushes before the second had any`);
});

test('an origin that was working is waited for at no cost, across a restart', async (t) => {
  let out = false;
  const service = await startPushService(t, { answer: () => (out ? 503 : 201) });
  const first = await startServer(t);
  await isDelivered(first, oneRow(service, 5000));
  out = true;
  const jobs = [await first.submit(jobFor(service, 500)), await first.submit(oneRow(service, 5001))];
  const probed = (times, from = service.pushes.length) => until(() => service.pushes.length >= from + times);
  await until(async () => (await first.job(jobs[0].id)).waiting[0]?.cause === 'down');
  await probed(20);
  assert.equal(await first.process.stop(), 0);

  const second = await startServer(t, { dataDir: first.dataDir });
  await second.process.says(/is down/);
  await probed(30);
  out = false;
  assert.deepEqual([(await second.finished(jobs[0].id)).counts.accepted, (await second.finished(jobs[1].id)).counts.accepted], [500, 1]);
  assert.ok((await second.results(jobs[0].id)).every(({ attempts }) => attempts <= 2));
});

test('rows fail when the grace is over, and at once where the origin never answered', async (t) => {
  const [worked, never] = [await startPushService(t, { answer: ({ n }) => (n === 5000 ? 201 : 503) }), await startPushService(t, { answer: () => 503 })];
  const [brief, patient] = [await startServer(t, { config: { retry: { outage_grace: '1s' } } }), await startServer(t)];
  await isDelivered(brief, oneRow(worked, 5000));

  await Promise.all([[brief, worked], [patient, never]].flatMap(([server, service]) => [1, 300].map(async (count) => {
    const job = await server.finished((await server.submit(jobFor(service, count))).id);
    assert.deepEqual(tally(await server.results(job.id), summary), { 'failed server_error 5': count });
    if (server === brief && count === 1) assert.ok(Date.parse(job.finished_at) - Date.parse(job.started_at) >= 1000);
  })));
});

test('with max_attempts set, a service that only ever throttles fails its rows', async (t) => {
  const service = await startPushService(t, { answer: () => 429 });
  const { results } = await send(bareRows(service.origin, 2500), { args: [], config: { retry: { max_attempts: 3 }, origins: { [service.origin]: { max_connections: 1 } } } });

  assert.deepEqual(tally(results, summary), { 'failed throttled 3': 2500 });
  assert.ok(service.pushes.length < 2500, `${service.pushes.length} requests for 7,500 attempts`);
});
