// Runs the scenarios named on the command line, and prints what each measured as Markdown.
import { availableParallelism, cpus } from 'node:os';
import { parseArgs } from 'node:util';

import { PUSHFAN, run } from '../tests/e2e/lib/process.mjs';
import { withScope } from './rig.mjs';
import { comparison } from './scenarios/comparison.mjs';
import { distantAlerts, distantSmallJobs, distantWaiters, storeCeiling } from './scenarios/database.mjs';
import { browsers, deliveryAccuracy, ntfyCapacity, searchAccuracy } from './scenarios/delivery.mjs';
import { loadAccuracy, sinkCapacity } from './scenarios/harness.mjs';
import { listsOn } from './scenarios/lists.mjs';
import { profile } from './scenarios/profile.mjs';
import { floods, subscribes, tracking } from './scenarios/public.mjs';
import { realistic } from './scenarios/realistic.mjs';
import { distance, headline, keyAgreement, memory, workers } from './scenarios/sending.mjs';
import { alerts, serve, smallJobs } from './scenarios/serving.mjs';
import { http1, newOrigins } from './scenarios/transport.mjs';

/** @type {Record<string, (scope: import('./rig.mjs').Scope, options: import('./rig.mjs').Options) => Promise<void>>} */
const SCENARIOS = {
  headline,
  realistic,
  comparison,
  'key-agreement': keyAgreement,
  profile,
  workers,
  distance,
  http1,
  origins: newOrigins,
  memory,
  serve,
  alerts,
  'small-jobs': smallJobs,
  store: storeCeiling,
  'database-jobs': distantSmallJobs,
  'database-alerts': distantAlerts,
  'database-waiters': distantWaiters,
  'lists-sqlite': listsOn('SQLite'),
  'lists-postgres': listsOn('PostgreSQL'),
  subscribes,
  floods,
  tracking,
  sink: sinkCapacity,
  load: loadAccuracy,
  delivery: deliveryAccuracy,
  capacity: searchAccuracy,
  browsers,
  ntfy: ntfyCapacity,
};

const USAGE = `usage: bench/run [SCENARIO... | all] [--scale X] [--runs N] [--baseline PROGRAM] [--chart FILE] [--peer NAME=PROGRAM]...

Scenarios: ${Object.keys(SCENARIOS).join(', ')}. The default is headline.
  --scale X            multiply every row count by X
  --runs N             how often comparison, profile, workers, distance, http1, origins and store are repeated (default 3)
  --baseline PROGRAM   another build of pushfan, with which profile, http1 and origins alternate
  --chart FILE         draw the comparison as SVG
  --peer NAME=PROGRAM  add a sender to the comparison; bench/peers/common.mjs describes how it is called`;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    scale: { type: 'string' },
    runs: { type: 'string' },
    baseline: { type: 'string' },
    chart: { type: 'string' },
    peer: { type: 'string', multiple: true },
    help: { type: 'boolean' },
  },
});
const names = positionals.includes('all') ? Object.keys(SCENARIOS) : positionals.length ? positionals : ['headline'];
if (values.help || names.some((name) => !SCENARIOS[name])) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}
if (availableParallelism() < 2) throw new Error('the benchmarks need two cores: one to send and one to receive');

const options = {
  rows: (/** @type {number} */ count) => Math.ceil(count * Number(values.scale ?? 1)),
  runs: Number(values.runs ?? 3),
  programs: values.baseline ? [PUSHFAN, values.baseline] : [PUSHFAN],
  chart: values.chart,
  peers: (values.peer ?? []).map((peer) => peer.split(/=(.*)/, 2)),
};
const openssl = (await run('openssl', ['version'])).stdout.split(' ', 2).join(' ');
console.log(`${cpus()[0].model}, ${availableParallelism()} cores, ${openssl}, Node.js ${process.versions.node}`);
for (const name of names) {
  console.log(`\n## ${name}\n`);
  await withScope((scope) => SCENARIOS[name](scope, options));
}
