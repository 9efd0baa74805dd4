// The public listener. No job is sent here, so no endpoint is ever called.
import assert from 'node:assert/strict';
import { createHmac, generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { copyFileSync, readFileSync } from 'node:fs';
import { get } from 'node:https';
import { connect } from 'node:net';
import { Readable } from 'node:stream';
import { test } from 'node:test';

import jwt from 'jsonwebtoken';

import { assertProblem, jobFor, metric } from './lib/api.mjs';
import { authority, newAuthority } from './lib/certificates.mjs';
import { pick, tally } from './lib/checks.mjs';
import { makeList } from './lib/lists.mjs';
import { pushfan, until } from './lib/process.mjs';
import { SECRET, SITE, startPublic } from './lib/public.mjs';
import { startPushService, subscription } from './lib/push-service.mjs';
import { configFile, newVapidKey, vapid } from './lib/pushfan.mjs';

const device = (n) => pick(subscription('https://localhost:1', n), 'endpoint', 'keys');
const stolen = (n) => ({ ...device(n), keys: device(n + 1).keys });
const tokenFor = (sub, claims, options, key = SECRET) => jwt.sign({ sub, ...claims }, key, { audience: 'news', expiresIn: '1h', ...options });

async function setUp(t, settings, options) {
  const server = await startPublic(t, settings, options);
  const list = await makeList(server, 'news', null, { sites: [SITE], public_tags: ['sport', 'weather'] });
  const subscribe = (body, headers) => server.visit('/lists/news/subscribe', body, headers);
  const join = async (body) => {
    const { status, text } = await subscribe(body);
    assert.deepEqual([status, text], [204, '']);
  };
  const stored = async (n) => (await list.export({ endpoint: device(n).endpoint, state: 'any' }))[0];
  return { server, list, subscribe, join, stored };
}

test('the public listener', async (suite) => {
  const next = newVapidKey();
  const { server, list, subscribe, join, stored } = await setUp(suite, { max_devices: 3 }, { config: { identities: { next: { key_file: next.file } } } });
  await makeList(server, 'private');
  const labels = async (n) => {
    const { user, tags } = await stored(n);
    return [user ?? null, ...(tags ?? [])];
  };
  async function assertRefused(cases, path = '/lists/news/subscribe') {
    const before = await list.exportText({ state: 'any' });
    for (const [status, detail, body, headers] of cases) assertProblem(await server.visit(path, body, headers), status, detail);
    assert.equal(await list.exportText({ state: 'any' }), before);
  }

  await suite.test('serves lists that have sites to those sites, and none of the API', async () => {
    const shown = await server.visit('/lists/news');
    assert.deepEqual(shown.json, { public_key: vapid.publicKey, public_tags: ['sport', 'weather'] });
    assert.equal(shown.headers.get('access-control-allow-origin'), SITE);
    assert.equal((await server.visit('/lists/news', null, {})).status, 200);
    for (const path of ['/lists/private', '/lists/none', '/lists/', '/v1/jobs', '/v1/lists/news', '/metrics', '/']) assert.equal((await server.visit(path)).status, 404, path);
    assert.equal((await server.visit('/lists/news/subscribe')).status, 405);

    const preflight = async (origin) => (await server.visit('/lists/news/subscribe', null, { origin }, 'OPTIONS')).headers.get('access-control-allow-origin');
    assert.deepEqual([await preflight(SITE), await preflight('https://other.example')], [SITE, null]);
    const strangers = [{}, ...['null', 'http://example.com', 'https://example.com.other.example', `${SITE},${SITE}`].map((origin) => ({ origin }))];
    await assertRefused(strangers.map((headers) => [403, /Origin/, { subscription: device(1) }, headers]));
  });

  await suite.test('registers, keeps what is left out, and unsubscribes', async () => {
    await join({ subscription: device(1), tags: ['sport'], lang: 'de-AT', tz: 'Europe/Vienna' });
    await list.patch({ endpoint: device(1).endpoint }, { add_tags: ['muted'] });
    await join({ subscription: device(1) });
    assert.deepEqual(pick(await stored(1), 'keys', 'tags', 'lang', 'tz'), { keys: device(1).keys, tags: ['muted', 'sport'], lang: 'de-AT', tz: 'Europe/Vienna' });
    await join({ subscription: device(1), tags: ['weather'], token: null });
    assert.deepEqual(await labels(1), [null, 'muted', 'weather']);

    for (const n of [1, 1, 99]) assert.equal((await server.visit('/lists/news/unsubscribe', { subscription: device(n) })).status, 204);
    await list.import([device(1)]);
    assert.deepEqual([(await stored(1)).state, await stored(99)], ['gone', undefined]);
  });

  await suite.test('refuses bad bodies, and changes nothing', () => {
    const at = (endpoint) => ({ subscription: { ...device(2), endpoint } });
    const keyed = (keys) => ({ subscription: { ...device(2), keys: { ...device(2).keys, ...keys } } });
    return assertRefused([
      [400, /JSON object/, '{"subscription":'],
      [400, /endpoint/, {}],
      [400, /unknown member/, { subscription: device(2), user: '42' }],
      [400, /https/, at('http://localhost:1/x')],
      [400, /fragment/, at(`${device(2).endpoint}#1`)],
      [403, /push service/, at('https://push.example/x')],
      [400, /auth/, keyed({ auth: 'AAAA' })],
      [400, /p256dh/, keyed({ p256dh: Buffer.alloc(65, 4).toString('base64url') })],
      [400, /lang/, { subscription: device(2), lang: '<b>' }],
      [400, /tz/, { subscription: device(2), tz: '../x' }],
      [400, /tags/, { subscription: device(2), tags: ['sport,vip'] }],
      [403, /"vip"/, { subscription: device(2), tags: ['sport', 'vip'] }],
      [403, /"vip"/, { subscription: device(2), tags: ['vip'], token: tokenFor('1') }],
      [413, /8 KiB/, ' '.repeat(8193)],
      [413, /8 KiB/, Readable.from([Buffer.alloc(5000), Buffer.alloc(5000)])],
    ]);
  });

  await suite.test('changes, replaces or removes a subscription only with its auth secret', async () => {
    await join({ subscription: device(10), tags: ['sport'], token: tokenFor('ann', { tags: ['vip'] }) });
    await list.import([{ endpoint: device(12).endpoint }]);
    await assertRefused([
      [403, /auth secret/, { subscription: stolen(10) }],
      [403, /auth secret/, { subscription: stolen(10), token: tokenFor('eve') }],
      [403, /auth secret/, { subscription: device(11), replaces: stolen(10) }],
      [403, /auth secret/, { subscription: stolen(10), replaces: device(1) }],
      [403, /auth secret/, { subscription: device(12) }],
    ]);
    await assertRefused([[403, /auth secret/, { subscription: stolen(10) }]], '/lists/news/unsubscribe');

    const { created_at } = await stored(10);
    await join({ subscription: device(11), replaces: device(10) });
    assert.deepEqual([await stored(10), await labels(11), (await stored(11)).created_at], [undefined, ['ann', 'sport', 'vip'], created_at]);
    await join({ subscription: stolen(11), replaces: device(11) });
    assert.deepEqual((await stored(11)).keys, stolen(11).keys);
  });

  await suite.test("takes a user from a token, and forgets the user's tags with the user", async () => {
    await join({ subscription: device(20), tags: ['sport', 'vip'], token: tokenFor('bö', { tags: ['vip', 'de'] }, { audience: ['shop', 'news'] }) });
    await join({ subscription: device(20) });
    assert.deepEqual(await labels(20), ['bö', 'de', 'sport', 'vip']);
    await join({ subscription: device(20), token: tokenFor('cy', { tags: ['at'] }) });
    assert.deepEqual(await labels(20), ['cy', 'at', 'sport']);
    await join({ subscription: device(20), token: null });
    assert.deepEqual(await labels(20), [null, 'sport']);
  });

  await suite.test('refuses the usual bad tokens', () => {
    const [header, claims, signature] = tokenFor('ann').split('.');
    const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
    const signed = (input) => `${input}.${createHmac('sha256', SECRET).update(input).digest('base64url')}`;
    const bad = [
      [/not a JWT/, tokenFor('ann', {}, {}, 'another-secret')],
      [/not a JWT/, tokenFor('ann', {}, { algorithm: 'none' }, '')],
      [/not a JWT/, tokenFor('ann', {}, { algorithm: 'HS512' })],
      [/not a JWT/, tokenFor('ann', {}, { algorithm: 'ES256' }, generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey)],
      [/not a JWT/, `${header}.${tokenFor('eve').split('.')[1]}.${signature}`],
      ...['', header, `${header}.${claims}`, `${header}.${claims}.${signature.slice(0, -1)}`, `${header}.${claims}.${signature}.`].map((token) => [/not a JWT/, token]),
      [/alg/, signed(`${encode({ alg: 'none' })}.${claims}`)],
      [/crit/, tokenFor('ann', {}, { header: { crit: ['x'] } })],
      [/expired/, tokenFor('ann', {}, { expiresIn: -1 })],
      [/needs exp/, jwt.sign({ sub: 'ann', aud: 'news' }, SECRET)],
      [/needs exp/, signed(`${header}.${encode({ sub: 'ann', aud: 'news', exp: '9999999999' })}`)],
      [/nbf/, tokenFor('ann', {}, { notBefore: '30m' })],
      [/aud/, tokenFor('ann', {}, { audience: 'shop' })],
      [/aud/, jwt.sign({ sub: 'ann' }, SECRET, { expiresIn: 600 })],
      [/sub/, jwt.sign({ aud: 'news' }, SECRET, { expiresIn: 600 })],
      [/sub/, tokenFor('a\nb')],
      [/tags/, tokenFor('ann', { tags: [1] })],
    ];
    return assertRefused(bad.map(([detail, token]) => [403, detail, { subscription: device(30), token }]));
  });

  await suite.test("lets a user's oldest device give way, also when many come at once", async () => {
    const token = tokenFor('dee');
    for (const n of [40, 41, 42, 40, 43]) {
      await join({ subscription: device(n), token });
      const { seen_at } = await stored(n);
      await until(() => Date.now() > Date.parse(seen_at));
    }
    assert.deepEqual((await list.export({ user: 'dee' })).map(({ endpoint }) => endpoint), [40, 42, 43].map((n) => device(n).endpoint));
    await Promise.all(Array.from({ length: 12 }, (_, i) => join({ subscription: device(50 + i), token })));
    assert.equal(await list.count({ user: 'dee' }), 3);
  });

  await suite.test('follows a rotation of the key', async () => {
    await join({ subscription: device(70), public_key: vapid.publicKey });
    await list.patch({ state: 'any' }, { identity: 'default' });
    await list.put({ identity: 'next' });
    assertProblem(await subscribe({ subscription: device(71), public_key: vapid.publicKey }), 409, /public_key/);
    await until(async () => (await server.visit('/lists/news')).json.public_key === next.publicKey);
    await join({ subscription: device(70), public_key: vapid.publicKey });
    assert.equal((await stored(70)).identity, 'default');
    await join({ subscription: device(71), public_key: next.publicKey, replaces: device(70) });
    assert.equal((await stored(71)).identity ?? null, null);
  });
});

test('last_tags count only for a browser that the list does not know, and only if they are public', async (t) => {
  const { join, stored } = await setUp(t);
  await join({ subscription: device(1), last_tags: ['sport', 'vip'] });
  await join({ subscription: device(2), replaces: device(1), last_tags: ['weather'] });
  await join({ subscription: device(3), tags: ['weather'], last_tags: ['sport'] });
  assert.deepEqual([(await stored(2)).tags, (await stored(3)).tags], [['sport'], ['weather']]);
});

test('a list that is full takes only changes', async (t) => {
  const { subscribe, join } = await setUp(t, { max_subscriptions: 1 });
  await join({ subscription: device(1) });
  assertProblem(await subscribe({ subscription: device(2) }), 409, /full/);
  await join({ subscription: device(1), tags: ['sport'] });
  await join({ subscription: device(2), replaces: device(1) });
});

test('limits hold for each client behind a proxy, and for a list, which can still be left', async (t) => {
  const { server, subscribe } = await setUp(t, { client_rate: 1, list_rate: 1, trusted_proxies: ['127.0.0.0/8'] });
  const from = (address) => ({ origin: SITE, 'x-forwarded-for': address });
  let sent = 0;
  const firstRefusal = async (request) => {
    for (let response; ; sent++) if ((response = await request()).status >= 400) return response;
  };
  const flooded = await firstRefusal(() => server.visit('/lists/news', null, from(`198.51.100.${sent % 250}, 203.0.113.1`)));
  assertProblem(flooded, 429, /one address/);
  assert.ok(sent >= 20 && flooded.headers.get('retry-after') >= 1);
  assert.equal((await server.visit('/pushfan.js', null, from('203.0.113.1'))).status, 200);

  assertProblem(await firstRefusal(() => subscribe({ subscription: device(sent) }, from(`2001:db8:${sent}::1`))), 429, /one list/);
  assert.equal((await server.visit('/lists/news/unsubscribe', { subscription: device(sent - 1) }, from('203.0.113.2'))).status, 204);
});

async function beginBody(t, server) {
  const socket = connect(new URL(server.publicUrl).port, '127.0.0.1').on('error', () => {});
  t.after(() => socket.destroy());
  await once(socket, 'connect');
  socket.write(`POST /events HTTP/1.1\r\nhost: x\r\ncontent-length: 8000\r\n\r\n `);
  return socket;
}

test('one address has only so many connections, unless it is a proxy, and its idle ones give way', async (t) => {
  const server = await startPublic(t, { client_connections: 2, client_timeout: '1h', trusted_proxies: ['127.0.0.3'] });
  /** Gives the socket once it has been answered, or null if it is closed first. */
  async function open(localAddress, request) {
    const socket = connect({ port: new URL(server.publicUrl).port, host: '127.0.0.1', localAddress }).on('error', () => {});
    t.after(() => socket.destroy());
    socket.write(request);
    return new Promise((resolve) => socket.on('data', () => resolve(socket)).on('close', () => resolve(null)));
  }
  const busy = (from) => open(from, 'POST /events HTTP/1.1\r\nhost: x\r\nexpect: 100-continue\r\ncontent-length: 9\r\n\r\n');
  const idle = (from) => open(from, 'GET /pushfan.js HTTP/1.1\r\nhost: x\r\n\r\n');

  const [first] = [await busy('127.0.0.2'), await busy('127.0.0.2')];
  assert.equal(await busy('127.0.0.2'), null);
  for (const from of ['127.0.0.4', '127.0.0.3', '127.0.0.3', '127.0.0.3']) assert.ok(await busy(from));
  assert.deepEqual([await metric(server, 'pushfan_public_connections'), await metric(server, 'pushfan_public_refusals_total{limit="client_connections"}')], [6, 1]);

  first.destroy();
  const displaced = await until(() => idle('127.0.0.2'));
  await until(() => busy('127.0.0.2'));
  await until(() => displaced.destroyed);
  assert.equal(await busy('127.0.0.2'), null);
  assert.equal(await metric(server, 'pushfan_public_responses_total{route="script",code="200"}'), 1);
});

test('a body that trickles is cut off', async (t) => {
  const socket = await beginBody(t, await startPublic(t, { client_timeout: '500ms' }));
  const trickle = setInterval(() => socket.write(' '), 50);
  t.after(() => clearInterval(trickle));
  assert.match(String(await once(socket, 'data')), /^HTTP\/1.1 408/);
});

test('the API and the sending go on while the public listener is full, and what it acknowledged outlasts a stop', async (t) => {
  const { server, subscribe } = await setUp(t, { max_connections: 40, client_timeout: '1h' });
  const answers = await Promise.all(Array.from({ length: 30 }, (_, n) => subscribe({ subscription: device(n) })));
  assert.deepEqual(tally(answers), { 204: 30 });
  await until(async () => {
    await beginBody(t, server);
    return (await server.visit('/pushfan.js', null, { connection: 'close' }).catch(() => ({}))).status !== 200;
  });
  const job = await server.finished((await server.submit(jobFor(await startPushService(t), 20))).id);
  assert.equal(job.counts.accepted, 20);

  assert.equal(await server.process.stop(), 0);
  const again = await startPublic(t, {}, { dataDir: server.dataDir });
  assert.equal((await again.call('GET', '/v1/lists/news/count')).json.count, 30);
});

test('it serves HTTPS, and a reload takes a renewed certificate', async (t) => {
  const { cert, key } = authority.issue('IP:127.0.0.1');
  const server = await startPublic(t, { tls: { cert_file: cert, key_file: key } });
  const statusUnder = ({ ca }) =>
    new Promise((resolve) => {
      get(`https://${server.listen}/pushfan.js`, { ca: readFileSync(ca), agent: false }, (reply) => resolve(reply.resume().statusCode)).on('error', () => resolve(0));
    });
  const next = newAuthority();
  assert.deepEqual([await statusUnder(authority), await statusUnder(next)], [200, 0]);

  const renewed = next.issue('IP:127.0.0.1');
  copyFileSync(renewed.cert, cert);
  copyFileSync(renewed.key, key);
  server.process.child.kill('SIGHUP');
  await until(async () => (await statusUnder(next)) === 200);
});

test('mistakes in the settings are named', async (t) => {
  const { listen } = await startPublic(t);
  const cases = [[{ secret: 'short' }, /public.secret/], [{ trusted_proxies: ['10.0.0.0/33'] }, /public.trusted_proxies/], [{ url: '/push' }, /public.url/], [{ listen }, /public.listen/]];
  for (const [settings, message] of cases) {
    const { status, stderr } = await pushfan(['serve', '--listen', '127.0.0.1:0', '--config', configFile({ public: settings })]);
    assert.ok(status > 0, stderr);
    assert.match(stderr, message);
  }
});
