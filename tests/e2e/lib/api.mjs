// What the tests of the HTTP API share.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer, request } from 'node:http';

import { newGate } from './checks.mjs';
import { startPushService, subscriptions } from './push-service.mjs';
import { closeServer } from './process.mjs';

export const WEBHOOK_SECRET = `whsec_${Buffer.alloc(32, 'secret').toString('base64')}`;

/** Rows for jobs that are never started. Nothing listens at their origin. */
export const unsentRows = (count, first) => subscriptions('https://localhost:1', count, first);

export const jobFor = (service, count, rest) => ({
  message: { payload: 'hello' },
  subscriptions: subscriptions(service.origin, count),
  ...rest,
});

/** A push service that answers nothing until `release()`. */
export async function startHeldService(t) {
  const gate = newGate();
  const service = await startPushService(t, { answer: () => gate.passage });
  return Object.assign(service, { release: gate.open });
}

export function assertProblem(response, status, detail) {
  assert.equal(response.status, status, response.text);
  assert.equal(response.headers.get('content-type'), 'application/problem+json');
  assert.equal(response.json.status, status);
  assert.match(response.json.detail, detail);
}

/** Begins a request with node:http, which lets a test set any header and pace the body. `answer` is as from `call`. */
export function openRequest(url, options) {
  const outgoing = request(url, { agent: false, ...options }).on('error', () => {});
  const answer = once(outgoing, 'response').then(async ([response]) => {
    let text = '';
    for await (const chunk of response) text += chunk;
    return { status: response.statusCode, headers: new Headers(response.headers), text, json: JSON.parse(text) };
  });
  answer.catch(() => {});
  return { outgoing, answer };
}

/** Records each request in `calls` until the test `t` ends. `answer(call)` gives a status, `{code, headers}` or nothing. */
export async function startReceiver(t, answer = () => {}) {
  const calls = [];
  const server = createServer(async (incoming, response) => {
    let body = '';
    for await (const chunk of incoming) body += chunk;
    const call = { path: incoming.url, headers: incoming.headers, body, at: Date.now(), attempt: calls.length + 1 };
    calls.push(call);
    const reply = (await answer(call)) ?? 204;
    response.writeHead(reply.code ?? reply, reply.headers).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => closeServer(server));
  return { calls, url: `http://127.0.0.1:${server.address().port}/hook?key=1` };
}

/** One sample's value from /metrics, such as 'pushfan_results_total{status="gone"}'. */
export async function metric(server, series) {
  const { text } = await server.call('GET', '/metrics');
  return Number(text.split('\n').find((line) => line.startsWith(`${series} `))?.slice(series.length));
}
