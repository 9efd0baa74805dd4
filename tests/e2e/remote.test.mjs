// The commands that talk to a running server.
import assert from 'node:assert/strict';
import { openSync, readdirSync } from 'node:fs';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';

import { tally } from './lib/checks.mjs';
import { freePort, ndjson, parseNdjson, PUSHFAN, pushfan, start, tempDir, tempFile, until } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const token = 'a-token-that-is-long-enough-for-tests';

test('send --server and jobs work against a server that wants a token', async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => (n === 3 ? 410 : 201) });
  const server = await startServer(t, { config: { api: { tokens: [token] } }, token });
  const env = { PUSHFAN_SERVER: server.url, PUSHFAN_TOKEN: token, PUSHFAN_TOKEN_FILE: '' };
  const file = tempFile('rows.gz', gzipSync(ndjson(subscriptions(service.origin, 1200))));

  const refused = await pushfan(['send', file, '--server', server.url]);
  assert.equal(refused.status, 2);
  assert.match(refused.stderr, /401.*PUSHFAN_TOKEN/);

  const sent = await pushfan(['send', file, '--server', server.url, '--token-file', tempFile('token', `${token}\n`), '--payload', 'hi', '--topic', 'news']);
  assert.equal(sent.status, 0, sent.stderr);
  assert.deepEqual(tally(parseNdjson(sent.stdout)), { accepted: 1199, gone: 1 });
  assert.match(sent.stderr, /1 gone \(unsubscribed\)/);
  assert.deepEqual([decrypt(service.pushes[0]).toString(), service.pushes[0].headers.topic], ['hi', 'news']);

  const draft = await server.submit({ message: {}, draft: true });
  const jobs = async (...args) => (await pushfan(['jobs', ...args], { env })).stdout;
  const listed = parseNdjson(await jobs('list'));
  assert.deepEqual(listed.map((job) => job.state), ['draft', 'done']);
  const { id } = listed[1];
  assert.deepEqual(parseNdjson(await jobs('list', '--state', 'done')).map((job) => job.id), [id]);
  assert.equal(JSON.parse(await jobs('show', id, '--wait')).counts.accepted, 1199);
  assert.equal(JSON.parse(await jobs('results', id, '--status', 'gone')).id, 'u3');
  assert.match(await jobs('results', id, '--status', 'gone', '--format', 'csv'), /^index,id,.*\r\n3,u3,/);
  assert.equal(JSON.parse(await jobs('cancel', draft.id)).state, 'cancelled');

  const unknown = await pushfan(['jobs', 'show', 'nosuchjob'], { env });
  assert.deepEqual([unknown.status, /404/.test(unknown.stderr)], [1, true]);
  const unwritten = await pushfan(['jobs', 'list'], { env, stdio: ['pipe', openSync('/dev/full', 'w'), 'pipe'] });
  assert.deepEqual([unwritten.status, /No space/.test(unwritten.stderr)], [1, true]);
  const mistyped = await pushfan(['jobs', 'results', id, '--status', 'dead'], { env });
  assert.deepEqual([mistyped.status, /--status takes/.test(mistyped.stderr)], [2, true]);
});

test('a file that the server cannot read leaves no job behind', async (t) => {
  const server = await startServer(t);
  const cut = gzipSync(ndjson(subscriptions('https://localhost:1', 500))).subarray(0, 5000);
  const { status, stderr } = await pushfan(['send', '--server', server.url], { input: cut });

  assert.equal(status, 2);
  assert.match(stderr, /gzip/);
  assert.deepEqual((await server.call('GET', '/v1/jobs')).json.jobs, []);
});

test('send --server rides out a restart, and Ctrl-C cancels its job', async (t) => {
  const service = await startPushService(t);
  const args = ['--listen', `127.0.0.1:${await freePort()}`];
  const first = await startServer(t, { args });
  const sender = start(PUSHFAN, ['send', '--server', first.url, '--rate', 20], { input: ndjson(subscriptions(service.origin, 5000)) });

  await until(() => service.pushes.length > 0);
  await sender.says(/started job/);
  await first.process.stop();
  await startServer(t, { args, dataDir: first.dataDir });
  assert.equal(await sender.stop('SIGINT'), 1);
  assert.deepEqual(tally(parseNdjson(sender.stdout)), { accepted: service.pushes.length, cancelled: 5000 - service.pushes.length });
});

test('demo delivers and decrypts a job, with no set-up', async () => {
  const { status, stdout, stderr } = await pushfan(['demo', '--count', 300]);
  assert.equal(status, 0, stderr);
  const count = (pattern) => Number(pattern.exec(stdout)[1]);
  assert.equal(count(/(\d+) accepted/) + count(/(\d+) gone/), 300);
  assert.deepEqual([count(/pruned the (\d+)/), count(/would go to (\d+)/)], [count(/(\d+) gone/), count(/(\d+) accepted/)]);
  assert.equal(count(/decrypted (\d+)/), count(/(\d+) accepted/));
});

test('demo leaves nothing behind after Ctrl-C during its upload', async () => {
  const TMPDIR = tempDir();
  const demo = start(PUSHFAN, ['demo', '--count', 10_000_000], { env: { TMPDIR } });
  await demo.says(/stand-in/);
  assert.equal(await demo.stop('SIGINT'), 1);
  assert.deepEqual(readdirSync(TMPDIR), []);
});
