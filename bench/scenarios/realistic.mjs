// A newsletter among distant, throttling and stalling services, with alerts going out all the while.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import http2 from 'node:http2';
import { setTimeout as pause } from 'node:timers/promises';

import { authority } from '../../tests/e2e/lib/certificates.mjs';
import { parseNdjson } from '../../tests/e2e/lib/process.mjs';
import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import { newVapidKey, startServer } from '../../tests/e2e/lib/pushfan.mjs';
import { http2Call } from '../../tests/e2e/lib/sink.mjs';
import * as rig from '../rig.mjs';
import { startQuietSink } from './harness.mjs';
import { startJob } from './serving.mjs';

/** The last stands for 50 hosts. `percent` is of the rows. */
const SERVICES = [
  { percent: 70, latencyMs: 30, hosts: 1, args: ['--max-streams', '100'] },
  { percent: 20, latencyMs: 45, hosts: 1, args: ['--max-streams', '100'] },
  { percent: 8, latencyMs: 60, hosts: 1, args: ['--max-streams', '100'] },
  { percent: 2, latencyMs: 50, hosts: 50, args: ['--http1'] },
];
const THROTTLED_SHARE = 0.01;
const FAULTS = ['--fault', `stall=0.1%,410=5%,throttled=${THROTTLED_SHARE}`, '--retry-after', '5s'];
const QUOTA = '17'; // a second: Chrome's 1,000 a minute
const ALERT_GAP_MS = 25;
const MOST_ALERTS = 5000; // for each service

/** @typedef {{arrived: number, reported: number}} Alert Milliseconds until the sink had it, and until `?wait` said so. */

/**
 * Subscriptions that the sink knows, on the origin of its other rows, and a way to ask when it got a push for one.
 * @type {(scope: rig.Scope, port: number) => Promise<{endpoints: string[], arrival(endpoint: string): Promise<number>}>}
 */
async function watchSink(scope, port) {
  const session = http2.connect(`https://127.0.0.1:${port}`, { ca: readFileSync(authority.ca) }).on('error', () => {});
  scope.after(() => session.destroy());
  const lines = async (/** @type {string} */ url) => parseNdjson((await http2Call(session, 'GET', url)).text);
  const minted = await lines(`/subscriptions?count=${MOST_ALERTS}`);
  return {
    endpoints: minted.map(({ endpoint }) => new URL(new URL(endpoint).pathname, rig.endpoint(port, 0)).href),
    arrival: async (endpoint) => Date.parse((await lines(endpoint))[0]?.received_at),
  };
}

/**
 * A sink's latency delays only its answers, so both times are over the latency. An alert that stalled counts as never,
 * and one that met a gone or throttled device not at all.
 * @type {(server: import('./serving.mjs').Server, sink: Awaited<ReturnType<watchSink>>, latencyMs: number) => Promise<Alert[]>}
 */
async function timeAlert(server, sink, latencyMs) {
  const endpoint = sink.endpoints.pop();
  const job = { message: { payload: 'Alert' }, priority: 'high', subscriptions: [{ ...subscription('', 0), endpoint }] };
  const started = Date.now();
  const { json } = await server.call('POST', '/v1/jobs?wait=2', job);
  if (!json.finished_at) return (await server.results(json.id))[0].code === 429 ? [] : [{ arrived: Infinity, reported: Infinity }];
  const reported = Date.now() - started - latencyMs;
  if (json.counts.gone) return [];
  const arrived = (await sink.arrival(endpoint)) - started;
  assert.ok(arrived >= 0, 'the sink no longer has an alert that it accepted');
  return [{ arrived, reported }];
}

/** @type {(count: number, faults: boolean) => Promise<{rate: number, mib: number, alerts: Alert[], quotaRate: number}>} */
const run = (count, faults) =>
  rig.withScope(async (scope) => {
    const shop = newVapidKey();
    const trouble = faults ? [...FAULTS, '--rate-limit', QUOTA, '--limited-key', shop.publicKey] : [];
    const sinks = await Promise.all(SERVICES.map(({ latencyMs, args }) => startQuietSink(scope, ['--latency', `${latencyMs}ms`, '--keep', '30000', ...args, ...trouble])));
    const watched = await Promise.all(sinks.slice(0, 3).map(({ port }) => watchSink(scope, port)));
    const slots = SERVICES.flatMap(({ percent }, i) => Array(percent).fill(i));
    const endpointOf = (/** @type {number} */ n, i = slots[n % 100]) => rig.endpoint(sinks[i].port, Math.floor(n / 100) * 101 + (n % 100), SERVICES[i].hosts, '/push/');
    const rows = rig.writeRows(count, (n) => endpointOf(n));
    const config = {
      identities: { shop: { key_file: shop.file, subject: 'mailto:shop@example.com' } },
      retry: { base_delay: '10s', max_delay: '10m' },
    };
    const server = await startServer(scope, { launcher: rig.SENDER, config });

    const id = await startJob(server, rows);
    const started = performance.now();
    const limited = faults && (await startJob(server, rig.writeRows(20_000, (n) => endpointOf(count + n, 0)), { identity: 'shop' }));
    // The sinks throttle each endpoint with this chance, so the count is right to within 0.03% of the rows.
    const goal = 0.99 * count * (faults ? 1 - THROTTLED_SHARE : 1);
    const timings = [];
    for (let done = 0; done < goal; await pause(ALERT_GAP_MS)) {
      const i = timings.length % watched.length;
      timings.push(timeAlert(server, watched[i], SERVICES[i].latencyMs));
      const { counts } = await server.job(id);
      done = counts.accepted + counts.gone;
    }
    const seconds = (performance.now() - started) / 1000;
    const quotaRate = limited ? (await server.job(limited)).counts.accepted / seconds : NaN;
    const alerts = (await Promise.all(timings)).flat();
    const { mib } = rig.usageOf(server.process.child.pid);
    server.process.child.kill('SIGKILL'); // a drain would wait for the stalled requests
    await server.process.wait();
    return { rate: goal / seconds, mib, alerts, quotaRate };
  });

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<void>} */
export async function realistic(scope, options) {
  const row = rig.table('Faults', 'Healthy rows a second', 'Of the rate without', 'Alerts', 'Arrived, p50 ms', 'p99', 'Reported, p50 ms', 'p99', 'Peak MiB', 'Limited identity, a second');
  for (let i = 0; i < options.runs; i++) {
    const clean = await run(options.rows(1_000_000), false);
    for (const [name, { rate, mib, alerts, quotaRate }] of Object.entries({ none: clean, all: await run(options.rows(1_000_000), true) })) {
      const percentiles = ['arrived', 'reported'].flatMap((what) => [0.5, 0.99].map((share) => rig.whole(rig.percentile(alerts.map((alert) => alert[what]), share))));
      row(name, rig.whole(rate), (rate / clean.rate).toFixed(2), alerts.length, ...percentiles, rig.whole(mib), name === 'all' ? quotaRate.toFixed(1) : '');
    }
  }
}
