// `pushfan serve`, with its durable store.
import assert from 'node:assert/strict';
import { createReadStream, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';

import { startNginx } from '../../tests/e2e/lib/judges.mjs';
import { startPostgres } from '../../tests/e2e/lib/postgres.mjs';
import { tempFile, until } from '../../tests/e2e/lib/process.mjs';
import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import { startServer } from '../../tests/e2e/lib/pushfan.mjs';
import * as rig from '../rig.mjs';

/**
 * @typedef {(scope: rig.Scope, options: rig.Options) => Promise<void>} Scenario
 * @typedef {Awaited<ReturnType<typeof startServer>>} Server
 */

const message = { payload: 'x'.repeat(256) };

/** @type {(server: Server, rows: string, more?: object) => Promise<string>} Uploads a file as a job, and gives the job's id. */
export async function startJob(server, rows, more = {}) {
  const { id } = await server.submit({ message, draft: true, ...more });
  assert.equal((await server.call('POST', `/v1/jobs/${id}/subscriptions`, createReadStream(rows))).status, 200);
  assert.equal((await server.call('POST', `/v1/jobs/${id}/start`)).status, 200);
  return id;
}

/** @type {Scenario} R from upload to the last outcome, on each store. The database's own processes are not counted. */
export async function serve(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const count = options.rows(1_000_000);
  const rows = rig.rowsFile(port, count);
  const postgres = await startPostgres(scope, { launcher: rig.RECEIVER, settings: { fsync: 'on' } });
  const row = rig.table('Store', 'Messages per CPU-second', 'R', 'Peak MiB', 'Bytes a row on disk');

  for (const [name, store] of [['SQLite', 'sqlite'], ['PostgreSQL', postgres.url]]) {
    const before = await rig.opensslSpeed();
    const server = await startServer(scope, { launcher: rig.SENDER, config: { store } });
    const id = await startJob(server, rows);
    await until(async () => (await server.call('GET', `/v1/jobs/${id}?wait=60`)).json.finished_at, 'the job', rig.HOUR_MS);
    assert.equal((await server.job(id)).counts.accepted, count);

    const { cpu, mib } = rig.usageOf(server.process.child.pid);
    await server.process.stop();
    const speed = (before + (await rig.opensslSpeed())) / 2;
    const bytes =
      store === 'sqlite'
        ? readdirSync(server.dataDir).reduce((sum, file) => sum + statSync(join(server.dataDir, file)).size, 0)
        : Number(await postgres.sql('SELECT pg_database_size(current_database())'));
    row(name, rig.whole(count / cpu), (count / cpu / speed).toFixed(2), rig.whole(mib), rig.whole(bytes / count));
  }
}

/** @type {Scenario} From just before an alert is submitted until nginx has it, on the bulk job's own origin. */
export async function alerts(scope, options) {
  const nginx = await startNginx(scope, {
    launcher: rig.RECEIVER,
    tls: rig.tls,
    logFormat: '$args $msec',
    server: 'keepalive_requests 10000000; location /push { access_log off; return 201; } location /alert { return 201; }',
  });
  const server = await startServer(scope, { launcher: rig.SENDER });
  const bulk = await startJob(server, rig.rowsFile(nginx.port, options.rows(1_000_000)));
  const origin = new URL(rig.endpoint(nginx.port, 0)).origin;
  const submittedAt = [];

  while (submittedAt.length < 500 && (await server.job(bulk)).state === 'running') {
    const subscriptions = [{ ...subscription('', 0), endpoint: `${origin}/alert?${submittedAt.length}` }];
    submittedAt.push(Date.now());
    await server.submit({ message, priority: 'high', subscriptions });
    await pause(20);
  }
  await until(() => nginx.log().length === submittedAt.length);
  const delays = nginx.log().map((line) => line.split(' ').map(Number)).map(([n, seconds]) => seconds * 1000 - submittedAt[n]);
  const row = rig.table('Alerts', 'p50 ms', 'p99 ms', 'Max ms');
  row(delays.length, ...[0.5, 0.99, 1].map((share) => rig.whole(rig.percentile(delays, share))));
}

/** @type {Scenario} One-recipient jobs from 64 clients, each answered only once it is on disk. */
export async function smallJobs(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const server = await startServer(scope, { launcher: rig.SENDER });
  const count = options.rows(50_000);
  const job = tempFile('job.json', { message, subscriptions: [{ ...subscription('', 0), endpoint: rig.endpoint(port, 0) }] });

  const started = performance.now();
  const command = [...rig.RECEIVER, 'h2load', '--h1', '-c', 64, '-n', count, '-d', job, `${server.url}/v1/jobs`];
  const { accepted, wall } = await rig.measure(command, /(\d+) 2xx/);
  assert.equal(accepted, count);
  await until(async () => (await server.call('GET', '/v1/jobs?state=running&limit=1')).json.jobs.length === 0);
  const row = rig.table('Jobs', 'Accepted a second', 'Accepted and delivered a second');
  row(rig.whole(count), rig.whole(count / wall), rig.whole((count / (performance.now() - started)) * 1000));
}
