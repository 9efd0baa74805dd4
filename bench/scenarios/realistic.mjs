// A newsletter among distant, throttling and stalling services, with alerts going out all the while.
import { setTimeout as pause } from 'node:timers/promises';

import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import { newVapidKey, startServer } from '../../tests/e2e/lib/pushfan.mjs';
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

/** @type {(server: import('./serving.mjs').Server, endpoint: string) => Promise<number | undefined>} Until it is known to be accepted. */
async function timeAlert(server, endpoint) {
  const job = { message: { payload: 'Alert' }, priority: 'high', subscriptions: [{ ...subscription('', 0), endpoint }] };
  const started = performance.now();
  const { json } = await server.call('POST', '/v1/jobs?wait=2', job);
  const [result] = json.finished_at ? [] : await server.results(json.id);
  // An alert that met a throttled device says nothing of how soon it was sent. One that stalled counts as never.
  if (result?.code === 429) return undefined;
  return json.finished_at ? performance.now() - started : Infinity;
}

/** @type {(count: number, faults: boolean) => Promise<{rate: number, mib: number, delays: number[], quotaRate: number}>} */
const run = (count, faults) =>
  rig.withScope(async (scope) => {
    const shop = newVapidKey();
    const trouble = faults ? [...FAULTS, '--rate-limit', QUOTA, '--limited-key', shop.publicKey] : [];
    const sinks = await Promise.all(SERVICES.map(({ latencyMs, args }) => startQuietSink(scope, ['--latency', `${latencyMs}ms`, ...args, ...trouble])));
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
    const alerts = [];
    for (let done = 0; done < goal; await pause(ALERT_GAP_MS)) {
      const i = alerts.length % 3;
      alerts.push(timeAlert(server, endpointOf(2 * count + alerts.length, i)).then((ms) => ms && ms - SERVICES[i].latencyMs));
      const { counts } = await server.job(id);
      done = counts.accepted + counts.gone;
    }
    const seconds = (performance.now() - started) / 1000;
    const quotaRate = limited ? (await server.job(limited)).counts.accepted / seconds : NaN;
    const delays = (await Promise.all(alerts)).filter((ms) => ms !== undefined);
    const { mib } = rig.usageOf(server.process.child.pid);
    server.process.child.kill('SIGKILL'); // a drain would wait for the stalled requests
    await server.process.wait();
    return { rate: goal / seconds, mib, delays, quotaRate };
  });

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<void>} */
export async function realistic(scope, options) {
  const row = rig.table('Faults', 'Healthy rows a second', 'Of the rate without', 'Alerts', 'p50 ms over the latency', 'p99', 'Peak MiB', 'Limited identity, a second');
  for (let i = 0; i < options.runs; i++) {
    const clean = await run(options.rows(1_000_000), false);
    for (const [name, { rate, mib, delays, quotaRate }] of Object.entries({ none: clean, all: await run(options.rows(1_000_000), true) })) {
      const percentiles = [0.5, 0.99].map((share) => rig.whole(rig.percentile(delays, share)));
      row(name, rig.whole(rate), (rate / clean.rate).toFixed(2), delays.length, ...percentiles, rig.whole(mib), name === 'all' ? quotaRate.toFixed(1) : '');
    }
  }
}
