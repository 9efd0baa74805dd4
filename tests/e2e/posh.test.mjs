// POSH (RFC 7711 and draft-ietf-xmpp-posh-02). The rules on a document's form are in posh_document_test.c.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { describe, test } from 'node:test';

import { authority, localhost, newAuthority } from './lib/certificates.mjs';
import { startNginx } from './lib/judges.mjs';
import { assertEvery, FIRST_TRY } from './lib/outcomes.mjs';
import { pushfan, tempFile, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, send, startServer } from './lib/pushfan.mjs';
import { startTcp } from './lib/raw-service.mjs';

const [DOMAIN, ORIGIN] = ['https://push.example', 'https://push.example:8443'];
const [RFC_PATH, DRAFT_PATH] = ['/.well-known/posh/webpush.json', '/.well-known/posh.webpush.json'];

const hosting = newAuthority();
const [hosted, renewed] = [hosting.issue('DNS:hosting.example'), hosting.issue('DNS:hosting.example')];
const domainTls = authority.issue('DNS:push.example');

const der = (files) => new X509Certificate(readFileSync(files.cert)).raw;
const descriptor = (files, hash = 'sha-256') => ({ [hash]: createHash(hash.replace('-', '')).update(der(files)).digest('base64') });
const listing = (...certificates) => ({ fingerprints: certificates.map((files) => descriptor(files)), expires: 3600 });
const redirect = (location, code = 302) => ({ code, headers: { location } });

/** /.well-known leads through `count` redirects to a good document. */
const chain = (count) =>
  Object.fromEntries(Array.from({ length: count + 1 }, (_, i) => [i ? `/${i}` : RFC_PATH, i < count ? redirect(`/${i + 1}`) : listing(hosted)]));

/**
 * Starts a hosted service, and the customer's web site. `pages` maps its paths to documents, to replies with a `code`,
 * or to false for silence.
 */
async function startHosting(t, pages, { posh = {}, siteTls = domainTls, serviceTls = hosted, onPush, ...config } = {}) {
  const answer = ({ path }) => (pages[path]?.code || pages[path] === false ? pages[path] : pages[path] ? { code: 200, body: JSON.stringify(pages[path]) } : 404);
  const site = await startPushService(t, { tls: siteTls, answer });
  const service = await startPushService(t, { tls: serviceTls, answer: onPush });
  const origins = {
    [DOMAIN]: { connect_to: `127.0.0.1:${site.port}` },
    [ORIGIN]: { connect_to: `127.0.0.1:${service.port}`, posh: { service: 'webpush', ...posh } },
  };
  config = { retry: { max_attempts: 1 }, origins, ...config };
  const fetched = () => site.pushes.map(({ path }) => path);
  return { site, service, config, fetched, send: () => send(subscriptions(ORIGIN, 2), { config }) };
}

async function pushOne(server) {
  const { id } = await server.submit({ message: {}, subscriptions: subscriptions(ORIGIN, 1) });
  await server.finished(id);
  return (await server.results(id))[0];
}

describe('the service is trusted through', { concurrency: 2 }, () => {
  const only = (...fingerprints) => ({ [RFC_PATH]: { fingerprints, expires: 60 } });
  const cases = {
    "the RFC's path": [{ [RFC_PATH]: listing(hosted) }],
    "the draft's path, after any 4xx": [{ [RFC_PATH]: { code: 403, body: 'x'.repeat(100_000) }, [DRAFT_PATH]: listing(hosted) }],
    'another service name': [{ '/.well-known/posh/other.json': listing(hosted) }, { posh: { service: 'other' } }],
    'a reference': [{ [RFC_PATH]: { url: `${DOMAIN}/host.json`, expires: 60 }, '/host.json': listing(hosted) }],
    'the last of several fingerprints': [{ [RFC_PATH]: listing(renewed, hosted) }],
    'sha-384': [only(descriptor(hosted, 'sha-384'))],
    'sha-512 without padding': [only({ 'sha-512': descriptor(hosted, 'sha-512')['sha-512'].replaceAll('=', '') })],
    'sha-1, by consent': [only(descriptor(hosted, 'sha-1')), { posh: { allow_sha1: true } }],
    'ten redirects': [chain(10)],
  };
  for (const [name, [pages, options]] of Object.entries(cases)) {
    test(name, async (t) => assertEvery(await (await startHosting(t, pages, options)).send(), 2, FIRST_TRY));
  }
});

describe('the service is not even contacted after', { concurrency: 4 }, () => {
  const reference = { url: `${DOMAIN}/host.json`, expires: 60 };
  const cases = {
    'no document': [{}, 'posh_unavailable', /404/],
    'a 410, which is not the subscription’s': [{ [RFC_PATH]: { code: 410 }, [DRAFT_PATH]: { code: 410 } }, 'posh_unavailable', /410/],
    'a 5xx, which does not lead to the draft’s path': [{ [RFC_PATH]: { code: 500 }, [DRAFT_PATH]: listing(hosted) }, 'posh_unavailable', /500/],
    'a site that is not trusted': [{ [RFC_PATH]: listing(hosted) }, 'posh_unavailable', /not trusted/, { siteTls: hosted }],
    'a site with another name': [{ [RFC_PATH]: listing(hosted) }, 'posh_unavailable', /hostname mismatch/, { siteTls: localhost }],
    'a site that never answers': [{ [RFC_PATH]: false }, 'posh_unavailable', /timed out/, { network: { request_timeout: '300ms' } }],
    'a document that is too long': [{ [RFC_PATH]: { ...listing(hosted), pad: 'x'.repeat(70_000) } }, 'posh_unavailable', /too long/],
    'a reference to nothing': [{ [RFC_PATH]: reference, [DRAFT_PATH]: listing(hosted) }, 'posh_unavailable', /host\.json.*404/],
    'a reference to a reference': [{ [RFC_PATH]: reference, '/host.json': reference }, 'posh_invalid', /another reference/],
    'a document of both kinds': [{ [RFC_PATH]: { ...listing(hosted), ...reference } }, 'posh_invalid', /never both/],
    'an expires of 0': [{ [RFC_PATH]: { ...listing(hosted), expires: 0 } }, 'posh_invalid', /expires/],
    'sha-1 without consent': [{ [RFC_PATH]: { fingerprints: [descriptor(hosted, 'sha-1')], expires: 60 } }, 'posh_invalid', /sha-1/],
    'eleven redirects': [chain(11), 'posh_invalid', /more than 10 redirects/],
    'a loop of redirects': [{ [RFC_PATH]: redirect(RFC_PATH, 308) }, 'posh_invalid', /more than 10 redirects/],
  };
  for (const [name, [pages, reason, detail, options]] of Object.entries(cases)) {
    test(name, async (t) => {
      const { send: sendPushes, service } = await startHosting(t, pages, options);
      assertEvery(await sendPushes(), 2, { status: 'failed', reason, detail });
      assert.equal(service.connections, 0);
    });
  }
});

test('the address policy holds for the source, a redirect and a reference', async (t) => {
  const inside = await startPushService(t);
  const url = `${inside.origin}/host.json`;
  for (const [page, posh] of [[undefined, { source: inside.origin }], [redirect(url)], [{ url, expires: 60 }]]) {
    const { send: sendPushes } = await startHosting(t, { [RFC_PATH]: page }, { posh, network: { allow_private: false } });
    assertEvery(await sendPushes(), 2, { status: 'rejected', reason: 'blocked_address', detail: /POSH/ });
  }
  assert.equal(inside.connections, 0);
});

test('neither a redirect nor a reference may lead to http, even with allow_http', async (t) => {
  const plain = await startTcp(t);
  const url = `http://127.0.0.1:${plain.port}/host.json`;
  for (const page of [redirect(url), { url, expires: 60 }]) {
    const { send: sendPushes } = await startHosting(t, { [RFC_PATH]: page }, { network: { allow_http: true } });
    assertEvery(await sendPushes(), 2, { status: 'failed', reason: 'posh_invalid', detail: /must be https/ });
  }
  assert.equal(plain.connections, 0);
});

test('POSH is never tried unless it is configured', async (t) => {
  const { config, site, send: sendPushes } = await startHosting(t, { [RFC_PATH]: listing(hosted) });
  delete config.origins[ORIGIN].posh;
  assertEvery(await sendPushes(), 2, { status: 'failed', reason: 'tls' });
  assert.equal(site.connections, 0);
});

test('a mismatch ends the handshake, whatever CA vouches, and prompts few refetches', async (t) => {
  const { service, fetched, send: sendPushes } = await startHosting(t, { [RFC_PATH]: listing(hosted) }, { serviceTls: domainTls, retry: { max_attempts: 4 } });
  service.server.on('secureConnection', () => assert.fail('the handshake was completed'));
  const started = Date.now();
  assertEvery(await sendPushes(), 2, { status: 'failed', reason: 'posh_mismatch', detail: /is not in its POSH document/ });
  assert.ok(service.connections >= 3);
  assert.ok(fetched().length >= 2 && fetched().length <= 2 + (Date.now() - started) / 5000, fetched().join());
});

test('a certificate that matches but has expired is refused', async (t) => {
  const expired = { key: hosted.key, cert: tempFile('expired.pem', execFileSync('openssl', ['x509', '-in', hosted.cert, '-signkey', hosted.key, '-days', '0'], { stdio: 'pipe' })) };
  await until(() => Date.now() > Date.parse(new X509Certificate(readFileSync(expired.cert)).validTo) + 1000);
  const { send: sendPushes } = await startHosting(t, { [RFC_PATH]: listing(expired) }, { serviceTls: expired });
  assertEvery(await sendPushes(), 2, { status: 'failed', reason: 'tls', detail: /expired/ });
});

test('all workers and connections share one fetch', async (t) => {
  let grown; // replies are held back until there are three connections
  const onPush = () => (grown ??= until(() => service.connections >= 3 && 201));
  const { service, fetched, config } = await startHosting(t, { [RFC_PATH]: listing(hosted) }, { threads: 3, onPush });
  assertEvery(await send(subscriptions(ORIGIN, 3000), { config, args: [] }), 3000, FIRST_TRY);
  assert.deepEqual(fetched(), [RFC_PATH]);
});

describe('an open connection is rechecked, from the source, at the lower expires', { concurrency: 2 }, () => {
  for (const [referenceExpires, expires] of [[1, 3600], [3600, 1]]) {
    test(`of ${referenceExpires} and ${expires}`, async (t) => {
      const pages = { [RFC_PATH]: { url: `${DOMAIN}/host.json`, expires: referenceExpires }, '/host.json': { ...listing(hosted), expires } };
      const { config, service, fetched } = await startHosting(t, pages, { threads: 1 });
      const server = await startServer(t, { config });
      await pushOne(server);
      await until(() => fetched().length >= 4);
      assert.deepEqual(fetched().slice(2, 4), [RFC_PATH, '/host.json']);
      assert.equal((await pushOne(server)).status, 'accepted');
      assert.equal(service.connections, 1);

      pages['/host.json'] = listing(renewed);
      await until(() => service.sockets.size === 0);
      assert.equal((await pushOne(server)).reason, 'posh_mismatch');
      assert.equal(service.pushes.length, 2);
    });
  }

  test('and closed if the document has gone', async (t) => {
    const pages = { [RFC_PATH]: { ...listing(hosted), expires: 1 } };
    const { config, service } = await startHosting(t, pages);
    const server = await startServer(t, { config });
    assert.equal((await pushOne(server)).status, 'accepted');
    delete pages[RFC_PATH];
    await until(() => service.sockets.size === 0);
    assert.equal((await pushOne(server)).reason, 'posh_unavailable');
  });
});

test('nginx serves the documents and redirects that `posh generate` wrote', async (t) => {
  const generate = async (...args) => (await pushfan(['posh', 'generate', ...args])).stdout.trim();
  const host = await startNginx(t, { http2: false, server: `location = /host.json { return 200 '${await generate(hosted.cert)}'; }` });
  const site = await startNginx(t, {
    server: `location = ${DRAFT_PATH} { return 301 /moved.json; }
      location = /moved.json { return 200 '${await generate('--url', `${host.origin}/host.json`)}'; }
      location / { return 404; }`,
    logFormat: '$status $request_uri',
  });
  const { send: sendPushes } = await startHosting(t, {}, { posh: { source: site.origin } });
  assertEvery(await sendPushes(), 2, FIRST_TRY);
  await until(() => site.log().length >= 3);
  assert.deepEqual(site.log(), [`404 ${RFC_PATH}`, `301 ${DRAFT_PATH}`, '200 /moved.json']);
});

for (const announced of [true, false]) {
  test(`nothing is lost when nginx rolls its certificate over mid-job, ${announced ? 'as announced' : 'unannounced'}`, async (t) => {
    const pages = { [RFC_PATH]: announced ? listing(renewed, hosted) : listing(hosted) };
    const { config, fetched } = await startHosting(t, pages, { retry: { max_attempts: 100 } });
    const nginx = await startNginx(t, { tls: hosted, server: 'keepalive_requests 50; location / { return 201 ; }', logFormat: 'old $request_uri' });
    config.origins[ORIGIN].connect_to = `127.0.0.1:${nginx.port}`;
    const server = await startServer(t, { config });
    const { id } = await server.submit({ message: { payload: 'hello' }, rate: 1000, subscriptions: subscriptions(ORIGIN, 1000) });

    await until(() => nginx.log().length >= 100);
    pages[RFC_PATH] = listing(renewed, hosted);
    Object.assign(nginx.options, { tls: renewed, logFormat: 'new $request_uri' });
    nginx.reload();
    assert.equal((await server.finished(id)).counts.accepted, 1000);
    await until(() => new Set(nginx.log().map((line) => line.split(' ')[1])).size === 1000);
    await until(async () => (await pushOne(server)).status === 'accepted' && nginx.log().at(-1).startsWith('new'));
    assert.equal(fetched().length, announced ? 1 : 2);
  });
}

describe('posh generate', () => {
  test('lists certificates in order, from PEM chains or DER', async () => {
    const bundle = tempFile('chain.pem', readFileSync(renewed.cert, 'utf8') + readFileSync(hosting.ca, 'utf8'));
    const out = tempFile('webpush.json', 'old');
    await pushfan(['posh', 'generate', bundle, tempFile('cert.der', der(hosted)), '--hash', 'sha-256', '--hash', 'sha-512', '--expires', '7d', '--out', out]);
    const fingerprints = [renewed, hosted].map((files) => ({ ...descriptor(files), ...descriptor(files, 'sha-512') }));
    assert.deepEqual(JSON.parse(readFileSync(out)), { fingerprints, expires: 604800 });
  });

  test('writes nothing that a client would refuse', async () => {
    const url = ['--url', `${DOMAIN}/x`];
    for (const args of [[], [hosted.cert, ...url], [hosted.key], ['--url', 'http://a.example/'], [...url, '--expires', '0'], [hosted.cert, '--hash', 'md5']]) {
      const { status, stdout } = await pushfan(['posh', 'generate', ...args]);
      assert.deepEqual([status, stdout], [2, ''], args.join(' '));
    }
  });
});

describe('posh check', () => {
  test('explains each step, for any service, and sends the service nothing', async (t) => {
    const pages = { '/.well-known/posh._xmpp-server._tcp.json': { url: `${DOMAIN}/host.json`, expires: 999_999 }, '/host.json': { ...listing(renewed, hosted), expires: 999_999 } };
    const { config, service } = await startHosting(t, pages);
    const args = ['push.example', '--service', '_xmpp-server._tcp', '--connect-to', `127.0.0.1:${service.port}`];
    const { status, stdout } = await pushfan(['posh', 'check', ...args, '--config', configFile(config)]);
    assert.equal(status, 0, stdout);
    assert.match(stdout, /posh\/xmpp-server\.json: 404[^]*reference[^]*host\.json: 200[^]*used for 86400 s[^]*matches fingerprint 2[^]*Verified/);
    assert.equal(service.pushes.length, 0);
  });

  test('exits 1 and says why when the service is not verified', async (t) => {
    const { site, service } = await startHosting(t, { [RFC_PATH]: listing(renewed) }, { siteTls: localhost });
    const check = (...args) => pushfan(['posh', 'check', `localhost:${service.port}`, '--source', site.origin, ...args]);
    for (const [args, cause] of [[[], /allow_private/], [['--allow-private'], /not trusted/], [['--allow-private', '--ca-file', authority.ca], /matches none/]]) {
      const { status, stdout } = await check(...args);
      assert.equal(status, 1);
      assert.match(stdout.trim().split('\n').at(-1), cause);
    }
  });
});
