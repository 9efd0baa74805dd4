// Running `pushfan sink` and talking to it.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';

import { parseNdjson, PUSHFAN, start, tempDir } from './process.mjs';

/** Gives `{status, headers, text, json}`, or `{reset}` with the error code if the stream ends with no response. */
export async function http2Call(session, method, url, { headers = {}, body } = {}) {
  const { pathname, search } = new URL(url, 'https://unused.invalid');
  const stream = session.request({ ':method': method, ':path': pathname + search, ...headers }, { endStream: false });
  const reply = { text: '' };
  stream.on('response', (received) => Object.assign(reply, { status: received[':status'], headers: received }));
  stream.setEncoding('utf8').on('data', (text) => (reply.text += text));
  stream.on('error', () => {}).end(body);
  await new Promise((resolve) => stream.on('close', resolve));
  if (!reply.status) return { reset: stream.rstCode };
  return { ...reply, json: /[/+]json/.test(reply.headers['content-type']) ? JSON.parse(reply.text) : undefined };
}

/** Runs a sink with its own certificate, in `caFile`, until the test `t` ends. Its helpers need HTTP/2. */
export async function startSink(t, args = []) {
  const caFile = join(tempDir(), 'sink.pem');
  const running = start(PUSHFAN, ['sink', '--listen', '127.0.0.1:0', '--cert-out', caFile, ...args]);
  const sessions = [];
  t.after(async () => {
    sessions.forEach((session) => session.destroy());
    assert.equal(await running.stop(), 0, running.stderr);
  });
  const [, origin] = await running.says(/listening on (\S+)\n/);
  const ca = readFileSync(caFile);

  async function connect(options) {
    const session = http2.connect(origin, { ca, ...options }).on('error', () => {});
    sessions.push(session);
    await once(session, 'remoteSettings');
    return session;
  }
  let shared;
  async function call(method, url, options) {
    const session = await (shared ??= connect());
    if (!session.closed && !session.destroyed) return http2Call(session, method, url, options);
    shared = undefined;
    return call(method, url, options);
  }
  async function lines(url) {
    const reply = await call('GET', url);
    assert.equal(reply.status, 200, reply.text);
    return parseNdjson(reply.text);
  }
  return {
    origin,
    ca,
    caFile,
    process: running,
    connect,
    call,
    lines,
    mint: (count, query = '') => lines(`/subscriptions?count=${count}${query}`),
    messages: () => lines('/messages'),
    stats: async () => (await call('GET', '/stats')).json,
    /** A bare push with a TTL. A header set to undefined is left out. */
    push: (endpoint, headers, body) => call('POST', endpoint, { headers: { ttl: 60, ...headers }, body }),
  };
}
