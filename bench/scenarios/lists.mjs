// A list of five million, and one a tenth of its size, on each store.
import assert from 'node:assert/strict';
import { closeSync, existsSync, openSync, renameSync, writeSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { dirname, join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';

import { startNginx } from '../../tests/e2e/lib/judges.mjs';
import { listOn, makeList } from '../../tests/e2e/lib/lists.mjs';
import { startPostgres } from '../../tests/e2e/lib/postgres.mjs';
import { ndjson, PUSHFAN, until } from '../../tests/e2e/lib/process.mjs';
import { subscription } from '../../tests/e2e/lib/push-service.mjs';
import { startServer } from '../../tests/e2e/lib/pushfan.mjs';
import * as rig from '../rig.mjs';

/**
 * @typedef {Awaited<ReturnType<typeof startServer>>} Server
 * @typedef {Awaited<ReturnType<typeof startNginx>>} Nginx
 * @typedef {Record<string, string>} Figures
 */

/** Mapped to nginx with connect_to, so that the files serve for any run. */
const PORT = 8443;
const ORIGIN = new URL(rig.endpoint(PORT, 0)).origin;
const [ALERTS, RARE, CLIENTS] = [500, 1000, 64];
const message = { payload: 'x'.repeat(256) };

/** @type {(n: number, count: number) => object} Each has a user of its own and two or three tags. */
const subscriber = (n, count) => ({
  ...subscription('', n),
  endpoint: rig.endpoint(PORT, n),
  user: `user-${n}`,
  tags: ['news', `region-${n % 8}`, ...(n % Math.floor(count / RARE) === 0 && n < count ? ['rare'] : [])],
});

/** @type {(count: number) => string} Kept beside the program, since five million take a minute to write. */
function subscribersFile(count) {
  const path = join(dirname(PUSHFAN), `subscribers-${count}.ndjson`);
  if (existsSync(path)) return path;
  const file = openSync(`${path}.part`, 'w');
  for (let first = 0; first < count; first += 10_000) {
    writeSync(file, ndjson(Array.from({ length: Math.min(10_000, count - first) }, (_, i) => subscriber(first + i, count))));
  }
  closeSync(file);
  renameSync(`${path}.part`, path);
  return path;
}

/** @type {(work: () => Promise<unknown>) => Promise<number>} */
async function secondsOf(work) {
  const started = performance.now();
  await work();
  return (performance.now() - started) / 1000;
}

/** @type {(url: string, file: string) => Promise<any>} */
const postFile = async (url, file) =>
  JSON.parse(await rig.outputOf(['curl', '-sSf', '-X', 'POST', '-T', file, url], { deadlineMs: rig.HOUR_MS }));

/** @type {(server: Server, id: string) => Promise<any>} */
const finished = (server, id) =>
  until(() => server.call('GET', `/v1/jobs/${id}?wait=60`).then(({ json }) => json.finished_at && json), 'the job', rig.HOUR_MS);

/** @type {(server: Server, rows: object[]) => Promise<unknown>} One request for each, with less work than fetch() makes. */
function registerEach(server, rows) {
  const agent = new Agent({ keepAlive: true });
  const register = (/** @type {object} */ row) =>
    new Promise((resolve, reject) => {
      const onAnswer = (/** @type {any} */ answer) => answer.resume().on('end', () => resolve(answer.statusCode));
      request(`${server.url}/v1/lists/all/subscriptions`, { method: 'POST', agent }, onAnswer).on('error', reject).end(JSON.stringify(row));
    });
  const client = async () => {
    while (rows.length > 0) assert.equal(await register(/** @type {object} */ (rows.pop())), 200);
  };
  return Promise.all(Array.from({ length: CLIENTS }, client)).finally(() => agent.destroy());
}

/** @type {(server: Server, count: number) => Promise<Figures>} */
async function measureWrites(server, count) {
  const list = await makeList(server, 'all');
  const file = subscribersFile(count);
  const importing = await secondsOf(async () => assert.equal((await postFile(`${server.url}/v1/lists/all/subscriptions`, file)).created, count));
  const { mib } = rig.usageOf(server.process.child.pid);

  const singles = Math.min(count, 10_000);
  const rows = Array.from({ length: singles }, (_, i) => subscriber(count + i, count));
  const registering = await secondsOf(() => registerEach(server, rows));
  assert.equal(await list.count(), count + singles);
  return {
    'Imported a second': rig.whole(count / importing),
    'Peak MiB, importing': rig.whole(mib),
    'Single upserts a second': rig.whole(singles / registering),
  };
}

/** @type {(server: Server, nginx: Nginx, bulk: string) => Promise<number[]>} From before each request until nginx has the push. */
async function alertDelays(server, nginx, bulk) {
  /** @type {Map<string, number>} */
  const submittedAt = new Map();
  while (submittedAt.size < ALERTS && (await server.job(bulk)).state === 'running') {
    const topic = `${bulk.slice(0, 8)}-${submittedAt.size}`;
    const audience = { list: 'all', users: [`on-call-${submittedAt.size}`] };
    submittedAt.set(topic, Date.now());
    await server.submit({ message: { ...message, topic }, priority: 'high', audience });
    await pause(30);
  }
  const arrivals = () => nginx.log().map((line) => line.split(' ')).filter(([topic]) => submittedAt.has(topic));
  await until(() => arrivals().length === submittedAt.size);
  return arrivals().map(([topic, seconds]) => Number(seconds) * 1000 - Number(submittedAt.get(topic)));
}

/** @type {(server: Server, nginx: Nginx, uploadedRate: number) => Promise<Figures>} */
async function measureSending(server, nginx, uploadedRate) {
  const list = listOn(server, 'all');
  await list.import(Array.from({ length: ALERTS }, (_, n) => ({ ...subscription('', n), endpoint: `${ORIGIN}/alert?${n}`, user: `on-call-${n}` })));

  let id = '';
  const first = await secondsOf(async () => {
    ({ id } = await server.submit({ message, audience: { list: 'all' } }));
    await until(async () => (await server.job(id)).counts.accepted > 0);
  });
  const delays = await alertDelays(server, nginx, id);
  const { counts } = await finished(server, id);
  assert.equal(counts.accepted, await list.count());
  const { cpu, mib } = rig.usageOf(server.process.child.pid);
  // The pool grows whenever the receiver falls behind, and the peak of memory with it.
  const { connections_opened: connections } = (await server.call('GET', '/v1/stats')).json;

  const rare = await list.count({ tags: 'rare' });
  const tagged = await secondsOf(async () => {
    const { json } = await server.call('POST', '/v1/jobs?wait=60', { message, audience: { list: 'all', tags: 'rare' } });
    assert.equal(json.counts.accepted, rare);
  });
  return {
    'First push recorded, ms': rig.whole(first * 1000),
    'Messages per CPU-second': rig.whole(counts.accepted / cpu),
    'As a share of an uploaded job': (counts.accepted / cpu / uploadedRate).toFixed(2),
    'Peak MiB, sending': rig.whole(mib),
    'Connections opened': rig.whole(connections),
    'Alerts meanwhile: p50, p99 ms': `${rig.whole(rig.percentile(delays, 0.5))}, ${rig.whole(rig.percentile(delays, 0.99))}`,
    [`A tag on ${rig.whole(RARE)}, done in ms`]: rig.whole(tagged * 1000),
  };
}

/** @type {(server: Server, count: number) => Promise<{rate: number, mib: number}>} From upload to the last outcome. */
async function measureUploadedJob(server, count) {
  const { id } = await server.submit({ message, draft: true });
  await postFile(`${server.url}/v1/jobs/${id}/subscriptions`, subscribersFile(count));
  await server.call('POST', `/v1/jobs/${id}/start`);
  assert.equal((await finished(server, id)).counts.accepted, count);
  const { cpu, mib } = rig.usageOf(server.process.child.pid);
  return { rate: count / cpu, mib };
}

/** @type {(store: 'SQLite' | 'PostgreSQL') => (scope: rig.Scope, options: rig.Options) => Promise<void>} */
export const listsOn = (store) => async (scope, options) => {
  const sizes = [options.rows(500_000), options.rows(5_000_000)];
  sizes.forEach(subscribersFile);
  const nginx = await startNginx(scope, {
    launcher: rig.RECEIVER,
    tls: rig.tls,
    logFormat: '$http_topic $msec',
    server: 'keepalive_requests 100000000; location /push { access_log off; return 201; } location /alert { return 201; }',
  });

  /** Gives `work` a way to start servers, one after another, on a new store. Each is measured from its own start. */
  const withStore = (/** @type {(launch: (launcher: string[]) => Promise<Server>) => Promise<any>} */ work) =>
    rig.withScope(async (inner) => {
      const url = store === 'SQLite' ? 'sqlite' : (await startPostgres(inner, { launcher: rig.BOTH, settings: { fsync: 'on' } })).url;
      const config = { store: url, origins: { [ORIGIN]: { connect_to: `127.0.0.1:${nginx.port}` } } };
      /** @type {Server | undefined} */
      let last;
      return work(async (launcher) => {
        await last?.process.stop();
        return (last = await startServer(inner, { launcher, config, dataDir: last?.dataDir }));
      });
    });

  const uploaded = await withStore(async (launch) => measureUploadedJob(await launch(rig.SENDER), sizes[0]));
  console.log(`An uploaded job of ${rig.whole(sizes[0])}: ${rig.whole(uploaded.rate)} messages per CPU-second, ${rig.whole(uploaded.mib)} MiB.\n`);
  /** @type {Figures[]} */
  const columns = [];
  for (const count of sizes) {
    columns.push(
      await withStore(async (launch) => ({
        ...(await measureWrites(await launch(rig.BOTH), count)),
        ...(await measureSending(await launch(rig.SENDER), nginx, uploaded.rate)),
      })),
    );
  }
  const row = rig.table(`Subscriptions, on ${store}`, ...sizes.map(rig.whole));
  for (const name of Object.keys(columns[0])) row(name, ...columns.map((figures) => figures[name]));
};
