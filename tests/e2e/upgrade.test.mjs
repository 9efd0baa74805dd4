// Stores that releases wrote, and were then killed over, open whole. stores/make.mjs says how they were made.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';

import { newGate, pick } from './lib/checks.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { closeServer, freePort, ROOT, run, tempDir, until } from './lib/process.mjs';
import { decrypt, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';
import { DONE_JOB, ORIGIN, startStandIn } from './lib/stored-jobs.mjs';

const STORES = join(ROOT, 'tests/e2e/stores');
const hex = (text) => Buffer.from(text).toString('hex');

/** Each loads a dump, and gives what a server needs to use it. */
const loaders = {
  async sqlite(t, sql) {
    const dataDir = tempDir();
    const { stderr } = await run('sqlite3', [join(dataDir, 'pushfan.db')], { input: sql.replaceAll('pushfan.jobs', 'jobs') });
    assert.equal(stderr, '');
    return { dataDir, store: 'sqlite' };
  },
  async postgres(t, sql) {
    const postgres = await startPostgres(t);
    await postgres.sql(sql);
    return { store: postgres.url };
  },
};

async function startReceiver(t) {
  const ids = [];
  const receiver = createServer(async (request, response) => {
    ids.push(JSON.parse(Buffer.concat(await request.toArray())).data.id);
    response.end();
  });
  await once(receiver.listen(await freePort(), '127.0.0.1'), 'listening');
  t.after(() => closeServer(receiver));
  return { ids, url: `http://127.0.0.1:${receiver.address().port}/hook` };
}

for (const version of readdirSync(STORES).filter((name) => /^\d/.test(name))) {
  for (const [name, load] of Object.entries(loaders)) {
    test(`every job that ${version} left in ${name} is found and carried on`, async (t) => {
      const read = (type) => readFileSync(join(STORES, version, `${name}.${type}`), 'utf8');
      const { webhookUrl, jobs } = JSON.parse(read('json'));
      const idOf = (label) => jobs[label].job.id;
      const stops = [];
      t.after(() => Promise.all(stops.map((stop) => stop())));
      const receiver = await startReceiver(t);
      const gate = newGate();
      const { service, config } = await startStandIn(t, () => gate.passage);

      // The webhooks go to our own port, and two jobs are as if they had just started.
      const started = `UPDATE pushfan.jobs SET started_ms = ${Date.now()} WHERE id IN ('${idOf('retrying')}', '${idOf('leased')}');`;
      const { store, dataDir } = await load(t, read('sql').replaceAll(hex(webhookUrl), hex(receiver.url)) + started);
      const forever = { retention: '36000d', draft_ttl: '36000d' };
      const server = await startServer({ after: (stop) => stops.push(stop) }, { dataDir, config: { ...config, store, jobs: forever } });

      for (const [label, { job, results }] of Object.entries(jobs).filter(([label]) => label !== 'pastItsTtl')) {
        const members = Object.keys(job).filter((member) => !['reasons', 'warnings', 'started_at'].includes(member));
        assert.deepEqual(pick(await server.job(job.id), ...members), pick(job, ...members), label);
        assert.deepEqual(await server.results(job.id), results, label);
      }
      assert.equal((await server.submit(DONE_JOB, { 'idempotency-key': 'before' })).id, idOf('done'));

      gate.open();
      await server.call('POST', `/v1/jobs/${idOf('draft')}/start`);
      const fresh = await server.submit({ message: { payload: 'kept' }, subscriptions: subscriptions(ORIGIN, 1, 60) });
      for (const id of [...['retrying', 'leased', 'draft'].map(idOf), fresh.id]) {
        const { counts, total } = await server.finished(id);
        assert.equal(counts.accepted, total);
      }
      assert.deepEqual(service.pushes.map(({ n }) => n).sort(), [10, 21, 22, 30, 31, 60]);
      for (const push of service.pushes) assert.equal(decrypt(push).toString(), 'kept');
      assert.equal((await server.results(idOf('retrying')))[0].attempts, 2);

      await server.finished(idOf('pastItsTtl'));
      assert.deepEqual(pick((await server.results(idOf('pastItsTtl')))[0], 'status', 'code'), { status: 'expired', code: 500 });
      assert.equal((await server.job(idOf('scheduled'))).state, 'scheduled');
      await until(() => receiver.ids.length === 2);
      assert.deepEqual(receiver.ids.sort(), [idOf('owingWebhook'), idOf('leased')].sort());
    });
  }
}
