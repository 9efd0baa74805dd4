// A node whose PostgreSQL is some milliseconds away. The node, the database and the clients share the two cores.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';

import { startNginx } from '../../tests/e2e/lib/judges.mjs';
import { startPostgres, urlOf } from '../../tests/e2e/lib/postgres.mjs';
import { PUSHFAN, run, start, tempDir, tempFile, until } from '../../tests/e2e/lib/process.mjs';
import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import { startServer } from '../../tests/e2e/lib/pushfan.mjs';
import * as rig from '../rig.mjs';

/**
 * @typedef {(scope: rig.Scope, options: rig.Options) => Promise<void>} Scenario
 * @typedef {Awaited<ReturnType<typeof startServer>>} Server
 */

const ROUND_TRIPS_MS = [1, 5];
const message = { payload: 'x'.repeat(256) };
const program = (/** @type {string} */ name) => join(dirname(PUSHFAN), 'bench', name);

/** @type {(scope: rig.Scope, roundTripMs: number) => Promise<string>} The URL of a new database that flushes its log. */
async function distantDatabase(scope, roundTripMs) {
  const postgres = await startPostgres(scope, { launcher: rig.BOTH, settings: { fsync: 'on' } });
  await run('sync', []); // what earlier runs wrote would share the disk
  if (roundTripMs === 0) return postgres.url;
  const proxy = start(rig.BOTH[0], [...rig.BOTH.slice(1), program('delay_proxy'), postgres.port, roundTripMs * 1000]);
  scope.after(proxy.stop);
  return urlOf({ port: (await proxy.says(/listening on (\d+)\n/))[1] });
}

/** @type {(scope: rig.Scope, roundTripMs?: number) => Promise<Server>} Without a round trip, on SQLite. */
async function startNode(scope, roundTripMs) {
  const store = roundTripMs === undefined ? 'sqlite' : await distantDatabase(scope, roundTripMs);
  return startServer(scope, { launcher: rig.BOTH, config: { store, threads: 1, api: { max_connections: 6000 } } });
}

/** @type {(server: Server, rows: string, options?: object) => Promise<string>} Uploads a draft, and gives its id. */
async function upload(server, rows, options) {
  const { id } = await server.submit({ message, draft: true, ...options });
  assert.equal((await server.call('POST', `/v1/jobs/${id}/subscriptions`, createReadStream(rows))).status, 200);
  return id;
}

/** @type {(server: Server, id: string) => Promise<void>} */
const startJob = async (server, id) => assert.equal((await server.call('POST', `/v1/jobs/${id}/start`)).status, 200);

/** @type {Scenario} One-row jobs from 64 clients, until the last is delivered and recorded. */
export async function distantSmallJobs(outer, options) {
  const { port } = await rig.startReceiver(outer, rig.BOTH);
  const job = tempFile('job.json', { message, subscriptions: [{ ...subscription('', 0), endpoint: rig.endpoint(port, 0) }] });
  const count = options.rows(30_000);
  const row = rig.table('Round trip ms', 'Accepted a second', 'Accepted and delivered a second');

  for (const roundTripMs of ROUND_TRIPS_MS) {
    await rig.withScope(async (scope) => {
      const server = await startNode(scope, roundTripMs);
      const started = performance.now();
      const command = [...rig.BOTH, 'h2load', '--h1', '-c', 64, '-n', count, '-d', job, `${server.url}/v1/jobs`];
      const { accepted, wall } = await rig.measure(command, /(\d+) 2xx/);
      await until(async () => (await server.call('GET', '/v1/jobs?state=running&limit=1')).json.jobs.length === 0);
      const seconds = (performance.now() - started) / 1000;
      const delivered = /^pushfan_\w+\{.*status="accepted".*\} (\d+)$/m.exec((await server.call('GET', '/metrics')).text)?.[1];
      assert.deepEqual([accepted, Number(delivered)], [count, count]);
      row(roundTripMs, rig.whole(count / wall), rig.whole(count / seconds));
    });
  }
}

/** @type {Scenario} From just before an alert is submitted until nginx has it, on the origin of a running bulk job. */
export async function distantAlerts(outer, options) {
  const nginx = await startNginx(outer, {
    launcher: rig.BOTH,
    tls: rig.tls,
    logFormat: '$args $msec',
    server: 'keepalive_requests 10000000; location /push { access_log off; return 201; } location /alert { return 201; }',
  });
  const rows = rig.rowsFile(nginx.port, options.rows(1_000_000));
  const origin = new URL(rig.endpoint(nginx.port, 0)).origin;
  /** @type {number[]} */
  const submittedAt = [];
  const row = rig.table('Round trip ms', 'Bulk job', 'Its rows a second', 'Alerts', '202, p50 ms', 'p99', 'Pushed, p50 ms', 'p99');

  for (const [roundTripMs, rate] of [[undefined], ...ROUND_TRIPS_MS.flatMap((ms) => [[ms, 25_000], [ms]])]) {
    await rig.withScope(async (scope) => {
      const server = await startNode(scope, roundTripMs);
      const bulk = await upload(server, rows, { rate });
      await run('sync', []);
      await startJob(server, bulk);
      const first = submittedAt.length;
      const submissions = [];
      let sending = true;
      const finished = server.finished(bulk).finally(() => (sending = false));
      while (sending) {
        const subscriptions = [{ ...subscription('', 0), endpoint: `${origin}/alert?${submittedAt.length}` }];
        const now = Date.now();
        submittedAt.push(now);
        submissions.push(server.submit({ message, priority: 'high', subscriptions }).then(() => Date.now() - now));
        await pause(20);
      }
      const [job, ...answers] = await Promise.all([finished, ...submissions]);
      await until(() => nginx.log().length === submittedAt.length);
      const arrivals = nginx.log().slice(first).map((line) => line.split(' ').map(Number));
      const delays = arrivals.map(([n, seconds]) => seconds * 1000 - submittedAt[n]);
      const figures = [answers, delays].flatMap((times) => [0.5, 0.99].map((share) => rig.whole(rig.percentile(times, share))));
      row(roundTripMs ?? 'SQLite', rate ? 'paced' : 'full speed', rig.whole(rateOf(job)), delays.length, ...figures);
    });
  }
}

/** @type {(job: {total: number, started_at: string, finished_at: string}) => number} */
const rateOf = (job) => (job.total / (Date.parse(job.finished_at) - Date.parse(job.started_at))) * 1000;

/** @type {(server: Server, id: string) => Promise<{answer: Promise<string>}>} Holds `?wait=` on a connection of its own. */
async function holdWait(server, id) {
  const socket = connect(Number(new URL(server.url).port), '127.0.0.1').setEncoding('utf8');
  await once(socket, 'connect');
  socket.write(`GET /v1/jobs/${id}?wait=120 HTTP/1.1\r\nHost: localhost\r\n\r\n`);
  return { answer: once(socket, 'data').then(([text]) => (socket.destroy(), text)) };
}

/** @type {Scenario} The rate of one job at full speed, without and with 5,000 clients waiting for its end. */
export async function distantWaiters(outer, options) {
  const { port } = await rig.startReceiver(outer, rig.BOTH);
  const rows = rig.rowsFile(port, options.rows(300_000));
  const row = rig.table('Round trip ms', 'Rows a second', 'With 5,000 waiters', 'Ratio (range)');

  for (const roundTripMs of ROUND_TRIPS_MS) {
    await rig.withScope(async (scope) => {
      const server = await startNode(scope, roundTripMs);
      const measure = async (/** @type {number} */ waiters) => {
        const id = await upload(server, rows);
        const waits = [];
        while (waits.length < waiters) waits.push(await holdWait(server, id));
        await startJob(server, id);
        const job = await server.finished(id);
        for (const { answer } of waits) assert.match(await answer, /^HTTP\/1.1 200 /);
        return rateOf(job);
      };
      const pairs = [];
      while (pairs.length < options.runs) pairs.push([await measure(0), await measure(5000)]);
      const rates = [0, 1].map((i) => rig.whole(rig.median(pairs.map((pair) => pair[i]))));
      row(roundTripMs, ...rates, rig.spread(pairs.map(([without, held]) => held / without)));
    });
  }
}

/** @type {(roundTripMs: number | undefined, nodes: number, count: number) => Promise<number>} Without a round trip, SQLite. */
const storeRate = (roundTripMs, nodes, count) =>
  rig.withScope(async (scope) => {
    const store = roundTripMs === undefined ? tempDir() : await distantDatabase(scope, roundTripMs);
    const command = [...rig.BOTH, program('store_bench'), store, Math.ceil(count / nodes)];
    const started = performance.now();
    await Promise.all(Array.from({ length: nodes }, () => rig.outputOf(command, { deadlineMs: rig.HOUR_MS })));
    return (count / (performance.now() - started)) * 1000;
  });

/** @type {Scenario} Intake, lease and outcome with no sending. */
export async function storeCeiling(scope, options) {
  const row = rig.table('Store', 'Round trip ms', 'Nodes', 'Thousand recipients a second (range)');
  for (const [roundTripMs, nodes] of /** @type {const} */ ([[undefined, 1], [0, 1], [1, 1], [1, 3], [5, 1], [5, 3]])) {
    const rates = [];
    while (rates.length < options.runs) rates.push((await storeRate(roundTripMs, nodes, options.rows(3_000_000))) / 1000);
    row(roundTripMs === undefined ? 'SQLite' : 'PostgreSQL', roundTripMs ?? '', nodes, rig.spread(rates, 0));
  }
}
