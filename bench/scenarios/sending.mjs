// How fast `pushfan send` is, and in how much memory.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { dirname, join } from 'node:path';

import { PUSHFAN } from '../../tests/e2e/lib/process.mjs';
import * as rig from '../rig.mjs';
import { webPushSender } from './comparison.mjs';
import { startQuietSink } from './harness.mjs';

/** @typedef {(scope: rig.Scope, options: rig.Options) => Promise<void>} Scenario */

/** @type {Scenario} R for a million rows on each back end, and for npm web-push. */
export async function headline(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const count = options.rows(1_000_000);
  const rows = rig.rowsFile(port, count);
  const webPush = await webPushSender(scope, options);
  const row = rig.table('Sender', 'Rows', 'Messages per CPU-second', 'OpenSSL op/s', 'R', 'Peak MiB');

  /** @type {(name: string, expected: number, measure: () => Promise<rig.Usage>) => Promise<void>} */
  async function add(name, expected, measure) {
    const before = await rig.opensslSpeed();
    const { accepted, cpu, mib } = await measure();
    const speed = (before + (await rig.opensslSpeed())) / 2;
    assert.equal(accepted, expected);
    row(name, rig.whole(accepted), rig.whole(accepted / cpu), rig.whole(speed), (accepted / cpu / speed).toFixed(2), rig.whole(mib));
  }
  for (const crypto of rig.BACK_ENDS) await add(`pushfan, ${crypto}`, count, () => rig.measureSend(rows, { config: { crypto } }));
  await add(webPush.name, webPush.rows, () => webPush.run(rig.rowsFile(webPush.port, webPush.rows), 256));
  if (!rig.BACK_ENDS.includes('ifma')) console.log('\nThis CPU has no AVX-512 IFMA, so that back end was not measured.');
}

/** @type {Scenario} Key pair plus ECDH, alone. */
export async function keyAgreement() {
  console.log(await rig.outputOf([...rig.SENDER, join(dirname(PUSHFAN), 'bench/p256_bench')]));
}

/**
 * With no third core for the receiver, it shares the senders' cores in every case. Two virtual cores are often less
 * than twice one, so two separate senders, which share nothing, show the most that the machine allows.
 * @type {Scenario}
 */
export async function workers(scope, options) {
  const count = options.rows(200_000);
  const senders = [];
  for (const launcher of [rig.SENDER, rig.RECEIVER, rig.BOTH]) {
    const rows = rig.rowsFile((await rig.startReceiver(scope, launcher)).port, launcher === rig.BOTH ? 2 * count : count);
    senders.push(() => rig.measureSend(rows, { launcher }).then(({ accepted, wall }) => accepted / wall));
  }
  const [onFirst, onSecond, onBoth] = senders;
  const [one, two, apart] = /** @type {number[][]} */ ([[], [], []]);
  for (let i = 0; i < options.runs; i++) {
    one.push(await onFirst());
    two.push(await onBoth());
    apart.push((await Promise.all([onFirst(), onSecond()])).reduce((sum, rate) => sum + rate));
  }
  const row = rig.table('Sending', 'Messages a second', 'Of one worker (range)');
  for (const [name, rates] of Object.entries({ 'one worker': one, 'two workers': two, 'two separate senders': apart })) {
    row(name, rig.whole(rig.median(rates)), rates === one ? '1' : rig.spread(rates.map((rate, i) => rate / one[i])));
  }
}

/** @type {Scenario} Default settings against a service that is 100 ms away and allows 100 streams. */
export async function distance(scope, options) {
  const count = options.rows(1_000_000);
  const cases = [];
  for (const latency of ['0', '100ms']) {
    const sink = await startQuietSink(scope, ['--max-streams', '100', '--latency', latency]);
    cases.push({ rows: sink.rowsFile(count), rates: /** @type {number[]} */ ([]), busy: /** @type {number[]} */ ([]) });
  }
  for (let i = 0; i < options.runs; i++) {
    for (const { rows, rates, busy } of cases) {
      const { accepted, cpu, wall } = await rig.measureSend(rows);
      rates.push(accepted / wall);
      busy.push(cpu / wall);
    }
  }
  const [near, far] = cases.map(({ rates }) => rates);
  const row = rig.table('No latency, a second', '100 ms, a second', 'Ratio (range)', 'Its core busy at 100 ms (range)');
  row(rig.whole(rig.median(near)), rig.whole(rig.median(far)), rig.spread(far.map((rate, i) => rate / near[i])), rig.spread(cases[1].busy));
}

/** @type {Scenario} With no payload, so that anything that grows with the job is not hidden behind the cryptography. */
export async function memory(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const row = rig.table('Rows', 'Peak MiB', 'Seconds', 'CPU µs a row');
  for (const count of [options.rows(1_000_000), options.rows(10_000_000)]) {
    const rows = rig.rowsFile(port, count);
    const { accepted, cpu, wall, mib } = await rig.measureSend(rows, { size: 0 });
    assert.equal(accepted, count);
    row(rig.whole(count), mib.toFixed(1), wall.toFixed(1), ((cpu / count) * 1e6).toFixed(2));
    rmSync(rows);
  }
}
