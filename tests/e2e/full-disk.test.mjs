// A file system that really runs out of space: a small tmpfs, in a mount namespace of the server's own.
import assert from 'node:assert/strict';
import { rmSync, writeFileSync } from 'node:fs';
import { test } from 'node:test';

import { assertProblem } from './lib/api.mjs';
import { newGate, tally } from './lib/checks.mjs';
import { ndjson, parseNdjson, PUSHFAN, run, start, tempDir, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, startServer } from './lib/pushfan.mjs';

const DISK_SIZE = 16 << 20;

const onSmallDisk = (dir) => ['unshare', '--map-root-user', '--mount', 'sh', '-c', `mount -t tmpfs -o size=${DISK_SIZE} tmpfs "$0" && exec "$@"`, dir];
const [program, ...args] = onSmallDisk(tempDir());
const skip = (await run(program, [...args, 'true'])).status !== 0 && 'this user cannot make a mount namespace';

function startOnSmallDisk(t) {
  const dataDir = tempDir();
  return startServer(t, { dataDir, launcher: onSmallDisk(dataDir) });
}

/** Uses up the disk that this process has at `dir`. Gives a function that frees it again. */
function fill({ child }, dir) {
  const ballast = `/proc/${child.pid}/root${dir}/ballast`;
  assert.throws(() => writeFileSync(ballast, Buffer.alloc(DISK_SIZE)), { code: 'ENOSPC' });
  return () => rmSync(ballast);
}

/** A draft, which is never sent, that takes about this many MiB. */
const bulky = (origin, mib) => ({
  message: {},
  draft: true,
  subscriptions: subscriptions(origin, mib * 300).map((row) => ({ ...row, payload: 'x'.repeat(3300) })),
});
const wordy = (code, n) => ({ code, body: `${n} ${'x'.repeat(200)}` });
const isTaken = async (server, job) => (await server.call('POST', '/v1/jobs', job)).status < 300;

test('an upload larger than the disk is refused, and disturbs no other job', { skip }, async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage });
  const server = await startOnSmallDisk(t);
  const running = await server.submit({ message: {}, subscriptions: subscriptions(service.origin, 10) });

  assertProblem(await server.call('POST', '/v1/jobs', bulky(service.origin, 20)), 503, /disk is too full/);
  gate.open();
  assert.equal((await server.finished(running.id)).counts.accepted, 10);
  assert.equal((await server.call('GET', '/readyz')).status, 200);
  await until(() => isTaken(server, bulky(service.origin, 1)));
});

test('a disk that jobs have filled is freed by deleting them', { skip }, async (t) => {
  const server = await startOnSmallDisk(t);
  const job = bulky('https://push.example', 1);

  while (await isTaken(server, job));
  const { jobs } = (await server.call('GET', '/v1/jobs')).json;
  assert.ok(jobs.length >= 4, `${jobs.length} MiB fitted`);
  for (const { id } of jobs) assert.equal((await server.call('DELETE', `/v1/jobs/${id}`)).status, 204);
  for (let taken = 1; taken < jobs.length; taken++) await until(() => isTaken(server, job));
});

test('a disk that results have filled is freed by deleting their job', { skip }, async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => wordy(400, n) });
  const server = await startOnSmallDisk(t);
  const job = await server.submit({ message: {}, draft: true, subscriptions: subscriptions(service.origin, 14000) });
  while (await isTaken(server, bulky(service.origin, 0.1)));

  await server.call('POST', `/v1/jobs/${job.id}/start`);
  await server.process.says(/disk is full/);
  assert.equal((await server.call('DELETE', `/v1/jobs/${job.id}`)).status, 204);
  await until(async () => (await server.call('GET', '/readyz')).status === 200);
});

for (const ending of ['room is made', 'the user gives up']) {
  test(`send waits on a full scratch disk until ${ending}`, { skip }, async (t) => {
    const gate = newGate();
    // A row that keeps being retried stops its batch from being freed, so the other results must take new space.
    let straggler = 507;
    const answer = (n) => (n % 100 === 0 ? straggler : wordy(400, n));
    const service = await startPushService(t, { answer: ({ n }) => gate.passage.then(() => answer(n)) });
    const dir = tempDir();
    const [launcher, ...rest] = onSmallDisk(dir);
    // More than SQLite keeps in memory.
    const input = ndjson(subscriptions(service.origin, 8000).map((row) => ({ endpoint: `${row.endpoint}?${'y'.repeat(800)}` })));
    const config = configFile({ retry: { max_attempts: 100, max_delay: '2s' } });
    const sender = start(launcher, [...rest, PUSHFAN, 'send', '--config', config], { input, env: { TMPDIR: dir } });
    t.after(() => sender.child.kill('SIGKILL'));

    await until(() => service.pushes.length > 0);
    const clear = fill(sender, dir);
    gate.open();
    await sender.says(/waiting for room/);
    if (ending === 'room is made') {
      straggler = 201;
      clear();
      assert.equal(await sender.wait(), 1);
      assert.deepEqual(tally(parseNdjson(sender.stdout)), { accepted: 80, rejected: 7920 });
    } else {
      sender.child.kill('SIGINT');
      await sender.says(/cancelling/);
      sender.child.kill('SIGINT');
      assert.equal(await sender.wait(), 1);
      assert.match(sender.stderr, /gave up on the scratch file/);
    }
  });
}

test('a disk that another program fills during a job loses and repeats nothing', { skip }, async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage });
  const server = await startOnSmallDisk(t);
  const job = await server.submit({ message: {}, subscriptions: subscriptions(service.origin, 500) });

  await until(() => service.pushes.length > 0);
  const clear = fill(server.process, server.dataDir);
  gate.open();
  await until(async () => (await server.call('GET', '/readyz')).status === 503);
  assertProblem(await server.call('POST', '/v1/jobs', bulky(service.origin, 1)), 503, /the store is failing/);
  await server.process.says(/disk is full/);
  assert.equal((await server.results(job.id)).length, 500);

  clear();
  await server.finished(job.id);
  assert.deepEqual(tally(await server.results(job.id)), { accepted: 500 });
  assert.deepEqual([new Set(service.pushes.map(({ n }) => n)).size, service.pushes.length], [500, 500]);
});
