// Has a release write a store on each database, with jobs in every state, and keeps them for upgrade.test.mjs.
//
//     PUSHFAN=/path/to/release faketime -m --exclude-monotonic 2024-01-01 node tests/e2e/stores/make.mjs
//
// The clock is set back so that the stored retry times are past, wherever the test runs.
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';

import { startPostgres } from '../lib/postgres.mjs';
import { closeServer, freePort, pushfan, ROOT, run, until } from '../lib/process.mjs';
import { subscriptions } from '../lib/push-service.mjs';
import { startServer } from '../lib/pushfan.mjs';
import { DONE_JOB, ORIGIN, startStandIn } from '../lib/stored-jobs.mjs';

const cleanups = [];
const scope = { after: (cleanup) => cleanups.unshift(cleanup) };
const version = /\d+\.\d+\.\d+/.exec((await pushfan(['--version'])).stdout)[0];
const folder = join(ROOT, 'tests/e2e/stores', version);
const never = new Promise(() => {});
const answers = { 1: 410, 10: 500, 12: 500, 21: never, 22: never };

const receiver = createServer(() => {}).listen(await freePort(), '127.0.0.1');
await once(receiver, 'listening');
scope.after(() => closeServer(receiver));
const webhookUrl = `http://127.0.0.1:${receiver.address().port}/hook`;

async function fill(store) {
  const { config } = await startStandIn(scope, ({ n }) => answers[n]);
  const server = await startServer(scope, { config: { ...config, store, retry: { base_delay: '1h', max_delay: '1h' } } });
  const job = (first, count, extra) => ({ message: { payload: 'kept' }, subscriptions: subscriptions(ORIGIN, count, first), ...extra });
  const jobs = {
    done: await server.submit(DONE_JOB, { 'idempotency-key': 'before' }),
    owingWebhook: await server.submit(job(5, 1, { webhook_url: webhookUrl })),
    retrying: await server.submit(job(10, 2, { priority: 'high' })),
    pastItsTtl: await server.submit(job(12, 1, { message: { ttl: 86_400 } })),
    leased: await server.submit(job(20, 3, { webhook_url: webhookUrl })),
    draft: await server.submit(job(30, 2, { draft: true, priority: 'low' })),
    scheduled: await server.submit(job(40, 2, { send_at: '2100-01-01T00:00:00Z' })),
    cancelled: await server.submit(job(50, 2, { draft: true })),
  };
  await server.call('POST', `/v1/jobs/${jobs.cancelled.id}/cancel`);
  for (const [name, tried] of Object.entries({ done: 2, owingWebhook: 1, retrying: 2, pastItsTtl: 1, leased: 1 })) {
    await until(async () => (await server.results(jobs[name].id)).filter(({ attempts }) => attempts > 0).length === tried);
  }
  for (const [name, { id }] of Object.entries(jobs)) jobs[name] = { job: await server.job(id), results: await server.results(id) };
  await server.process.stop('SIGKILL');
  return { dataDir: server.dataDir, shown: { webhookUrl, jobs } };
}

function keep(name, dump, shown) {
  mkdirSync(folder, { recursive: true });
  const statements = dump.split('\n').filter((line) => line && !/^(--|\\)/.test(line));
  writeFileSync(join(folder, `${name}.sql`), `${statements.join('\n')}\n`);
  writeFileSync(join(folder, `${name}.json`), `${JSON.stringify(shown)}\n`);
}

const sqlite = await fill('sqlite');
keep('sqlite', (await run('sqlite3', [join(sqlite.dataDir, 'pushfan.db'), '.dump'])).stdout, sqlite.shown);

const postgres = await startPostgres(scope);
const { shown } = await fill(postgres.url);
keep('postgres', (await run('pg_dump', ['--schema=pushfan', '--inserts', '--no-owner', postgres.url])).stdout, shown);

for (const cleanup of cleanups) await cleanup();
