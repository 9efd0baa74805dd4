// Several servers on one PostgreSQL. CLUSTER_ROWS sets the size of the job that suffers every fault.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect, createServer as createTcpServer } from 'node:net';
import { test } from 'node:test';

import { newGate, tally } from './lib/checks.mjs';
import { PASSWORD, startPostgres, urlOf } from './lib/postgres.mjs';
import { closeServer, ndjson, pushfan, tempDir, tempFile, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, newVapidKey, startServer } from './lib/pushfan.mjs';

const ROWS = Number(process.env.CLUSTER_ROWS ?? 12_000);
const STREAMS = 100;

/** A node with one connection to the service. Its pushes carry its name. Unless told, its leases outlast any test. */
async function startNode(t, name, { url, service, origin, leaseTimeout = '10m', ...config }) {
  const origins = service && { [service.origin]: { max_connections: 1, headers: { From: name }, ...origin } };
  const cluster = { lease_timeout: leaseTimeout };
  const node = await startServer(t, { config: { store: url, threads: 1, cluster, origins, ...config } });
  node.signal = (signal) => node.process.child.kill(signal);
  node.readiness = async () => (await node.call('GET', '/readyz')).status;
  node.queued = async () => (await node.call('GET', '/v1/origins')).json.origins[0]?.queued;
  /** Posts as a careful client does: with a short lease timeout, a busy machine can cause a 503. */
  node.insist = (path, body, headers, key = randomUUID()) =>
    until(async () => {
      const { status, text, json } = await node.call('POST', path, body, { 'idempotency-key': key, ...headers });
      assert.ok(status < 300 || status === 503, text);
      return status < 300 && json;
    });
  return node;
}

/** The nodes start at the same moment, on an empty database. */
async function startCluster(t, names, { answer, ...options } = {}) {
  // Nodes stop first, since they would wait for the database to take their last outcomes.
  const stops = [];
  t.after(() => Promise.all(stops.map((stop) => stop())));
  const postgres = await startPostgres(t);
  const service = await startPushService(t, { answer });
  const join = (name) => startNode({ after: (stop) => stops.push(stop) }, name, { url: postgres.url, service, ...options });
  const job = (count, extra) => ({ message: { payload: 'hi' }, subscriptions: subscriptions(service.origin, count), ...extra });
  const senders = () => tally(service.pushes, (push) => push.headers.from);
  const countOf = async (table) => Number(await postgres.sql(`SELECT count(*) FROM pushfan.${table}`));
  return { postgres, service, join, job, senders, countOf, nodes: await Promise.all(names.map(join)) };
}

/** Waits for the end of a job, through any time in which the store is away. */
const outlast = (node, id) =>
  until(async () => {
    const { json } = await node.call('GET', `/v1/jobs/${id}?wait=5`);
    return json.finished_at && json;
  }, 'the job to finish', 120_000 + ROWS);

async function assertAllAccepted(node, id, count) {
  assert.equal((await outlast(node, id)).counts.accepted, count);
  const results = await node.results(id);
  assert.equal(results.length, count);
  assert.ok(results.every((result, i) => result.index === i && result.id === `u${i}` && result.status === 'accepted'));
}

test('every node works on one job and answers for it, and its webhook comes once', async (t) => {
  const hooks = [];
  const receiver = createServer((request, response) => response.end(void hooks.push(request.url)));
  await once(receiver.listen(0, '127.0.0.1'), 'listening');
  t.after(() => closeServer(receiver));

  const gate = newGate();
  const webhooks = { secret: `whsec_${Buffer.alloc(32, 1).toString('base64')}` };
  const { nodes, service, job, senders, countOf } = await startCluster(t, ['a', 'b', 'c'], { answer: () => gate.passage, webhooks });
  const { id } = await nodes[0].submit(job(6000, { webhook_url: `http://127.0.0.1:${receiver.address().port}/hook` }));
  const waits = nodes.map((node) => node.finished(id));
  await until(() => Object.keys(senders()).length === 3);
  gate.open();

  await Promise.all(waits);
  await assertAllAccepted(nodes[2], id, 6000);
  assert.equal(service.pushes.length, 6000);
  await until(async () => (await countOf('jobs WHERE webhook_due_ms > 0')) === 0);
  assert.deepEqual(hooks, ['/hook']);
  assert.equal(await countOf('migrations'), 2);
});

test('one key sent to every node at once gives one job, which starts on time and expires everywhere', async (t) => {
  const { nodes, service, job, countOf } = await startCluster(t, ['a', 'b'], { jobs: { retention: '1s' } });
  const key = { 'idempotency-key': 'campaign-1' };
  const draft = job(5, { draft: true, send_at: new Date(Date.now() + 1000).toISOString() });
  const made = await Promise.all([...nodes, ...nodes].map((node) => node.submit(draft, key)));
  assert.equal(new Set(made.map(({ id }) => id)).size, 1);
  assert.equal((await nodes[1].call('POST', '/v1/jobs', job(6), key)).status, 422);

  const { id } = made[0];
  assert.ok((await nodes[1].call('POST', `/v1/jobs/${id}/start`)).status < 300);
  await until(async () => (await nodes[0].call('GET', `/v1/jobs/${id}`)).status === 404);
  assert.equal(service.pushes.length, 5);
  assert.ok(service.pushes.every((push) => push.at >= Date.parse(draft.send_at)));
  await until(async () => (await countOf('batch_rows')) === 0);
});

test('an alert overtakes, and a cancellation stops, a job that other nodes are sending', async (t) => {
  const gate = newGate();
  const { nodes, service, job } = await startCluster(t, ['a', 'b'], { answer: () => gate.passage });
  const queued = async () => (await nodes[0].queued()) + (await nodes[1].queued());
  const bulk = await nodes[0].submit(job(4000));
  await until(async () => service.pushes.length === 2 * STREAMS && (await queued()) === 4000 - 2 * STREAMS);

  await nodes[1].submit({ ...job(1), priority: 'high', message: { topic: 'fire' } });
  await until(async () => (await queued()) === 4001 - 2 * STREAMS);
  const { open } = gate;
  gate.close();
  open();
  await until(() => service.pushes.length === 4 * STREAMS);
  assert.equal(tally(service.pushes, (push) => push.headers.topic).fire, 1);

  await nodes[1].call('POST', `/v1/jobs/${bulk.id}/cancel`);
  await until(async () => (await queued()) === 0);
  gate.open();
  const { counts } = await nodes[0].finished(bulk.id);
  assert.deepEqual([counts.accepted, counts.cancelled], [4 * STREAMS - 1, 4001 - 4 * STREAMS]);
  assert.equal(service.pushes.length, 4 * STREAMS);
});

async function assertRateHolds(t, limited) {
  const rate = 300;
  const origin = { rate: limited === 'origin' ? rate : 300_000 };
  const { nodes, service, job } = await startCluster(t, ['a', 'b', 'c'], { origin });
  await nodes[0].submit(job(12_000, limited === 'job' ? { rate } : {}));
  // Nodes learn of each other as they renew their leases, for the job and the origin at once.
  for (const node of nodes) await until(async () => (await node.call('GET', '/v1/origins')).json.origins[0]?.rate_limit === origin.rate / 3);

  // Only what was in flight can have been sent before now. Unshared, the rest would take a third of this time.
  const [from, started] = [service.pushes.length, Date.now()];
  const last = await until(() => service.pushes[from + 3 * STREAMS + 2 * rate]);
  assert.ok(last.at - started >= 1900, `${limited}: ${last.at - started} ms`);
}

for (const limited of ['job', 'origin']) {
  test(`the rate of one ${limited} holds over all nodes`, (t) => assertRateHolds(t, limited));
}

test('a pause that one node was asked for keeps the others away', async (t) => {
  const answer = () => ({ code: 429, headers: { 'retry-after': '600' } });
  const { nodes, join, job, senders, countOf } = await startCluster(t, ['a'], { answer });
  await nodes[0].submit(job(500, { rate: 200 }));
  await until(async () => (await countOf('limits WHERE shared = 1')) === 1);
  assert.equal(await nodes[0].process.stop(), 0);

  const b = await join('b');
  const healthy = await startPushService(t);
  const held = await b.submit(job(5));
  await b.finished((await b.submit({ message: {}, subscriptions: subscriptions(healthy.origin, 500) })).id);
  assert.deepEqual(Object.keys(senders()), ['a']);
  assert.equal((await b.job(held.id)).counts.pending, 5);
});

test('SIGTERM hands leases back at once, and repeats nothing', async (t) => {
  const { nodes, service, join, job, countOf } = await startCluster(t, ['a']);
  const { id } = await nodes[0].submit(job(1000, { rate: 1000 }));
  await until(() => service.pushes.length > 0);
  assert.equal(await nodes[0].process.stop(), 0);
  assert.deepEqual([await countOf('leases'), await countOf('nodes')], [0, 0]);

  await assertAllAccepted(await join('b'), id, 1000);
  assert.equal(service.pushes.length, 1000);
});

test("a node that was frozen sends no more, and cannot overwrite its successor's outcomes", async (t) => {
  const gate = newGate();
  const answer = (push) => (push.headers.from === 'a' ? gate.passage.then(() => 410) : 201);
  const { nodes, service, join, job, senders } = await startCluster(t, ['a'], { answer, leaseTimeout: '2s' });
  const { id } = await nodes[0].insist('/v1/jobs', job(500));
  await until(() => service.pushes.length === STREAMS);
  nodes[0].signal('SIGSTOP');
  const b = await join('b');
  await outlast(b, id).finally(() => {
    gate.open();
    nodes[0].signal('SIGCONT');
  });

  await nodes[0].process.says(/out of touch/);
  assert.equal(await nodes[0].process.stop(), 0);
  await assertAllAccepted(b, id, 500);
  assert.equal(senders().a, STREAMS);
});

test('a node that is cut off has stopped sending by the time another takes over', async (t) => {
  const { postgres, service, join, job, senders } = await startCluster(t, [], { leaseTimeout: '2s' });
  const body = job(1000);
  let severed = false;
  const relay = createTcpServer((near) => {
    const far = connect(postgres.port, '127.0.0.1');
    for (const [from, to] of [[near, far], [far, near]]) {
      from.on('data', (bytes) => severed || to.write(bytes)).on('error', () => {}).on('close', () => to.destroy());
    }
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.after(() => relay.close());

  const a = await startNode(t, 'a', { url: urlOf(relay.address()), service, leaseTimeout: '2s', origin: { rate: 50 } });
  const { id } = await a.insist('/v1/jobs', body);
  await until(() => service.pushes.length > 0);
  severed = true;
  await assertAllAccepted(await join('b'), id, 1000);
  assert.equal(await a.process.stop('SIGKILL'), 'SIGKILL');
  assert.ok(service.pushes.slice(senders().a).every((push) => push.headers.from === 'b'));
});

test('a node with another key, or none, is refused', async (t) => {
  const { postgres } = await startCluster(t, ['a']);
  const serve = (config, dataDir = tempDir()) => pushfan(['serve', '--config', config, '--data-dir', dataDir, '--listen', '127.0.0.1:0']);

  const other = await serve(configFile({ store: postgres.url, identities: { default: { key_file: newVapidKey().file } } }));
  assert.notEqual(other.status, 0);
  assert.match(other.stderr, /default.* has a different key on another node/);

  const dataDir = tempDir();
  const keyless = await serve(tempFile('pushfan.yaml', { store: postgres.url }), dataDir);
  assert.notEqual(keyless.status, 0);
  assert.match(keyless.stderr, /no VAPID key/);
  assert.deepEqual(readdirSync(dataDir), []);
});

test('while the database is away a node gives 503, and afterwards it carries on', async (t) => {
  const gate = newGate();
  const { nodes: [node], postgres, service, job } = await startCluster(t, ['a'], { answer: () => gate.passage });
  const { id } = await node.submit(job(300));
  await until(() => service.pushes.length === STREAMS);
  await postgres.crash();
  gate.open();

  await until(async () => (await node.readiness()) === 503);
  const refusal = await node.call('POST', '/v1/jobs', job(1));
  assert.equal(refusal.status, 503);
  assert.equal((await node.call('GET', '/healthz')).status, 200);

  await postgres.launch();
  await until(async () => (await node.readiness()) === 200);
  await assertAllAccepted(node, id, 300);
  assert.equal(service.pushes.length, 300);
  assert.equal((await node.call('GET', '/v1/jobs')).json.jobs.length, 1);
  assert.ok(!(node.process.stderr + refusal.text).includes(PASSWORD));
});

test('nodes follow a synchronous standby when it is promoted', async (t) => {
  const primary = await startPostgres(t, { settings: { synchronous_standby_names: '*' } });
  const standby = await startPostgres(t, { standbyOf: primary });
  await until(async () => (await primary.sql('SELECT sync_state FROM pg_stat_replication')) === 'sync');
  const gate = newGate();
  const service = await startPushService(t, { answer: (push) => (push.n % 1000 < 200 ? 201 : gate.passage) });
  const nodes = await Promise.all(['a', 'b'].map((name) => startNode(t, name, { url: urlOf(standby, primary), service })));

  const running = await nodes[0].submit({ message: {}, subscriptions: subscriptions(service.origin, 3000) });
  await until(async () => (await nodes[1].job(running.id)).counts.accepted > 0);
  const last = await nodes[1].submit({ message: {}, subscriptions: subscriptions(service.origin, 10) });
  await primary.crash();
  gate.open();
  await until(async () => (await nodes[0].readiness()) === 503);
  await standby.sql('SELECT pg_promote()');

  await assertAllAccepted(nodes[1], running.id, 3000);
  await assertAllAccepted(nodes[0], last.id, 10);
  assert.equal(service.pushes.length, 3010);
});

test(`${ROWS} rows survive a killed node, a crash of the database and a frozen node`, async (t) => {
  const received = new Uint8Array(ROWS);
  const gate = newGate();
  let sent = 0;
  let allowed = 0;
  const answer = (push) => {
    received[push.n]++;
    service.pushes.length = 0;
    return ++sent > allowed ? gate.passage : 201;
  };
  const { nodes, postgres, service, countOf } = await startCluster(t, ['a', 'b', 'c'], { answer, leaseTimeout: '3s' });
  const [a, b, c] = nodes;
  /** Lets this share of the job through, so that the next fault strikes in the middle of it. */
  function advanceTo(share) {
    allowed = share * ROWS;
    gate.open();
    gate.close();
    return until(() => sent >= Math.min(allowed, ROWS), `${share} of the job`, 120_000 + ROWS);
  }

  const { id } = await a.insist('/v1/jobs', { message: { payload: 'hi' }, draft: true });
  for (let first = 0; first < ROWS; first += 50_000) {
    const rows = ndjson(subscriptions(service.origin, Math.min(50_000, ROWS - first), first));
    await b.insist(`/v1/jobs/${id}/subscriptions`, rows, { 'content-type': 'application/x-ndjson' });
  }
  await c.insist(`/v1/jobs/${id}/start`);

  await advanceTo(0.2);
  assert.equal(await a.process.stop('SIGKILL'), 'SIGKILL');
  await advanceTo(0.4);
  await postgres.crash();
  await postgres.launch();
  await advanceTo(0.6);
  b.signal('SIGSTOP');
  try {
    await advanceTo(0.7);
    await until(async () => (await countOf('nodes')) === 1);
  } finally {
    b.signal('SIGCONT');
  }
  await advanceTo(Infinity);

  await assertAllAccepted(b, id, ROWS);
  assert.equal(received.indexOf(0), -1);
  t.diagnostic(`${sent - ROWS} repeats`);
  // A fault repeats what a node had in flight or unrecorded, which does not grow with the job.
  assert.ok(sent - ROWS <= Math.min(4000, ROWS / 3), `${sent - ROWS} repeats`);
});
