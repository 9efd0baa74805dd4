// Other people's software accepts what pushfan sends.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { localhost } from './lib/certificates.mjs';
import { tally } from './lib/checks.mjs';
import { startNghttpd, startNginx } from './lib/judges.mjs';
import { parseNdjson, ROOT, start, tempDir, until } from './lib/process.mjs';
import { subscriptions } from './lib/push-service.mjs';
import { send, vapid } from './lib/pushfan.mjs';

test('nginx accepts and logs every push once', async (t) => {
  const nginx = await startNginx(t);
  const { results } = await send(subscriptions(nginx.origin, 1500));

  assert.deepEqual(tally(results), { accepted: 1500 });
  await until(() => nginx.log().length >= 1500);
  assert.deepEqual(nginx.log().sort(), results.map(({ index }) => `201 HTTP/2.0 108 /push/${index}`).sort());
});

test('nghttpd accepts every push at the first attempt', async (t) => {
  const nghttpd = await startNghttpd(t);
  const rows = subscriptions(nghttpd.origin, 1500).map((row) => ({ ...row, endpoint: row.endpoint.replace('push/', 'push?') }));
  const { results } = await send(rows);

  assert.deepEqual(tally(results, ({ code, attempts }) => `${code} after ${attempts}`), { '200 after 1': 1500 });
});

test('a real Firefox decrypts pushes and hands them to its service worker', async () => {
  const payloads = [Buffer.from('Hello, Firefox ✓'), randomBytes(3993), ...Array.from({ length: 30 }, (_, i) => randomBytes(i + 1))];
  const file = join(tempDir(), 'subscription.json');
  const firefox = ['firefox-esr', 'firefox'].find((name) => !spawnSync(name, ['--version']).error);
  const receiver = start(process.execPath, [
    join(ROOT, 'tests/firefox-receiver/firefox-receiver.mjs'),
    ...['--cert', localhost.cert, '--key', localhost.key, `--vapid-public=${vapid.publicKey}`, '--firefox', firefox],
    ...['--subscriptions', file, '--expect', payloads.length + 4, '--timeout', 110],
  ]);
  await until(() => receiver.over || existsSync(file));
  assert.ok(!receiver.over, receiver.stderr);
  const subscription = JSON.parse(readFileSync(file));

  await send(payloads.map((payload) => ({ ...subscription, payload_base64: payload.toString('base64') })), { args: [] });
  await send([subscription], { args: ['--payload', 'by OpenSSL'], config: { crypto: 'openssl' } });
  await send([subscription], { args: ['--payload', 'legacy', '--encoding', 'aesgcm'] });
  await send([subscription], { args: ['--payload', 'padded', '--pad-to', 2000] });
  await send([subscription], { args: [] });

  assert.equal(await receiver.wait(), 0, receiver.stderr);
  const expected = [...payloads, 'by OpenSSL', 'legacy', 'padded'].map((payload) => Buffer.from(payload).toString('base64'));
  assert.deepEqual(parseNdjson(receiver.stdout).map((push) => push.base64).sort(), [...expected, null].sort());
});
