// Which key exchange a handshake starts with. P-521 is allowed by every usual policy, and preferred by none.
import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { test } from 'node:test';

import { jobFor } from './lib/api.mjs';
import { authority } from './lib/certificates.mjs';
import { startPushService } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';
import { startTcp } from './lib/raw-service.mjs';

const [HANDSHAKE, CLIENT_HELLO] = [22, 1];

function countHellos(bytes) {
  let count = 0;
  for (let at = 0; at + 5 < bytes.length; at += 5 + bytes.readUInt16BE(at + 3)) count += bytes[at] === HANDSHAKE && bytes[at + 5] === CLIENT_HELLO;
  return count;
}

/** One address for many hosts. `push(host, service)` has `service` answer, and gives each connection's ClientHello count. */
async function startFront(t) {
  let backEnd;
  const connections = [];
  const front = await startTcp(t, (socket) => {
    const chunks = [];
    connections.push(chunks);
    socket.on('data', (chunk) => chunks.push(chunk)).pipe(connect(backEnd.port, '127.0.0.1').on('error', () => socket.destroy())).pipe(socket);
  });
  const server = await startServer(t, { config: { threads: 1, retry: { max_attempts: 1 } } });
  return async (host, service) => {
    backEnd = service;
    const { id } = await server.submit(jobFor({ origin: `https://${host}.localhost:${front.port}` }, 1));
    assert.equal((await server.finished(id)).counts.accepted, 1);
    return connections.splice(0).map((chunks) => countHellos(Buffer.concat(chunks)));
  };
}

test("a server's choice of group is offered at once, but only to the hosts in its certificate", async (t) => {
  const service = (name, ecdhCurve) => startPushService(t, { tls: authority.issue(`DNS:*.${name}.localhost`), ecdhCurve });
  const [push, own, stranger, changed] = await Promise.all([startFront(t), service('own', 'P-521'), service('other', 'P-521'), service('own', 'P-256')]);

  assert.deepEqual(await push('a.own', own), [2]);
  assert.deepEqual(await push('b.own', own), [1]);
  assert.deepEqual(await push('a.other', stranger), [2]);
  // When the choice no longer holds, a second connection follows within the same attempt.
  assert.equal((await push('c.own', changed)).length, 2);
  assert.equal((await push('d.own', changed)).length, 1);
});
