// The server as a process: starting, its protocols as curl speaks them, its health check, and stopping.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { assertProblem, jobFor, openRequest, startHeldService, unsentRows } from './lib/api.mjs';
import { authority, localhost, newAuthority } from './lib/certificates.mjs';
import { ndjson, parseNdjson, PUSHFAN, pushfan, run, start, tempDir, tempFile, until } from './lib/process.mjs';
import { startPushService } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const withTls = ({ cert, key }) => ({ api: { tls: { cert_file: cert, key_file: key } } });
const health = (server, ...args) => pushfan(['health', '--config', server.configPath, '--listen', new URL(server.url).host, ...args]);

for (const [name, flag, version, config] of [
  ['HTTP/1.1', '--http1.1', '1.1'],
  ['HTTP/2', '--http2-prior-knowledge', '2'],
  ['HTTP/1.1 with TLS', '--http1.1', '1.1', withTls(localhost)],
  ['HTTP/2 with TLS', '--http2', '2', withTls(localhost)],
]) {
  test(`curl drives the API over ${name}`, async (t) => {
    const service = await startPushService(t);
    const server = await startServer(t, { config });
    async function curl(code, path, ...args) {
      const options = ['-sS', flag, '--cacert', authority.ca, '-w', '%{stderr}%{http_code} %{http_version}'];
      const { stdout, stderr } = await run('curl', [...options, ...args, server.url + path]);
      assert.equal(stderr, `${code} ${version}`, stdout);
      return stdout;
    }
    const { id } = JSON.parse(await curl(202, '/v1/jobs', '-d', JSON.stringify(jobFor(service, 3))));
    assert.equal(JSON.parse(await curl(200, `/v1/jobs/${id}?wait=120`)).counts.accepted, 3);

    const draft = JSON.parse(await curl(202, '/v1/jobs', '-d', '{"message": {}, "draft": true}'));
    const file = tempFile('rows.ndjson', ndjson(unsentRows(8000)));
    await curl(200, `/v1/jobs/${draft.id}/subscriptions`, '-X', 'POST', '-T', file);
    assert.equal(parseNdjson(await curl(200, `/v1/jobs/${draft.id}/results`)).length, 8000);
    assert.equal(await curl(204, `/v1/jobs/${draft.id}`, '-X', 'DELETE'), '');
    assert.equal(JSON.parse(await curl(404, `/v1/jobs/${draft.id}/subscriptions`, '--data-binary', `@${file}`)).status, 404);
  });
}

test('with no configuration, a private key is made once and kept', async () => {
  const cwd = tempDir();
  const keys = [];
  for (const signal of ['SIGINT', 'SIGTERM']) {
    const server = start(PUSHFAN, ['serve', '--listen', '127.0.0.1:0'], { cwd });
    const [, url] = await server.says(/listening on (http:[^"]+)/);
    keys.push((await (await fetch(`${url}/v1/identities`)).json()).identities[0].public_key);
    assert.equal(await server.stop(signal), 0);
    assert.equal(parseNdjson(server.stderr).at(-1).message, 'stopped');
  }
  assert.match(keys[0], /^B[\w-]{86}$/);
  assert.equal(keys[1], keys[0]);
  assert.equal(statSync(join(cwd, 'pushfan-data/vapid.pem')).mode & 0o077, 0);
});

test('a server that cannot start says why, and makes no key in a folder that is taken', async (t) => {
  const server = await startServer(t);
  const samePort = await pushfan(['serve', '--listen', new URL(server.url).host]);
  assert.deepEqual([samePort.status, /in use/.test(samePort.stderr)], [2, true], samePort.stderr);

  const sameFolder = await pushfan(['serve', '--listen', '127.0.0.1:0', '--data-dir', server.dataDir]);
  assert.deepEqual([sameFolder.status, /another/.test(sameFolder.stderr)], [2, true], sameFolder.stderr);
  assert.ok(!readdirSync(server.dataDir).includes('vapid.pem'));

  const env = { PUSHFAN_NETWORK_CA_FILE: tempFile('ca.pem', 'not a certificate') };
  const badTrust = await pushfan(['serve', '--listen', '127.0.0.1:0'], { env });
  assert.deepEqual([badTrust.status, /ca\.pem/.test(badTrust.stderr)], [2, true], badTrust.stderr);
});

test('it raises its descriptor limit, and catches the signals that process 1 must', async (t) => {
  const server = await startServer(t, { launcher: ['prlimit', '--nofile=256:900'] });
  const proc = (name) => readFileSync(`/proc/${server.process.child.pid}/${name}`, 'utf8');
  assert.match(proc('limits'), /Max open files +900 +900/);
  const caught = BigInt(`0x${/SigCgt:\s*(\w+)/.exec(proc('status'))[1]}`);
  for (const signal of [1n, 2n, 15n]) assert.equal((caught >> (signal - 1n)) & 1n, 1n);
});

test('while it drains, it refuses new work, finishes what it has, and answers those who wait', async (t) => {
  const service = await startHeldService(t);
  const server = await startServer(t);
  const { id } = await server.submit(jobFor(service, 1));
  const draft = await server.submit({ message: {}, draft: true });
  const waits = [id, draft.id].map((each) => server.call('GET', `/v1/jobs/${each}?wait=1000`));
  const upload = openRequest(`${server.url}/v1/jobs`, { method: 'POST' });
  upload.outgoing.write('{"message": {}, "draft":');
  await until(() => service.pushes.length === 1);
  assert.deepEqual(await health(server), { status: 0, stdout: 'ready\n', stderr: '' });
  assert.match((await health(server, '--timeout', '0')).stderr, /--timeout must be more than 0/);

  server.process.child.kill('SIGTERM');
  await server.process.says(/draining/);
  assertProblem(await server.call('POST', '/v1/jobs', { message: {}, draft: true }), 503, /shutting down/);
  assertProblem(await server.call('GET', '/readyz'), 503, /shutting down/);
  assert.equal((await server.call('GET', '/healthz')).status, 200);
  const draining = await health(server);
  assert.deepEqual([draining.status, /shutting down/.test(draining.stderr)], [1, true], draining.stderr);

  service.release();
  assert.deepEqual((await Promise.all(waits)).map(({ json }) => json.state), ['done', 'draft']);
  upload.outgoing.end('true}');
  assert.equal((await upload.answer).status, 202);
  assert.equal(await server.process.wait(), 0);
  assert.equal((await health(server)).status, 1);
});

for (const holder of ['a push', 'an upload']) {
  test(`a second signal cuts short the wait for ${holder}`, async (t) => {
    const service = await startHeldService(t);
    const server = await startServer(t, { config: { drain_timeout: '1h', network: { request_timeout: '1h' }, api: { client_timeout: '1h' } } });
    if (holder === 'a push') {
      await server.submit(jobFor(service, 1));
      await until(() => service.pushes.length === 1);
    } else {
      openRequest(`${server.url}/v1/jobs`, { method: 'POST' }).outgoing.write(`{"subscriptions": [${'{},'.repeat(30_000)}`);
      await server.submit({ message: {}, draft: true });
    }
    server.process.child.kill('SIGTERM');
    await server.process.says(/draining/);
    if (holder === 'an upload') await until(() => server.call('GET', '/healthz').then(() => false, () => true));
    assert.equal(await server.process.stop('SIGINT'), 0);
  });
}

test('the health check verifies TLS against the configured certificate, whatever its name and issuer', async (t) => {
  const issue = () => newAuthority().issue('DNS:*.push.example');
  const server = await startServer(t, { config: withTls(issue()) });
  const port = new URL(server.url).port;
  assert.equal((await health(server, '--listen', `0.0.0.0:${port}`)).status, 0);

  const other = await health({ ...server, configPath: tempFile('other.yaml', withTls(issue())) });
  assert.deepEqual([other.status, /certificate/.test(other.stderr)], [1, true], other.stderr);
});
