// VAPID keys travel both ways between pushfan and the tools that people already use.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createPrivateKey } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import * as webPush from 'web-push';

import { authority } from './lib/certificates.mjs';
import { ndjson, parseNdjson, pushfan, ROOT, run, tempDir, tempFile } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscription } from './lib/push-service.mjs';
import { send } from './lib/pushfan.mjs';

const SUBJECT = 'mailto:ops@example.com';

const openssl = (command, input) => execFileSync('openssl', command.split(' '), { input, stdio: 'pipe' });
const publicKeyOf = (pem) => openssl('pkey -pubout -outform DER', pem).subarray(-65).toString('base64url');

/** Runs `pushfan send` for one subscriber, with no configuration file. */
function sendWith(service, { args = [], env }) {
  const flags = ['--payload', 'hello', '--subject', SUBJECT, '--ca-file', authority.ca, '--allow-private'];
  return pushfan(['send', ...flags, ...args], { env, input: ndjson([subscription(service.origin, 1)]) });
}

/** Sends one push as each of these key files, and checks that all are signed by `publicKey`. */
async function assertAllSignAs(t, forms, publicKey) {
  const service = await startPushService(t);
  const names = Object.keys(forms);
  const identities = Object.fromEntries(names.map((name) => [name, { key_file: tempFile(name, forms[name]), subject: SUBJECT }]));
  const rows = names.map((identity, n) => ({ ...subscription(service.origin, n), identity }));

  const { status, stderr } = await send(rows, { config: { identities } });
  assert.equal(status, 0, stderr);
  assert.equal(service.pushes.length, names.length);
  for (const push of service.pushes) assert.equal(readToken(push).key, publicKey, names[push.n]);
}

test('keygen writes a key that openssl reads, and shows its public half', async () => {
  const [first, second] = await Promise.all([pushfan(['keygen']), pushfan(['keygen'])]);
  assert.equal(first.status, 0, first.stderr);
  assert.match(openssl('pkey -check -noout', first.stdout).toString(), /is valid/);
  assert.equal(first.stderr.trim().split('\n').at(-1), publicKeyOf(first.stdout));
  assert.notEqual(first.stdout, second.stdout);
});

test('keygen --out makes a private file and never overwrites one', async () => {
  const path = join(tempDir(), 'vapid.pem');
  const made = await pushfan(['keygen', '--out', path]);
  assert.deepEqual([made.status, made.stdout, statSync(path).mode & 0o777], [0, '', 0o600]);
  const pem = readFileSync(path, 'utf8');
  assert.ok(made.stderr.includes(publicKeyOf(pem)));

  const again = await pushfan(['keygen', '--out', path]);
  assert.equal(again.status, 2);
  assert.match(again.stderr, /already exists/);
  assert.doesNotMatch(again.stderr, /Public key/);
  assert.equal(readFileSync(path, 'utf8'), pem);

  const nowhere = join(tempDir(), 'absent');
  assert.equal((await pushfan(['keygen', '--out', join(nowhere, 'vapid.pem')])).status, 2);
  assert.ok(!existsSync(nowhere));
});

test('npm web-push signs with a key from keygen --json, and so does pushfan', async (t) => {
  const { stdout } = await pushfan(['keygen', '--json']);
  const pair = JSON.parse(stdout);
  assert.deepEqual(Object.keys(pair), ['publicKey', 'privateKey']);

  const vapidDetails = { subject: SUBJECT, ...pair };
  const { headers } = webPush.generateRequestDetails(subscription('https://localhost', 1), 'hello', { vapidDetails });
  assert.equal(readToken({ headers: { authorization: headers.Authorization } }).key, pair.publicKey);
  await assertAllSignAs(t, { json: stdout }, pair.publicKey);
});

test('a key from npm web-push works in every form that it is kept in', async (t) => {
  const cli = join(ROOT, 'node_modules/web-push/src/cli.js');
  const printed = (await run(process.execPath, [cli, 'generate-vapid-keys'])).stdout;
  const [publicKey, privateKey] = printed.match(/^[\w-]{43,}$/gm);
  const scalar = Buffer.from(privateKey, 'base64url');
  const json = JSON.stringify({ publicKey, privateKey }, null, 2);

  await assertAllSignAs(
    t,
    {
      printed,
      json,
      scalar: privateKey,
      standard: `"${scalar.toString('base64')}"\r\n`,
      signed: Buffer.concat([Buffer.of(0), scalar]).toString('base64url'),
      notepad: `\ufeff${json.replaceAll('\n', '\r\n')}`,
      powershell: Buffer.from(`\ufeff${printed.replaceAll('\n', '\r\n')}`, 'utf16le'),
      dotenv: `VAPID_PUBLIC_KEY=${publicKey}\nVAPID_PRIVATE_KEY=${privateKey}\n`,
    },
    publicKey,
  );
});

test('a key from openssl works in every form that it writes', async (t) => {
  const ecparam = openssl('ecparam -name prime256v1 -genkey');
  const sec1Der = openssl('ec -outform DER', ecparam);
  const pkcs8Der = openssl('pkcs8 -topk8 -nocrypt -outform DER', ecparam);

  await assertAllSignAs(
    t,
    {
      ecparam,
      sec1: openssl('ec', ecparam),
      sec1_text: openssl('ec -text', ecparam),
      sec1_bare: openssl('ec -no_public', ecparam),
      sec1_der: sec1Der,
      sec1_base64: openssl('base64', sec1Der),
      pkcs8: openssl('pkey', ecparam),
      pkcs8_der: pkcs8Der,
      pkcs8_base64: pkcs8Der.toString('base64url'),
      both_halves: Buffer.concat([openssl('pkey -pubout', ecparam), ecparam]),
      jwk: createPrivateKey(ecparam).export({ format: 'jwk' }),
    },
    publicKeyOf(ecparam),
  );
});

test('a PEM works from a variable, with its line breaks written as \\n', async (t) => {
  const service = await startPushService(t);
  const pem = openssl('genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256').toString();

  const { status, stdout, stderr } = await sendWith(service, { env: { PUSHFAN_IDENTITIES_DEFAULT_KEY: pem.replaceAll('\n', '\\n') } });
  assert.equal(status, 0, stderr);
  assert.equal(parseNdjson(stdout)[0].status, 'accepted');
  assert.equal(readToken(service.pushes[0]).key, publicKeyOf(pem));
  assert.equal(decrypt(service.pushes[0]).toString(), 'hello');
});

test('an unusable key stops the job with its cause, unquoted', async (t) => {
  const service = await startPushService(t);
  const pem = openssl('ecparam -name prime256v1 -genkey -noout');
  const [one, other] = [webPush.generateVAPIDKeys(), webPush.generateVAPIDKeys()];
  const cases = [
    [{ publicKey: one.publicKey, privateKey: other.privateKey }, /does not match/],
    [one.publicKey, /only a public key/],
    [openssl('pkey -pubout', pem), /only a public key/],
    [openssl('ecparam -name secp384r1 -genkey'), /secp384r1.*P-256/],
    [openssl('genrsa 1024'), /RSA.*P-256/],
    [openssl('pkey -aes256 -passout pass:secret', pem), /encrypted/],
  ];
  for (const [content, cause] of cases) {
    const { status, stderr } = await sendWith(service, { args: ['--vapid-key', tempFile('vapid', content)] });
    assert.equal(status, 2, stderr);
    assert.match(stderr, cause);
    assert.doesNotMatch(stderr, /[\w+-]{40}/);
  }
  assert.equal(service.connections, 0);
});
