// `pushfan load --receivers` and `--find-capacity`: against known faults, with many browsers, and on the real ntfy.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';

import { authority } from '../../tests/e2e/lib/certificates.mjs';
import { startNtfy, UNLIMITED } from '../../tests/e2e/lib/ntfy.mjs';
import { PUSHFAN, ROOT, start, until } from '../../tests/e2e/lib/process.mjs';
import { listen } from '../../tests/e2e/lib/raw-service.mjs';
import * as rig from '../rig.mjs';

/** @typedef {ReturnType<typeof start>} Running */

/** @type {(flags: string) => Running} */
const startLoad = (flags) => start(rig.SENDER[0], [...rig.SENDER.slice(1), PUSHFAN, 'load', '--json', '--ca-file', authority.ca, ...flags.split(' ')]);

/** @type {(running: Running) => Promise<any>} */
async function resultOf(running) {
  assert.equal(await running.wait(rig.HOUR_MS), 0, running.stderr);
  return JSON.parse(running.stdout);
}

/** @type {(scope: rig.Scope, ...args: string[]) => Promise<{running: Running, origin: string, browsers: string, stats(): Promise<any>}>} */
async function startSink(scope, ...args) {
  const command = [PUSHFAN, 'sink', '--listen', '127.0.0.1:0', '--cert', rig.tls.cert, '--key', rig.tls.key, '--no-decrypt', ...args];
  const running = start(rig.RECEIVER[0], [...rig.RECEIVER.slice(1), ...command]);
  scope.after(() => running.stop());
  const [, browsers, origin] = await running.says(/connect to (\S+)\n.*listening on (\S+)\n/);
  return { running, origin, browsers, stats: () => running.stop().then(() => JSON.parse(running.stdout)) };
}

/** @type {(scope: rig.Scope, url: string, delayMs: number) => Promise<string>} Holds back what a service sends to browsers. */
async function startDelay(scope, url, delayMs) {
  const server = createServer({ noDelay: true }, (browser) => {
    const service = connect({ host: '127.0.0.1', port: Number(new URL(url).port), noDelay: true });
    service.on('data', (bytes) => setTimeout(() => browser.write(bytes), delayMs)).on('error', () => {});
    browser.on('error', () => {}).pipe(service);
  });
  return `ws://127.0.0.1:${(await listen(scope, server)).port}/`;
}

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<void>} */
export async function deliveryAccuracy(scope, options) {
  const row = rig.table('Known', 'Measured');
  const pushes = `--rate 1000 --requests ${options.rows(5000)} --drain 1s`;

  const lossy = await startSink(scope, '--fault', 'lose=2%');
  const loss = await resultOf(startLoad(`--receivers ${lossy.browsers} ${pushes}`));
  row(`the sink lost ${(await lossy.stats()).faults.lose} of ${rig.whole(loss.accepted)}`, `${loss.delivery.lost} lost`);

  const plain = await startSink(scope, '--browser-listen', '127.0.0.1:0');
  const delay = await resultOf(startLoad(`--receivers ${await startDelay(scope, plain.browsers, 200)} ${pushes}`));
  const { p50, p99 } = delay.delivery.latency_ms;
  row('200 ms on the way to the browsers', `p50 ${p50.toFixed(1)} ms, p99 ${p99.toFixed(1)} ms`);
}

/** @type {(scope: rig.Scope) => Promise<void>} */
export async function searchAccuracy(scope) {
  const row = rig.table('Known', 'Measured');
  const capped = await startSink(scope, '--rate-limit', '700');
  const { capacity } = await resultOf(startLoad(`--target ${capped.origin}/push/x --find-capacity`));
  row('a cap of 700 a second, with bursts of 700', `${rig.whole(capacity.rate)} a second, after ${capacity.trials.length} trials`);
}

/** @type {(pid: number) => number} */
const residentKib = (pid) => Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]);

/**
 * Memory is read while the browsers wait for `--start-at`. Then each is sent two pushes.
 * @type {(scope: rig.Scope, count: number, tls: boolean) => Promise<{load: number, sink: number, result: any}>}
 */
async function hold(scope, count, tls) {
  const sink = await startSink(scope, ...(tls ? [] : ['--browser-listen', '127.0.0.1:0']));
  const at = new Date(Date.now() + 1000 + count * (tls ? 1.2 : 0.3)).toISOString();
  const running = startLoad(`--receivers ${sink.browsers} --browsers ${count} --start-at ${at} --rate 5000 --requests ${2 * count}`);
  await until(() => running.over || /starting/.test(running.stderr), 'the browsers to connect', rig.HOUR_MS);
  assert.ok(!running.over, running.stderr);
  const memory = { load: residentKib(running.child.pid), sink: residentKib(sink.running.child.pid) };
  return { ...memory, result: await resultOf(running) };
}

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<void>} */
export async function browsers(_, options) {
  const files = Number(await rig.outputOf(['sh', '-c', 'ulimit -Hn'])) || Infinity;
  const count = Math.min(options.rows(20_000), files - 100);
  if (count < options.rows(20_000)) console.log(`The hard limit of ${rig.whole(files)} open files allows only ${rig.whole(count)} browsers.\n`);

  const row = rig.table('Transport', 'Browsers', 'load, KiB each', 'sink, KiB each', 'Accepted', 'Received');
  for (const tls of [false, true]) {
    const one = await rig.withScope((scope) => hold(scope, 1, tls));
    const { load, sink, result } = await rig.withScope((scope) => hold(scope, count, tls));
    const each = [load - one.load, sink - one.sink].map((kib) => (kib / (count - 1)).toFixed(1));
    row(tls ? 'wss' : 'ws', rig.whole(count), ...each, rig.whole(result.accepted), rig.whole(result.delivery.received));
  }
}

/** @type {() => Promise<void>} */
export async function ntfyCapacity() {
  const row = rig.table('Its cache', 'Capacity, a second', 'Delivery p50 ms', 'p99 ms', 'What failed above it');
  const batches = { 'cache-batch-size': 25, 'cache-batch-timeout': '1s' };
  await rig.outputOf([join(ROOT, 'scripts/get-ntfy')]);

  for (const [name, settings] of /** @type {[string, object][]} */ ([['a file, with WAL', {}], ['the same, written in batches', batches]])) {
    await rig.withScope(async (scope) => {
      const ntfy = await startNtfy(scope, { ...UNLIMITED, ...settings }, rig.RECEIVER);
      const { capacity, delivery } = await resultOf(startLoad(`--receivers ntfy+${ntfy.origin} --browsers 1000 --find-capacity --rate 1000 --duration 2s`));
      const failed = capacity.trials.findLast((/** @type {any} */ trial) => trial.set_rate === capacity.failed_rate);
      row(name, rig.whole(capacity.rate), delivery.latency_ms.p50, delivery.latency_ms.p99, `${capacity.limited_by}: ${failed.cause}`);
    });
  }
}
