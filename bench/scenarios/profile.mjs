// Where `pushfan send` spends its CPU time, by perf's samples.
import { dirname, join } from 'node:path';

import { PUSHFAN, tempDir } from '../../tests/e2e/lib/process.mjs';
import * as rig from '../rig.mjs';

const SAMPLES_PER_SECOND = 2000;
const KEY_AGREEMENT = 'key agreement';
const OTHER = 'libuv and the rest';

/** @type {[string, RegExp][]} Each part, by the name of the binary that a sample fell in. */
const BINARIES = [
  ['nghttp2', /^libnghttp2/],
  ['our other code', /^pushfan/],
  ['OpenSSL: hashing, AES-GCM, TLS', /^lib(crypto|ssl)/],
  ['libc', /^libc[.-]/],
  ['the kernel', /^\[kernel/],
  ['YAJL', /^libyajl/],
  ['SQLite', /^libsqlite/],
];

/** @type {import('./sending.mjs').Scenario} */
export async function profile(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const data = join(tempDir(), 'perf.data');
  const launcher = [...rig.SENDER, 'perf', 'record', '-q', '-e', 'cpu-clock', '-F', `${SAMPLES_PER_SECOND}`, '-o', data];
  const rows = rig.rowsFile(port, options.rows(500_000));
  const before = await rig.opensslSpeed();
  const { accepted } = await rig.measureSend(rows, { launcher });
  const ecdhUs = 2e6 / (before + (await rig.opensslSpeed()));

  const curveCode = new Set((await rig.outputOf(['nm', '--defined-only', '-j', join(dirname(PUSHFAN), 'libpf_p256.a')])).split('\n'));
  const report = await rig.outputOf(['perf', 'report', '-i', data, '--stdio', '-q', '-F', 'sample,dso,sym']);
  const parts = new Map([KEY_AGREEMENT, ...BINARIES.map(([part]) => part), OTHER].map((part) => [part, 0]));
  for (const [, samples, binary, symbol] of report.matchAll(/^ *(\d+) +(\S+) +\[.\] (\S+)/gm)) {
    const part = binary === 'pushfan' && curveCode.has(symbol) ? KEY_AGREEMENT : (BINARIES.find(([, name]) => name.test(binary))?.[0] ?? OTHER);
    parts.set(part, Number(parts.get(part)) + (Number(samples) * 1e6) / SAMPLES_PER_SECOND / accepted);
  }

  const totalUs = [...parts.values()].reduce((sum, us) => sum + us);
  parts.set('all but key agreement', totalUs - Number(parts.get(KEY_AGREEMENT)));
  const row = rig.table('Part', 'Share', 'µs a message', `Of one OpenSSL ECDH (${ecdhUs.toFixed(0)} µs)`);
  for (const [part, us] of parts) row(part, `${((100 * us) / totalUs).toFixed(1)}%`, us.toFixed(1), (us / ecdhUs).toFixed(3));
}
