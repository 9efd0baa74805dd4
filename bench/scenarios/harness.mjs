// Whether the sink and `pushfan load` can be trusted as instruments.

import { authority } from '../../tests/e2e/lib/certificates.mjs';
import { startNginx } from '../../tests/e2e/lib/judges.mjs';
import { PUSHFAN, start } from '../../tests/e2e/lib/process.mjs';
import * as rig from '../rig.mjs';

/** @type {(scope: rig.Scope, args?: string[]) => Promise<{origin: string, pid: number, rowsFile(count: number): string}>} */
export async function startQuietSink(scope, args = []) {
  const command = [PUSHFAN, 'sink', '--listen', '127.0.0.1:0', '--cert', rig.tls.cert, '--key', rig.tls.key, '--no-decrypt'];
  const sink = start(rig.RECEIVER[0], [...rig.RECEIVER.slice(1), ...command, ...args]);
  scope.after(() => sink.stop());
  const [, origin, port] = await sink.says(/listening on (https:\/\/[\d.]+:(\d+))/);
  return { origin, port: Number(port), pid: sink.child.pid, rowsFile: (count) => rig.rowsFile(Number(port), count, 1, '/push/') };
}

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<void>} */
export async function sinkCapacity(scope, options) {
  const sink = await startQuietSink(scope);
  const { accepted, cpu } = await rig.measureSend(sink.rowsFile(options.rows(300_000)));
  const sinkCpu = rig.usageOf(sink.pid).cpu;
  const row = rig.table('Sender, per CPU-second', 'Sink, per CPU-second', 'Ratio');
  row(rig.whole(accepted / cpu), rig.whole(accepted / sinkCpu), (cpu / sinkCpu).toFixed(1));
}

/** @type {(origin: string, rate: number) => Promise<{sent: number, rate: number, latency_ms: Record<string, number>}>} */
async function load(origin, rate) {
  const args = ['load', '--target', `${origin}/push/x`, '--ca-file', authority.ca, '--rate', rate, '--duration', '10s', '--json'];
  return JSON.parse(await rig.outputOf([...rig.SENDER, PUSHFAN, ...args]));
}

/** @type {(scope: rig.Scope) => Promise<void>} */
export async function loadAccuracy(scope) {
  const row = rig.table('Service', 'Set rate', 'Measured rate', 'Sent', 'In its log', 'p50 ms', 'p99 ms');
  const add = (/** @type {string} */ name, /** @type {Awaited<ReturnType<load>>} */ report, logged = '') =>
    row(name, '5,000', report.rate.toFixed(1), rig.whole(report.sent), logged, report.latency_ms.p50, report.latency_ms.p99);

  const nginx = await startNginx(scope, { launcher: rig.RECEIVER, server: 'keepalive_requests 1000000; return 201;' });
  const report = await load(nginx.origin, 5000);
  await nginx.process.stop('SIGQUIT');
  add('nginx', report, rig.whole(nginx.log().length));

  add('sink, 50 ms delay', await load((await startQuietSink(scope, ['--latency', '50ms'])).origin, 5000));

  const frozen = await startQuietSink(scope);
  setTimeout(() => process.kill(frozen.pid, 'SIGSTOP'), 4000);
  setTimeout(() => process.kill(frozen.pid, 'SIGCONT'), 5000);
  add('sink, frozen for 1 s', await load(frozen.origin, 5000));
}
