// Whose turn it is: priority, fairness, cancelling and start times.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { newGate, tally } from './lib/checks.mjs';
import { freePort, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

/** One connection of four streams, blocked by a job's first pushes until the gate opens. */
async function startJam(t, rows, job = {}) {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage, settings: { maxConcurrentStreams: 4 } });
  const server = await startServer(t, { config: { origins: { [service.origin]: { max_connections: 1 } } } });
  const submit = (topic, count, extra) => server.submit({ message: { topic }, subscriptions: subscriptions(service.origin, count), ...extra });
  const first = await submit('bulk', rows, job);
  await until(() => service.pushes.length === 4);
  const queued = (count) => until(async () => (await server.call('GET', '/v1/origins')).json.origins[0]?.queued === count);
  const topics = (from, to) => tally(service.pushes.slice(from, to), (push) => push.headers.topic);
  return { gate, service, server, submit, first, queued, topics };
}

test('a high job takes the next free stream from a bulk job on the same origin', async (t) => {
  const { gate, server, submit, queued, topics } = await startJam(t, 500);
  const alert = await submit('fire', 3, { priority: 'high' });
  await queued(499);
  gate.open();
  await server.finished(alert.id);
  assert.deepEqual(topics(4, 7), { fire: 3 });
});

test('equal jobs share an origin, and a low job still moves', async (t) => {
  const { gate, service, submit, queued, topics } = await startJam(t, 504);
  await submit('peer', 500);
  await submit('slow', 500, { priority: 'low' });
  await queued(1500);
  gate.open();
  await until(() => service.pushes.length >= 514);

  const { bulk, peer, slow } = topics(4, 514);
  assert.ok(Math.abs(bulk - peer) <= 16, `${bulk} against ${peer}`);
  assert.equal(slow, 30);
});

test('cancelling keeps the true result of pushes in flight and sends no more', async (t) => {
  const { gate, service, server, first, queued } = await startJam(t, 3500);
  await server.call('POST', `/v1/jobs/${first.id}/cancel`);
  await queued(0);
  gate.open();

  const job = await server.finished(first.id);
  assert.deepEqual([job.state, job.counts.accepted, job.counts.cancelled], ['cancelled', 4, 3496]);
  assert.deepEqual(tally(await server.results(first.id)), { accepted: 4, cancelled: 3496 });
  assert.equal(service.pushes.length, 4);
});

test('deleting a running job stops it', async (t) => {
  const { gate, server, submit, first, queued, topics } = await startJam(t, 3500);
  assert.equal((await server.call('DELETE', `/v1/jobs/${first.id}`)).status, 204);
  await queued(0);
  gate.open();
  await server.finished((await submit('next', 10)).id);
  assert.deepEqual(topics(), { bulk: 4, next: 10 });
});

test("a dead origin uses none of its job's rate", async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage, settings: { maxConcurrentStreams: 1 } });
  const server = await startServer(t, { config: { origins: { [service.origin]: { max_connections: 1 } } } });
  // At this rate, one attempt for each dead row would take longer than a test may wait.
  const rows = [...subscriptions(`https://localhost:${await freePort()}`, 1000), ...subscriptions(service.origin, 3)];
  const { id } = await server.submit({ message: {}, subscriptions: rows, rate: 5 });

  await until(async () => (await server.results(id))[0].attempts > 0);
  gate.open();
  await until(() => service.pushes.length === 3);
});

test("a job starts at its send_at, and keeps to its rate over all its origins", async (t) => {
  const services = [await startPushService(t), await startPushService(t)];
  const server = await startServer(t, { config: { threads: 2 } });
  const sendAt = Date.now() + 500;
  const rows = services.flatMap(({ origin }) => subscriptions(origin, 100));
  await server.finished((await server.submit({ message: {}, subscriptions: rows, rate: 200, send_at: new Date(sendAt).toISOString() })).id);

  const times = services.flatMap(({ pushes }) => pushes.map((push) => push.at)).sort((a, b) => a - b);
  assert.equal(times.length, 200);
  assert.ok(times[0] >= sendAt);
  times.forEach((at, i) => assert.ok(i <= (at - sendAt) / 5 + 6, `push ${i} came too soon`));
});
