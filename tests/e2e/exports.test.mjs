// Other tools' exports, in tests/inputs/exports, each with its right result; and the ways to steer the reader.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'node:test';

import { ndjson, parseNdjson, pushfan, ROOT, run, tempFile } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { byIndex, send, startServer } from './lib/pushfan.mjs';

const EXPORTS = join(ROOT, 'tests/inputs/exports');
const HELLO = ['--payload', 'Hello'];
const known = Object.values(JSON.parse(readFileSync(join(EXPORTS, 'firebase-rtdb.json'))).subscriptions);
const oid = (n) => `65a00000000000000000000${n}`;

/** A row that would be sent to the nth known browser, with the job's message unless `rest` says otherwise. */
const to = (n, id = null, rest = {}) => ({ id, status: 'pending', ...known[n], payload: undefined, content_encoding: undefined, ...rest });
const all = (...ids) => known.map((_, n) => to(n, ids[n]));
const optedOut = (id) => ({ id, status: 'cancelled', reason: 'opted_out' });

const samples = {
  'payload-column-with-keys.csv': { rows: all('1', '2', '3'), says: /3 rows had the subscription itself as "payload"/ },
  'payload-column-only.csv': { rows: all(), says: /auth from payload\.keys\.auth/ },
  'onesignal-unsubscribed.csv': { rows: [to(0, 'os-1', { lang: 'en' }), optedOut('os-2-opted-out')], says: /endpoint from identifier/ },
  'django-inactive.json': { rows: [to(0, '1'), optedOut('2')], says: /--include-opted-out/ },
  'mastodon-standard-false.csv': {
    rows: [to(0, '1', { endpoint: 'https://relay.example.org/relay-to/production/n1_abcdef', content_encoding: 'aesgcm' }), to(1, '2')],
  },
  'mongo-empty-subscriptions-drops-row.ndjson': { rows: all(oid(1), oid(2), oid(3)) },
  'mongo-user-list.ndjson': { rows: all(oid(1), oid(1), oid(3)) },
  'mongo-user-list-array.json': { rows: all(oid(1), oid(1), oid(3)) },
  'user-list-own-payload.ndjson': { rows: [to(0, 'u1'), to(1, 'u2')], says: /2 rows came in a list beside a payload, which is not used/ },
  'django-duplicates.json': { rows: [to(0, '1'), to(0, '2'), to(0, '3')], says: /2 rows repeated .* --dedupe/ },
  'mysql-raw-cr.tsv': { args: [], rows: [{ id: 'u1', status: 'pending', endpoint: 'https://push.example.net/1' }] },
  'half-emoji.ndjson': {
    rows: [to(0, '1', { payload: '{"body":"Well done \ufffd…"}' }), to(1, '2', { payload: '{"body":"Well done \ufffd..."}' })],
    says: /2 rows replaced the job's payload/,
  },
  'half-emoji-low.ndjson': { rows: [to(0, '1', { payload: '\ufffd thanks' })] },
  'dots-endpoint.csv': { status: 1, rows: [{ id: '1', status: 'invalid', reason: 'bad_endpoint', detail: /shortened/ }] },
  'placeholder.csv': { rows: [{ id: '1', status: 'gone', reason: 'placeholder' }] },
  'chatwoot.csv': { rows: all('0', '1', '2') },
  'php-old-names.json': { rows: all(), says: /p256dh from userPublicKey, auth from userAuthToken/ },
  'phpmyadmin.json': { rows: all('1', '2', '3') },
  'dynamodb-scan.json': { rows: all('d0', 'd1', 'd2'), says: /auth from Items\[\]\.keys\.auth/ },
  'double-encoded.ndjson': { rows: all() },
  'pg-copy-block.txt': { rows: all('1', '2', '3') },
  'firebase-rtdb.json': { rows: all('-Nq0L0Nd_keQwHR3OPQZ', '-NqvmtstypdoFzq0UmWt', '-NqS-eyULXdZiT-F2ITD'), says: /subscriptions\.\*\.endpoint/ },
  'django-join.csv': { rows: [to(0, '1'), to(1, '5')] },
  'redis-hgetall.txt': { rows: all() },
  'nedb-deleted.db': { status: 2, says: /NeDB.*compact/ },
  'heidisql.sql': { status: 2, says: /SQL dump.*export the table as CSV/ },
  'node-console.txt': { status: 2, says: /Node\.js's console.*JSON\.stringify/ },
  'php-serialize.csv': { status: 1, rows: ['0', '1', '2'].map((id) => ({ id, status: 'invalid', detail: /PHP's serialize\(\).*json_encode/ })) },
  'cp1252-payload.csv': {
    status: 1,
    rows: [{ id: '1', reason: 'bad_payload' }, to(1, '2', { payload: 'Your order has shipped' }), to(2, '3', { payload: 'See you soon' })],
    says: /1 row had text that is not UTF-8/,
  },
};
const messages = ['msg-latin1.txt', 'msg-utf16.json'];

async function dryRun(file, args) {
  const outcome = await pushfan(['send', file, '--dry-run', ...args]);
  return { ...outcome, results: byIndex(parseNdjson(outcome.stdout)) };
}

test('every export gives its right result', async () => {
  assert.deepEqual(readdirSync(EXPORTS).sort(), [...Object.keys(samples), ...messages, 'README.md'].sort());
  for (const [name, { args = HELLO, status = 0, rows, says = /^/ }] of Object.entries(samples)) {
    const outcome = await dryRun(join(EXPORTS, name), args);
    assert.equal(outcome.status, status, `${name}: ${outcome.stderr}`);
    assert.match(outcome.stderr, says, name);
    if (rows) assert.equal(outcome.results.length, rows.length, name);
    for (const [i, row] of (rows ?? []).entries()) {
      for (const [key, value] of Object.entries(row)) (value instanceof RegExp ? assert.match : assert.deepEqual)(outcome.results[i][key], value, `${name}: ${key} of row ${i} is ${JSON.stringify(outcome.results[i][key])}`);
    }
  }
});

test('a message file that is not UTF-8 is sent as it is, with a warning', async (t) => {
  const service = await startPushService(t);
  for (const name of messages) {
    const { status, stderr } = await send(subscriptions(service.origin, 1), { args: ['--payload-file', join(EXPORTS, name)] });
    assert.equal(status, 0, stderr);
    assert.match(stderr, /browsers read text and JSON as UTF-8/);
    assert.deepEqual(decrypt(service.pushes.at(-1)), readFileSync(join(EXPORTS, name)));
  }
});

test('columns are mapped, and those who opted out are spared, here and on a server', async (t) => {
  const [service, server] = await Promise.all([startPushService(t), startServer(t)]);
  const lines = subscriptions(service.origin, 3).map(({ id, endpoint, keys }, n) =>
    [id, `${service.origin}/home/page`, endpoint, keys.p256dh, keys.auth, n === 1 ? '2024-05-01 10:00:00' : 'NULL', 'not for them'].join(),
  );
  const input = ['who,a,b,key,secret,deleted_at,payload', ...lines].join('\n');
  const maps = ['--map', 'endpoint=b,auth=secret', '--map', 'id=who', '--map', 'payload='];

  for (const where of [[], ['--server', server.url]]) {
    const unsure = await send([], { input, args: [...HELLO, ...where] });
    assert.match(unsure.results[0].detail, /a and b could each be the endpoint.*--map endpoint=COLUMN/);
    assert.equal(service.pushes.length, 0);

    const { status, stderr, results } = await send([], { input, args: [...HELLO, ...where, ...maps] });
    assert.equal(status, 0, stderr);
    assert.deepEqual(results.map((row) => [row.id, row.status, row.reason]), [['u0', 'accepted', null], ['u1', 'cancelled', 'opted_out'], ['u2', 'accepted', null]]);
    assert.match(results[1].detail, /^line 3: deleted_at marks it/);
    assert.match(stderr, /Columns used: id from who, endpoint from b, p256dh from key, auth from secret\./);
    assert.deepEqual(service.pushes.splice(0).map((push) => `${push.n} ${decrypt(push)}`).sort(), ['0 Hello', '2 Hello']);

    await send([], { input, args: [...HELLO, ...where, ...maps, '--include-opted-out'] });
    assert.equal(service.pushes.splice(0).length, 3);

    const misspelt = await send([], { input, args: [...HELLO, ...where, ...maps, '--map', 'active=is_on'] });
    assert.equal(misspelt.status, 2);
    assert.match(misspelt.stderr, /"is_on" for active, but no row has a column of that name/);
  }

  await server.call('PUT', '/v1/lists/news', {});
  const imported = await pushfan(['lists', 'import', 'news', '--server', server.url, ...maps], { input });
  assert.equal(imported.status, 0, imported.stderr);
  assert.deepEqual((await server.call('GET', '/v1/lists/news')).json.counts, { active: 2, gone: 1 });
});

test('results that are fed back are known as such, unless the push needs no keys', async (t) => {
  const [service, server] = await Promise.all([startPushService(t), startServer(t)]);
  const rows = subscriptions(service.origin, 2);
  const csv = await pushfan(['send', '--server', server.url, '--format', 'csv'], { input: ndjson(rows) });
  for (const input of [(await send(rows)).stdout, csv.stdout]) {
    for (const where of [[], ['--server', server.url]]) {
      const { status, stderr } = await send([], { input, args: [...HELLO, ...where] });
      assert.equal(status, 2, stderr);
      assert.match(stderr, /the results of an earlier job/);
      assert.doesNotMatch(stderr, /subscribe again/);
      assert.deepEqual((await send([], { input, args: where })).results.map((row) => row.status), ['accepted', 'accepted']);
    }
  }
});

test('a table that curl -d has joined into one line gets the hint', async (t) => {
  const server = await startServer(t);
  const { id } = await server.submit({ message: {}, draft: true });
  const tables = ['endpoint,p256dh,auth\nhttps://push.example.net/1,,\n', readFileSync(join(EXPORTS, 'chatwoot.csv'))];
  for (const table of tables) {
    const { stdout } = await run('curl', ['-s', `${server.url}/v1/jobs/${id}/subscriptions`, '-d', `@${tempFile('table.csv', table)}`]);
    assert.match(JSON.parse(stdout).detail, /--data-binary/);
  }
});
