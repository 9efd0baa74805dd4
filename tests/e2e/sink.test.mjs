// The sink as a push service (RFC 8030, RFC 8292) and as a browser, with npm web-push and Node's crypto as its clients.
import assert from 'node:assert/strict';
import { createECDH, createHash, generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import https from 'node:https';
import { join } from 'node:path';
import { test } from 'node:test';

import * as webpush from 'web-push';

import { authority, localhost } from './lib/certificates.mjs';
import { parseNdjson, PUSHFAN, pushfan, run, start, tempDir, until } from './lib/process.mjs';
import { send } from './lib/pushfan.mjs';
import { http2Call, startSink } from './lib/sink.mjs';

const OPTIONS_TYPE = 'application/webpush-options+json';
const nowS = () => Math.floor(Date.now() / 1000);
const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

function newSender() {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const point = pair.publicKey.export({ type: 'spki', format: 'der' }).subarray(-65);
  const key = point.toString('base64url');
  function token(claims, header = { typ: 'JWT', alg: 'ES256' }) {
    const input = `${encode(header)}.${encode({ exp: nowS() + 3600, sub: 'mailto:ops@example.com', ...claims })}`;
    const signature = sign('sha256', Buffer.from(input), { key: pair.privateKey, dsaEncoding: 'ieee-p1363' });
    return `${input}.${signature.toString('base64url')}`;
  }
  return { key, point, token, header: (...args) => ({ authorization: `vapid t=${token(...args)}, k=${key}` }) };
}

async function subscribe(sink, type, body, path = '/subscribe') {
  const reply = await sink.call('POST', path, { headers: { 'content-type': type }, body });
  assert.equal(reply.status, 201, reply.text);
  const [, endpoint] = /^<(.+)>; rel="urn:ietf:params:push"$/.exec(reply.headers.link);
  return { endpoint, location: reply.headers.location };
}

const restricted = (sink, sender) => subscribe(sink, OPTIONS_TYPE, JSON.stringify({ vapid: sender.key }));

test('web-push delivers in both codings, and the messages can be read back', async (t) => {
  const sink = await startSink(t);
  const keys = webpush.generateVAPIDKeys();
  const rows = await sink.mint(3, `&vapid=${keys.publicKey}`);
  const options = {
    vapidDetails: { subject: 'mailto:news@example.com', ...keys },
    agent: new https.Agent({ ca: sink.ca }),
    TTL: 90,
  };
  const binary = Buffer.from([0xff, 0, 0xfe]);
  for (const contentEncoding of ['aes128gcm', 'aesgcm']) {
    const extra = { contentEncoding, urgency: 'high', topic: 'scores' };
    assert.equal((await webpush.sendNotification(rows[0], `${contentEncoding} é`, { ...options, ...extra })).statusCode, 201);
  }
  await webpush.sendNotification(rows[1], binary, options);
  await webpush.sendNotification(rows[1], null, options);
  await webpush.sendNotification(rows[1], 'x'.repeat(3993), options);
  await webpush.sendNotification({ ...rows[2], keys: rows[1].keys }, 'meant for another', options);

  const messages = await sink.messages();
  const { received_at: receivedAt, ...first } = messages[0];
  assert.deepEqual(first, {
    id: 1, subscription: '0', ttl: 90, urgency: 'high', topic: 'scores', encoding: 'aes128gcm', payload: 'aes128gcm é',
  });
  assert.ok(Date.parse(receivedAt) <= Date.now());
  assert.deepEqual([messages[1].encoding, messages[1].payload], ['aesgcm', 'aesgcm é']);
  assert.equal(messages[2].payload_base64, binary.toString('base64'));
  assert.deepEqual([messages[3].encoding, messages[3].payload], [null, undefined]);
  assert.equal(messages[4].payload.length, 3993);
  assert.ok(messages[5].error && !messages[5].payload);

  const stats = await sink.stats();
  assert.deepEqual([stats.accepted, stats.decrypted, stats.undecryptable, stats.http2_requests], [6, 4, 1, 0]);
  assert.deepEqual(stats.senders, [
    { kind: 'vapid', key: keys.publicKey, unverified_contact: 'mailto:news@example.com', requests: 6, accepted: 6 },
  ]);
});

test('pushfan send reaches every minted subscription once, with one verified token', async (t) => {
  const sink = await startSink(t, ['--track']);
  const rows = await sink.mint(300);
  const sent = await send([...rows, rows[7]], { config: { network: { ca_file: sink.caFile } } });
  assert.equal(sent.status, 0, sent.stderr);
  const stats = await sink.stats();
  assert.deepEqual([stats.decrypted, stats.distinct, stats.repeated, stats.tokens_verified], [301, 300, 1, 1]);
});

test('only the options media type restricts a subscription', async (t) => {
  const sink = await startSink(t);
  const options = JSON.stringify({ future: [1], vapid: newSender().key });
  for (const [type, body, status] of [
    [OPTIONS_TYPE, options, 401],
    [`${OPTIONS_TYPE.toUpperCase()} ; charset=utf-8`, options, 401],
    [OPTIONS_TYPE, '{"future": 1}', 201],
    ['application/json', options, 201],
    ['text/plain', '{'.repeat(9000), 201],
    [undefined, undefined, 201],
  ]) {
    const { endpoint } = await subscribe(sink, type, body, '/subscribe/');
    assert.equal((await sink.push(endpoint)).status, status, `${type} ${body}`);
  }
  const offCurve = Buffer.alloc(65, 4).toString('base64url');
  for (const body of ['{', '[]', '{"vapid": 7}', '{"vapid": "AAAA"}', `{"vapid": "${offCurve}"}`]) {
    assert.equal((await sink.call('POST', '/subscribe', { headers: { 'content-type': OPTIONS_TYPE }, body })).status, 400);
  }
});

test('a deleted subscription is gone, and an altered endpoint is unknown', async (t) => {
  const sink = await startSink(t);
  const { endpoint, location } = await subscribe(sink);
  assert.equal((await sink.push(endpoint)).status, 201);
  assert.equal((await sink.call('DELETE', location)).status, 204);
  assert.equal((await sink.push(endpoint)).status, 410);
  assert.equal((await sink.call('DELETE', location)).status, 404);

  const unrestricted = (await restricted(sink, newSender())).endpoint.replace(/\.[^.]+$/, '');
  assert.equal((await sink.push(unrestricted)).status, 404);
  assert.equal((await sink.push('/push/anything')).status, 404);
  const wrongMethod = await sink.call('PUT', '/stats');
  assert.deepEqual([wrongMethod.status, wrongMethod.headers.allow], [405, 'GET, DELETE']);
});

test('tokens are judged by every rule of RFC 8292', async (t) => {
  const sink = await startSink(t);
  const [sender, other] = [newSender(), newSender()];
  const { endpoint } = await restricted(sink, sender);
  const aud = sink.origin;
  const good = sender.token({ aud });

  const absent = await sink.push(endpoint);
  assert.deepEqual([absent.status, absent.headers['www-authenticate']], [401, 'vapid']);
  const cases = {
    'another scheme': [401, { authorization: 'Basic dTpw' }],
    'any order, and unknown parameters': [201, { authorization: `VAPID realm="a, b", k="${sender.key}",x=1, t=${good}` }],
    'an array with our origin': [201, sender.header({ aud: ['https://other.example', aud] })],
    'no contact': [201, sender.header({ aud, sub: undefined })],
    'just under a day': [201, sender.header({ aud, exp: nowS() + 86_400 })],
    'over a day': [403, sender.header({ aud, exp: nowS() + 87_000 })],
    expired: [403, sender.header({ aud, exp: nowS() - 2 })],
    'no exp': [403, sender.header({ aud, exp: undefined })],
    'no aud': [403, sender.header({})],
    'another origin': [403, sender.header({ aud: 'https://other.example' })],
    'a trailing slash': [403, sender.header({ aud: `${aud}/` })],
    'an array without our origin': [403, sender.header({ aud: ['https://other.example'] })],
    'another algorithm': [403, sender.header({ aud }, { alg: 'ES384' })],
    'no algorithm': [403, sender.header({ aud }, { alg: 'none' })],
    'a bad signature': [403, { authorization: `vapid t=${other.token({ aud })}, k=${sender.key}` }],
    'another key': [403, other.header({ aud })],
    'no key': [403, { authorization: `vapid t=${good}` }],
    'no token': [403, { authorization: `vapid k=${sender.key}` }],
  };
  for (const [name, [status, headers]] of Object.entries(cases)) {
    assert.equal((await sink.push(endpoint, headers)).status, status, name);
  }
  const counted = (await sink.stats()).senders.map((each) => [each.key, each.unverified_contact, each.requests]);
  assert.deepEqual(new Set(counted), new Set([[sender.key, 'mailto:ops@example.com', 3], [sender.key, null, 1], [null, null, 15]]));

  const open = (await subscribe(sink)).endpoint;
  assert.equal((await sink.push(open, cases.expired[1])).status, 403);
  assert.equal((await sink.push(open, cases['another key'][1])).status, 201);
});

test('the signing key may not be the encryption key', async (t) => {
  const sink = await startSink(t);
  const sender = newSender();
  const { endpoint } = await subscribe(sink);
  const token = sender.header({ aud: sink.origin });
  const body = (key) => Buffer.concat([randomBytes(16), Buffer.from([0, 0, 16, 0, 65]), key, randomBytes(20)]);
  const fresh = createECDH('prime256v1').generateKeys();
  const modern = { ...token, 'content-encoding': 'aes128gcm' };
  assert.equal((await sink.push(endpoint, modern, body(fresh))).status, 201);
  assert.equal((await sink.push(endpoint, modern, body(sender.point))).status, 400);
  assert.equal((await sink.push(endpoint, { ...token, 'content-encoding': 'aesgcm', 'crypto-key': `dh=${sender.key}` }, 'x')).status, 400);
});

test('a cached token still expires, and is good for its own origin and key only', async (t) => {
  const sink = await startSink(t, ['--no-decrypt']);
  const sender = newSender();
  const headers = sender.header({ aud: 'https://a.example' });
  for (let i = 0; i < 3; i++) assert.equal((await sink.push('/push/x', { ...headers, ':authority': 'A.example:443' })).status, 201);
  assert.equal((await sink.stats()).tokens_verified, 1);
  assert.equal((await sink.push('/push/x', { ...headers, ':authority': 'b.example' })).status, 403);

  const legacy = { authorization: `WebPush ${sender.token({ aud: sink.origin })}` };
  assert.equal((await sink.push('/push/x', { ...legacy, 'crypto-key': `p256ecdsa=${sender.key}` })).status, 201);
  assert.equal((await sink.push('/push/x', { ...legacy, 'crypto-key': `p256ecdsa=${newSender().key}` })).status, 403);

  const brief = await until(async () => {
    const attempt = sender.header({ aud: sink.origin, exp: nowS() + 1 });
    return (await sink.push('/push/x', attempt)).status === 201 && attempt;
  });
  await until(async () => (await sink.push('/push/x', brief)).status === 403);
});

test("the specification's example token verifies at its date, and not today", async (t) => {
  const key = 'BA1Hxzyi1RUM1b5wjxsn7nGxAszw2u61m164i3MrAIxHF6YK5h4SDYic-dRuU_RCPCfA5aq9ojSwk5Y2EmClBPs';
  const token =
    'eyJ0eXAiOiJKV1QiLCJhbGciOiJFUzI1NiJ9.eyJhdWQiOiJodHRwczovL3B1c2guZXhhbXBsZS5uZXQiLCJleHAiOjE0NTM1MjM3NjgsInN1YiI6Im1h' +
    'aWx0bzpwdXNoQGV4YW1wbGUuY29tIn0.i3CYb7t4xfxCDquptFOepC9GAu_HLGkMlMuCGSK2rpiUfnK9ojFwDXb1JrErtmysazNjjvW2L9OkSSHzvoD1oA';
  for (const [clock, status] of [[['--now', '2016-01-23T00:00:00Z'], 201], [[], 403]]) {
    const sink = await startSink(t, ['--origin', 'https://push.example.net', ...clock]);
    const { endpoint } = await restricted(sink, { key });
    assert.match(endpoint, /^https:\/\/push\.example\.net\/push\//);
    const reply = await sink.push(endpoint, { authorization: `vapid t=${token}, k=${key}` });
    assert.equal(reply.status, status, reply.text);
    assert.equal(/Jan 2016/.test(reply.headers.date), status === 201);
  }
});

test('TTL, Topic, Urgency and size are checked', async (t) => {
  const sink = await startSink(t);
  const { endpoint } = await subscribe(sink);
  for (const [status, headers, body] of [
    [400, { ttl: undefined }], [400, { ttl: '-1' }], [400, { ttl: '1.5' }], [400, { ttl: ['1', '2'] }], [201, { ttl: 0 }],
    [201, { topic: 'a-_9'.repeat(8) }], [400, { topic: 'a'.repeat(33) }], [400, { topic: 'a+b' }], [400, { topic: '' }],
    [201, { urgency: 'very-low' }], [400, { urgency: 'urgent' }], [400, { urgency: ['low', 'high'] }],
    [201, {}, Buffer.alloc(4096)], [413, {}, Buffer.alloc(4097)], [413, {}, Buffer.alloc(1 << 20)],
  ]) {
    assert.equal((await sink.push(endpoint, headers, body)).status, status, `${JSON.stringify(headers)} ${body?.length}`);
  }
  assert.equal((await sink.push(endpoint, { ttl: '9'.repeat(30) })).headers.ttl, '2419200');
});

test('a topic replaces only messages that are still kept', async (t) => {
  const sink = await startSink(t, ['--keep', 3]);
  const mine = await subscribe(sink);
  async function waitingAfter(topics) {
    for (const topic of topics) await sink.push(mine.endpoint, { topic }, topic);
    return (await sink.lines(mine.location)).map(({ id, topic }) => `${topic}${id}`);
  }
  assert.deepEqual(await waitingAfter('abcd'), ['b2', 'c3', 'd4']);
  assert.deepEqual(await waitingAfter('a'), ['c3', 'd4', 'a5']);
  assert.deepEqual(await waitingAfter('dxd'), ['x7', 'd8']);
  await sink.call('DELETE', '/stats');
  assert.deepEqual(await waitingAfter('dxd'), ['x10', 'd11']);
});

test('a subscription holds what is not expired, replaced or acknowledged', async (t) => {
  const sink = await startSink(t, ['--keep', 6]);
  const [mine, theirs] = [await subscribe(sink), await subscribe(sink)];
  await sink.push(mine.endpoint, {}, 'pushed out');
  await sink.push(mine.endpoint, { topic: 'score' }, 'replaced');
  await sink.push(mine.endpoint, { topic: 'score' }, 'latest');
  await sink.push(theirs.endpoint, { topic: 'score' }, 'theirs');
  await sink.push(mine.endpoint, { ttl: 0 }, 'expired');
  const { location } = (await sink.push(mine.endpoint, {}, 'acknowledged')).headers;
  await sink.push(mine.endpoint, {}, 'plain');
  const bodies = (messages) => messages.map((message) => atob(message.body_base64));

  assert.deepEqual(bodies([(await sink.call('GET', location)).json]), ['acknowledged']);
  assert.equal((await sink.call('DELETE', location)).status, 204);
  assert.equal((await sink.call('GET', location)).status, 404);
  assert.deepEqual(bodies(await sink.lines(mine.location)), ['latest', 'plain']);
  assert.equal((await sink.messages()).length, 6);
  assert.deepEqual(bodies(await sink.lines('/messages?after=6')), ['plain']);

  await sink.call('DELETE', '/stats');
  const { requests, connections_opened: connections, senders } = await sink.stats();
  assert.deepEqual([requests, connections, senders, await sink.messages()], [0, 0, [], []]);
});

test('the command line mints what the route does, for the same seed only', async (t) => {
  const sink = await startSink(t, ['--seed', 5]);
  const offline = async (seed) => {
    const flags = ['--mint', 5000, '--first', 10, '--endpoint-length', 200, '--origin', sink.origin, '--seed', seed];
    return parseNdjson((await pushfan(['sink', ...flags])).stdout);
  };
  const rows = await sink.mint(5000, '&first=10&endpoint_length=200');
  assert.deepEqual(await offline(5), rows);
  assert.deepEqual([rows[0].id, rows[0].endpoint.length, new Set(rows.map((row) => row.keys.auth)).size], ['10', 200, 5000]);
  assert.equal((await sink.push(rows[4999].endpoint)).status, 201);
  assert.equal((await sink.push((await offline(6))[0].endpoint)).status, 404);
  for (const query of ['count=-1', 'first=x', 'vapid=AAAA', 'endpoint_length=5000']) {
    assert.equal((await sink.call('GET', `/subscriptions?${query}`)).status, 400, query);
  }
});

test('client certificates are attributed by key, across renewals and resumed sessions', async (t) => {
  const sink = await startSink(t, ['--ask-client-cert', '--no-decrypt']);
  const dir = tempDir();
  const key = join(dir, 'key.pem');
  await run('openssl', ['genpkey', '-algorithm', 'EC', '-pkeyopt', 'ec_paramgen_curve:P-256', '-out', key]);
  async function identity(name) {
    const made = await run('openssl', ['req', '-x509', '-key', key, '-subj', '/CN=x', '-addext', `subjectAltName=${name}`]);
    return { cert: made.stdout, key: readFileSync(key) };
  }
  const push = async (session) => (await http2Call(session, 'POST', '/push/x', { headers: { ttl: 1 } })).status;
  const [byMail, byUrl] = [await identity('DNS:a.example,email:ops@example.com'), await identity('URI:https://example.com/ops')];

  const first = await sink.connect({ ...byMail, maxVersion: 'TLSv1.2' });
  const resumed = await sink.connect({ session: first.socket.getSession(), maxVersion: 'TLSv1.2' });
  assert.ok(resumed.socket.isSessionReused());
  for (const session of [first, resumed, await sink.connect(byUrl), await sink.connect()]) assert.equal(await push(session), 201);

  const spki = new X509Certificate(byMail.cert).publicKey.export({ type: 'spki', format: 'der' });
  const hash = createHash('sha256').update(spki).digest('base64url');
  assert.deepEqual(new Set((await sink.stats()).senders), new Set([
    { kind: 'certificate', key: hash, unverified_contact: 'mailto:ops@example.com', requests: 2, accepted: 2 },
    { kind: 'certificate', key: hash, unverified_contact: 'https://example.com/ops', requests: 1, accepted: 1 },
    { kind: 'anonymous', key: null, unverified_contact: null, requests: 1, accepted: 1 },
  ]));
});

test('curl is served on every protocol, also when it is answered in mid-upload', async (t) => {
  const input = Buffer.alloc(8 << 20);
  for (const [flags, variants] of [
    [['--cert', localhost.cert, '--key', localhost.key], { '--http2': '2', '--http1.1': '1.1', '--no-alpn': '1.1' }],
    [['--no-tls'], { '--http2-prior-knowledge': '2', '--http2': '1.1', '--http1.0': '1.1' }],
  ]) {
    const sink = start(PUSHFAN, ['sink', '--listen', '127.0.0.1:0', '--no-decrypt', ...flags]);
    t.after(() => sink.over || sink.stop());
    const [, origin] = await sink.says(/listening on (\S+)\n/);
    for (const [flag, version] of Object.entries(variants)) {
      const args = ['-sS', flag, '--cacert', authority.ca, '-o/dev/null', '-w%{http_code} %{http_version}', '-HTTL:1', '-HExpect:'];
      const curl = (body) => run('curl', [...args, '--data-binary', '@-', `${origin}/push/x`], { input: body });
      assert.deepEqual(await curl('hello'), { status: 0, stdout: `201 ${version}`, stderr: '' }, flag);
      assert.deepEqual(await curl(input), { status: 0, stdout: `413 ${version}`, stderr: '' }, flag);
    }
    assert.equal(await sink.stop(), 0);
    assert.deepEqual(JSON.parse(sink.stdout).codes, { 201: 3, 413: 3 });
  }
});

test('profiles answer as their services do', async (t) => {
  const [sender, other] = [newSender(), newSender()];
  const seen = {};
  for (const name of ['fcm', 'mozilla', 'apple', 'wns']) {
    const sink = await startSink(t, ['--profile', name]);
    const origin = sink.origin;
    const [{ endpoint }] = parseNdjson((await pushfan(['sink', '--mint', 1, '--origin', origin, '--vapid', sender.key])).stdout);
    const push = (headers, body = 'x', url = endpoint) =>
      new Promise((resolve, reject) => {
        const all = { ttl: 60, 'content-encoding': 'aes128gcm', ...sender.header({ aud: origin }), ...headers };
        const options = { method: 'POST', ca: sink.ca, headers: all, ALPNProtocols: ['http/1.1'], agent: false };
        https.request(url, options, async (reply) => {
          const text = (await reply.toArray()).join('');
          resolve(`${reply.statusCode} ${text}${reply.headers['x-wns-error-description'] ?? reply.headers['x-wns-status'] ?? ''}`);
        }).on('error', reject).end(body);
      });
    seen[name] = {
      accepted: await push({}),
      otherKey: await push(other.header({ aud: origin })),
      localContact: await push(sender.header({ aud: origin, sub: 'mailto:me@localhost' })),
      large: await push({}, Buffer.alloc(4097)),
      zeroTtl: await push({ ttl: 0 }),
      zeroTtlUncached: await push({ ttl: 0, 'x-wns-cache-policy': 'no-cache' }),
      oddTopic: await push({ topic: 'fiver' }),
      chunked: await push({ 'transfer-encoding': 'chunked' }),
      unknown: await push({}, 'x', `${origin}/push/x`),
    };
  }
  const expected = {
    fcm: { otherKey: /^403 .*do not correspond/, large: /^400 .*less than 4096 bytes/, chunked: /^411/, unknown: /^404 .*valid push/ },
    mozilla: { otherKey: /^401 .*"errno":109.*key mismatch/, unknown: /^404 $/ },
    apple: {
      otherKey: /^400 {"reason":"VapidPkHashMismatch"}/, localContact: /^403 .*BadJwtToken/, large: /^413 .*PayloadTooLarge/,
      oddTopic: /^400 .*BadWebPushTopic/, unknown: /^400 .*BadWebPushToken/,
    },
    wns: {
      accepted: /^201 received/, otherKey: /^401 .*public key used to sign JWT/, zeroTtl: /^400 .*X-WNS-Cache-Policy/,
      chunked: /^411/, unknown: /^404/,
    },
  };
  for (const [name, answers] of Object.entries(seen)) {
    for (const [situation, answer] of Object.entries(answers)) {
      assert.match(answer, expected[name][situation] ?? /^201/, `${name}, ${situation}: ${answer}`);
    }
  }
});

test('bad flags are refused by name', async (t) => {
  const busy = new URL((await startSink(t)).origin).host;
  for (const [args, message] of [
    [['--cert', localhost.cert], /--cert and --key/],
    [['--cert', localhost.cert, '--key', authority.issue('DNS:other').key], /does not belong/],
    [['--cert', localhost.key, '--key', localhost.key], /no PEM certificate/],
    [['--no-tls', '--cert-out', 'x'], /--cert-out/],
    [['--cert-out', '/nonexistent/x'], /nonexistent/],
    [['--profile', 'gcm'], /--profile/],
    [['--fault', '429=2'], /429 needs a share/],
    [['--now', 'noon'], /--now/],
    [['--origin', 'push.example'], /--origin/],
    [['--vapid', 'AAAA'], /need --mint/],
    [['--mint', 1], /give --origin/],
    [['--mint', 1, '--origin', 'https://a.example', '--vapid', 'AAAA'], /--vapid must be/],
    [['--listen', busy], /cannot listen on .* already in use/],
  ]) {
    const outcome = await pushfan(['sink', '--listen', '127.0.0.1:0', ...args]);
    assert.equal(outcome.status, 2, args.join(' '));
    assert.match(outcome.stderr, message);
  }
});
