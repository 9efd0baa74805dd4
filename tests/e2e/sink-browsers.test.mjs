// The sink as a push service for browsers: npm `ws` in the browser's place, and a real Firefox.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { WebSocket } from 'ws';

import { loopbackOnly, userJs } from '../firefox-receiver/prefs.mjs';
import { pick } from './lib/checks.mjs';
import { closeServer, pushfan, ROOT, start, tempDir, until } from './lib/process.mjs';
import { decrypt, subscription } from './lib/push-service.mjs';
import { newVapidKey, send, vapid } from './lib/pushfan.mjs';
import { startSink } from './lib/sink.mjs';

const browserUrl = async (sink) => (await sink.process.says(/browsers connect to (\S+)/))[1];
const counts = async (sink) => (await sink.stats()).browsers;
const sendTo = (sink, row, ...args) => send([row], { args, config: { network: { ca_file: sink.caFile } } });

async function open(sink) {
  const socket = new WebSocket(await browserUrl(sink), 'push-notification', { ca: sink.ca });
  const inbox = [];
  socket.on('message', (frame) => inbox.push(JSON.parse(frame)));
  const closed = once(socket, 'close').then(([code, reason]) => `${code} ${reason}`.trim());
  await once(socket, 'open');
  const next = () => until(() => inbox.shift());
  const tell = (message) => socket.send(JSON.stringify(message));
  const ask = (message) => (tell(message), next());
  return {
    socket,
    closed,
    next,
    tell,
    ask,
    register: (more) => ask({ messageType: 'register', channelID: randomUUID(), ...more }),
    ack: ({ channelID, version }, code = 100) => tell({ messageType: 'ack', updates: [{ channelID, version, code }] }),
    /** Everything that the sink sends before it answers a ping. */
    async drain() {
      const messages = [];
      for (let message = await ask({}); message.messageType; message = await next()) messages.push(message);
      return messages;
    },
  };
}

async function connect(sink, uaid) {
  const browser = await open(sink);
  const hello = await browser.ask({ messageType: 'hello', use_webpush: true, uaid });
  assert.deepEqual(pick(hello, 'messageType', 'status', 'use_webpush'), { messageType: 'hello', status: 200, use_webpush: true });
  return { ...browser, uaid: hello.uaid };
}

const bodies = (messages) => messages.map(({ data }) => Buffer.from(data, 'base64url').toString());

test('a connected browser gets pushes that it can decrypt, in either coding', async (t) => {
  const sink = await startSink(t, ['--redeliver-after', '1h']);
  const browser = await connect(sink);
  const { pushEndpoint, channelID } = await browser.register({ key: `${vapid.publicKey}=` });
  const row = { ...subscription('', 1), endpoint: pushEndpoint };

  for (const encoding of ['aes128gcm', 'aesgcm']) {
    await sendTo(sink, row, '--payload', `by ${encoding}`, '--encoding', encoding);
    const message = await browser.next();
    const headers = { 'content-encoding': message.headers.encoding, encryption: message.headers.encryption, 'crypto-key': message.headers.crypto_key };
    assert.equal(message.channelID, channelID);
    assert.equal(decrypt({ n: 1, headers, body: Buffer.from(message.data, 'base64url') }).toString(), `by ${encoding}`);
    browser.ack(message, encoding === 'aesgcm' ? 101 : 100);
  }
  await sendTo(sink, row);
  assert.deepEqual(Object.keys(await browser.next()), ['messageType', 'channelID', 'version']);
  await browser.drain();
  assert.deepEqual(pick(await counts(sink), 'relayed', 'acknowledged', 'undecryptable', 'waiting'), { relayed: 3, acknowledged: 2, undecryptable: 1, waiting: 1 });
  assert.equal((await sink.lines(pushEndpoint)).length, 1);

  assert.equal((await sink.push(pushEndpoint)).status, 401);
  const other = await browser.register({ key: newVapidKey().publicKey });
  assert.equal((await sendTo(sink, { ...row, endpoint: other.pushEndpoint })).results[0].code, 403);
  assert.equal((await browser.register({ key: 'AAAA' })).status, 400);
  assert.equal((await browser.ask({ messageType: 'unregister', channelID })).status, 200);
  assert.equal((await sendTo(sink, row)).results[0].code, 410);
});

test('an absent browser gets what is still due, until it acknowledges', async (t) => {
  const sink = await startSink(t, ['--browser-listen', '127.0.0.1:0', '--redeliver-after', '1h']);
  const first = await connect(sink);
  const { pushEndpoint } = await first.register();
  assert.ok(pushEndpoint.startsWith(`${sink.origin}/push/`));
  first.socket.close();
  await until(async () => (await counts(sink)).connected === 0);

  const push = (body, headers) => sink.push(pushEndpoint, { ttl: 3600, ...headers }, body);
  await push('old score', { topic: 'score' });
  await push('plain');
  await push('now or never', { ttl: 0 });
  await sink.call('DELETE', (await push('withdrawn')).headers.location);
  await push('new score', { topic: 'score' });
  await sink.call('PUT', '/faults', { body: 'lose=100%' });
  assert.equal((await push('lost')).status, 201);

  const second = await connect(sink, first.uaid);
  const waiting = await second.drain();
  assert.deepEqual([second.uaid, ...bodies(waiting)], [first.uaid, 'plain', 'new score']);
  second.ack(waiting[0]);
  await second.drain();

  const third = await connect(sink, first.uaid);
  assert.deepEqual(bodies(await third.drain()), ['new score']);
  assert.equal(await second.closed, '1000 this browser has connected again');
  assert.deepEqual((await sink.stats()).faults, { lose: 1 });

  const stranger = await connect(sink, '0'.repeat(32));
  assert.notEqual(stranger.uaid, '0'.repeat(32));
  assert.equal((await sink.call('DELETE', pushEndpoint)).status, 204);
  assert.equal((await push('late')).status, 410);
});

test('what a connected browser does not acknowledge comes again', async (t) => {
  const sink = await startSink(t, ['--redeliver-after', '1ms']);
  const browser = await connect(sink);
  await sink.push((await browser.register()).pushEndpoint, { ttl: 3600 }, 'again');
  assert.deepEqual(await browser.next(), await browser.next());
});

test('a browser that breaks the protocol is told why', async (t) => {
  const sink = await startSink(t);
  const early = await open(sink);
  early.tell({ messageType: 'register', channelID: randomUUID() });
  assert.match(await early.closed, /^1008 hello must be the first/);

  for (const [frame, answer] of [
    ['{"messageType": "hello"}', /^1008 .*only once/],
    ['{"messageType": "register", "channelID": "7"}', /^1008 channelID must be a UUID/],
    ['{"messageType": "ack"}', /^1008 an ack needs/],
    ['[]', /^1008 messageType is missing/],
    ['{', /^1008 a message must be JSON/],
    [Buffer.from('{}'), /^1003/],
    [' '.repeat(33_000), /^1009/],
  ]) {
    const browser = await connect(sink);
    browser.socket.send(frame);
    assert.match(await browser.closed, answer);
  }
  assert.deepEqual(pick(await counts(sink), 'connected', 'known'), { connected: 0, known: 0 });
  assert.match((await sink.call('GET', '/')).json.detail, /by WebSocket/);

  const taken = await pushfan(['sink', '--listen', '127.0.0.1:0', '--browser-listen', new URL(sink.origin).host]);
  assert.deepEqual([taken.status, /cannot listen/.test(taken.stderr)], [2, true]);
});

const PAGE = `<!doctype html><script type="module">
  await navigator.serviceWorker.register('/worker.js');
  const { pushManager } = await navigator.serviceWorker.ready;
  await fetch('/connected');
  const subscription = await pushManager.subscribe({ userVisibleOnly: true, applicationServerKey: '${vapid.publicKey}' });
  await fetch('/subscribed', { method: 'POST', body: JSON.stringify(subscription) });
</script>`;
const WORKER = `addEventListener('push', (event) => event.waitUntil(fetch('/received', { method: 'POST', body: event.data.text() })));`;

test("a real Firefox, set up as the manual says, gets two of three pushes that came while it was closed", async (t) => {
  const sink = await startSink(t, ['--browser-listen', '127.0.0.1:0']);
  const posted = { '/subscribed': [], '/received': [] };
  const site = createServer(async (request, response) => {
    posted[request.url]?.push(await text(request));
    if (request.url === '/connected') await until(async () => (await counts(sink)).connected === 1);
    response.writeHead(200, { 'content-type': request.url === '/worker.js' ? 'text/javascript' : 'text/html' });
    response.end({ '/': PAGE, '/worker.js': WORKER }[request.url]);
  });
  await once(site.listen(0, '127.0.0.1'), 'listening');
  t.after(() => closeServer(site));

  const profile = tempDir();
  const recipe = /```js\n([^]*?)```/.exec(readFileSync(join(ROOT, 'docs/sink.md'), 'utf8'))[1];
  writeFileSync(join(profile, 'user.js'), recipe.replace('ws://127.0.0.1:8444/', await browserUrl(sink)) + userJs(loopbackOnly(site.address().port)));
  const program = ['firefox-esr', 'firefox'].find((name) => !spawnSync(name, ['--version']).error);
  const env = { HOME: profile, TMPDIR: profile, MOZ_CRASHREPORTER_DISABLE: '1', MOZ_DISABLE_NONLOCAL_CONNECTIONS: '1' };
  const launch = (url) => start(program, ['--headless', '--no-remote', '--profile', profile, url], { env });
  const saved = (file, part) => existsSync(join(profile, file)) && readFileSync(join(profile, file), 'utf8').includes(part);

  const before = launch(`http://localhost:${site.address().port}/`);
  const row = JSON.parse(await until(() => posted['/subscribed'][0]));
  await until(() => saved('prefs.js', 'dom.push.userAgentID') && saved('serviceworker.txt', 'worker.js'));
  await before.stop();
  await until(async () => (await counts(sink)).connected === 0);

  await sendTo(sink, row, '--payload', '1-0', '--topic', 'score');
  await sendTo(sink, row, '--payload', 'Rain at five');
  await sendTo(sink, row, '--payload', '2-0', '--topic', 'score');

  const after = launch('about:blank');
  await until(async () => (await counts(sink)).waiting === 0 && posted['/received'].length >= 2);
  await after.stop('SIGKILL');
  assert.deepEqual(posted['/received'].sort(), ['2-0', 'Rain at five']);
  assert.deepEqual(pick(await counts(sink), 'relayed', 'acknowledged', 'undecryptable', 'replaced'), { relayed: 2, acknowledged: 2, undecryptable: 0, replaced: 1 });
});
