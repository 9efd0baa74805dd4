// How connections are made, used, lost and replaced.
import assert from 'node:assert/strict';
import { constants } from 'node:http2';
import { createServer as createHttpServer } from 'node:http';
import { describe, test } from 'node:test';

import { authority, newAuthority } from './lib/certificates.mjs';
import { startNghttpd, startNginx } from './lib/judges.mjs';
import { assertEvery, FIRST_TRY } from './lib/outcomes.mjs';
import { freePort, tempFile, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { newVapidKey, send, startServer, vapid } from './lib/pushfan.mjs';
import { listen, startRawHttp1, startRawHttp2, startTcp, startTls } from './lib/raw-service.mjs';

const { NGHTTP2_NO_ERROR, NGHTTP2_REFUSED_STREAM, NGHTTP2_INTERNAL_ERROR } = constants;
const ONCE = { retry: { max_attempts: 1 } };
const IMPATIENT = { network: { request_timeout: '1s', connect_timeout: '1s' } };
const CREATED = 'HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n';

/** Sends `count` pushes on one worker. `origin` holds the service's settings. */
const sendTo = (service, count, { origin = {}, ...config } = {}) =>
  send(subscriptions(service.origin, count), { config: { threads: 1, origins: { [service.origin]: origin }, ...config } });

/** Holds back every reply until `count` requests are waiting at once. */
function barrier(count) {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return () => {
    if (--count === 0) open();
    return opened;
  };
}

/** The socket may have closed already, so its `close` event cannot be what stops this. */
function flood(socket, write) {
  const timer = setInterval(() => (socket.destroyed ? clearInterval(timer) : write()), 1).unref();
}

describe('pools', () => {
  for (const [http1, streams] of [[false, 100], [true, 1]]) {
    test(`grow to their cap and no further over ${http1 ? 'HTTP/1.1' : 'HTTP/2'}`, async (t) => {
      const service = await startPushService(t, { http1, answer: barrier(3 * streams) });
      assertEvery(await sendTo(service, 500, { origin: { max_connections: 3 } }), 500, FIRST_TRY);
      assert.equal(service.connections, 3);
      assert.equal(service.pushes.length, 500);
      assert.equal(service.pushes[0].httpVersion, http1 ? '1.1' : '2.0');
    });

    test(`send the target as given, with a length, over ${http1 ? 'HTTP/1.1' : 'HTTP/2'}`, async (t) => {
      const service = await startPushService(t, { http1 });
      const targets = ['/a/../b%2f?c=%7E+d', '?token=x', ''];
      await send(targets.map((target) => ({ ...subscription('', 0), endpoint: service.origin + target })), { args: [] });
      assert.deepEqual(service.pushes.map(({ path }) => path).sort(), ['/', '/?token=x', '/a/../b%2f?c=%7E+d']);
      assert.ok(service.pushes.every(({ headers }) => headers['content-length'] === '0'));
    });

    test(`send one User-Agent, ours or the configured one, over ${http1 ? 'HTTP/1.1' : 'HTTP/2'}`, async (t) => {
      const service = await startPushService(t, { http1 });
      const agents = [];
      service.server.on('request', ({ rawHeaders }) => agents.push(rawHeaders.filter((_, i) => /^user-agent$/i.test(rawHeaders[i - 1]))));
      await sendTo(service, 1);
      await sendTo(service, 1, { origin: { headers: { 'User-Agent': 'shop/2' } } });
      assert.match(agents[0].join(), /^pushfan\/[\d.]+$/);
      assert.deepEqual(agents[1], ['shop/2']);
    });
  }

  test('end with a GOAWAY that gives no error', async (t) => {
    const service = await startPushService(t);
    const goodbyes = [];
    service.server.on('session', (session) => session.on('goaway', (code) => goodbyes.push(code)));
    assertEvery(await sendTo(service, 1), 1, FIRST_TRY);
    await until(() => service.sockets.size === 0);
    assert.deepEqual([...new Set(goodbyes)], [constants.NGHTTP2_NO_ERROR]);
  });

  test('stay warm between jobs, never ping, and close when idle', async (t) => {
    const service = await startRawHttp2(t, { onRequest: (peer, id) => peer.reply(id) });
    const job = { message: {}, subscriptions: subscriptions(service.origin, 1) };
    const warm = await startServer(t, { config: { threads: 1 } });
    for (let i = 0; i < 3; i++) await warm.finished((await warm.submit(job)).id);
    assert.equal(service.connections, 1);

    const brief = await startServer(t, { config: { network: { idle_timeout: '1s' } } });
    await brief.finished((await brief.submit(job)).id);
    await until(() => service.connections >= 2 && service.sockets.size === 1);
    assert.equal(service.pings, 0);
  });

  test('do not storm a service that turns further connections away', async (t) => {
    const service = await startPushService(t, { settings: { maxConcurrentStreams: 1 } });
    service.server.on('connection', (socket) => service.connections > 1 && socket.destroy());
    assertEvery(await sendTo(service, 400, { origin: { max_connections: 4 } }), 400, FIRST_TRY);
    assert.ok(service.connections < 25, `${service.connections} connections`);
  });

  test('obey the protocol and max_streams settings', async (t) => {
    const both = await startPushService(t, { allowHTTP1: true });
    await sendTo(both, 1, { origin: { protocol: 'http1' } });
    assert.equal(both.pushes[0].httpVersion, '1.1');

    const old = await startPushService(t, { http1: true });
    assertEvery(await sendTo(old, 1, { ...ONCE, origin: { protocol: 'http2' } }), 1, { reason: 'tls' });

    const narrow = await startPushService(t, { answer: barrier(6) });
    await sendTo(narrow, 6, { origin: { max_streams: 2 } });
    assert.equal(new Set(narrow.pushes.map(({ port }) => port)).size, 3);
  });

  test('speak plain HTTP where it is allowed', async (t) => {
    const { port } = await listen(t, createHttpServer((request, response) => response.writeHead(201).end()));
    const outcome = await sendTo({ origin: `http://localhost:${port}` }, 20, { network: { allow_http: true } });
    assertEvery(outcome, 20, FIRST_TRY);
  });
});

describe('HTTP/2', () => {
  test('a stream limit that starts at 1 and then changes is followed', async (t) => {
    const waiting = [];
    const rounds = [1, 10, 3, 3, 3];
    const service = await startRawHttp2(t, {
      onConnection: (peer) => peer.settings({ maxStreams: rounds[0] }),
      onRequest(peer, id) {
        if (waiting.push(id) !== rounds[0]) return;
        setTimeout(() => {
          if (waiting.length !== rounds.shift()) peer.socket.destroy();
          peer.settings({ maxStreams: rounds[0] ?? 1 });
          waiting.splice(0).forEach((stream) => peer.reply(stream));
        }, 20);
      },
    });
    assertEvery(await sendTo(service, 20, { ...ONCE, origin: { max_connections: 1 } }), 20, FIRST_TRY);
    assert.equal(service.connections, 1);
  });

  const LARGE = Object.fromEntries([1, 2, 3, 4, 5].map((n) => [`x-large-${n}`, '~'.repeat(4000)]));
  const tokenCases = { 'the usual settings': [{}], 'no header table': [{ headerTableSize: 0 }], 'headers of several frames': [{}, LARGE] };
  for (const [name, [settings, headers = {}]] of Object.entries(tokenCases)) {
    test(`each push on a connection has its own identity's token, with ${name}`, async (t) => {
      const service = await startPushService(t, { settings });
      const other = newVapidKey();
      const rows = subscriptions(service.origin, 40).map((row, n) => ({ ...row, identity: n % 3 ? 'default' : 'other' }));
      const config = { threads: 1, identities: { other: { key_file: other.file } }, origins: { [service.origin]: { headers, max_connections: 1 } } };
      assertEvery(await send(rows, { config }), 40, FIRST_TRY);
      for (const push of service.pushes) {
        assert.equal(readToken(push).key, (push.n % 3 ? vapid : other).publicKey);
        assert.equal(push.headers['x-large-5'], headers['x-large-5']);
        assert.equal(String(decrypt(push)), 'hello');
      }
    });
  }

  test('a megabyte of bodies that the window lets through at once arrives whole', async (t) => {
    const service = await startPushService(t, { settings: { maxConcurrentStreams: 256 }, answer: barrier(256) });
    // The window opens when every request is waiting for it.
    let streams = 0;
    service.server.on('session', (session) => session.on('stream', () => ++streams === 256 && session.setLocalWindowSize(2 ** 24)));
    const payload = 'x'.repeat(3993);
    const config = { threads: 1, origins: { [service.origin]: { max_connections: 1 } } };
    assertEvery(await send(subscriptions(service.origin, 256), { args: ['--payload', payload], config }), 256, FIRST_TRY);
    assert.ok(service.pushes.every((push) => String(decrypt(push)) === payload));
  });

  test('a limit of 0 is waited out', async (t) => {
    const onConnection = (peer) => {
      peer.settings({ maxStreams: 0 });
      setTimeout(() => peer.settings({ maxStreams: 5 }), 100);
    };
    const service = await startRawHttp2(t, { onConnection, onRequest: (peer, id) => peer.reply(id) });
    assertEvery(await sendTo(service, 5), 5, FIRST_TRY);
    assert.equal(service.connections, 1);
  });

  for (const abrupt of [false, true]) {
    test(`GOAWAY${abrupt ? ' and a close' : ''} costs the unprocessed no attempt`, async (t) => {
      let processed = 0;
      const onRequest = (peer, id, nth) => {
        if (nth > 20) return;
        processed++;
        peer.reply(id);
        if (nth === 20) peer.goaway(id);
        if (nth === 20 && abrupt) peer.socket.end();
      };
      assertEvery(await sendTo(await startRawHttp2(t, { onRequest }), 300, ONCE), 300, FIRST_TRY);
      assert.equal(processed, 300);
    });
  }

  test('REFUSED_STREAM costs no attempt, but any other reset does', async (t) => {
    const resetFirst = (count, error) => ({ onRequest: (peer, id) => (count-- > 0 ? peer.reset(id, error) : peer.reply(id)) });
    assertEvery(await sendTo(await startRawHttp2(t, resetFirst(30, NGHTTP2_REFUSED_STREAM)), 20, ONCE), 20, FIRST_TRY);
    const outcome = await sendTo(await startRawHttp2(t, resetFirst(1, NGHTTP2_INTERNAL_ERROR)), 1);
    assertEvery(outcome, 1, { status: 'accepted', attempts: 2 });
  });

  test('a reply that comes before the body is sent counts', async (t) => {
    const onConnection = (peer) => peer.settings({ maxStreams: 2, window: 0 });
    const service = await startRawHttp2(t, { onConnection, onRequest: (peer, id) => peer.reply(id, 413) });
    const outcome = await sendTo(service, 10, { origin: { max_connections: 1 } });
    assertEvery(outcome, 10, { status: 'rejected', code: 413, attempts: 1 });
    assert.equal(service.connections, 1);
  });

  test('a connection that falls silent is replaced, without a ping', async (t) => {
    const onRequest = (peer, id, nth) => (peer.number > 1 || nth <= 5) && peer.reply(id);
    const service = await startRawHttp2(t, { onRequest });
    assertEvery(await sendTo(service, 20, { ...IMPATIENT, origin: { max_connections: 1 } }), 20, { status: 'accepted' });
    assert.ok(service.connections > 1);
    assert.equal(service.pings, 0);
  });

  test('a connection that makes noise but never replies is replaced', async (t) => {
    const onRequest = (peer, id) => (peer.number > 1 ? peer.reply(id) : flood(peer.socket, () => peer.frame(0xfa, 0, 0)));
    const outcome = await sendTo(await startRawHttp2(t, { onRequest }), 3, { ...IMPATIENT, origin: { max_connections: 1 } });
    assertEvery(outcome, 3, { status: 'accepted' });
  });
});

describe('HTTP/1.1', () => {
  test('a kept-alive connection that closes as it is reused costs no attempt', async (t) => {
    const service = await startRawHttp1(t, (socket, { nth }) => (nth <= 3 ? socket.write(CREATED) : socket.destroy()));
    assertEvery(await sendTo(service, 12, { ...ONCE, origin: { max_connections: 1 } }), 12, FIRST_TRY);
  });

  test('a new connection that closes without a reply costs one', async (t) => {
    const service = await startRawHttp1(t, (socket, { connection }) => (connection > 1 ? socket.write(CREATED) : socket.destroy()));
    assertEvery(await sendTo(service, 1), 1, { status: 'accepted', attempts: 2 });
  });

  test('bytes after a reply are never taken for the next reply', async (t) => {
    const service = await startRawHttp1(t, (socket) => socket.write(`${CREATED}HTTP/1.1 410 Gone\r\nContent-Length: 0\r\n\r\n`));
    assertEvery(await sendTo(service, 5, { origin: { max_connections: 1 } }), 5, FIRST_TRY);
  });

  test('an explanation is read whether it is chunked or runs until the close', async (t) => {
    const replies = ['HTTP/1.1 400 No\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nbad\r\n5\r\n luck\r\n0\r\n\r\n', 'HTTP/1.0 400\r\n\r\nbad luck'];
    const service = await startRawHttp1(t, (socket) => socket.end(replies.pop()));
    assertEvery(await sendTo(service, 2), 2, { status: 'rejected', detail: /bad luck/ });
  });
});

describe('the status counts', { concurrency: 4 }, () => {
  const junk = 'x'.repeat(16_000);
  const head = 'HTTP/1.1 201 Created\r\nContent-Length: 999999999999\r\n\r\n';
  const http1 = {
    'after interim replies': (socket) => socket.write(`HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: x\r\n\r\n${CREATED}`),
    'when the headers are cut': (socket) => socket.end('HTTP/1.1 201 Created\r\n'),
    'when the body is cut': (socket) => socket.end(head),
    'when the body stalls': (socket) => socket.write(head),
    'when the body is endless': (socket) => socket.write(head, () => flood(socket, () => socket.write(junk))),
    'when a header is endless': (socket) => socket.write('HTTP/1.1 201 OK\r\nX: ', () => flood(socket, () => socket.write(junk))),
  };
  const http2 = {
    'after interim replies': (peer, id) => [peer.reply(id, 103, { end: false }), peer.reply(id)],
    'when the body is cut': (peer, id) => [peer.reply(id, 201, { end: false }), peer.reset(id, NGHTTP2_INTERNAL_ERROR)],
    'when the body stalls': (peer, id) => peer.reply(id, 201, { end: false }),
    'when the body is endless': (peer, id) => [peer.reply(id, 201, { end: false }), flood(peer.socket, () => peer.data(id, junk))],
  };
  // Only a stall may be ended by the deadline, which a slow status can also miss. If it did not count, no attempt would.
  async function check(name, service) {
    const stalls = name.includes('stalls');
    const outcome = await sendTo(service, 1, { network: { request_timeout: stalls ? '1s' : '1h' } });
    assertEvery(outcome, 1, stalls ? { status: 'accepted' } : FIRST_TRY);
  }
  for (const [name, script] of Object.entries(http1)) {
    test(`${name}, over HTTP/1.1`, async (t) => check(name, await startRawHttp1(t, script)));
  }
  for (const [name, onRequest] of Object.entries(http2)) {
    test(`${name}, over HTTP/2`, async (t) => check(name, await startRawHttp2(t, { onRequest })));
  }
});

describe('rows fail, with the cause, at a service that', { concurrency: 6 }, () => {
  const cases = {
    'is not listening': [async () => ({ origin: `https://localhost:${await freePort()}` }), 'connect', /refused/],
    'closes at once': [(t) => startTcp(t, (socket) => socket.destroy()), 'tls', /handshake/],
    'never shakes hands': [(t) => startTcp(t), 'connect', /timed out in the TLS handshake/, IMPATIENT],
    'closes after the handshake': [(t) => startTls(t, 'h2', (socket) => socket.resume().end()), 'connection_lost', /lost/],
    'sends no settings': [(t) => startTls(t, 'h2', (socket) => socket.resume()), 'connect', /timed out/, IMPATIENT],
    'allows no streams': [(t) => startRawHttp2(t, { onConnection: (peer) => peer.settings({ maxStreams: 0 }) }), 'connect', /no HTTP\/2 streams|timed out/, IMPATIENT],
    'refuses every stream': [(t) => startRawHttp2(t, { onRequest: (peer, id) => peer.reset(id, NGHTTP2_REFUSED_STREAM) }), 'connection_lost', /REFUSED_STREAM/],
    'resets every stream, and names no error': [(t) => startRawHttp2(t, { onRequest: (peer, id) => peer.reset(id, NGHTTP2_NO_ERROR) }), 'connection_lost', /reset \(NO_ERROR/],
    'always goes away': [(t) => startRawHttp2(t, { onRequest: (peer) => peer.goaway(0, 'busy') }), 'connection_lost', /GOAWAY.*busy/],
    'never replies': [(t) => startRawHttp1(t, () => {}), 'timeout', /timed out/, { network: { request_timeout: '300ms' } }],
    'does not speak HTTP/1.1': [(t) => startRawHttp1(t, (socket) => socket.write('220 ready\r\n')), 'protocol', /not valid/],
    'does not speak HTTP/2': [(t) => startTls(t, 'h2', (socket) => socket.resume().write(CREATED)), 'protocol', /HTTP\/2/],
    'sends interim replies for ever': [(t) => startRawHttp1(t, (socket) => flood(socket, () => socket.write('HTTP/1.1 102 Wait\r\n\r\n'.repeat(500)))), 'protocol', /too long/],
    'has a stranger for a CA': [(t) => startPushService(t, { tls: newAuthority().issue('DNS:localhost') }), 'tls', /not trusted/],
    'has the certificate of another name': [(t) => startPushService(t, { tls: authority.issue('DNS:other.example') }), 'tls', /hostname mismatch/],
    'offers only TLS 1.1': [(t) => startPushService(t, { minVersion: 'TLSv1', maxVersion: 'TLSv1.1' }), 'tls', /handshake/],
  };
  for (const [name, [start, reason, detail, config]] of Object.entries(cases)) {
    test(name, async (t) => {
      const service = await start(t);
      assertEvery(await sendTo(service, 3, { ...ONCE, ...config }), 3, { status: 'failed', reason, detail });
      assert.ok((service.connections ?? 0) < 40, `${service.connections} connections`);
      assert.equal(service.pushes?.length ?? 0, 0);
    });
  }
});

test('a redirect is never followed', async (t) => {
  const target = await startPushService(t);
  const service = await startPushService(t, { answer: () => ({ code: 307, headers: { location: `${target.origin}/push/0` } }) });
  assertEvery(await sendTo(service, 1), 1, { status: 'rejected', reason: 'redirect' });
  assert.equal(target.connections, 0);
});

describe('TLS', () => {
  for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
    test(`sessions are resumed in ${maxVersion}`, async (t) => {
      const service = await startPushService(t, { http1: true, maxVersion, answer: () => ({ code: 201, headers: { connection: 'close' } }) });
      const resumed = [];
      service.server.on('secureConnection', (socket) => resumed.push(socket.isSessionReused()));
      assertEvery(await sendTo(service, 4, { origin: { max_connections: 1 } }), 4, FIRST_TRY);
      assert.deepEqual(resumed.slice(0, 4), [false, true, true, true]);
    });
  }

  test("the system's policy can rule out TLS 1.2", async (t) => {
    const policy = 'openssl_conf = init\n[init]\nssl_conf = ssl\n[ssl]\nsystem_default = tls\n[tls]\nMinProtocol = TLSv1.3\n';
    const services = await Promise.all(['TLSv1.2', 'TLSv1.3'].map((maxVersion) => startPushService(t, { maxVersion })));
    const env = { OPENSSL_CONF: tempFile('openssl.cnf', policy) };
    const { results } = await send(services.map(({ origin }) => subscription(origin, 0)), { config: ONCE, env });
    assert.deepEqual(results.map(({ status, reason }) => [status, reason]), [['failed', 'tls'], ['accepted', null]]);
  });

  test('a name is sent and checked under connect_to, and an address is checked but not sent', async (t) => {
    const service = await startPushService(t, { tls: authority.issue('DNS:push.example', 'IP:127.0.0.1') });
    const names = [];
    service.server.on('secureConnection', (socket) => names.push(socket.servername));
    const config = { ...ONCE, origin: { connect_to: `127.0.0.1:${service.port}` } };
    assertEvery(await sendTo({ origin: 'https://push.example' }, 1, config), 1, FIRST_TRY);
    assertEvery(await sendTo({ origin: `https://127.0.0.1:${service.port}` }, 1), 1, FIRST_TRY);
    assertEvery(await sendTo({ origin: 'https://127.0.0.2' }, 1, config), 1, { reason: 'tls', detail: /IP address mismatch/ });
    assert.deepEqual(names, ['push.example', false]);
    assert.equal(service.pushes[0].headers[':authority'], 'push.example');
  });

  test("the system's store is trusted besides ca_file, and names are checked there too", async (t) => {
    const system = newAuthority();
    const tls = [system.issue('DNS:localhost'), undefined, system.issue('DNS:other.example')];
    const services = await Promise.all(tls.map((files) => startPushService(t, { tls: files })));
    const { results } = await send(services.map(({ origin }) => subscription(origin, 0)), { config: ONCE, env: { SSL_CERT_FILE: system.ca } });
    assert.deepEqual(results.map(({ status }) => status), ['accepted', 'accepted', 'failed']);
    assert.match(results[2].detail, /hostname mismatch/);
  });
});

test('nghttpd accepts pushes through small windows', async (t) => {
  const { origin } = await startNghttpd(t, { args: ['-m', '7', '-w', '6', '-W', '10'] });
  const rows = subscriptions(origin, 200).map((row) => ({ ...row, endpoint: `${origin}/push?${row.id}` }));
  assertEvery(await send(rows), 200, FIRST_TRY);
});

for (const http2 of [true, false]) {
  describe(`nginx over ${http2 ? 'HTTP/2' : 'HTTP/1.1'}`, () => {
    const server = 'keepalive_requests 25; location / { return 201; }';
    const served = (nginx) => nginx.log().filter((line) => line.startsWith('201')).map((line) => line.split(' ')[3]);

    test('with a low keepalive_requests takes each push once, at the first attempt', async (t) => {
      const nginx = await startNginx(t, { http2, server });
      assertEvery(await send(subscriptions(nginx.origin, 1000), { config: ONCE }), 1000, FIRST_TRY);
      await until(() => served(nginx).length >= 1000);
      assert.equal(served(nginx).length, 1000);
      assert.match(nginx.log()[0], http2 ? /HTTP\/2/ : /HTTP\/1.1/);
    });

    test('loses nothing when it is reloaded and then restarted mid-job', async (t) => {
      // A request is logged only once its lingering close is over, so one that the stop cut short would seem lost.
      const nginx = await startNginx(t, { http2, server: `lingering_close off; ${server}` });
      const pushfan = await startServer(t, { config: { retry: { max_attempts: 100 } } });
      const job = await pushfan.submit({ message: { payload: 'hello' }, rate: 1000, subscriptions: subscriptions(nginx.origin, 1500) });
      await until(() => served(nginx).length >= 100);
      nginx.reload();
      await until(() => served(nginx).length >= 500);
      await nginx.process.stop();
      await nginx.launch();
      assert.equal((await pushfan.finished(job.id)).counts.accepted, 1500);
      await until(() => new Set(served(nginx)).size === 1500);
    });
  });
}
