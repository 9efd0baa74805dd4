// Faults and crashes together. scripts/soak runs this at full size.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { setTimeout as pause } from 'node:timers/promises';

import { PUSHFAN, start, until } from './lib/process.mjs';
import { startServer } from './lib/pushfan.mjs';
import { startSink } from './lib/sink.mjs';

const ROWS = Number(process.env.CHAOS_ROWS ?? 6000);
const KILLS = Number(process.env.CHAOS_KILLS ?? 4);
const RATE = Math.min(ROWS / 3, 20_000);
const [CONNECTIONS, STREAMS] = [4, 50];
const FAULTS = '410=1%,429=1%,500=0.5%,503=0.5%,reset=0.2%,refuse=0.2%,goaway=0.05%,stall=0.02%,drop=0.005%';

const random = (n) => createHash('sha256').update(`chaos ${n}`).digest().readUInt32BE() / 2 ** 32;

/** Reads the results as a stream, checks that each row has exactly one, and counts them by status. */
async function auditResults(server, id) {
  const seen = new Uint8Array(ROWS);
  const counts = {};
  let rest = '';
  for await (const chunk of (await fetch(`${server.url}/v1/jobs/${id}/results`)).body) {
    const lines = (rest + Buffer.from(chunk).toString('latin1')).split('\n');
    rest = lines.pop();
    for (const { index, status } of lines.map((line) => JSON.parse(line))) {
      seen[index]++;
      counts[status] = (counts[status] ?? 0) + 1;
    }
  }
  assert.ok(rest === '' && seen.every((times) => times === 1));
  return counts;
}

test(`${ROWS} sends survive a mix of faults and ${KILLS} kill -9s`, async (t) => {
  const sink = await startSink(t, ['--seed', 7, '--track', '--fault', FAULTS, '--max-streams', STREAMS]);
  const config = {
    network: { ca_file: sink.caFile, request_timeout: '2s' },
    retry: { max_attempts: 20 },
    origins: { [sink.origin]: { max_connections: CONNECTIONS, rate: RATE } },
  };
  let server = await startServer(t, { config });
  const { id } = await server.submit({ message: { payload: 'steady' }, draft: true });
  const minter = start(PUSHFAN, ['sink', '--seed', 7, '--mint', ROWS, '--origin', sink.origin]);
  assert.equal(await minter.wait(600_000), 0);
  assert.equal((await server.call('POST', `/v1/jobs/${id}/subscriptions`, minter.stdout)).json.total, ROWS);
  await server.call('POST', `/v1/jobs/${id}/start`);

  for (let kill = 0; kill < KILLS; kill++) {
    const target = (0.9 * ROWS * (kill + random(kill))) / KILLS;
    await until(async () => (await server.job(id)).counts.accepted >= target);
    await pause(random(-kill) * 50); // Lands anywhere between two checkpoints.
    await server.process.stop('SIGKILL');
    server = await startServer(t, { config, dataDir: server.dataDir });
  }
  await until(async () => (await server.job(id)).finished_at, 'the job', 600_000);

  const { accepted, gone, ...others } = await auditResults(server, id);
  const stats = await sink.stats();
  t.diagnostic(JSON.stringify({ results: { accepted, gone }, sink: { ...stats, senders: undefined } }));
  assert.deepEqual([accepted + gone, others], [ROWS, {}]);
  assert.deepEqual([stats.distinct, stats.undecryptable], [accepted, 0]);
  // A crash may repeat what was in flight and 100 ms of outcomes; a dropped connection, what was in flight on it.
  assert.ok(stats.repeated <= KILLS * (CONNECTIONS * STREAMS + RATE * 0.125) + (stats.faults.drop ?? 0) * STREAMS);
});
