// Who may use the API, and how much of it.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';

import { assertProblem, openRequest, unsentRows } from './lib/api.mjs';
import { ndjson, parseNdjson, pushfan, tempDir, until } from './lib/process.mjs';
import { startServer } from './lib/pushfan.mjs';

test('with tokens, everything that holds data needs one', async (t) => {
  const server = await startServer(t, { config: { api: { tokens: ['first-token', 'second-token'] } } });
  const bearer = (token) => ({ authorization: `Bearer ${token}` });
  const { id } = await server.submit({ message: {}, draft: true }, bearer('first-token'));

  const reads = ['/v1/jobs', `/v1/jobs/${id}`, `/v1/jobs/${id}/results`, '/v1/identities', '/v1/origins', '/v1/stats', '/metrics'];
  const writes = ['/v1/jobs', ...['subscriptions', 'start', 'cancel'].map((action) => `/v1/jobs/${id}/${action}`)];
  for (const [method, paths] of [['GET', reads], ['POST', writes], ['DELETE', [`/v1/jobs/${id}`]]]) {
    for (const path of paths) {
      const response = await server.call(method, path);
      assertProblem(response, 401, /Bearer/);
      assert.match(response.headers.get('www-authenticate'), /^Bearer/);
      assertProblem(await server.call(method, path, undefined, bearer('third-token')), 401, /api\.tokens/);
    }
  }
  for (const path of reads) assert.equal((await server.call('GET', path, undefined, bearer('second-token'))).status, 200);
  for (const path of ['/', '/dashboard.js', '/openapi.json', '/healthz', '/readyz?probe']) {
    assert.equal((await server.call('GET', path)).status, 200);
  }
  assert.doesNotMatch(server.process.stderr, /-token/);
});

test('without tokens, it does not listen beyond loopback', async () => {
  const { status, stderr } = await pushfan(['serve', '--listen', '0.0.0.0:0', '--data-dir', tempDir()]);
  assert.equal(status, 2);
  assert.match(stderr, /api\.tokens/);
});

test('without tokens, other sites and rebound names are refused', async (t) => {
  const server = await startServer(t, { config: { api: { allowed_hosts: ['push.example'] } } });
  const post = (headers) => {
    const { outgoing, answer } = openRequest(`${server.url}/v1/jobs`, { method: 'POST', headers });
    outgoing.end('{"message": {}, "draft": true}');
    return answer;
  };
  assertProblem(await post({ host: 'site.example' }), 403, /api\.allowed_hosts/);
  assertProblem(await post({ origin: 'https://site.example' }), 403, /another site/);
  assertProblem(await post({ 'sec-fetch-site': 'same-site' }), 403, /another site/);
  assert.deepEqual((await server.call('GET', '/v1/jobs')).json.jobs, []);
  assert.equal((await post({ host: 'push.example' })).status, 202);
  assert.equal((await post({ origin: server.url })).status, 202);
});

test('a body over the limit is refused as soon as that is known, however it comes', async (t) => {
  const server = await startServer(t, { config: { api: { max_body_size: 200_000 } } });
  const { id } = await server.submit({ message: {}, draft: true });
  const path = `/v1/jobs/${id}/subscriptions`;
  const big = ndjson(unsentRows(2000));

  const announced = openRequest(server.url + path, { method: 'POST', headers: { 'content-length': 200_001 } });
  announced.outgoing.flushHeaders();
  assertProblem(await announced.answer, 413, /200000 bytes \(api\.max_body_size\)/);
  const chunked = openRequest(server.url + path, { method: 'POST' });
  chunked.outgoing.write(big);
  assertProblem(await chunked.answer, 413, /200000/);
  assertProblem(await server.call('POST', path, gzipSync(ndjson(unsentRows(1)).repeat(2000))), 413, /limit/);
  assert.equal((await server.job(id)).total, 0);
  assert.equal((await server.call('POST', path, ndjson(unsentRows(500)).padEnd(200_000, '\n'))).json.total, 500);
});

test('a full backlog gives 503 until there is room', async (t) => {
  const server = await startServer(t, { config: { jobs: { max_backlog: 10 } } });
  const job = { message: {}, draft: true, subscriptions: unsentRows(6) };
  const { id } = await server.submit(job);

  const refused = await server.call('POST', '/v1/jobs', job);
  assertProblem(refused, 503, /backlog/);
  assert.ok(Number(refused.headers.get('retry-after')) > 0);
  await server.call('POST', `/v1/jobs/${id}/cancel`);
  await until(async () => (await server.call('POST', '/v1/jobs', job)).status === 202);
});

test('a job that could never fit the backlog gets 413, however full that is', async (t) => {
  const server = await startServer(t, { config: { jobs: { max_backlog: 2500 } } });
  const post = (subscriptions) => server.call('POST', '/v1/jobs', { message: {}, draft: true, subscriptions });
  const { id } = (await post(unsentRows(2000))).json;

  assertProblem(await post(unsentRows(2501)), 413, /2501 rows .* 2500 .*jobs\.max_backlog/);
  assertProblem(await post([...unsentRows(2500), { endpoint: 'nonsense' }]), 503, /backlog/);
  assertProblem(await server.call('POST', `/v1/jobs/${id}/subscriptions`, ndjson(unsentRows(501))), 413, /2501 rows/);
  assert.equal((await post(unsentRows(500))).status, 202);
});

for (const count of [6, 6000]) {
  test(`a repeat of ${count} rows is recognised though the backlog has no room for them`, async (t) => {
    const server = await startServer(t, { config: { jobs: { max_backlog: 2 * count + 1 } } });
    const rows = unsentRows(count);
    const job = { message: {}, draft: true, subscriptions: rows };
    const key = { 'idempotency-key': 'once' };
    const { id } = await server.submit(job, key);
    const upload = (body, headers) => server.call('POST', `/v1/jobs/${id}/subscriptions`, body, headers);
    assert.equal((await upload(ndjson(rows), key)).status, 200);

    assert.equal((await server.submit(job, key)).id, id);
    const again = await upload(ndjson(rows), key);
    assert.deepEqual([again.status, again.json.total, again.headers.get('idempotent-replayed')], [200, 2 * count, 'true']);
    assertProblem(await upload(ndjson(rows.slice(1)), key), 422, /different body/);
    assertProblem(await server.call('POST', '/v1/jobs', job, { 'idempotency-key': 'new' }), 503, /backlog/);
  });
}

test('large uploads take turns, small jobs pass them, and those broken off leave nothing', async (t) => {
  const server = await startServer(t);
  const { id } = await server.submit({ message: {}, draft: true });
  const half = ndjson(unsentRows(500));
  const uploads = Array.from({ length: 20 }, () => openRequest(`${server.url}/v1/jobs/${id}/subscriptions`, { method: 'POST' }));
  await Promise.all(uploads.map(({ outgoing }) => new Promise((resolve) => outgoing.write(half, resolve))));

  for (const count of [1, 2000]) await server.submit({ message: {}, draft: true, subscriptions: unsentRows(count) });
  assert.equal((await server.job(id)).total, 0);
  uploads.forEach(({ outgoing }, i) => (i % 2 ? outgoing.destroy() : outgoing.end(half)));
  for (const { answer } of uploads.filter((upload, i) => i % 2 === 0)) assert.equal((await answer).status, 200);
  assert.equal((await server.job(id)).total, 10_000);
});

test('a small gzipped job passes slow uploads, and one that only claims to be small waits its turn', async (t) => {
  const server = await startServer(t);
  const draft = (count) => JSON.stringify({ message: {}, draft: true, subscriptions: unsentRows(count) });
  // Each sends more than the sockets hold, so once that is written it has a place.
  const slow = Array.from({ length: 8 }, () => openRequest(`${server.url}/v1/jobs`, { method: 'POST' }));
  await Promise.all(slow.map(({ outgoing }) => new Promise((resolve) => outgoing.write(draft(1).slice(0, -2) + `,${JSON.stringify(unsentRows(1)[0]).padEnd(20_000)}`.repeat(600), resolve))));

  const swollen = Buffer.concat([gzipSync(draft(1).slice(0, -2)), gzipSync(`,${JSON.stringify(unsentRows(1)[0])}`.repeat(10_000)), gzipSync(']}')]);
  const waiting = server.call('POST', '/v1/jobs', swollen);
  const alert = await server.call('POST', '/v1/jobs', gzipSync(draft(1)), { 'content-encoding': 'gzip' });
  assert.deepEqual([alert.status, alert.json.total], [202, 1]);
  assert.equal((await server.call('GET', '/v1/jobs')).json.jobs.length, 1);
  slow.forEach(({ outgoing }) => outgoing.destroy());
  assert.equal((await waiting).json.total, 10_001);
});

test('a few results pass slow downloads', async (t) => {
  const server = await startServer(t);
  const rows = unsentRows(1).flatMap((row) => Array(8000).fill({ ...row, endpoint: row.endpoint + 'x'.repeat(1500) }));
  const { id } = await server.submit({ message: {}, draft: true, subscriptions: [...rows, { endpoint: 'nonsense' }] });
  await server.call('POST', `/v1/jobs/${id}/cancel`);
  const path = `/v1/jobs/${id}/results`;
  const slow = await Promise.all(Array.from({ length: 16 }, async () => {
    const socket = connect(new URL(server.url).port, '127.0.0.1').on('error', () => {});
    socket.write(`GET ${path} HTTP/1.1\r\nhost: localhost\r\n\r\n`);
    await once(socket, 'readable');
    return socket;
  }));

  let largeAnswered = false;
  const large = server.call('GET', `${path}?limit=1000`).finally(() => (largeAnswered = true));
  const pages = await Promise.all(Array.from({ length: 20 }, () => server.call('GET', `${path}?limit=1`)));
  for (const { text } of [...pages, await server.call('GET', `${path}?status=invalid`)]) assert.equal(parseNdjson(text).length, 1);
  assert.ok(!largeAnswered, 'the slow downloads have taken every place');
  slow.forEach((socket) => socket.destroy());
  assert.equal(parseNdjson((await large).text).length, 1000);
});

test('a client that stalls is dropped, but one that waits on a job is not', async (t) => {
  const server = await startServer(t, { config: { api: { client_timeout: '1s' } } });
  const { id } = await server.submit({ message: {}, draft: true });
  const waited = server.call('GET', `/v1/jobs/${id}?wait=2`);
  const socket = connect(new URL(server.url).port, '127.0.0.1').on('error', () => {});
  socket.write('POST /v1/jobs HTTP/1.1\r\nhost: localhost\r\ncontent-length: 100\r\n\r\n{');
  await once(socket.resume(), 'close');
  assert.equal((await waited).status, 200);
});
