// A stream that stalls, or whose reply is malformed, costs the other streams nothing.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';

import { tally } from './lib/checks.mjs';
import { assertEvery } from './lib/outcomes.mjs';
import { subscriptions } from './lib/push-service.mjs';
import { send } from './lib/pushfan.mjs';
import { startRawHttp2 } from './lib/raw-service.mjs';

const [DATA, HEADERS] = [0, 1];
const [END_STREAM, END_HEADERS] = [1, 4];

const sendTo = (service, count, config) =>
  send(subscriptions(service.origin, count), { config: { threads: 1, retry: { max_attempts: 1 }, origins: { [service.origin]: { max_connections: 1 } }, ...config } });
const outcomes = ({ results }) => tally(results, ({ status, reason }) => reason ?? status);

/** HPACK literals, with no indexing and no Huffman code. */
const block = (...fields) => Buffer.from(fields.map((field) => `\0${field.map((text) => String.fromCharCode(text.length) + text).join('')}`).join(''), 'latin1');
const head = (peer, id, flags, ...fields) => peer.frame(HEADERS, END_HEADERS | flags, id, block(...fields));

test('connections that the service has ended do not fill the cap while each waits for one stalled stream', async (t) => {
  const stalled = [];
  let taken = 0;
  const service = await startRawHttp2(t, {
    onRequest(peer, id, nth) {
      if (nth > 10) return;
      if (nth === 1) stalled.push(() => peer.reply(id));
      else peer.reply(id);
      if (nth === 10) peer.goaway(id);
      // Only the end of the job releases them.
      if (++taken === 50) stalled.forEach((release) => release());
    },
  });
  assertEvery(await sendTo(service, 50), 50, { status: 'accepted', attempts: 1 });
  assert.equal(stalled.length, 5);
});

describe('among 20 streams on a connection', { concurrency: 4 }, () => {
  /** Once all 20 are open, gives the fifth `misbehave`'s reply, and then answers the rest. */
  async function run(t, misbehave) {
    const open = [];
    const service = await startRawHttp2(t, {
      onRequest(peer, id) {
        if (peer.number > 1) return peer.reply(id);
        if (open.push(id) < 20) return;
        misbehave(peer, ...open.splice(4, 1));
        open.forEach((other) => peer.reply(other));
      },
    });
    return { counts: outcomes(await sendTo(service, 20)), connections: service.connections };
  }

  const unusable = {
    'no status': (peer, id) => head(peer, id, END_STREAM, ['server', 'x']),
    'a status that is no number': (peer, id) => head(peer, id, END_STREAM, [':status', '2xx']),
    'a status of four digits': (peer, id) => head(peer, id, END_STREAM, [':status', '0201']),
    'only an interim status': (peer, id) => head(peer, id, END_STREAM, [':status', '103']),
    'a body before its status': (peer, id) => [head(peer, id, 0, [':status', '103']), peer.data(id, 'x'), peer.reply(id)],
  };
  for (const [name, misbehave] of Object.entries(unusable)) {
    test(`a reply with ${name} fails alone`, async (t) => {
      assert.deepEqual(await run(t, misbehave), { counts: { accepted: 19, protocol: 1 }, connections: 1 });
    });
  }

  const untidy = {
    'headers that HTTP/2 forbids': (peer, id) => head(peer, id, END_STREAM, [':status', '201'], ['connection', 'keep-alive'], ['Server', 'x'], ['x-a', 'b\0c'], ['', '']),
    'a wrong length': (peer, id) => [head(peer, id, 0, [':status', '201'], ['content-length', '1']), peer.frame(DATA, END_STREAM, id, Buffer.from('xyz'))],
    'a second status': (peer, id) => [head(peer, id, 0, [':status', '201']), head(peer, id, END_STREAM, [':status', '410'])],
  };
  for (const [name, misbehave] of Object.entries(untidy)) {
    test(`a 201 with ${name} counts, and nothing is sent twice`, async (t) => {
      assert.deepEqual(await run(t, misbehave), { counts: { accepted: 20 }, connections: 1 });
    });
  }

  test('headers that cannot be decoded end the connection, and cost only their own row an attempt', async (t) => {
    const unknownIndex = (peer, id) => peer.frame(HEADERS, END_HEADERS | END_STREAM, id, Buffer.from([0xff, 0x7f]));
    assert.deepEqual(await run(t, unknownIndex), { counts: { accepted: 19, protocol: 1 }, connections: 2 });
  });
});

test('a service whose every connection breaks does use up attempts', async (t) => {
  const service = await startRawHttp2(t, { onRequest: (peer) => peer.frame(DATA, 0, 0, Buffer.from('x')) });
  assertEvery(await sendTo(service, 5), 5, { status: 'failed', reason: 'protocol' });
});
