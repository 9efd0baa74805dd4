// The public listener, and what translations and tracking cost the sender.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createReadStream, readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';

import { makeList } from '../../tests/e2e/lib/lists.mjs';
import { tempFile, until } from '../../tests/e2e/lib/process.mjs';
import { SITE, startPublic } from '../../tests/e2e/lib/public.mjs';
import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import * as rig from '../rig.mjs';

/** @typedef {(scope: rig.Scope, options: rig.Options) => Promise<void>} Scenario */

const CONNECTIONS = 128;

/** @type {(port: number, count: number) => Promise<number[]>} Subscribes that many, and gives how long each took. */
async function subscribeMany(port, count) {
  const { keys } = subscription('', 1);
  /** @type {number[]} */
  const times = [];
  let next = 0;
  const visitor = async () => {
    const socket = connect(port, '127.0.0.1');
    while (next < count) {
      const body = JSON.stringify({ subscription: { endpoint: rig.endpoint(1, next++), keys }, tags: ['sport'], lang: 'de-AT', tz: 'Europe/Vienna' });
      const began = performance.now();
      socket.write(`POST /lists/news/subscribe HTTP/1.1\r\nhost: x\r\norigin: ${SITE}\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
      assert.match(String(await once(socket, 'data')), /^HTTP\/1.1 204/);
      times.push(performance.now() - began);
    }
    socket.destroy();
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, visitor));
  return times;
}

/** @type {Scenario} New subscriptions as fast as they are taken, and how long an alert takes before and meanwhile. */
export async function subscribes(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const server = await startPublic(scope, { push_hosts: ['*.push.localhost'], list_rate: 0 }, { launcher: rig.SENDER });
  const list = await makeList(server, 'news', null, { sites: [SITE], public_tags: ['sport'] });
  const alert = { message: { payload: 'x' }, subscriptions: [{ ...subscription('', 1), endpoint: rig.endpoint(port, 1) }] };
  /** @type {(goOn: (done: number) => boolean) => Promise<string>} */
  async function alerts(goOn) {
    const times = [];
    for (; goOn(times.length); await pause(10)) {
      const began = performance.now();
      assert.equal((await server.call('POST', '/v1/jobs?wait=60', alert)).json.counts.accepted, 1);
      times.push(performance.now() - began);
    }
    return `${rig.median(times).toFixed(1)}, ${rig.percentile(times, 0.99).toFixed(1)}`;
  }
  await alerts((done) => done < 10);
  const idle = await alerts((done) => done < 100);

  const count = options.rows(50_000);
  const began = performance.now();
  let seconds = 0;
  const flood = subscribeMany(Number(new URL(server.publicUrl).port), count).finally(() => (seconds = (performance.now() - began) / 1000));
  const [times, meanwhile] = await Promise.all([flood, alerts(() => !seconds)]);
  assert.equal(await list.count(), count);
  const row = rig.table('Subscribes a second', 'Their p99, ms', 'An alert before: p50, p99 ms', 'An alert meanwhile');
  row(rig.whole(count / seconds), rig.percentile(times, 0.99).toFixed(0), idle, meanwhile);
}

/** @type {Scenario} The same rows and notification, plain and then with three translations and tracking. */
export async function tracking(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const count = options.rows(200_000);
  const langs = ['en-US', 'de-AT', 'fr', 'es-MX'];
  const lines = readFileSync(rig.rowsFile(port, count), 'utf8').trimEnd().split('\n');
  const rows = tempFile('rows.ndjson', lines.map((line, n) => `{"lang":"${langs[n % langs.length]}",${line.slice(1)}\n`).join(''));
  const notification = { title: 'The final starts at eight', body: 'x'.repeat(120), navigate: `${SITE}/sport/live?from=push` };
  const translations = Object.fromEntries(['de', 'fr', 'es'].map((lang) => [lang, { body: lang.repeat(60) }]));
  const server = await startPublic(scope, {}, { launcher: rig.SENDER });

  /** @type {(job: object) => Promise<number>} Messages per CPU-second, from upload to the last outcome. */
  async function measure(job) {
    const before = rig.usageOf(server.process.child.pid).cpu;
    const { id } = await server.submit({ ...job, draft: true });
    await server.call('POST', `/v1/jobs/${id}/subscriptions`, createReadStream(rows));
    await server.call('POST', `/v1/jobs/${id}/start`);
    await until(async () => (await server.call('GET', `/v1/jobs/${id}?wait=60`)).json.finished_at, 'the job', rig.HOUR_MS);
    assert.equal((await server.job(id)).counts.accepted, count);
    return count / (rig.usageOf(server.process.child.pid).cpu - before);
  }
  const pairs = [];
  for (let run = 0; run < options.runs; run++) {
    pairs.push([await measure({ message: { notification } }), await measure({ message: { notification, translations }, track: true })]);
  }
  const row = rig.table('Plain, messages per CPU-second', 'Translated and tracked', 'Ratio');
  row(...[0, 1].map((i) => rig.whole(rig.median(pairs.map((pair) => pair[i])))), rig.spread(pairs.map(([plain, tracked]) => tracked / plain)));
}
