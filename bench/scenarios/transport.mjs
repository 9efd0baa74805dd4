// What connections cost: HTTP/1.1 beside HTTP/2, and the first push to an origin.
import assert from 'node:assert/strict';

import { startNginx } from '../../tests/e2e/lib/judges.mjs';
import * as rig from '../rig.mjs';
import { startQuietSink } from './harness.mjs';

/** @type {import('./sending.mjs').Scenario} Both protocols to one nginx, and then HTTP/1.1 to a service 50 ms away. */
export async function http1(scope, options) {
  const server = 'access_log off; keepalive_requests 1000000; return 201;';
  const nginx = (/** @type {boolean} */ http2) => startNginx(scope, { launcher: rig.RECEIVER, tls: rig.tls, http2, server });
  const [near, far] = [options.rows(300_000), options.rows(15_000)];
  const sink = await startQuietSink(scope, ['--latency', '50ms']);
  const sinkOrigin = `https://o0.push.localhost:${new URL(sink.origin).port}`;
  const distant = (/** @type {object} */ settings) => ({ origins: { [sinkOrigin]: { protocol: 'http1', ...settings } } });
  const cases = [
    { name: 'HTTP/2', count: near, rows: rig.rowsFile((await nginx(true)).port, near), config: {} },
    { name: 'HTTP/1.1', count: near, rows: rig.rowsFile((await nginx(false)).port, near), config: {} },
    { name: 'HTTP/1.1, 50 ms away', count: far, rows: sink.rowsFile(far), config: distant({}) },
    { name: 'the same, `max_connections: 512`', count: 4 * far, rows: sink.rowsFile(4 * far), config: distant({ max_connections: 512 }) },
  ].map((one) => ({ ...one, runs: /** @type {rig.Usage[]} */ ([]) }));

  for (let i = 0; i < options.runs; i++) {
    for (const { rows, config, runs } of cases) runs.push(await rig.measureSend(rows, { config }));
  }
  const row = rig.table('Protocol', 'Rows', 'Messages a second', 'CPU µs a message (range)');
  for (const { name, count, runs } of cases) {
    assert.ok(runs.every(({ accepted }) => accepted === count));
    row(name, rig.whole(count), rig.whole(rig.median(runs.map(({ wall }) => count / wall))), rig.spread(runs.map(({ cpu }) => (cpu * 1e6) / count), 1));
  }
}

/** @type {import('./sending.mjs').Scenario} The same rows to a thousand origins and to one. */
export async function newOrigins(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const [count, origins] = [options.rows(20_000), options.rows(1000)];
  const [spread, together] = [rig.rowsFile(port, count, origins), rig.rowsFile(port, count)];
  const costs = [];
  for (let i = 0; i < options.runs; i++) {
    const [many, one] = [await rig.measureSend(spread), await rig.measureSend(together)];
    assert.deepEqual([many.accepted, one.accepted], [count, count]);
    costs.push(((many.cpu - one.cpu) * 1000) / (origins - 1));
  }
  rig.table('Origins', 'CPU ms for each new one (range)')(rig.whole(origins), rig.spread(costs));
}
