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
  ];

  const row = rig.table('Protocol', 'Rows', 'Messages a second', 'CPU µs a message (range)', ...rig.baselineHeadings(options));
  for (const { name, count, rows, config } of cases) {
    const runs = await rig.alternate(options, (program) => rig.measureSend(rows, { config, program }));
    assert.ok(runs.flat().every(({ accepted }) => accepted === count));
    const costs = runs.map((ofOneProgram) => ofOneProgram.map(({ cpu }) => (cpu * 1e6) / count));
    row(name, rig.whole(count), rig.whole(rig.median(runs[0].map(({ wall }) => count / wall))), rig.spread(costs[0], 1), ...rig.besideBaseline(costs, 1));
  }
}

/** @type {import('./sending.mjs').Scenario} The same rows to a thousand origins and to one. */
export async function newOrigins(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const [count, origins] = [options.rows(20_000), options.rows(1000)];
  const [spread, together] = [rig.rowsFile(port, count, origins), rig.rowsFile(port, count)];
  const costs = await rig.alternate(options, async (program) => {
    const [many, one] = [await rig.measureSend(spread, { program }), await rig.measureSend(together, { program })];
    assert.deepEqual([many.accepted, one.accepted], [count, count]);
    return ((many.cpu - one.cpu) * 1000) / (origins - 1);
  });
  const row = rig.table('Origins', 'CPU ms for each new one (range)', ...rig.baselineHeadings(options));
  row(rig.whole(origins), rig.spread(costs[0]), ...rig.besideBaseline(costs));
}
