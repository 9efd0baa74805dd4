// API keys: every route against every scope, and what a key that is limited to some identities may see and use.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { assertProblem, jobFor, unsentRows } from './lib/api.mjs';
import { listOn, makeList } from './lib/lists.mjs';
import { ndjson, pushfan, ROOT, tempFile, until } from './lib/process.mjs';
import { readToken, startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, newVapidKey, startServer, vapid } from './lib/pushfan.mjs';

const SCOPES = ['send', 'read', 'manage'];
const draft = { message: {}, draft: true };

/**
 * Every route. `needs` has the scopes of which one is enough, or is 'nothing'. `wholeNode` routes refuse a key that is
 * limited to some identities. `body` and `query` are ones that the route takes, and `gives` its status if that is not 2xx.
 */
const ROUTES = {
  'POST /v1/jobs': { needs: 'send', body: draft },
  'GET /v1/jobs': { needs: 'read' },
  'GET /v1/jobs/{id}': { needs: 'read' },
  'DELETE /v1/jobs/{id}': { needs: 'manage' },
  'POST /v1/jobs/{id}/subscriptions': { needs: 'send', body: ndjson(unsentRows(1)) },
  'POST /v1/jobs/{id}/start': { needs: 'send' },
  'POST /v1/jobs/{id}/retry': { needs: 'send', gives: 409 },
  'POST /v1/jobs/{id}/pause': { needs: 'send manage', gives: 409 },
  'POST /v1/jobs/{id}/resume': { needs: 'send manage', gives: 409 },
  'POST /v1/jobs/{id}/cancel': { needs: 'send manage' },
  'GET /v1/jobs/{id}/results': { needs: 'read' },
  'GET /v1/lists': { needs: 'read' },
  'PUT /v1/lists/{list}': { needs: 'manage', body: { public_tags: ['a'] } },
  'GET /v1/lists/{list}': { needs: 'read' },
  'DELETE /v1/lists/{list}': { needs: 'manage' },
  'POST /v1/lists/{list}/subscriptions': { needs: 'manage', body: ndjson(unsentRows(2)) },
  'GET /v1/lists/{list}/subscriptions': { needs: 'read' },
  'PATCH /v1/lists/{list}/subscriptions': { needs: 'manage', body: { add_tags: ['a'] } },
  'DELETE /v1/lists/{list}/subscriptions': { needs: 'manage', query: '?state=any' },
  'GET /v1/lists/{list}/count': { needs: 'read' },
  'GET /v1/identities': { needs: 'send read manage' },
  'GET /v1/origins': { needs: 'read' },
  'POST /v1/origins/resume': { needs: 'manage', wholeNode: true, body: { origin: 'https://localhost' } },
  'GET /v1/stats': { needs: 'read', wholeNode: true },
  'GET /v1/stats/history': { needs: 'read', wholeNode: true },
  'GET /metrics': { needs: 'read', wholeNode: true },
  'GET /healthz': { needs: 'nothing' },
  'GET /readyz': { needs: 'nothing' },
  'GET /openapi.json': { needs: 'nothing' },
  'GET /': { needs: 'nothing' },
};

const shopKey = newVapidKey();
const tokenOf = (name) => `${name}-0123456789abcdef`;
const as = (name, headers) => ({ authorization: `Bearer ${tokenOf(name)}`, ...headers });
const keyFor = (name, scopes, identities) => [name, { token: tokenOf(name), scopes, identities }];
const configWith = (...keys) => ({
  identities: { shop: { key_file: shopKey.file, subject: 'mailto:shop@example.com' } },
  api: { tokens: [tokenOf('admin')], keys: Object.fromEntries(keys) },
});
const startWithKeys = (t, ...keys) =>
  startServer(t, { token: tokenOf('admin'), config: configWith(keyFor('shop', SCOPES, ['shop']), ...keys) });

let listsMade = 0;

/** Makes something of `identity` for each variable in a route's path, and gives the path that names it. */
async function pathFor(server, route, identity) {
  const makers = {
    id: async () => (await server.submit({ ...draft, identity })).id,
    list: async () => (await makeList(server, `list-${++listsMade}`, unsentRows(1), { identity })).name,
  };
  let path = route.split(' ')[1];
  for (const [variable, name] of path.matchAll(/\{(\w+)\}/g)) path = path.replace(variable, await makers[name]());
  return path + (ROUTES[route].query ?? '');
}

const callRoute = (server, route, path, headers) => server.call(route.split(' ')[0], path, ROUTES[route].body, headers);

function assertServed(route, response) {
  const { gives } = ROUTES[route];
  assert.ok(gives ? response.status === gives : response.status < 300, `${route} gave ${response.status} ${response.text}`);
}

test('the table here, the table of routes and the description have the same routes', () => {
  const source = readFileSync(join(ROOT, 'src/api/routes.c'), 'utf8');
  const routed = [...source.matchAll(/\{"([A-Z]+)",\s*"([^"]+)"/g)].map(([, method, path]) => `${method} ${path}`);
  const described = Object.entries(JSON.parse(readFileSync(join(ROOT, 'src/api/assets/openapi.json'))).paths).flatMap(([path, item]) =>
    Object.keys(item).filter((key) => key !== 'parameters').map((method) => `${method.toUpperCase()} ${path}`));

  assert.deepEqual([...routed, 'GET /', 'GET /openapi.json'].sort(), Object.keys(ROUTES).sort());
  assert.deepEqual(described.sort(), Object.keys(ROUTES).sort());
});

test('every route, against every scope and against no key', async (t) => {
  const server = await startWithKeys(t, ...SCOPES.map((scope) => keyFor(scope, [scope])));
  for (const [route, { needs }] of Object.entries(ROUTES)) {
    for (const key of [...SCOPES, 'admin', 'unknown']) {
      const response = await callRoute(server, route, await pathFor(server, route, 'shop'), as(key));
      if (needs === 'nothing' || needs.includes(key) || key === 'admin') assertServed(route, response);
      else if (key === 'unknown') assertProblem(response, 401, /api\.keys/);
      else assertProblem(response, 403, new RegExp(`scope ${needs.replace(' ', ' or ')}, .*"${key}"`));
    }
  }
  await server.process.says(/wrong API token, from 127\.0\.0\.1/);
  assert.doesNotMatch(server.process.stderr, /0123456789abcdef/);
});

test("every route, against a key's own identity and another", async (t) => {
  const server = await startWithKeys(t);
  for (const [route, { wholeNode }] of Object.entries(ROUTES)) {
    const own = await callRoute(server, route, await pathFor(server, route, 'shop'), as('shop'));
    if (wholeNode) assertProblem(own, 403, /every identity/);
    else assertServed(route, own);

    if (!route.includes('{id}')) continue;
    const path = await pathFor(server, route, 'default');
    const id = path.split('/')[3];
    const before = await server.job(id);
    const hidden = await callRoute(server, route, path, as('shop'));
    assertProblem(hidden, 404, /no such job/);
    assert.equal(hidden.text, (await callRoute(server, route, path.replace(id, 'unknown'), as('shop'))).text);
    assert.deepEqual(await server.job(id), before);
  }
});

test("another identity's list is hidden from a limited key, on every route", async (t) => {
  const server = await startWithKeys(t);
  for (const route of Object.keys(ROUTES).filter((one) => one.includes('{list}'))) {
    const path = await pathFor(server, route, 'default');
    const list = listOn(server, path.split('/')[3]);
    const before = await list.show();
    const hidden = await callRoute(server, route, path, as('shop'));
    assert.deepEqual(await list.show(), before);
    await list.delete();
    if (route.startsWith('PUT')) assertProblem(hidden, 409, /is taken/);
    else assert.deepEqual([hidden.status, hidden.text], [404, (await callRoute(server, route, path, as('shop'))).text]);
  }

  const call = (method, path, body) => server.call(method, `/v1/lists${path}`, body, as('shop'));
  await Promise.all(Array.from({ length: 120 }, (_, n) => listOn(server, `hidden-${n}`).put()));
  assert.equal((await call('PUT', '/mine')).json.identity, 'shop');
  assert.deepEqual((await call('GET', '?limit=1')).json.lists.map(({ name }) => name), ['mine']);
  assertProblem(await call('PUT', '/mine', { identity: 'default' }), 403, /may not use/);
  assertProblem(await call('PATCH', '/mine/subscriptions', { identity: 'default' }), 403, /may not use/);
  assert.match((await call('POST', '/mine/subscriptions', { ...unsentRows(1)[0], identity: 'default' })).json.errors[0].detail, /API key/);
});

test('a limited key signs only as its identities: by default, by name, in a row, an upload or a retry', async (t) => {
  const service = await startPushService(t);
  const server = await startWithKeys(t);
  const rows = subscriptions(service.origin, 3).map((row, i) => ({ ...row, identity: [undefined, 'shop', 'default'][i] }));
  async function assertKeptToShop({ id }) {
    await server.finished(id);
    const results = await server.results(id);
    assert.deepEqual(results.map((result) => [result.id, result.status]).sort(), [['u0', 'accepted'], ['u1', 'accepted'], ['u2', 'invalid']]);
    assert.match(results.find(({ reason }) => reason === 'unknown_identity').detail, /API key/);
    assert.deepEqual(service.pushes.splice(0).map((push) => readToken(push).key), [shopKey.publicKey, shopKey.publicKey]);
  }

  for (const identity of ['default', 'nonexistent']) {
    assertProblem(await server.call('POST', '/v1/jobs', jobFor(service, 1, { identity }), as('shop')), 403, /"shop" may not use/);
  }
  await assertKeptToShop(await server.submit({ message: {}, subscriptions: rows }, as('shop')));

  const sent = await pushfan(['send', '--server', server.url], { input: ndjson(rows), env: { PUSHFAN_TOKEN: tokenOf('shop') } });
  await assertKeptToShop({ id: /started job (\w+)/.exec(sent.stderr)[1] });

  const mixed = await server.finished((await server.submit({ message: {}, identity: 'shop', subscriptions: rows })).id);
  assert.ok(service.pushes.splice(0).some((push) => readToken(push).key === vapid.publicKey));
  await assertKeptToShop((await server.call('POST', `/v1/jobs/${mixed.id}/retry`, { status: ['accepted'] }, as('shop'))).json);
});

test("a limited key's listings have only its jobs, identities and origins", async (t) => {
  const [ours, theirs] = await Promise.all([startPushService(t), startPushService(t)]);
  const server = await startWithKeys(t);
  const get = async (path) => (await server.call('GET', path, undefined, as('shop'))).json;
  const first = await server.submit(jobFor(ours, 1), as('shop'));
  const others = await Promise.all([jobFor(theirs, 1), jobFor(ours, 3)].map((job) => server.submit(job)));
  for (let i = 0; i < 11; i++) await Promise.all(Array.from({ length: 100 }, () => server.submit(draft)));
  const second = await server.submit(draft, as('shop'));
  await Promise.all([first, ...others].map(({ id }) => server.finished(id)));

  assert.deepEqual((await get('/v1/jobs')).jobs.map(({ id }) => id), [second.id, first.id]);
  const page = await get('/v1/jobs?limit=1');
  const last = await get(`/v1/jobs?limit=1&cursor=${page.next_cursor}`);
  assert.deepEqual([page.jobs[0].id, last.jobs[0].id, last.next_cursor], [second.id, first.id, null]);
  assert.deepEqual((await get('/v1/identities')).identities.map(({ name }) => name), ['shop']);

  await until(async () => (await server.call('GET', '/v1/origins')).json.total === 2);
  const { origins, total } = await get('/v1/origins');
  const [{ origin, state, requests, results, queued }] = origins;
  assert.deepEqual([total, origin, state, requests, results.accepted, queued], [1, ours.origin, 'up', 1, 1, undefined]);
});

test("a limited key's idempotency keys are its own, and a reload changes what it may do", async (t) => {
  const server = await startWithKeys(t);
  const once = { 'idempotency-key': 'once' };
  const admins = await server.submit(draft, once);
  const shops = await server.submit(draft, as('shop', once));
  assert.deepEqual([shops.id === admins.id, shops.identity], [false, 'shop']);
  assert.equal((await server.submit(draft, as('shop', once))).id, shops.id);
  assert.equal((await server.submit(draft, once)).id, admins.id);

  writeFileSync(server.configPath, readFileSync(configFile(configWith(keyFor('shop', ['send'], ['default'])))));
  server.process.child.kill('SIGHUP');
  await until(async () => (await server.call('GET', '/v1/jobs', undefined, as('shop'))).status === 403);
  assertProblem(await server.call('POST', '/v1/jobs', draft, as('shop', once)), 422, /another identity/);
});

test('keys alone close the API, may come from variables, and are checked', async (t) => {
  const env = { PUSHFAN_API_KEYS_MY_APP_TOKEN_FILE: tempFile('token', `${tokenOf('app')}\n`) };
  const server = await startServer(t, { config: { api: { keys: { 'my-app': { scopes: 'read' } } } }, env });
  assert.equal((await server.call('GET', '/v1/jobs')).status, 401);
  assert.equal((await server.call('GET', '/v1/jobs', undefined, as('app'))).status, 200);

  const good = { token: tokenOf('a'), scopes: ['send', 'read'] };
  const check = (keys) => pushfan(['check-config', '--config', configFile(configWith(...Object.entries(keys)))]);
  assert.match((await check({ a: { ...good, identities: ['shop'] } })).stdout, /a: send, read as shop/);
  for (const [keys, complaint] of [
    [{ a: { scopes: ['send'] } }, /keys\.a: needs a token/],
    [{ a: { ...good, scopes: [] } }, /keys\.a: needs scopes/],
    [{ a: { ...good, scopes: ['write'] } }, /scopes: takes a list of send, read and manage/],
    [{ a: { ...good, identities: [] } }, /identities: is empty/],
    [{ a: { ...good, identities: ['shop', 'shpo'] } }, /item 2 is not the name of a configured identity/],
    [{ a: { ...good, identity: 'shop' } }, /unknown key/],
    [{ a: good, b: good }, /b\.token: is the same as that of a/],
    [{ a: { ...good, token: tokenOf('admin') } }, /also in api\.tokens/],
  ]) {
    const { status, stderr } = await check(keys);
    assert.notEqual(status, 0);
    assert.match(stderr, complaint);
    assert.doesNotMatch(stderr, /0123456789abcdef/);
  }
});
