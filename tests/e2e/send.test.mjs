import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { newGate, pick, tally } from './lib/checks.mjs';
import { ndjson, parseNdjson, PUSHFAN, pushfan, start, tempFile, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { byIndex, configFile, newVapidKey, send, startServer, vapid } from './lib/pushfan.mjs';

const cpuFlags = readFileSync('/proc/cpuinfo', 'utf8');
const BACK_ENDS = { openssl: true, portable: true, avx2: /\bavx2\b/.test(cpuFlags), avx512: /\bavx512f\b/.test(cpuFlags), ifma: /\bavx512ifma\b/.test(cpuFlags) };

for (const [crypto, supported] of Object.entries(BACK_ENDS)) {
  test(`http_ece decrypts every push, each with its own key and salt (${crypto})`, { skip: !supported }, async (t) => {
    const service = await startPushService(t);
    const { status, stderr } = await send(subscriptions(service.origin, 203), { args: ['--payload', 'Grüße'], config: { crypto } });

    assert.equal(status, 0, stderr);
    assert.doesNotMatch(stderr, /error|warn/);
    assert.deepEqual(tally(service.pushes, (push) => decrypt(push).toString()), { Grüße: 203 });
    for (const [from, to] of [[0, 16], [21, 86]]) {
      assert.equal(new Set(service.pushes.map((push) => push.body.toString('hex', from, to))).size, 203);
    }
  });
}

test('flags alone are enough, and the request and the result are as documented', async (t) => {
  const service = await startPushService(t);
  const row = { ...subscription(service.origin, 7), endpoint: `${service.origin}/push/7/../a//b?token=x%2Fy+z&q` };
  const { status, stdout, stderr } = await pushfan([
    ...['send', tempFile('rows.json', [row]), '--payload', 'hi', '--ttl', 600, '--urgency', 'high', '--topic', 'news'],
    ...['--vapid-key', vapid.file, '--subject', 'mailto:me@example.com', '--ca-file', authority.ca, '--allow-private'],
  ]);

  assert.equal(status, 0, stderr);
  assert.deepEqual(JSON.parse(stdout), { index: 0, id: 'u7', endpoint: row.endpoint, status: 'accepted', code: 201, attempts: 1, reason: null, detail: null });
  const [push] = service.pushes;
  assert.deepEqual(pick(push, 'method', 'path', 'httpVersion'), { method: 'POST', path: '/push/7/../a//b?token=x%2Fy+z&q', httpVersion: '2.0' });
  assert.deepEqual(pick(push.headers, 'urgency', 'topic', 'content-encoding', 'content-length'), { urgency: 'high', topic: 'news', 'content-encoding': 'aes128gcm', 'content-length': '105' });
  assert.ok(push.headers.ttl > 500 && push.headers.ttl <= 600);
  const { key, header, claims } = readToken(push);
  assert.deepEqual([key, header.alg, claims.aud, claims.sub], [vapid.publicKey, 'ES256', service.origin, 'mailto:me@example.com']);
  assert.ok(claims.exp > Date.now() / 1000 && claims.exp <= Date.now() / 1000 + 86400);
});

test('payloads run from none, through empty, to 3,993 bytes', async (t) => {
  const service = await startPushService(t);
  const rows = subscriptions(service.origin, 1);
  const largest = randomBytes(3993);

  await send([{ endpoint: rows[0].endpoint }], { args: [] });
  await send(rows, { args: ['--payload', ''] });
  await send(rows, { args: ['--payload-file', tempFile('payload', largest)] });
  const [none, empty, full] = service.pushes;
  assert.deepEqual([none.headers['content-length'], none.headers['content-encoding']], ['0', undefined]);
  assert.deepEqual([empty.body.length, decrypt(empty).length], [103, 0]);
  assert.deepEqual([full.body.length, decrypt(full)], [4096, largest]);
});

test('rows choose their own payload, coding and identity; padding hides the length', async (t) => {
  const service = await startPushService(t);
  const old = newVapidKey();
  const extras = [{}, { payload: { a: 1 } }, { content_encoding: 'aesgcm' }, { identity: 'old' }, { identity: 'nobody' }, { keys: undefined }];
  const { status, results } = await send(extras.map((extra, n) => ({ ...subscription(service.origin, n), ...extra })), {
    args: ['--payload', 'hi', '--pad-to', 100],
    config: { identities: { old: { key_file: old.file, claims: { team: 7 } } } },
  });

  assert.equal(status, 1);
  assert.deepEqual(results.map((result) => result.reason ?? result.status), ['accepted', 'accepted', 'accepted', 'accepted', 'unknown_identity', 'bad_keys']);
  const pushes = service.pushes.sort((a, b) => a.n - b.n);
  assert.deepEqual(pushes.map((push) => decrypt(push).toString()), ['hi', '{"a":1}', 'hi', 'hi']);
  assert.deepEqual(pushes.map((push) => push.body.length), [203, 203, 118, 203]);
  assert.deepEqual(pushes.map((push) => readToken(push).key), [vapid.publicKey, vapid.publicKey, vapid.publicKey, old.publicKey]);
  assert.equal(readToken(pushes[3]).claims.team, 7);
});

test('a job for one origin uses every worker, one token and no more connections than its cap', async (t) => {
  const service = await startPushService(t);
  const { results } = await send(subscriptions(service.origin, 4500), {
    args: [],
    config: { threads: 3, origins: { [service.origin]: { max_connections: 3 } } },
  });

  assert.deepEqual(results.map((result) => result.index), [...Array(4500).keys()]);
  assert.equal(new Set(service.pushes.map((push) => push.n)).size, service.pushes.length);
  assert.equal(new Set(service.pushes.map((push) => push.headers.authorization)).size, 1);
  assert.equal(service.connections, 3);
});

test('the audience of an IDN host is its Unicode form, and WNS is told not to cache a TTL of 0', async (t) => {
  const hosts = ['xn--bcher-kva.example', 'db5p.notify.windows.com'];
  const service = await startPushService(t, { tls: authority.issue(...hosts.map((host) => `DNS:${host}`)) });
  const origins = Object.fromEntries(hosts.map((host) => [`https://${host}`, { connect_to: `127.0.0.1:${service.port}` }]));
  await send([subscription('https://Bücher.example:443', 0), subscription(`https://${hosts[1]}`, 1)], {
    args: ['--ttl', 0],
    config: { origins, network: { resolver: '127.0.0.1:9' } },
  });

  const [idn, wns] = service.pushes.sort((a, b) => a.n - b.n);
  assert.deepEqual([readToken(idn).claims.aud, idn.headers[':authority']], ['https://bücher.example', hosts[0]]);
  assert.deepEqual([idn.headers['x-wns-cache-policy'], wns.headers['x-wns-cache-policy'], wns.headers.ttl], [undefined, 'no-cache', '0']);
});

test('an origin can do without VAPID, and then without a key', async (t) => {
  const [plain, other] = [await startPushService(t), await startPushService(t)];
  const origins = { [plain.origin]: { vapid: false, headers: { Authorization: 'Bearer app' } } };
  const rows = [subscription(plain.origin, 0), { ...subscription(plain.origin, 1), content_encoding: 'aesgcm' }, subscription(other.origin, 2)];
  const { results } = await send(rows, { config: { origins, identities: { default: {} } } });

  assert.deepEqual(results.map((result) => result.reason ?? result.status), ['accepted', 'accepted', 'unknown_identity']);
  assert.deepEqual(tally(plain.pushes, (push) => `${push.headers.authorization}: ${decrypt(push)}`), { 'Bearer app: hello': 2 });
});

test('the exit status and the summary say how it went', async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => [201, 410, 404, 403][n] });
  const placeholder = subscription('https://permanently-removed.invalid', 9);
  const config = { network: { resolver: '127.0.0.1:9' } };

  const clean = await send([...subscriptions(service.origin, 3), placeholder], { config });
  assert.equal(clean.status, 0);
  assert.deepEqual(clean.results.map((result) => [result.status, result.attempts]), [['accepted', 1], ['gone', 1], ['gone', 1], ['gone', 0]]);
  assert.match(clean.stderr, /1 gone \(unsubscribed\): .*[Dd]elete/);

  const troubled = await send([...subscriptions(service.origin, 4), { endpoint: 'nonsense' }]);
  assert.equal(troubled.status, 1);
  assert.deepEqual(tally(troubled.results), { accepted: 1, gone: 2, rejected: 1, invalid: 1 });
  assert.match(troubled.stderr, /1 rejected \(auth\): \w/);
  assert.doesNotMatch(troubled.stderr, /\/push\//);
});

test('nothing starts, with status 2, when the request is wrong', async (t) => {
  const service = await startPushService(t);
  const cases = [
    [['--payload', 'x'.repeat(3994)], /payload/],
    [['--payload', 'a', '--payload-file', 'b'], /not both/],
    [['--payload', '--dry-run'], /--payload needs a value/],
    [[tempFile('job.json', { message: { payload: 'hi' }, subscriptions: subscriptions(service.origin, 1) })], /"message"/],
    [['--ttl', '-1'], /ttl/i],
    [['--urgency', 'now'], /urgency/i],
    [['--topic', 'no spaces'], /topic/i],
    [['--identity', 'nobody'], /nobody/],
    [['--paylod', 'x'], /did you mean --payload/],
    [['missing.csv'], /missing\.csv/],
    [['--ca-file', 'missing.pem'], /missing\.pem/],
  ];
  for (const [args, message] of cases) {
    const { status, stdout, stderr } = await send(subscriptions(service.origin, 1), { args });
    assert.deepEqual([status, stdout], [2, ''], stderr);
    assert.match(stderr, message);
  }
  const keyless = await pushfan(['send'], { input: ndjson(subscriptions(service.origin, 1)) });
  assert.equal(keyless.status, 2);
  assert.match(keyless.stderr, /--vapid-key/);
  assert.equal(service.connections, 0);
});

for (const interrupts of [1, 2]) {
  test(`every row has a result after ${interrupts} Ctrl-C`, async (t) => {
    const gate = newGate();
    const service = await startPushService(t, { answer: () => gate.passage, settings: { maxConcurrentStreams: 10 } });
    const config = configFile({ origins: { [service.origin]: { max_connections: 1 } } });
    const sender = start(PUSHFAN, ['send', '--config', config], { input: ndjson(subscriptions(service.origin, 2500)) });

    await until(() => service.pushes.length === 10);
    sender.child.kill('SIGINT');
    await sender.says(/cancelling/);
    if (interrupts === 1) gate.open();
    else sender.child.kill('SIGINT');

    assert.equal(await sender.wait(), 1);
    const results = byIndex(parseNdjson(sender.stdout));
    const accepted = interrupts === 1 ? { accepted: service.pushes.length } : {};
    assert.deepEqual(tally(results), { ...accepted, cancelled: 2500 - (accepted.accepted ?? 0) });
    assert.deepEqual(results.map((result) => result.index), [...Array(2500).keys()]);
  });
}

const caughtSignals = (pid) => BigInt(`0x${readFileSync(`/proc/${pid}/status`, 'utf8').match(/SigCgt:\s*(\w+)/)[1]}`);

for (const launcher of ['env', 'nohup']) {
  test(`every row has a result after a hangup, under ${launcher}`, async (t) => {
    const gate = newGate();
    const service = await startPushService(t, { answer: () => gate.passage });
    // Without nohup, the rate keeps the job from ending by itself.
    const args = [PUSHFAN, 'send', '--config', configFile(), ...(launcher === 'env' ? ['--rate', '1'] : [])];
    const sender = start('env', ['--default-signal=HUP', launcher, ...args], { input: ndjson(subscriptions(service.origin, 200)) });

    await until(() => service.pushes.length > 0);
    // The signal is watched from just after sending starts, together with SIGINT.
    await until(() => caughtSignals(sender.child.pid) & (launcher === 'env' ? 1n : 2n));
    sender.child.kill('SIGHUP');
    gate.open();

    assert.equal(await sender.wait(), launcher === 'env' ? 1 : 0);
    const { accepted, cancelled = 0 } = tally(parseNdjson(sender.stdout));
    assert.deepEqual([accepted, cancelled], [service.pushes.length, 200 - accepted]);
  });
}

test('a rate too low for the TTL is warned of', async (t) => {
  const rows = subscriptions('https://push.example', 12);
  const server = await startServer(t);
  for (const [ttl, warned] of [[10, true], [11, false], [0, false]]) {
    const { stderr } = await send(rows, { args: ['--dry-run', '--rate', 1, '--ttl', ttl] });
    const { warnings } = await server.submit({ message: { ttl }, rate: 1, draft: true, subscriptions: rows });
    assert.deepEqual([stderr, warnings.join()].map((text) => /ttl runs out/.test(text)), [warned, warned]);
  }
});

test('a terminal gets a progress bar with the rate and the time left', async (t) => {
  const [most, last] = [newGate(), newGate()];
  const service = await startPushService(t, { answer: ({ n }) => (n < 149 ? most : last).passage });
  const rows = tempFile('rows', ndjson(subscriptions(service.origin, 150)));
  const command = `'${PUSHFAN}' send '${rows}' --config '${configFile()}' >/dev/null`;
  const terminal = start('script', ['-qec', command, '/dev/null'], { env: { TERM: 'xterm' } });

  await terminal.says(/\[-+\] +0% +0\/150 +waiting/);
  most.open();
  await terminal.says(/\[#+-+\] +\d+% +\d+\/150 +\d+\/s +\w+ left/);
  last.open();
  assert.equal(await terminal.wait(), 0);
});

test('every command answers --help and --version', async () => {
  const visit = async (path) => {
    const help = await pushfan([...path, '--help']);
    assert.deepEqual([help.status, help.stdout.includes(`Usage: ${['pushfan', ...path].join(' ')}`)], [0, true]);
    assert.match((await pushfan([...path, '--version'])).stdout, /^pushfan \d+\.\d+\.\d+\n$/);
    const names = /Commands:\n([^]*?)\n\n/.exec(help.stdout)?.[1].match(/(?<=^ {2})\S+/gm) ?? [];
    for (const name of names) await visit([...path, name]);
    return names;
  };
  assert.ok((await visit([])).includes('send'));
});
