// The API when api.max_connections clients are connected.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect as connectHttp2 } from 'node:http2';
import { connect } from 'node:net';
import { test } from 'node:test';

import { assertProblem, openRequest } from './lib/api.mjs';
import { until } from './lib/process.mjs';
import { startServer } from './lib/pushfan.mjs';

const MONITORING = ['/healthz', '/readyz', '/metrics'];

/** Each on a new connection, as probes do. */
const statuses = (server, paths) =>
  Promise.all(paths.map(async (path) => (await once(openRequest(server.url + path).outgoing.end(), 'response'))[0].statusCode));

async function openSocket(t, server, request) {
  const socket = connect(new URL(server.url).port, '127.0.0.1').on('error', () => {});
  t.after(() => socket.destroy());
  await once(socket, 'connect');
  if (request) socket.write(request);
  return socket;
}

const idlers = {
  'have each made a request': async (t, server) => once(await openSocket(t, server, 'GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n'), 'data'),
  'have said nothing': openSocket,
  'speak HTTP/2': async (t, server) => {
    const session = connectHttp2(server.url).on('error', () => {});
    t.after(() => session.destroy());
    await once(session.request({ ':path': '/healthz' }).resume(), 'close');
  },
};
for (const [name, openIdle] of Object.entries(idlers)) {
  test(`512 idle connections that ${name} keep out no probe and no request`, async (t) => {
    const server = await startServer(t, { config: { drain_timeout: 0 } });
    for (let i = 0; i < 512; i += 32) await Promise.all(Array.from({ length: 32 }, () => openIdle(t, server)));
    assert.deepEqual(await statuses(server, [...MONITORING, '/v1/jobs']), [200, 200, 200, 200]);
    await server.submit({ message: {}, draft: true });
  });
}

test('when every connection is in use, requests get 503 and monitoring still works', async (t) => {
  const server = await startServer(t, { config: { drain_timeout: 0, api: { max_connections: 4 } } });
  const upload = 'POST /v1/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: 9\r\n\r\n{';
  for (let i = 0; i < 4; i++) await openSocket(t, server, upload);
  await until(async () => (await statuses(server, ['/v1/jobs']))[0] === 503);

  assert.deepEqual(await statuses(server, MONITORING), [200, 200, 200]);
  assertProblem(await server.call('GET', '/v1/jobs'), 503, /too many connections/);
});
