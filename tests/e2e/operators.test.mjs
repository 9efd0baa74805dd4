// Pausing and resuming, and being told when a job is going wrong.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { assertProblem, jobFor } from './lib/api.mjs';
import { newGate, tally } from './lib/checks.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { PUSHFAN, pushfan, run, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const origins = async (server) => (await server.call('GET', '/v1/origins')).json.origins;
const bare = (service, count) => subscriptions(service.origin, count).map(({ endpoint }) => ({ endpoint }));
async function jobs(server, ...args) {
  const { status, stdout, stderr } = await pushfan(['jobs', ...args, '--server', server.url]);
  assert.equal(status, 0, stderr);
  return stdout && JSON.parse(stdout);
}

test('a paused job sends nothing, survives a restart, and goes on when resumed', async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage, settings: { maxConcurrentStreams: 4 } });
  const config = { origins: { [service.origin]: { max_connections: 1 } } };
  const first = await startServer(t, { config });
  const { id } = await first.submit({ message: {}, subscriptions: bare(service, 2500) });
  await until(() => service.pushes.length === 4);

  assert.equal((await jobs(first, 'pause', id)).state, 'paused');
  await until(async () => (await origins(first))[0].queued === 0);
  gate.open();
  await until(async () => (await first.job(id)).counts.accepted === 4);
  assert.equal(await first.process.stop(), 0);

  const second = await startServer(t, { config, dataDir: first.dataDir });
  await second.finished((await second.submit(jobFor(service, 1))).id);
  assert.equal(service.pushes.length, 5);
  assert.equal((await jobs(second, 'list', '--state', 'paused')).id, id);
  assert.equal((await jobs(second, 'resume', id)).state, 'running');
  assert.equal((await second.finished(id)).counts.accepted, 2500);
  assert.equal(service.pushes.length, 2501);
  assertProblem(await second.call('POST', `/v1/jobs/${id}/pause`), 409, /done/);
});

test("a paused job's TTL runs on", async (t) => {
  const server = await startServer(t);
  const service = await startPushService(t);
  const { id } = await server.submit({ message: { ttl: 3 }, rate: 0.01, subscriptions: bare(service, 5) });
  await server.call('POST', `/v1/jobs/${id}/pause`);

  assert.equal((await server.finished(id)).counts.expired, 5 - service.pushes.length);
  assert.ok(service.pushes.length <= 1);
});

test("an origin's pause is explained by every node, and one call lifts it on all", async (t) => {
  const stops = [];
  t.after(() => Promise.all(stops.map((stop) => stop())));
  const config = { store: (await startPostgres(t)).url, cluster: { lease_timeout: '10m' } };
  let refusing = true;
  const service = await startPushService(t, { answer: () => (refusing ? { code: 429, headers: { 'retry-after': '900' } } : 201) });
  const nodes = await Promise.all([0, 1].map(() => startServer({ after: (stop) => stops.push(stop) }, { config })));
  const { id } = await nodes[0].submit({ message: {}, subscriptions: bare(service, 200) });
  for (const node of nodes) await until(async () => (await origins(node))[0]?.state === 'paused');
  const brief = await nodes[1].submit({ message: { ttl: 600 }, subscriptions: bare(service, 300).slice(200) });
  assert.match((await nodes[0].job(brief.id)).warnings.join(), /a pause that outlasts the TTL: 100 rows will expire/);

  const shown = await run('script', ['-qec', `${PUSHFAN} jobs show ${brief.id} --server ${nodes[1].url}`, '/dev/null']);
  assert.match(shown.stdout, /Waiting: https:\S+ has\s+asked\s+for\s+a\s+pause\s+until[^]*Warning: /);

  await until(async () => (await Promise.all(nodes.map(origins))).every(([origin]) => origin.in_flight === 0));
  await until(async () => (await nodes[0].results(id)).filter(({ code }) => code).length === service.pushes.length);
  refusing = false;
  assertProblem(await nodes[0].call('POST', '/v1/origins/resume', { origin: 'nonsense' }), 400, /^origin: /);
  assertProblem(await nodes[0].call('POST', '/v1/origins/resume', {}), 400, /must be like/);
  await jobs(nodes[1], 'resume-origin', `${service.origin}/`);
  assert.deepEqual([(await nodes[0].finished(id)).counts.accepted, (await nodes[0].finished(brief.id)).counts.accepted], [200, 100]);
  for (const node of nodes) await until(async () => (await origins(node)).every(({ state }) => state === 'up'));
});

for (const [kind, code, says] of [['rejected', 403, /rejected all of this job's first 1000 pushes/], ['gone', 410, /first 1000 subscriptions gone/]]) {
  test(`an origin whose first thousand replies are all ${kind} is reported, and can pause the job`, async (t) => {
    const [broken, fine] = [await startPushService(t, { answer: () => code }), await startPushService(t, { answer: ({ n }) => (n === 500 ? 201 : code) })];
    const server = await startServer(t);
    const careful = await server.submit({ message: {}, pause_on_trouble: true, subscriptions: bare(broken, 2200) });

    const job = await until(async () => ((await server.job(careful.id)).state === 'paused') && server.job(careful.id));
    assert.deepEqual([job.counts[kind], broken.pushes.length], [1000, 1000]);
    assert.match(job.warnings.join(), says);
    await server.process.says(says);
    await server.call('POST', `/v1/jobs/${careful.id}/resume`);
    assert.equal((await server.finished(careful.id)).counts[kind], 2200);

    // One good reply among them clears an origin. Without the flag, a job goes on.
    const bold = await server.submit({ message: {}, subscriptions: [...bare(broken, 1100), ...bare(fine, 1100)] });
    const { warnings } = await server.finished(bold.id);
    assert.deepEqual(warnings.map((text) => text.split(' ')[0]), [broken.origin]);
    assert.deepEqual(tally(await server.results(bold.id)), { [kind]: 2199, accepted: 1 });
    assert.match((await server.call('GET', '/metrics')).text, new RegExp(`^pushfan_job_troubles_total{kind="${kind}"} 2$`, 'm'));
  });
}
