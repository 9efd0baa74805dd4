// What the sink gets wrong on purpose.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { constants } from 'node:http2';
import { test } from 'node:test';
import { connect } from 'node:tls';

import { until } from './lib/process.mjs';
import { http2Call, startSink } from './lib/sink.mjs';

const times = (count, make) => Promise.all(Array.from({ length: count }, (_, i) => make(i)));
const push = (session) => http2Call(session, 'POST', '/push/x', { headers: { ttl: 1 } });

test('the same seed gives the same faults, and what is gone stays gone', async (t) => {
  async function rounds(seed) {
    const sink = await startSink(t, ['--seed', seed, '--fault', '410=20%,429=0.2', '--fault', '503=10%', '--retry-after', '7s']);
    const rows = await sink.mint(60);
    const round = () => times(rows.length, (i) => sink.push(rows[i].endpoint));
    const replies = [await round(), await round()];
    for (const { status, headers } of replies[0]) {
      assert.equal(headers['retry-after'], [429, 503].includes(status) ? '7' : undefined);
    }
    const codes = replies.map((each) => each.map((reply) => reply.status));
    const tally = {};
    for (const code of codes.flat()) tally[code] = (tally[code] ?? 0) + 1;
    assert.deepEqual((await sink.stats()).codes, tally);
    assert.deepEqual(Object.keys(tally), ['201', '410', '429', '503']);
    return codes;
  }
  const [first, second] = await rounds(1);
  assert.deepEqual(await rounds(1), [first, second]);
  assert.notDeepEqual((await rounds(2))[0], first);
  assert.notDeepEqual(second, first);
  assert.deepEqual(second.map((code) => code === 410), first.map((code) => code === 410));
});

test('resets, refusals, drops, stalls and GOAWAY can be switched on while it runs', async (t) => {
  const sink = await startSink(t, ['--no-decrypt']);
  async function under(faults) {
    assert.equal((await sink.call('PUT', '/faults', { body: faults })).status, 204);
    return sink.connect();
  }
  assert.deepEqual(await push(await under('reset=1')), { reset: constants.NGHTTP2_INTERNAL_ERROR });
  assert.deepEqual(await push(await under('refuse=1')), { reset: constants.NGHTTP2_REFUSED_STREAM });

  const dropped = await under('drop=1');
  assert.equal((await push(dropped)).status, undefined);
  await until(() => dropped.destroyed);

  const retired = await under('goaway=1');
  const [[code], reply] = await Promise.all([once(retired, 'goaway'), push(retired)]);
  assert.deepEqual([code, reply.status], [constants.NGHTTP2_NO_ERROR, 201]);

  const stalled = await under('stall=1');
  const unanswered = push(stalled);
  await until(async () => (await sink.stats()).faults.stall);
  await under('');
  assert.equal((await push(stalled)).status, 201);
  stalled.destroy();
  assert.equal((await unanswered).status, undefined);

  const stats = await sink.stats();
  assert.deepEqual([stats.faults, stats.codes], [{ reset: 1, refuse: 1, drop: 1, stall: 1, goaway: 1 }, { 201: 2 }]);
  assert.match((await sink.call('PUT', '/faults', { body: 'flood=1' })).json.detail, /"flood" is not/);
});

test('streams after a GOAWAY are not processed', async (t) => {
  const sink = await startSink(t, ['--no-decrypt', '--goaway-after', 5, '--max-streams', 20]);
  const session = await sink.connect();
  assert.equal(session.remoteSettings.maxConcurrentStreams, 20);
  const [[, lastStream], replies] = await Promise.all([once(session, 'goaway'), times(12, () => push(session))]);
  assert.equal(lastStream, 9);
  assert.deepEqual(replies.map((reply) => reply.status), [...Array(5).fill(201), ...Array(7).fill(undefined)]);
  assert.equal((await sink.stats()).requests, 5);
});

test('no answer comes before its latency, and a sender may leave first', async (t) => {
  const sink = await startSink(t, ['--no-decrypt', '--latency', '200ms', '--jitter', '100ms']);
  const leaver = await sink.connect();
  const abandoned = times(50, () => push(leaver));
  await until(async () => (await sink.stats()).accepted === 50);
  leaver.destroy();
  await abandoned;

  const session = await sink.connect();
  await times(200, async () => {
    const began = performance.now();
    assert.equal((await push(session)).status, 201);
    assert.ok(performance.now() - began >= 200);
  });
});

test('the rate limit throttles in the words of the profile, and lets up', async (t) => {
  const sink = await startSink(t, ['--no-decrypt', '--rate-limit', 5, '--profile', 'mozilla', '--retry-after', '1500ms']);
  const first = await times(5, () => sink.push('/push/x'));
  assert.deepEqual(first.map((reply) => reply.status), Array(5).fill(201));
  const throttled = await until(async () => (await times(20, () => sink.push('/push/x'))).find((reply) => reply.status !== 201));
  assert.deepEqual([throttled.json.code, throttled.headers['retry-after']], [429, '2']);
  await until(async () => (await sink.push('/push/x')).status === 201);
});

test('--require-vapid challenges every push without a token', async (t) => {
  const sink = await startSink(t, ['--no-decrypt', '--require-vapid']);
  assert.equal((await sink.push('/push/x')).status, 401);
});

test('HTTP/2 is withheld by --http1 and by the wns profile', async (t) => {
  for (const flags of [['--http1'], ['--profile', 'wns']]) {
    const sink = await startSink(t, [...flags, '--name', 'push.example']);
    const { port } = new URL(sink.origin);
    const socket = connect(port, '127.0.0.1', { ca: sink.ca, servername: 'push.example', ALPNProtocols: ['h2', 'http/1.1'] });
    await once(socket, 'secureConnect');
    assert.equal(socket.alpnProtocol, 'http/1.1');
    socket.destroy();
  }
});
