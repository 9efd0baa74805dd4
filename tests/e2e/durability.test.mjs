// Crashes, shutdowns and failing disks lose nothing.
import assert from 'node:assert/strict';
import { readdirSync, statSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';

import { assertProblem, unsentRows } from './lib/api.mjs';
import { newGate, tally } from './lib/checks.mjs';
import { ndjson, pushfan, run, tempDir, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, startServer } from './lib/pushfan.mjs';

const distinct = (pushes) => new Set(pushes.map((push) => push.n)).size;
const folderSize = (dir) => readdirSync(dir).reduce((sum, name) => sum + statSync(join(dir, name)).size, 0);

test('after kill -9, only the pushes in flight are repeated', async (t) => {
  const gate = newGate();
  let answered = 0;
  const service = await startPushService(t, { answer: () => (answered++ < 1500 ? 201 : gate.passage) });
  const config = { origins: { [service.origin]: { max_connections: 1 } } };
  const first = await startServer(t, { config });
  const job = await first.submit({ message: {}, subscriptions: subscriptions(service.origin, 2100) });

  await until(async () => service.pushes.length === 1600 && (await first.job(job.id)).counts.accepted === 1500);
  await first.process.stop('SIGKILL');
  answered = -Infinity;
  const second = await startServer(t, { config, dataDir: first.dataDir });
  await second.finished(job.id);

  assert.deepEqual((await second.results(job.id)).map(({ index, status }) => [index, status]), Array.from({ length: 2100 }, (_, i) => [i, 'accepted']));
  assert.deepEqual([distinct(service.pushes), service.pushes.length], [2100, 2200]);
});

test('a job is on disk by its 202, and keeps its attempts and retry times', async (t) => {
  const service = await startPushService(t, { answer: ({ n, attempt }) => (n === 0 && attempt === 1 ? { code: 429, headers: { 'retry-after': '2' } } : 201) });
  const first = await startServer(t);
  const waiting = await first.submit({ message: {}, subscriptions: subscriptions(service.origin, 1) });
  await until(async () => (await first.results(waiting.id))[0].attempts >= 1);
  const fresh = await first.submit({ message: {}, subscriptions: subscriptions(service.origin, 50, 1) });
  await first.process.stop('SIGKILL');

  const second = await startServer(t, { dataDir: first.dataDir });
  assert.equal((await second.finished(fresh.id)).counts.accepted, 50);
  await second.finished(waiting.id);
  assert.equal((await second.results(waiting.id))[0].attempts, 2);
  const tries = service.pushes.filter(({ n }) => n === 0);
  assert.ok(tries[1].at - tries[0].at >= 2000);
});

test('an upload cut short by a crash leaves nothing', async (t) => {
  const service = await startPushService(t);
  const first = await startServer(t);
  const before = folderSize(first.dataDir);
  const upload = request(`${first.url}/v1/jobs`, { method: 'POST' }).on('error', () => {});
  upload.write(JSON.stringify({ message: {}, subscriptions: subscriptions(service.origin, 20000) }).slice(0, -2));
  await until(() => folderSize(first.dataDir) > before + 1_000_000);
  await first.process.stop('SIGKILL');

  const second = await startServer(t, { dataDir: first.dataDir });
  assert.deepEqual((await second.call('GET', '/v1/jobs')).json.jobs, []);
  await second.finished((await second.submit({ message: {}, subscriptions: subscriptions(service.origin, 1) })).id);
  assert.equal(service.pushes.length, 1);
});

test('SIGTERM waits for pushes in flight, so a restart repeats nothing', async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: ({ n }) => (n < 500 ? 201 : gate.passage) });
  const first = await startServer(t);
  const job = await first.submit({ message: {}, subscriptions: subscriptions(service.origin, 2100) });

  await until(() => service.pushes.length > 600);
  first.process.child.kill('SIGTERM');
  await first.process.says(/drain|stopping/);
  gate.open();
  assert.equal(await first.process.wait(), 0);

  const second = await startServer(t, { dataDir: first.dataDir });
  assert.equal((await second.finished(job.id)).counts.accepted, 2100);
  assert.deepEqual([distinct(service.pushes), service.pushes.length], [2100, 2100]);
});

test('with the disk failing it refuses jobs and stops sending, and then carries on', async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage, settings: { maxConcurrentStreams: 50 } });
  const server = await startServer(t, { config: { origins: { [service.origin]: { max_connections: 1 } } } });
  const limitFiles = (size) => run('prlimit', ['--pid', server.process.child.pid, `--fsize=${size}:unlimited`]);
  const job = await server.submit({ message: {}, rate: 1000, subscriptions: subscriptions(service.origin, 1200) });
  const small = { message: {}, subscriptions: subscriptions(service.origin, 1, 5000) };

  await until(() => service.pushes.length > 0);
  await limitFiles(0);
  // Only the pushes in flight are answered until the server has found out, however long that takes.
  const { open } = gate;
  gate.close();
  open();
  await until(async () => (await server.call('GET', '/readyz')).status === 503);
  const refusal = await server.call('POST', '/v1/jobs', small);
  assert.deepEqual([refusal.status, refusal.headers.has('retry-after')], [503, true]);
  await server.job(job.id);
  gate.open();

  // At its rate, the job would send a thousand more in this time.
  const stoppedAt = Date.now();
  await until(() => Date.now() > stoppedAt + 1000);
  assert.ok(service.pushes.length - (await server.job(job.id)).counts.accepted <= 300);

  await limitFiles('unlimited');
  await server.finished(job.id);
  assert.deepEqual(tally(await server.results(job.id)), { accepted: 1200 });
  assert.deepEqual([distinct(service.pushes), service.pushes.length], [1200, 1200]);
  await until(async () => (await server.call('POST', '/v1/jobs', small)).status === 202);
});

test('a data folder has one server, and is private to its owner', async (t) => {
  const dataDir = join(tempDir(), 'data');
  await startServer(t, { dataDir, config: { identities: { default: {} } } });
  const rival = await pushfan(['serve', '--config', configFile(), '--data-dir', dataDir, '--listen', '127.0.0.1:0']);

  assert.equal(rival.status, 2);
  assert.match(rival.stderr, /another|in use/);
  for (const name of ['.', ...readdirSync(dataDir)]) assert.equal(statSync(join(dataDir, name)).mode & 0o077, 0, name);
});

test('finished jobs are erased after the retention, and their space is used again', async (t) => {
  const dataDir = tempDir();
  const rows = ndjson(subscriptions('https://gone.invalid', 20000));
  const sizes = [];
  for (let round = 0; round < 4; round++) {
    const server = await startServer(t, { dataDir, config: { jobs: { retention: '50ms' }, network: { resolver: '127.0.0.1:9' } } });
    const { id } = await server.submit({ message: {}, draft: true });
    await server.call('POST', `/v1/jobs/${id}/subscriptions`, rows);
    await server.call('POST', `/v1/jobs/${id}/start`);
    await until(async () => (await server.call('GET', `/v1/jobs/${id}`)).status === 404);
    await server.process.stop();
    sizes.push(folderSize(dataDir));
  }
  assert.ok(sizes[3] < 20000 * 120 * 2.5, `the folder grew: ${sizes}`);
});

test('damaged results are reported as the fault of the store, not of the request', async (t) => {
  const first = await startServer(t);
  const { id } = await first.submit({ message: {}, draft: true, subscriptions: unsentRows(3) });
  assert.equal(await first.process.stop(), 0);
  const damage = await run('sqlite3', [join(first.dataDir, 'pushfan.db'), "UPDATE batches SET outcomes = x'ff'"]);
  assert.equal(damage.status, 0, damage.stderr);

  const second = await startServer(t, { dataDir: first.dataDir });
  assertProblem(await second.call('GET', `/v1/jobs/${id}/results`), 500, /damaged/);
});
