// Self-identification: by TLS client certificate (draft-thomson-webpush-vapid-00), and by header.
import assert from 'node:assert/strict';
import { createHash, X509Certificate } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { startNginx } from './lib/judges.mjs';
import { assertEvery, FIRST_TRY } from './lib/outcomes.mjs';
import { pushfan, tempDir, tempFile, until } from './lib/process.mjs';
import { readToken, startPushService, subscriptions } from './lib/push-service.mjs';
import { send, startServer } from './lib/pushfan.mjs';

const retry = { max_attempts: 1 };
const read = (files) => new X509Certificate(readFileSync(files.cert_file));
const issue = (files, ...args) => pushfan(['client-cert', '--cert', files.cert_file, '--key', files.key_file, ...args]);

function newPaths() {
  const dir = tempDir();
  return { cert_file: join(dir, 'id.crt'), key_file: join(dir, 'id.key') };
}

async function newIdentity(contact = 'mailto:ops@example.com') {
  const files = newPaths();
  const { status, stderr } = await issue(files, '--contact', contact);
  assert.equal(status, 0, stderr);
  return files;
}

/** Asks for a certificate, takes each push on a connection of its own, and notes the `contact` that came with it. */
const startAsking = (t, options) =>
  startPushService(t, {
    http1: true,
    requestCert: true,
    rejectUnauthorized: false,
    answer(push, { socket }) {
      Object.assign(push, { contact: socket.getPeerCertificate().subjectaltname, resumed: socket.isSessionReused() });
      return { code: 201, headers: { connection: 'close' } };
    },
    ...options,
  });

test('the certificate is self-signed and names the contact, and its key is private', async () => {
  for (const [contact, name] of [['mailto:ops@example.com', 'email:ops@example.com'], ['https://example.com/ops', 'URI:https://example.com/ops']]) {
    const files = await newIdentity(contact);
    const certificate = read(files);
    assert.equal(certificate.subjectAltName, name);
    assert.equal(certificate.issuer, certificate.subject);
    assert.ok(certificate.verify(certificate.publicKey));
    assert.equal(statSync(files.key_file).mode & 0o777, 0o600);
  }
});

test('renewing keeps the identity and the contact', async () => {
  const files = await newIdentity();
  const before = read(files);
  const { stdout } = await issue(files, '--days', '800');
  const after = read(files);
  assert.ok(after.publicKey.equals(before.publicKey));
  assert.equal(after.subjectAltName, before.subjectAltName);
  assert.ok(new Date(after.validTo) > new Date(before.validTo));
  assert.ok(stdout.includes(createHash('sha256').update(before.publicKey.export({ type: 'spki', format: 'der' })).digest('base64url')));
});

test('a mistake overwrites nothing and leaves nothing behind', async () => {
  const [mine, other, fresh] = [await newIdentity(), await newIdentity(), newPaths()];
  const contents = () => Object.values(mine).map((path) => readFileSync(path, 'utf8'));
  const before = contents();
  const contact = ['--contact', 'mailto:ops@example.com'];
  for (const [files, args, complaint] of [
    [fresh, [], /--contact is required/],
    [fresh, ['--contact', 'ops'], /mailto:/],
    [{ ...mine, key_file: fresh.key_file }, contact, /is not in/],
    [{ ...mine, key_file: other.key_file }, contact, /is not in/],
    [{ cert_file: mine.key_file, key_file: mine.cert_file }, contact, /holds a private key/],
    [{ ...mine, cert_file: tempFile('notes.txt', 'notes') }, contact, /holds no certificate/],
    [{ ...mine, cert_file: mine.key_file }, contact, /two files/],
  ]) {
    const { status, stderr } = await issue(files, ...args);
    assert.equal(status, 2);
    assert.match(stderr, complaint);
  }
  assert.deepEqual(contents(), before);
  assert.ok(!Object.values(fresh).some(existsSync));
});

test('nginx, requiring the certificate, takes our pushes and refuses those without it', async (t) => {
  const client_cert = await newIdentity();
  const nginx = await startNginx(t, {
    server: `ssl_verify_client on; ssl_client_certificate ${client_cert.cert_file}; location / { return 201; }`,
    logFormat: '$ssl_client_verify $ssl_client_fingerprint',
  });
  const rows = subscriptions(nginx.origin, 20);
  assertEvery(await send(rows, { config: { origins: { [nginx.origin]: { client_cert } } } }), 20, FIRST_TRY);
  await until(() => nginx.log().length === 20);
  assert.deepEqual([...new Set(nginx.log())], [`SUCCESS ${read(client_cert).fingerprint.replaceAll(':', '').toLowerCase()}`]);
  assertEvery(await send(rows), 20, { status: 'rejected', code: 400 });
});

test('origins on one server never see each other’s certificate, on new or resumed sessions', async (t) => {
  const service = await startAsking(t, { tls: authority.issue('DNS:*.push.test') });
  const route = { connect_to: `127.0.0.1:${service.port}`, max_connections: 1 };
  const origins = {
    'https://a.push.test': { ...route, client_cert: await newIdentity('mailto:a@example.com') },
    'https://b.push.test': { ...route, client_cert: await newIdentity('mailto:b@example.com') },
    'https://a.push.test:8443': route,
  };
  const rows = Object.keys(origins).flatMap((origin) => subscriptions(origin, 3));
  assertEvery(await send(rows, { config: { threads: 1, origins } }), 9, FIRST_TRY);
  const expected = { 'a.push.test': 'email:a@example.com', 'b.push.test': 'email:b@example.com' };
  for (const push of service.pushes) {
    assert.equal(push.contact, expected[push.headers.host]);
    assert.ok(readToken(push));
  }
  assert.equal(service.pushes.filter(({ resumed }) => resumed).length, 6);
});

test('over TLS 1.2 the certificate is offered only by consent', async (t) => {
  const files = await newIdentity();
  const service = await startAsking(t, { maxVersion: 'TLSv1.2' });
  const sendWith = (client_cert) => send(subscriptions(service.origin, 1), { config: { origins: { [service.origin]: { client_cert } } } });
  assert.match((await sendWith(files)).stderr, /withheld.*allow_tls12/);
  await sendWith({ ...files, allow_tls12: true });
  assert.deepEqual(service.pushes.map(({ contact }) => contact), [undefined, 'email:ops@example.com']);
});

test('a server that is not trusted never sees the certificate', async (t) => {
  const service = await startAsking(t, { tls: authority.issue('DNS:other.example') });
  service.server.on('secureConnection', () => assert.fail('the handshake was completed'));
  const config = { retry, origins: { [service.origin]: { client_cert: await newIdentity() } } };
  assertEvery(await send(subscriptions(service.origin, 1), { config }), 1, { status: 'failed', reason: 'tls' });
});

test('a service that insists on a certificate we lack is a TLS fault', async (t) => {
  const service = await startPushService(t, { requestCert: true, rejectUnauthorized: true });
  const outcome = await send(subscriptions(service.origin, 1), { config: { retry } });
  assertEvery(outcome, 1, { status: 'failed', reason: 'tls', detail: /certificate required/ });
});

test('after SIGHUP, new connections show the renewed certificate and resume no old session', async (t) => {
  const [client_cert, service] = [await newIdentity(), await startAsking(t)];
  const server = await startServer(t, { config: { threads: 1, origins: { [service.origin]: { client_cert } } } });
  const contact = async () => {
    await server.finished((await server.submit({ message: {}, subscriptions: subscriptions(service.origin, 1) })).id);
    return service.pushes.at(-1).contact;
  };
  assert.equal(await contact(), 'email:ops@example.com');
  await issue(client_cert, '--contact', 'mailto:new@example.com');
  server.process.child.kill('SIGHUP');
  await until(async () => (await contact()) === 'email:new@example.com');
});

test('a key that does not belong to the certificate stops the start', async (t) => {
  const service = await startAsking(t);
  const client_cert = { ...(await newIdentity()), key_file: (await newIdentity()).key_file };
  const { status, stderr } = await send(subscriptions(service.origin, 1), { config: { origins: { [service.origin]: { client_cert } } } });
  assert.equal(status, 2);
  assert.match(stderr, /client_cert\.key_file/);
});

test('configured headers go to their origin alone, and are never logged', async (t) => {
  const services = [await startPushService(t, { answer: () => 403 }), await startPushService(t)];
  const headers = { From: 'ops@example.com', Cookie: 'token=hunter2' };
  const config = { log: { level: 'debug' }, origins: { [services[0].origin]: { headers } } };
  const { stdout, stderr } = await send(services.flatMap(({ origin }) => subscriptions(origin, 1)), { config });
  const seen = services.map(({ pushes: [push] }) => [push.headers.from, push.headers.cookie]);
  assert.deepEqual(seen, [Object.values(headers), [undefined, undefined]]);
  assert.doesNotMatch(stdout + stderr, /hunter2/);
});

test('a header that could break or replace part of a request is refused, without its value', async (t) => {
  const { origin } = await startPushService(t);
  for (const headers of [{ From: 'hunter2\r\nTTL: 0' }, { 'Bad Name': 'hunter2' }, { 'Content-Length': 'hunter2' }, { Host: 'hunter2' }]) {
    const { status, stderr } = await send(subscriptions(origin, 1), { config: { origins: { [origin]: { headers } } } });
    assert.equal(status, 2);
    assert.doesNotMatch(stderr, /hunter2/);
  }
});
