// The public listener, and what translations and tracking cost the sender.
import assert from 'node:assert/strict';
import { createReadStream, readFileSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

import { makeList } from '../../tests/e2e/lib/lists.mjs';
import { start, tempFile, until } from '../../tests/e2e/lib/process.mjs';
import { SITE, startPublic } from '../../tests/e2e/lib/public.mjs';
import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import * as rig from '../rig.mjs';

/** @typedef {(scope: rig.Scope, options: rig.Options) => Promise<void>} Scenario */

const VISITORS = fileURLToPath(new URL('../visitors.mjs', import.meta.url));
/** On the receiver's core, and only when that has time, so that they slow nothing but by way of the listener. */
const VISITING = [...rig.RECEIVER, 'nice', '-n', '19'];

/** @type {(scope: rig.Scope) => Promise<any>} One address stands in for all visitors. */
async function startSite(scope) {
  const settings = { push_hosts: ['*.push.localhost'], list_rate: 0, client_connections: 0 };
  const server = await startPublic(scope, settings, { launcher: rig.SENDER });
  return { server, list: await makeList(server, 'news', null, { sites: [SITE], public_tags: ['sport'] }) };
}

/** @type {(server: {publicUrl: string}, count: number) => any} */
const startVisitors = (server, count) => start(VISITING[0], [...VISITING.slice(1), process.execPath, VISITORS, new URL(server.publicUrl).port, count]);

/** @type {Scenario} New subscriptions as fast as they are taken, and how long an alert takes before and meanwhile. */
export async function subscribes(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const { server, list } = await startSite(scope);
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
  const idle = await alerts((done) => done < 300);

  const count = options.rows(50_000);
  const visitors = startVisitors(server, count);
  await visitors.says(/begun/);
  const meanwhile = await alerts(() => !visitors.over);
  assert.equal(await list.count(), count, visitors.stderr);
  const { seconds, p99 } = JSON.parse(visitors.stdout);
  const row = rig.table('Subscribes a second', 'Their p99, ms', 'An alert before: p50, p99 ms', 'An alert meanwhile');
  row(rig.whole(count / seconds), p99.toFixed(0), idle, meanwhile);
}

/** @type {Scenario} A bulk job on the same core as a listener that is flooded with subscribes, or with bad links. */
export async function floods(scope, options) {
  const { port } = await rig.startReceiver(scope);
  const { server } = await startSite(scope);
  const count = options.rows(200_000);
  const rows = rig.rowsFile(port, count);
  const junk = ['h2load', '--clients=32', '--max-concurrent-streams=16', '--duration=1h', `${server.publicUrl}/click/forged`];
  const kinds = { None: () => null, Subscribes: () => startVisitors(server, Infinity), 'Bad links': () => start(VISITING[0], [...VISITING.slice(1), ...junk]) };
  const answered = async () => {
    const { text } = await server.call('GET', '/metrics');
    return [...text.matchAll(/^pushfan_public_responses_total\S+ (\d+)/gm)].reduce((sum, [, number]) => sum + Number(number), 0);
  };

  /** @type {(startFlood: () => any) => Promise<number[]>} Messages and answers a second. */
  async function measure(startFlood) {
    const { id } = await server.submit({ message: { payload: 'x'.repeat(256) }, draft: true });
    await server.call('POST', `/v1/jobs/${id}/subscriptions`, createReadStream(rows));
    const [quiet, flood] = [await answered(), startFlood()];
    await until(async () => !flood || (await answered()) > quiet + 500);
    const [before, began] = [await answered(), performance.now()];
    await server.call('POST', `/v1/jobs/${id}/start`);
    await until(async () => (await server.call('GET', `/v1/jobs/${id}?wait=60`)).json.finished_at, 'the job', rig.HOUR_MS);
    const seconds = (performance.now() - began) / 1000;
    const answers = (await answered()) - before;
    await flood?.stop();
    assert.equal((await server.job(id)).counts.accepted, count);
    return [count / seconds, answers / seconds];
  }
  /** @type {number[][][]} */
  const runs = [];
  while (runs.length < options.runs) {
    runs.push([]);
    for (const startFlood of Object.values(kinds)) runs.at(-1)?.push(await measure(startFlood));
  }
  const row = rig.table('Flood', 'Messages a second', 'Share of the rate without one', "The listener's answers a second");
  for (const [n, name] of Object.keys(kinds).entries()) {
    const [rate, answers] = [0, 1].map((i) => rig.whole(rig.median(runs.map((run) => run[n][i]))));
    row(name, rate, rig.spread(runs.map((run) => run[n][0] / run[0][0])), answers);
  }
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
