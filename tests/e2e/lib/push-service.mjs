// A scripted push service and its subscribers, sharing no code with pushfan.
import { createECDH, createHash, createPublicKey, verify } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createSecureServer } from 'node:http2';
import { createServer as createHttpsServer } from 'node:https';

import ece from 'http_ece';

import { localhost } from './certificates.mjs';

const browsers = new Map();

/** The nth browser's keys: the same in every run. A thousand are made, and then they repeat. */
function browser(n) {
  const seed = n % 1000;
  if (!browsers.has(seed)) {
    const digest = (label) => createHash('sha256').update(`${label} ${seed}`).digest();
    const ecdh = createECDH('prime256v1');
    ecdh.setPrivateKey(digest('key'));
    const auth = digest('auth').subarray(0, 16);
    browsers.set(seed, { ecdh, keys: { p256dh: ecdh.getPublicKey('base64url'), auth: auth.toString('base64url') } });
  }
  return browsers.get(seed);
}

export const subscription = (origin, n) => ({ id: `u${n}`, endpoint: `${origin}/push/${n}`, keys: browser(n).keys });
export const subscriptions = (origin, count, first = 0) =>
  Array.from({ length: count }, (_, i) => subscription(origin, first + i));

/** Decrypts, with npm http_ece, a push that was sent to subscription(origin, push.n). */
export function decrypt({ n, headers, body }) {
  const { ecdh, keys } = browser(n);
  const version = headers['content-encoding'];
  const param = (header, name) => new RegExp(`\\b${name}=([\\w-]+)`).exec(headers[header])[1];
  const legacy = version === 'aesgcm' ? { salt: param('encryption', 'salt'), dh: param('crypto-key', 'dh') } : {};
  return ece.decrypt(body, { version, privateKey: ecdh, authSecret: keys.auth, ...legacy });
}

/** Checks the signature of a push's VAPID token, and returns its parts. */
export function readToken({ headers }) {
  const [, token, key] = /^vapid t=(\S+), k=(\S+)$/.exec(headers.authorization) ?? [
    ...headers.authorization.split(' '),
    /p256ecdsa=([\w-]+)/.exec(headers['crypto-key'])[1],
  ];
  const point = Buffer.from(key, 'base64url');
  const [x, y] = [point.subarray(1, 33), point.subarray(33)].map((half) => half.toString('base64url'));
  const publicKey = createPublicKey({ key: { kty: 'EC', crv: 'P-256', x, y }, format: 'jwk' });
  const [header, claims, signature] = token.split('.').map((part) => Buffer.from(part, 'base64url'));
  const signed = Buffer.from(token.slice(0, token.lastIndexOf('.')));
  if (!verify('sha256', signed, { key: publicKey, dsaEncoding: 'ieee-p1363' }, signature)) throw new Error('bad signature');
  return { token, key, header: JSON.parse(header), claims: JSON.parse(claims) };
}

/**
 * Serves on loopback until the test `t` ends, recording every request in `pushes`.
 * `answer(push, response)` may return, or resolve to, a status or `{code, headers, body}`; nothing, for 201; or false
 * if it has dealt with `response` itself. `push.attempt` counts requests for that path from 1.
 */
export async function startPushService(t, { answer = () => {}, http1 = false, tls = localhost, port = 0, ...options } = {}) {
  const pushes = [];
  const attempts = new Map();
  const sockets = new Set();
  const sessions = new Set();
  const service = { pushes, sockets, connections: 0 };

  const onRequest = (request, response) => {
    const chunks = [];
    request.on('error', () => {}).on('data', (chunk) => chunks.push(chunk));
    request.on('end', async () => {
      if (request.aborted) return;
      const { url: path, headers, httpVersion, method } = request;
      attempts.set(path, (attempts.get(path) ?? 0) + 1);
      const n = Number(/\/push\/(\d+)/.exec(path)?.[1]);
      const push = { n, method, path, headers, httpVersion, body: Buffer.concat(chunks), at: Date.now() };
      pushes.push(Object.assign(push, { attempt: attempts.get(path), port: request.socket.remotePort }));
      const reply = (await answer(push, response)) ?? 201;
      if (reply !== false) response.writeHead(reply.code ?? reply, reply.headers).end(reply.body);
    });
  };
  const credentials = { cert: readFileSync(tls.cert), key: readFileSync(tls.key), ...options };
  const server = http1
    ? createHttpsServer(credentials, onRequest)
    : createSecureServer({ maxSessionMemory: 1000, settings: { maxConcurrentStreams: 100 }, ...credentials }, onRequest);
  server.on('connection', (socket) => {
    service.connections++;
    sockets.add(socket.on('close', () => sockets.delete(socket)));
  });
  server.on('session', (session) => sessions.add(session.on('close', () => sessions.delete(session))));
  await once(server.listen(port, '127.0.0.1'), 'listening');

  service.close = () => {
    server.close();
    // Node.js 18 crashes if a socket is destroyed under a session that is still writing.
    sessions.forEach((session) => session.destroy());
    sockets.forEach((socket) => socket.destroy());
  };
  t.after(service.close);
  const bound = server.address().port;
  return Object.assign(service, { server, port: bound, origin: `https://localhost:${bound}` });
}
