// kill -9 during an import, during resolution and during pruning. scripts/soak runs this at full size, and there it also
// insists that kills fell within each of them; a small list is through too soon for that.
import assert from 'node:assert/strict';
import { openSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Readable } from 'node:stream';
import { test } from 'node:test';

import { listOn } from './lib/lists.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { PUSHFAN, start, tempDir, until } from './lib/process.mjs';
import { startServer } from './lib/pushfan.mjs';
import { startSink } from './lib/sink.mjs';

const SOAK = Boolean(process.env.LIST_ROWS);
const ROWS = Number(process.env.LIST_ROWS ?? 2000);
const KILLS = SOAK ? 4 : 1;
const PATIENCE_MS = 120_000 + ROWS;

async function mintFile(sink, count) {
  const path = join(tempDir(), 'rows.ndjson');
  const args = ['sink', '--seed', 7, '--mint', count, '--origin', sink.origin, '--endpoint-length', SOAK ? 200 : 2000];
  assert.equal(await start(PUSHFAN, args, { stdio: ['ignore', openSync(path, 'w'), 'pipe'] }).wait(PATIENCE_MS), 0);
  return path;
}

/** Reads NDJSON as a stream, and gives each subscription's `member` by its number. None may come twice. */
async function audit(url, member) {
  const values = Array(ROWS).fill(undefined);
  for await (const line of createInterface({ input: Readable.fromWeb((await fetch(url)).body) })) {
    const row = JSON.parse(line);
    const number = Number(/\/push\/(\d+)/.exec(row.endpoint)[1]);
    assert.equal(values[number], undefined, `${number} came twice`);
    values[number] = row[member];
  }
  return values;
}

for (const [kind, size] of [['SQLite', 1], ...(SOAK ? [['PostgreSQL', 1]] : []), ['PostgreSQL', 3]]) {
  test(`a list of ${ROWS} survives kill -9 on ${kind}, with ${size === 1 ? 'one node' : `${size} nodes`}`, async (t) => {
    // Nodes stop first, since they would wait for the database.
    const stops = [];
    t.after(() => Promise.all(stops.map((stop) => stop())));
    const sink = await startSink(t, ['--seed', 7, '--track', '--fault', '410=10%']);
    const config = {
      store: kind === 'SQLite' ? 'sqlite' : (await startPostgres(t)).url,
      network: { ca_file: sink.caFile },
      cluster: { lease_timeout: '3s' },
      lists: { prune_min_age: '0' },
    };
    const launch = (dataDir) => startServer({ after: (stop) => stops.push(stop) }, { config, dataDir });
    const nodes = await Promise.all(Array.from({ length: size }, () => launch()));
    /** A short lease timeout can cause a 503 on a busy machine. */
    const insist = (method, path, body, headers) =>
      until(async () => {
        const { status, text, json } = await nodes[0].call(method, path, body, headers);
        assert.ok(status < 300 || status === 503, text);
        return status < 300 && json;
      });
    const counts = async () => (await insist('GET', '/v1/lists/all')).counts;
    const upload = (path) => start('curl', ['-sf', '-X', 'POST', '-T', path, `${nodes[0].url}/v1/lists/all/subscriptions`]);

    /** Kills the first node, or every other time all of them, each time that `progress()` has passed another mark. */
    async function killDuring(what, progress, begin = () => {}) {
      let within = 0;
      for (let kill = 1; kill <= KILLS; kill++) {
        begin();
        const [reached] = await until(() => progress().then((share) => share >= kill / (KILLS + 2) && [share]), what, PATIENCE_MS);
        within += reached < 1;
        const victims = kill % 2 ? [0] : [...nodes.keys()];
        await Promise.all(victims.map((n) => nodes[n].process.stop('SIGKILL')));
        await Promise.all(victims.map(async (n) => (nodes[n] = await launch(nodes[n].dataDir))));
      }
      t.diagnostic(`${within} of ${KILLS} kills fell within ${what}`);
      assert.ok(!SOAK || within > 0, what);
    }

    const [earlier, all] = await Promise.all([ROWS / 4, ROWS].map((count) => mintFile(sink, count)));
    const complete = (path) => until(async () => (await upload(path).wait(PATIENCE_MS)) === 0, 'an import', PATIENCE_MS);
    const exported = () => audit(`${nodes[0].url}/v1/lists/all/subscriptions?state=any`, 'state');
    await insist('PUT', '/v1/lists/all');
    await complete(earlier);
    await killDuring('the import', async () => ((await counts()).active - ROWS / 4) / (ROWS * 0.75), () => upload(all));
    assert.ok((await exported()).slice(0, ROWS / 4).every((state) => state === 'active'));
    await complete(all);
    assert.deepEqual(await counts(), { active: ROWS, gone: 0 });

    const { id } = await insist('POST', '/v1/jobs', { message: { payload: 'steady' }, audience: { list: 'all' } }, { 'idempotency-key': 'once' });
    await killDuring('resolution', async () => (await insist('GET', `/v1/jobs/${id}`)).total / ROWS);
    const job = await until(() => insist('GET', `/v1/jobs/${id}?wait=5`).then((one) => one.finished_at && one), 'the job', PATIENCE_MS);
    await killDuring('pruning', async () => (await counts()).gone / job.counts.gone);
    await until(async () => (await counts()).gone >= job.counts.gone, 'pruning', PATIENCE_MS);

    const statuses = await audit(`${nodes[0].url}/v1/jobs/${id}/results`, 'status');
    const states = await exported();
    assert.ok(statuses.every((status, n) => states[n] && states[n] === { accepted: 'active', gone: 'gone' }[status]));
    const { distinct, undecryptable } = await sink.stats();
    assert.deepEqual([job.total, distinct, undecryptable], [ROWS, job.counts.accepted, 0]);
    assert.deepEqual(await counts(), { active: job.counts.accepted, gone: job.counts.gone });
    assert.equal(await listOn(nodes.at(-1), 'all').count({ state: 'gone', seen_within: '1d' }), job.counts.gone);
  });
}
