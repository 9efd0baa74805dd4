// Real responses, checked with ajv against the description that the server gives of itself.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import addFormats from 'ajv-formats';
import Ajv from 'ajv/dist/2020.js';

import { jobFor, startHeldService, startReceiver, unsentRows, WEBHOOK_SECRET } from './lib/api.mjs';
import { ndjson, parseNdjson, until } from './lib/process.mjs';
import { startPushService } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const pointer = (...parts) => `#/${parts.map((part) => encodeURIComponent(String(part).replaceAll('/', '~1'))).join('/')}`;

function newChecker(description) {
  const ajv = addFormats(new Ajv({ allowUnionTypes: true, keywords: Object.keys(description) }));
  ajv.addSchema(description, 'api');
  const unseen = new Set(Object.keys(description.components.responses));
  for (const [path, item] of Object.entries(description.paths)) {
    for (const method of ['get', 'post', 'put', 'patch', 'delete']) if (item[method]) unseen.add(`${method} ${path}`);
  }
  const validate = (at, value) => assert.ok(ajv.validate(`api${at}`, value), `${ajv.errorsText()} in ${JSON.stringify(value)}`);

  /** `route` is a method and a path from the description, such as 'get /v1/jobs/{id}'. */
  async function check(server, status, route, { id, query = '', body, headers } = {}) {
    const [method, path] = route.split(' ');
    const response = await server.call(method.toUpperCase(), path.replace(/{\w+}/, id) + query, body, headers);
    assert.equal(response.status, status, response.text);

    const operation = description.paths[path][method];
    const shared = operation.responses[status].$ref?.split('/').at(-1);
    const described = description.components.responses[shared] ?? operation.responses[status];
    const at = shared ? ['components', 'responses', shared] : ['paths', path, method, 'responses', status];
    const type = response.headers.get('content-type')?.split(';')[0];
    assert.ok(described.content ? described.content[type] : response.text === '', `${route} gave ${type}`);
    const values = !type ? [] : type === 'application/x-ndjson' ? parseNdjson(response.text) : [response.json ?? response.text];
    for (const value of values) validate(pointer(...at, 'content', type, 'schema'), value);
    for (const [name, { required }] of Object.entries(described.headers ?? {})) assert.ok(!required || response.headers.has(name), name);
    if (!shared && body?.constructor === Object) validate(pointer('paths', path, method, 'requestBody', 'content', type, 'schema'), body);
    unseen.delete(shared ?? route);
    return response.json;
  }
  return { check, validate, unseen };
}

test('every operation and every kind of error is as described', async (t) => {
  const answer = ({ n }) => [201, 410, 403, { code: 500, body: 'broken' }][n];
  const [service, held, receiver] = await Promise.all([startPushService(t, { answer }), startHeldService(t), startReceiver(t)]);
  const config = { webhooks: { secret: WEBHOOK_SECRET }, retry: { max_attempts: 2 }, origins: { [held.origin]: { rate: 50 } } };
  const server = await startServer(t, { config });
  const locked = await startServer(t, { config: { api: { tokens: ['token'], max_body_size: 5000 }, jobs: { max_backlog: 1 } } });
  const description = (await server.call('GET', '/openapi.json')).json;
  const { check, validate, unseen } = newChecker(description);
  assert.match(description.openapi, /^3\.1\./);

  const message = { payload: { title: 'Hi' }, ttl: 600, urgency: 'very-low', topic: 'a', encoding: 'aes128gcm', pad_to: 3900 };
  const body = jobFor(service, 4, { name: 'News', message, identity: 'default', priority: 'high', rate: 1000, draft: true, webhook_url: receiver.url });
  const key = { 'idempotency-key': 'one' };
  const { id } = await check(server, 202, 'post /v1/jobs', { body, headers: key });
  await check(server, 202, 'post /v1/jobs', { body: jobFor(service, 1, { send_at: '2099-01-01T00:00:00Z' }) });
  await check(server, 200, 'post /v1/jobs/{id}/subscriptions', { id, body: ndjson([{ endpoint: 'nonsense' }, { id: 1 }]) });
  await check(server, 200, 'get /v1/jobs/{id}/results', { id });
  await check(server, 200, 'post /v1/jobs/{id}/start', { id });
  const job = await check(server, 200, 'get /v1/jobs/{id}', { id, query: '?wait=120' });
  assert.equal(job.reasons.length >= 4 && job.warnings.length > 0, true, JSON.stringify(job));
  for (const query of ['', '?format=csv', '?limit=2', '?format=json&limit=2']) await check(server, 200, 'get /v1/jobs/{id}/results', { id, query });
  await check(server, 202, 'post /v1/jobs/{id}/retry', { id, query: '?wait=120', body: { status: ['gone'] } });
  const running = await check(server, 202, 'post /v1/jobs', { body: jobFor(held, 1) });
  await until(async () => (await check(server, 200, 'get /v1/origins')).total === 2);
  for (const query of ['', '?limit=1']) await check(server, 200, 'get /v1/jobs', { query });
  await check(server, 200, 'post /v1/jobs/{id}/pause', running);
  await check(server, 200, 'post /v1/jobs/{id}/resume', running);
  await check(server, 200, 'post /v1/origins/resume', { body: { origin: service.origin } });
  await check(server, 200, 'post /v1/jobs/{id}/cancel', running);
  held.release();
  for (const path of ['/v1/identities', '/v1/stats', '/v1/stats/history', '/metrics', '/healthz', '/readyz', '/openapi.json', '/']) {
    await check(server, 200, `get ${path}`);
  }
  const event = JSON.parse((await until(() => receiver.calls[0])).body);
  validate(pointer('webhooks', 'job.finished', 'post', 'requestBody', 'content', 'application/json', 'schema'), event);

  const settings = { identity: 'default', sites: ['https://example.com'], public_tags: ['sport'] };
  const list = (status, route, options) => check(server, status, route.replace('…', '/v1/lists/{list}'), { id: 'news', ...options });
  for (const code of [201, 200]) await list(code, 'put …', { body: settings });
  await list(200, 'post …/subscriptions', { body: { ...body.subscriptions[0], user: 'ann', tags: ['sport'], lang: 'de' } });
  await list(200, 'post …/subscriptions', { body: ndjson([{ endpoint: `${service.origin}/push/1` }, { endpoint: 'nonsense' }]) });
  await list(200, 'patch …/subscriptions', { body: { add_tags: ['a'], remove_tags: ['b'], user: null, state: 'active' } });
  for (const query of ['', '?format=csv']) await list(200, 'get …/subscriptions', { query });
  for (const route of ['get /v1/lists', 'get …', 'get …/count']) await list(200, route);
  const audience = { list: 'news', users: ['ann', 7], tags: 'sport', seen_within: '90d' };
  for (const one of [audience, { list: 'news' }]) {
    await check(server, 200, 'get /v1/jobs/{id}/results', await check(server, 202, 'post /v1/jobs', { body: { message: {}, audience: one } }));
  }
  await list(200, 'delete …/subscriptions', { query: '?tags=sport' });
  await list(204, 'delete …');

  const headers = { authorization: 'Bearer token' };
  await check(server, 400, 'get /v1/jobs', { query: '?limit=0' });
  await check(locked, 401, 'get /metrics');
  await check(server, 403, 'get /v1/jobs', { headers: { origin: 'https://site.example' } });
  await check(server, 409, 'post /v1/jobs/{id}/start', running);
  await check(locked, 413, 'post /v1/jobs', { body: ' '.repeat(5001), headers });
  await check(server, 415, 'post /v1/jobs', { body: new FormData() });
  await check(server, 422, 'post /v1/jobs', { body: { message: {}, draft: true }, headers: key });
  for (const code of [202, 503]) {
    await check(locked, code, 'post /v1/jobs', { body: { message: {}, draft: true, subscriptions: unsentRows(1) }, headers });
  }
  await check(server, 204, 'delete /v1/jobs/{id}', { id });
  await check(server, 404, 'get /v1/jobs/{id}', { id });

  assert.deepEqual([...unseen], []);
  assert.throws(() => validate(pointer('components', 'schemas', 'Job'), { ...job, undescribed: 1 }));
});
