// pushfan beside other senders, for two payload sizes and for one origin or a thousand.
import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import * as webpush from 'web-push';

import { authority } from '../../tests/e2e/lib/certificates.mjs';
import { startNginx } from '../../tests/e2e/lib/judges.mjs';
import { ROOT, tempFile } from '../../tests/e2e/lib/process.mjs';
import { drawChart } from '../chart.mjs';
import * as rig from '../rig.mjs';

/** @typedef {{name: string, rows: number, port: number, run(rows: string, size: number): Promise<rig.Usage>}} Sender */

const keys = webpush.generateVAPIDKeys();
const keysFile = tempFile('keys.json', keys);

/** @type {(...command: string[]) => Sender['run']} */
const peer = (...command) => (rows, size) =>
  rig.measure([...rig.SENDER, ...command, rows, rig.payloadFile(size), keysFile, authority.ca], /(\d+) accepted/);

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<Sender>} It speaks only HTTP/1.1, so nginx receives. */
export async function webPushSender(scope, options) {
  const { port } = await startNginx(scope, { launcher: rig.RECEIVER, tls: rig.tls, http2: false, server: 'keepalive_requests 1000000; return 201;' });
  return { name: 'npm web-push', rows: options.rows(3000), port, run: peer(process.execPath, join(ROOT, 'bench/peers/web-push.mjs')) };
}

/** @type {(port: number, rows: number) => Sender} A like request, with nothing to encrypt, sign or record. */
function h2loadSender(port, rows) {
  const { Authorization } = webpush.getVapidHeaders('https://localhost', 'mailto:ops@example.com', keys.publicKey, keys.privateKey, 'aes128gcm');
  const headers = [`authorization: ${Authorization}`, 'ttl: 86400', 'content-encoding: aes128gcm'].flatMap((header) => ['-H', header]);
  const command = [...rig.SENDER, 'h2load', '-n', rows, '-c', 2, '-m', 100, ...headers, `--connect-to=127.0.0.1:${port}`];
  const run = (/** @type {string} */ _, /** @type {number} */ size) =>
    rig.measure([...command, '-d', rig.payloadFile(size + 103), rig.endpoint(port, 1)], /(\d+) 2xx/);
  return { name: 'h2load (transport only)', rows, port, run };
}

/** @type {(scope: rig.Scope, options: rig.Options) => Promise<void>} */
export async function comparison(scope, options) {
  const { port } = await rig.startReceiver(scope);
  /** @type {Sender[]} */
  const senders = [
    ...rig.BACK_ENDS.map((crypto) => ({
      name: `pushfan, ${crypto}`,
      rows: options.rows(100_000),
      port,
      run: (/** @type {string} */ rows, /** @type {number} */ size) => rig.measureSend(rows, { size, config: { crypto } }),
    })),
    ...options.peers.map(([name, program]) => ({ name, rows: options.rows(10_000), port, run: peer(program) })),
    { name: 'tuned Node.js', rows: options.rows(10_000), port, run: peer(process.execPath, join(ROOT, 'bench/peers/node-http2.mjs')) },
    await webPushSender(scope, options),
  ];
  const ceiling = h2loadSender(port, options.rows(100_000));
  const row = rig.table('Sender', 'Payload', 'Origins', 'Rows', 'Messages per CPU-second', 'R (range)', 'Peak MiB');
  const groups = [];

  for (const [origins, size] of [[1, 256], [1, 3993], [1000, 256], [1000, 3993]]) {
    // Handshakes weigh on a job with many origins, so there every sender gets the same number of rows.
    const field = origins === 1 ? [...senders, ceiling] : senders.map((sender) => ({ ...sender, rows: options.rows(20_000) }));
    const entries = field.map((sender) => ({
      sender,
      file: rig.rowsFile(sender.port, sender.rows, origins),
      /** @type {{rate: number, ratio: number, mib: number}[]} */
      runs: [],
    }));
    // Senders alternate, so that a slow spell on the machine falls on all of them.
    for (let i = 0; i < options.runs; i++) {
      const speed = await rig.opensslSpeed(1);
      for (const { sender, file, runs } of entries) {
        const { accepted, cpu, mib } = await sender.run(file, size);
        assert.equal(accepted, sender.rows, sender.name);
        runs.push({ rate: accepted / cpu, ratio: accepted / cpu / speed, mib });
      }
    }
    const bars = entries.flatMap(({ sender, runs }) => {
      const rates = runs.map((one) => one.rate);
      const memory = Math.max(...runs.map((one) => one.mib));
      row(sender.name, rig.whole(size), rig.whole(origins), rig.whole(sender.rows), rig.whole(rig.median(rates)), rig.spread(runs.map((one) => one.ratio)), rig.whole(memory));
      const bar = { label: sender.name, value: rig.median(rates), low: Math.min(...rates), high: Math.max(...rates), ours: sender.name.startsWith('pushfan') };
      return sender === ceiling ? [] : [bar];
    });
    groups.push({ title: `${rig.whole(size)}-byte payload, ${rig.whole(origins)} origin${origins > 1 ? 's' : ''}`, bars });
  }
  if (options.chart) writeFileSync(options.chart, drawChart('Messages accepted per CPU-second (median and range)', groups));
}
