// Naming, waiting on and resending jobs, and picking out their results.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { assertProblem, jobFor, startHeldService, unsentRows } from './lib/api.mjs';
import { ndjson, parseNdjson, pushfan, until } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const ids = (results) => results.map(({ id }) => id).sort();

/** A finished job whose rows u0 to u3 are accepted, gone, rejected and failed, and whose fifth is invalid. */
async function startWithMixedJob(t) {
  const service = await startPushService(t, { answer: ({ n, attempt }) => (attempt > 1 ? 201 : [201, 410, 400, 500][n]) });
  const server = await startServer(t, { config: { retry: { max_attempts: 1 } } });
  const rows = [...subscriptions(service.origin, 4), { id: 'bad', endpoint: 'nonsense' }];
  rows[3].payload = 'its own';
  const { json: job } = await server.call('POST', '/v1/jobs?wait=120', { name: 'May', message: { payload: 'hello', topic: 'may' }, subscriptions: rows });
  return { service, server, job };
}

test('a job shows its name and message, after a restart too, and the message can be submitted again', async (t) => {
  const first = await startServer(t);
  const name = '📰'.repeat(200);
  const message = { payload: 'Grüße\0"', ttl: 60, urgency: 'low', topic: 'a', encoding: 'aesgcm', pad_to: 100 };
  const { id } = await first.submit({ name, message, draft: true });
  await first.process.stop();

  const server = await startServer(t, { dataDir: first.dataDir });
  const shown = await server.job(id);
  assert.deepEqual([shown.name, shown.message, shown.retry_of], [name, message, null]);
  for (const [given, expected] of [[{}, {}], [{ payload: { a: 1 } }, { payload: '{"a":1}' }], [{ payload_base64: '/w==' }, { payload_base64: '/w==' }]]) {
    const job = await server.submit({ message: given, draft: true });
    assert.deepEqual([job.name, job.message], [null, { ...expected, ttl: 86400 }]);
  }
  for (const bad of [`${name}x`, 'two\nlines', 7]) {
    assertProblem(await server.call('POST', '/v1/jobs', { name: bad, message: {}, draft: true }), 400, /^(line 1: )?name must be/);
  }
});

test('a submission waits for its job, and is 202 however the wait ends', async (t) => {
  const service = await startHeldService(t);
  const server = await startServer(t);
  const post = (wait, headers) => server.call('POST', `/v1/jobs?wait=${wait}`, jobFor(service, 1), headers);
  const newest = async () => (await server.call('GET', '/v1/jobs')).json.jobs[0];
  const key = { 'idempotency-key': 'alert' };

  const timedOut = await post(0.05, key);
  assert.deepEqual([timedOut.status, timedOut.json.state], [202, 'running']);
  const repeated = post(120, key);
  const erased = post(120);
  await until(() => service.pushes.length === 2);
  await server.call('DELETE', `/v1/jobs/${(await newest()).id}`);
  assert.equal((await erased).status, 202);

  const held = post(120);
  await until(() => service.pushes.length === 3);
  service.release();
  for (const { status, headers, json } of [await held, await repeated]) {
    assert.deepEqual([status, headers.get('location'), json.state, json.counts.accepted], [202, `/v1/jobs/${json.id}`, 'done', 1]);
  }
  assert.equal((await repeated).headers.get('idempotent-replayed'), 'true');
});

test('many waiters on one job each get their own answer, in their own time', async (t) => {
  const server = await startServer(t);
  const { id } = await server.submit({ message: {}, draft: true });
  const wait = (seconds, signal) => fetch(`${server.url}/v1/jobs/${id}?wait=${seconds}`, { signal }).then((response) => response.json());
  const leaving = new AbortController();
  const left = wait(120, leaving.signal).catch(() => 'left');
  const patient = Array.from({ length: 100 }, () => wait(120));

  for (const job of await Promise.all([0.01, 0.05, 0.3].map((seconds) => wait(seconds)))) assert.equal(job.state, 'draft');
  leaving.abort();
  assert.equal(await left, 'left');
  await server.call('POST', `/v1/jobs/${id}/cancel`);
  for (const job of await Promise.all(patient)) assert.equal(job.state, 'cancelled');
});

test('a job is logged once when it is accepted and once when it ends, without its payload', async (t) => {
  const { server, job } = await startWithMixedJob(t);
  const submit = () => server.submit({ message: {}, draft: true, subscriptions: unsentRows(2) }, { 'idempotency-key': 'twice' });
  const [{ id }] = [await submit(), await submit()];
  for (const method of ['POST', 'POST', 'DELETE']) await server.call(method, `/v1/jobs/${id}${method === 'POST' ? '/cancel' : ''}`);
  await server.process.stop();

  const lines = parseNdjson(server.process.stderr).map(({ message }) => message).filter((line) => line.startsWith('job '));
  assert.deepEqual(lines.sort(), [
    `job ${job.id} "May" accepted: started, total 5, identity default`,
    `job ${job.id} "May" ended: done, total 5, accepted 1, gone 1, invalid 1, rejected 1, failed 1`,
    `job ${id} accepted: draft, total 2, identity default`,
    `job ${id} ended: cancelled, total 2, cancelled 2`,
  ].sort());
  assert.doesNotMatch(server.process.stderr, /hello|its own/);
});

test('results take several statuses, and come as pages of JSON', async (t) => {
  const { server, job } = await startWithMixedJob(t);
  const get = (query) => server.call('GET', `/v1/jobs/${job.id}/results?${query}`);

  assert.deepEqual(ids(await server.results(job.id, '?status=failed,gone,invalid')), ['bad', 'u1', 'u3']);
  const whole = (await get('format=json')).json;
  assert.deepEqual([whole.results.sort((a, b) => a.index - b.index), whole.next_cursor], [await server.results(job.id), null]);
  assert.deepEqual((await get('format=json&status=expired')).json, { results: [], next_cursor: null });

  const page = await get('format=json&status=gone%2Cfailed&limit=1');
  const link = /^<(.*)>; rel="next"$/.exec(page.headers.get('link'))[1];
  const next = (await server.call('GET', link)).json;
  assert.ok(link.includes(page.json.next_cursor));
  assert.deepEqual([ids([...page.json.results, ...next.results]), next.next_cursor], [['u1', 'u3'], null]);
  assertProblem(await get('status=failed,dead'), 400, /status must be/);
});

test('Location and Link begin with the path that a proxy names, if it is a plain one', async (t) => {
  const server = await startServer(t);
  const plain = [[undefined, ''], ['/', ''], ['/push', '/push'], ['/a/b-1/', '/a/b-1']];
  const ignored = ['//site.example', '/\\site.example', 'https://site.example', 'push', '/a>;rel=x', '/a, /b'].map((prefix) => [prefix, '']);
  for (const [prefix, expected] of [...plain, ...ignored]) {
    const headers = prefix && { 'x-forwarded-prefix': prefix };
    const made = await server.call('POST', '/v1/jobs', { message: {}, draft: true, subscriptions: unsentRows(2) }, headers);
    const path = `/v1/jobs/${made.json.id}`;
    assert.equal(made.headers.get('location'), expected + path);
    const page = await server.call('GET', `${path}/results?limit=1`, undefined, headers);
    assert.ok(page.headers.get('link').startsWith(`<${expected}${path}/results?limit=1&cursor=`), prefix);
  }
});

test('a retry sends the same message to the rows that failed, or to those asked for', async (t) => {
  const { service, server, job } = await startWithMixedJob(t);
  const retry = (body, headers) => server.call('POST', `/v1/jobs/${job.id}/retry?wait=120`, body, headers);
  const key = { 'idempotency-key': 'again' };

  const { status, headers, json } = await retry(undefined, key);
  assert.deepEqual([status, headers.get('location')], [202, `/v1/jobs/${json.id}`]);
  assert.deepEqual([json.retry_of, json.name, json.message, json.total], [job.id, 'May', job.message, 1]);
  assert.deepEqual((await server.results(json.id)).map((row) => [row.index, row.id, row.status, row.attempts]), [[0, 'u3', 'accepted', 1]]);
  assert.deepEqual([decrypt(service.pushes[4]).toString(), service.pushes[4].headers.topic], ['its own', 'may']);
  assert.equal((await retry({ status: ['expired', 'failed'] }, key)).json.id, json.id);
  assertProblem(await retry({ status: ['gone'] }, key), 422, /different/);

  const chosen = (await retry({ status: ['rejected', 'gone'] })).json;
  assert.deepEqual(ids(await server.results(chosen.id, '?status=accepted')), ['u1', 'u2']);
  assert.deepEqual(service.pushes.slice(5).map((push) => decrypt(push).toString()), ['hello', 'hello']);
  const none = (await retry({ status: ['expired'] })).json;
  assert.deepEqual([none.state, none.total], ['done', 0]);
  assert.deepEqual(await server.job(job.id), job);

  for (const body of [{ statuses: ['gone'] }, { status: [] }, { status: ['invalid'] }, { status: ['pending'] }, { status: [1] }, '[]', '{']) {
    assert.equal((await retry(body)).status, 400, JSON.stringify(body));
  }
  assertProblem(await retry(' '.repeat(20_000)), 413, /limit/);
  const unfinished = await server.submit({ message: {}, draft: true });
  assertProblem(await server.call('POST', `/v1/jobs/${unfinished.id}/retry`), 409, /not finished/);
  assertProblem(await server.call('POST', '/v1/jobs/unknown/retry'), 404, /no/);
});

test('a large retry has each row once, starts at once, and is made whole or not at all', async (t) => {
  const server = await startServer(t, { config: { jobs: { max_backlog: 30_000 } } });
  const services = await Promise.all([startPushService(t), startPushService(t)]);
  const rows = unsentRows(25_000).map((row, i) => ({ ...row, endpoint: `${services[i % 2].origin}/${'x'.repeat(200)}/${i}` }));
  const { id } = await server.submit({ message: {}, rate: 0.001, send_at: '2099-01-01T00:00:00Z', subscriptions: rows });
  await server.call('POST', `/v1/jobs/${id}/cancel`);
  await server.finished(id);
  const retry = () => server.call('POST', `/v1/jobs/${id}/retry`, { status: ['cancelled'] });

  const { json } = await retry();
  assert.deepEqual([json.state, json.send_at, json.rate], ['running', null, 0.001]);
  const results = await server.results(json.id);
  assert.deepEqual(ids(results), ids(rows));
  assert.ok(results.every(({ index, id: row, endpoint }, i) => index === i && endpoint === rows[row.slice(1)].endpoint));
  assertProblem(await retry(), 503, /backlog/);
  assert.equal((await server.call('GET', '/v1/jobs')).json.jobs.length, 2);
});

test('the command line names, starts, retries and deletes jobs', async (t) => {
  const { service, server, job } = await startWithMixedJob(t);
  const run = (args, input) => pushfan(args, { env: { PUSHFAN_SERVER: server.url }, input });
  const jobs = async (...args) => parseNdjson((await run(['jobs', ...args])).stdout);

  assert.deepEqual(ids(await jobs('results', job.id, '--status', 'accepted,gone,invalid,rejected,failed,expired,cancelled')), ['bad', 'u0', 'u1', 'u2', 'u3']);
  const [usual] = await jobs('retry', job.id, '--wait');
  assert.deepEqual([usual.retry_of, usual.total, usual.counts.accepted], [job.id, 1, 1]);
  assert.equal((await jobs('retry', job.id, '--status', 'gone,rejected'))[0].total, 2);

  const draft = await server.submit(jobFor(service, 1, { draft: true }));
  assert.notEqual((await jobs('start', draft.id))[0].started_at, null);
  assert.deepEqual([(await run(['jobs', 'delete', draft.id])).status, (await run(['jobs', 'delete', draft.id])).status], [0, 1]);

  const send = (name) => run(['send', '--server', server.url, '--name', name], ndjson(subscriptions(service.origin, 1)));
  assert.equal((await send('June, "new"')).status, 0);
  assert.equal((await jobs('list', '--limit', 1))[0].name, 'June, "new"');
  assert.equal((await send('x'.repeat(201))).status, 2);
});
