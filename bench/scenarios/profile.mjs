// Where `pushfan send` spends its CPU time, by perf's samples.
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';

import { ROOT, tempDir } from '../../tests/e2e/lib/process.mjs';
import * as rig from '../rig.mjs';

const SAMPLES_PER_SECOND = 2000;
const KEY_AGREEMENT = 'key agreement';
const OURS = 'our other code';
const OTHER = 'libuv and the rest';
const REST = 'all but key agreement';
const ALL = 'all';

/** @type {[string, RegExp][]} The other parts, by the name of the binary that a sample fell in. */
const BINARIES = [
  ['nghttp2', /^libnghttp2/],
  ['OpenSSL: hashing, AES-GCM, TLS', /^lib(crypto|ssl)/],
  ['libc', /^libc[.-]/],
  ['the kernel', /^\[kernel/],
  ['YAJL', /^libyajl/],
  ['SQLite', /^libsqlite/],
];

const PARTS = [KEY_AGREEMENT, OURS, ...BINARIES.map(([part]) => part), OTHER, REST, ALL];

/** @type {(program: string) => Promise<Set<string>>} Its functions from src/p256. A file's own follow its name in the symbol table. */
async function curveFunctions(program) {
  const sources = readdirSync(join(ROOT, 'src/p256'));
  const names = new Set();
  let source = '';
  for (const [, type, name] of (await rig.outputOf(['readelf', '-sW', program])).matchAll(/ (FILE|FUNC) +\S+ +\S+ +\S+ ?(\S*)$/gm)) {
    if (type === 'FILE') source = name;
    else if (sources.includes(source) || /^pf_(p256|ifma|scalars?|wipe)_/.test(name)) names.add(name);
  }
  assert.ok(names.has('multiply_peers'), `${program} has been stripped of its symbols`);
  return names;
}

/** @type {(program: string, rows: string, count: number) => Promise<Record<string, number>>} Each part's µs a message. */
async function sample(program, rows, count) {
  const data = join(tempDir(), 'perf.data');
  const launcher = [...rig.SENDER, 'perf', 'record', '-q', '-N', '-e', 'cpu-clock', '-F', `${SAMPLES_PER_SECOND}`, '-o', data];
  assert.equal((await rig.measureSend(rows, { launcher, program })).accepted, count);

  const curveCode = await curveFunctions(program);
  const report = await rig.outputOf(['perf', 'report', '-i', data, '--stdio', '-q', '-F', 'sample,dso,sym']);
  const parts = Object.fromEntries(PARTS.map((part) => [part, 0]));
  for (const [, samples, binary, symbol] of report.matchAll(/^ *(\d+) +(\S+) +\[.\] (\S+)/gm)) {
    const ownPart = curveCode.has(symbol) ? KEY_AGREEMENT : OURS;
    const part = binary === basename(program) ? ownPart : (BINARIES.find(([, name]) => name.test(binary))?.[0] ?? OTHER);
    const us = (Number(samples) * 1e6) / SAMPLES_PER_SECOND / count;
    parts[part] += us;
    parts[ALL] += us;
  }
  assert.ok(parts[KEY_AGREEMENT] > 0, `perf found no curve code in ${program}`);
  return { ...parts, [REST]: parts[ALL] - parts[KEY_AGREEMENT] };
}

/** @type {import('./sending.mjs').Scenario} Each figure is the median of the runs. */
export async function profile(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const count = options.rows(500_000);
  const rows = rig.rowsFile(port, count);
  const before = await rig.opensslSpeed(1);
  const runs = await rig.alternate(options, (program) => sample(program, rows, count));
  const ecdhUs = 2e6 / (before + (await rig.opensslSpeed(1)));

  const row = rig.table('Part', 'Share', `Of one OpenSSL ECDH (${ecdhUs.toFixed(0)} µs)`, 'µs a message', ...rig.baselineHeadings(options));
  for (const part of PARTS) {
    const costs = runs.map((ofOneProgram) => ofOneProgram.map((parts) => parts[part]));
    const share = rig.median(runs[0].map((parts) => parts[part] / parts[ALL]));
    const us = rig.median(costs[0]);
    row(part, `${(100 * share).toFixed(1)}%`, (us / ecdhUs).toFixed(3), us.toFixed(2), ...rig.besideBaseline(costs));
  }
}
