// Jobs through the HTTP API: submitting, drafts, idempotency, waiting, listing and results.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { get } from 'node:http';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';

import { assertProblem, jobFor, startHeldService, unsentRows } from './lib/api.mjs';
import { ndjson, parseNdjson, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscriptions } from './lib/push-service.mjs';
import { byIndex, newVapidKey, startServer, vapid } from './lib/pushfan.mjs';

test('a job is accepted, sent and reported', async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => (n === 1 ? 410 : 201) });
  const server = await startServer(t);
  const rows = [...subscriptions(service.origin, 2), { id: 7, endpoint: 'nonsense' }];

  const accepted = await server.call('POST', '/v1/jobs', { subscriptions: rows, message: { payload: { title: 'Hi' } } });
  assert.equal(accepted.status, 202, accepted.text);
  assert.equal(accepted.headers.get('location'), `/v1/jobs/${accepted.json.id}`);
  assert.equal(accepted.json.total, 3);

  const job = await server.finished(accepted.json.id);
  assert.equal(job.state, 'done');
  const results = await server.results(job.id);
  assert.deepEqual(results.map(({ id, status }) => [id, status]), [['u0', 'accepted'], ['u1', 'gone'], ['7', 'invalid']]);
  assert.equal(String(decrypt(service.pushes[0])), '{"title":"Hi"}');

  const [origin] = await until(async () => {
    const { origins } = (await server.call('GET', '/v1/origins')).json;
    return origins[0]?.requests === 2 && origins;
  });
  assert.deepEqual([origin.origin, origin.state, origin.protocol], [service.origin, 'up', 'h2']);
  assert.equal(Math.floor(Date.parse(origin.token_expires_at) / 1000), readToken(service.pushes[0]).claims.exp);
});

test('mistakes get a problem document that names them, and leave no job', async (t) => {
  const server = await startServer(t);
  const post = (body, headers) => server.call('POST', '/v1/jobs', body, headers);
  const job = { message: {}, subscriptions: unsentRows(1), draft: true };

  assertProblem(await post(''), 400, /./);
  assertProblem(await post('{"subscriptions": ['), 400, /./);
  assertProblem(await post({ ...job, message: { ttl: -1 } }), 400, /ttl/i);
  assertProblem(await post({ ...job, message: { payload: 'x'.repeat(3994) } }), 413, /3993/);
  assertProblem(await post({ ...job, identity: 'other' }), 400, /"other" is not configured/);
  assertProblem(await post({ message: {}, subscriptions: unsentRows(6000), identity: 'late' }), 400, /"late" is not configured/);
  assertProblem(await post({ ...job, webhook_url: 'https://localhost:1/' }), 400, /webhooks\.secret/);
  assertProblem(await post(job, { 'idempotency-key': 'k'.repeat(256) }), 400, /Idempotency-Key/);
  assertProblem(await post(job, { 'content-encoding': 'br' }), 415, /gzip/);
  assertProblem(await post(new FormData()), 415, /--data-binary/);
  assertProblem(await server.call('GET', '/v1/jobs?state=finished'), 400, /state must be/);
  for (const limit of [0, 1001]) assertProblem(await server.call('GET', `/v1/jobs?limit=${limit}`), 400, /limit must be .* 1000\b/);
  assertProblem(await server.call('GET', '/v1/jobs/x/results?staus=gone'), 400, /"staus"/);
  assertProblem(await server.call('GET', '/v2/jobs'), 404, /no such route/);
  for (const id of ['nope', 'n'.repeat(100)]) {
    for (const route of ['GET ', 'GET ?wait=100', 'DELETE ', 'GET /results', 'POST /start', 'POST /cancel']) {
      const [method, rest] = route.split(' ');
      assertProblem(await server.call(method, `/v1/jobs/${id}${rest}`), 404, /job/);
    }
  }
  for (const count of [1, 6000]) {
    assertProblem(await server.call('POST', '/v1/jobs/nope/subscriptions', ndjson(unsentRows(count))), 404, /job/);
  }
  const wrongMethod = await server.call('PUT', '/v1/jobs/x');
  assertProblem(wrongMethod, 405, /GET/);
  assert.equal(wrongMethod.headers.get('allow'), 'GET, HEAD, DELETE');
  assert.deepEqual((await server.call('GET', '/v1/jobs')).json, { jobs: [], next_cursor: null });
});

test('a draft takes files of any kind, and sends nothing until it is started', async (t) => {
  const service = await startPushService(t);
  const server = await startServer(t);
  const rows = subscriptions(service.origin, 4);
  const { id, state } = await server.submit({ draft: true, message: { payload: 'hello' } });
  const upload = (body, headers) => server.call('POST', `/v1/jobs/${id}/subscriptions`, body, headers);
  assert.equal(state, 'draft');

  const csv = `id,endpoint,p256dh,auth\r\nZoë,${rows[3].endpoint},${rows[3].keys.p256dh},${rows[3].keys.auth}\r\n`;
  assert.equal((await upload(ndjson(rows.slice(0, 2)))).json.total, 2);
  assert.equal((await upload(gzipSync(JSON.stringify([rows[2]])), { 'content-encoding': 'gzip' })).json.total, 3);
  assertProblem(await upload(gzipSync(ndjson(rows)).subarray(0, -9)), 400, /gzip/);
  assert.equal((await upload(Buffer.from(csv, 'latin1'), { 'content-type': 'text/csv; charset=windows-1252' })).json.total, 4);
  assert.equal((await server.call('GET', `/v1/jobs/${id}?wait=0.05`)).json.state, 'draft');
  assert.equal(service.pushes.length, 0);

  assert.equal((await server.call('POST', `/v1/jobs/${id}/start`)).status, 200);
  assert.equal((await server.finished(id)).counts.accepted, 4);
  assert.deepEqual((await server.results(id)).map((result) => result.id), ['u0', 'u1', 'u2', 'Zoë']);
  for (const count of [1, 6000]) assertProblem(await upload(ndjson(unsentRows(count))), 409, /draft/);
});

test('an Idempotency-Key gives the same job, across a restart and under a race, and only for the same body', async (t) => {
  const first = await startServer(t);
  const job = { message: {}, draft: true, subscriptions: unsentRows(1000) };
  const key = { 'idempotency-key': 'campaign 1' };
  const raced = await Promise.all([1, 2, 3, 4].map(() => first.submit(job, key)));
  const { id } = raced[0];
  assert.deepEqual(raced.map((each) => each.id), [id, id, id, id]);
  const upload = (server, count) =>
    server.call('POST', `/v1/jobs/${id}/subscriptions`, ndjson(unsentRows(count)), { 'idempotency-key': 'part 1' });
  assert.equal((await upload(first, 5)).headers.get('idempotent-replayed'), null);
  await first.process.stop();

  const second = await startServer(t, { dataDir: first.dataDir });
  const again = await second.call('POST', '/v1/jobs', job, key);
  assert.deepEqual([again.status, again.json.id, again.headers.get('idempotent-replayed')], [202, id, 'true']);
  assert.equal((await upload(second, 5)).json.total, 1005);
  assertProblem(await upload(second, 6), 422, /key/i);
  assertProblem(await second.call('POST', '/v1/jobs', { ...job, priority: 'low' }, key), 422, /key/i);
  assert.equal((await second.call('GET', '/v1/jobs')).json.jobs.length, 1);
});

test('a wait ends with its time, with the job, or with its deletion', async (t) => {
  const service = await startHeldService(t);
  const server = await startServer(t);
  const { id } = await server.submit(jobFor(service, 1));
  const draft = await server.submit({ message: {}, draft: true });
  const waits = [server.finished(id), server.finished(id), server.call('GET', `/v1/jobs/${draft.id}?wait=120`)];

  const began = performance.now();
  assert.equal((await server.call('GET', `/v1/jobs/${id}?wait=0.2`)).json.state, 'running');
  assert.ok(performance.now() - began >= 190);

  service.release();
  assert.equal((await server.call('DELETE', `/v1/jobs/${draft.id}`)).status, 204);
  const [one, other, deleted] = await Promise.all(waits);
  assert.deepEqual([one.state, other.state, deleted.status], ['done', 'done', 404]);
});

test('a cancelled job is finished only once its pushes in flight have their true result', async (t) => {
  const service = await startHeldService(t);
  const server = await startServer(t);
  const { id } = await server.submit(jobFor(service, 1));
  await until(() => service.pushes.length === 1);

  const { status, json } = await server.call('POST', `/v1/jobs/${id}/cancel`);
  assert.deepEqual([status, json.state, json.finished_at], [200, 'cancelled', null]);
  const finished = server.finished(id);
  service.release();
  assert.equal((await finished).counts.accepted, 1);
  assertProblem(await server.call('POST', `/v1/jobs/${id}/start`), 409, /cancelled/);
});

test('jobs from many clients at once are all kept, and are listed newest first in pages', async (t) => {
  const server = await startServer(t);
  const oldest = await server.submit({ message: {}, subscriptions: unsentRows(1), send_at: '2099-01-01T00:00:00Z' });
  const drafts = await Promise.all(Array.from({ length: 129 }, () => server.submit({ message: {}, draft: true })));
  const list = async (query) => (await server.call('GET', `/v1/jobs?${query}`)).json;

  for (const limit of [7, 64, 65, 130, 1000]) {
    const ids = [];
    for (let cursor = ''; cursor !== null; ) {
      const page = await list(`limit=${limit}&cursor=${cursor}`);
      assert.equal(page.jobs.length, Math.min(limit, 130 - ids.length));
      assert.ok(page.jobs.length > 0);
      ids.push(...page.jobs.map((job) => job.id));
      cursor = page.next_cursor;
    }
    assert.equal(ids.pop(), oldest.id);
    assert.deepEqual(ids.sort(), drafts.map((job) => job.id).sort());
  }
  assert.equal((await list('')).jobs.length, 50);
  assert.deepEqual((await list('state=scheduled')).jobs.map((job) => job.id), [oldest.id]);
});

test('results are filtered, paged and exported', async (t) => {
  const server = await startServer(t);
  const rows = unsentRows(2500).map((row, i) => (i % 10 ? row : { id: '=1+1', endpoint: 'nonsense' }));
  const { id } = await server.submit({ message: {}, draft: true, subscriptions: rows });
  const path = `/v1/jobs/${id}/results`;
  const all = await server.results(id);
  assert.deepEqual(all.map(({ index }) => index), rows.map((row, i) => i));
  assert.deepEqual(await server.results(id, '?status=gone'), []);

  for (const [limit, status] of [[333], [1000], [2500], [125, 'invalid'], [999, 'pending']]) {
    const expected = all.filter((result) => !status || result.status === status);
    const pages = [];
    for (let next = `${path}?limit=${limit}${status ? `&status=${status}` : ''}`; next; ) {
      const { text, headers } = await server.call('GET', next);
      pages.push(parseNdjson(text));
      next = /^<(.*)>; rel="next"$/.exec(headers.get('link'))?.[1];
      assert.equal(headers.get('pushfan-next-cursor'), next ? new URL(next, server.url).searchParams.get('cursor') : null);
    }
    assert.equal(pages.length, Math.ceil(expected.length / limit));
    assert.deepEqual(byIndex(pages.flat()), expected);
  }
  const cursor = (await server.call('GET', `${path}?limit=10`)).headers.get('pushfan-next-cursor');
  assert.equal((await server.results(id, `?cursor=${cursor}`)).length, 2490);

  const csv = await server.call('GET', `${path}?format=csv&status=invalid`);
  const lines = csv.text.trimEnd().split('\r\n');
  assert.equal(csv.headers.get('content-disposition'), `attachment; filename="${id}-invalid.csv"`);
  assert.deepEqual([lines.length, lines[0]], [251, 'index,id,endpoint,status,code,attempts,reason,detail']);
  assert.match(lines[1], /^0,"'=1\+1",nonsense,invalid,/);
  assert.equal((await server.call('GET', `${path}?format=csv&status=gone`)).text, `${lines[0]}\r\n`);
  assert.equal((await server.call('HEAD', path)).status, 200);
});

test('results are read only as the client takes them, and break off if the job is erased meanwhile', async (t) => {
  const server = await startServer(t);
  const [row] = unsentRows(1);
  const { id } = await server.submit({ message: {}, draft: true });
  const body = ndjson([{ ...row, endpoint: row.endpoint + 'x'.repeat(2000) }]).repeat(15_000);
  assert.equal((await server.call('POST', `/v1/jobs/${id}/subscriptions`, gzipSync(body))).json.total, 15_000);

  const [stalled] = await once(get(`${server.url}/v1/jobs/${id}/results`), 'response');
  assert.equal((await server.results(id)).length, 15_000);
  await server.call('DELETE', `/v1/jobs/${id}`);
  await assert.rejects(once(stalled.resume(), 'end'), { code: 'ECONNRESET' });
});

test('identities are listed with the keys that browsers subscribe with', async (t) => {
  const old = newVapidKey();
  const server = await startServer(t, { config: { identities: { old: { key_file: old.file } } } });
  assert.deepEqual((await server.call('GET', '/v1/identities')).json.identities, [
    { name: 'default', public_key: vapid.publicKey, subject: 'mailto:ops@example.com' },
    { name: 'old', public_key: old.publicKey, subject: null },
  ]);
});
