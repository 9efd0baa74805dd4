// Subscription files as people have them, through `send` and through the API.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'node:test';
import { gzipSync } from 'node:zlib';

import { parseNdjson, pushfan, ROOT, tempFile } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { byIndex, send, startServer } from './lib/pushfan.mjs';

const INPUTS = join(ROOT, 'tests/inputs');
const MIXED = 'one-good-row-among-bad.ndjson';
const read = (name) => readFileSync(join(INPUTS, name), 'utf8');
const names = readdirSync(INPUTS).filter((name) => name !== 'README.md' && name !== 'exports' && name !== MIXED);
const clean = parseNdjson(read('clean.ndjson'));

const utf16 = (text) => Buffer.from(text, 'utf16le');
const savedAs = {
  'it is': (text) => text,
  'Notepad does': (text) => `\ufeff${text.trimEnd().replaceAll('\n', '\r\n')}`,
  'PowerShell does': (text) => utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  'UTF-16BE without a mark': (text) => utf16(text).swap16(),
  'gzip, with blank lines and stray spaces': (text) => gzipSync(`\n${text.replaceAll('\n', ' \n\n')}`),
};
const files = names.flatMap((name) => Object.entries(savedAs).map(([how, save]) => [`${name} as ${how}`, save(read(name))]));
files.push(
  ['a European spreadsheet', Buffer.from(`sep=;\nAbonnés;;\n;;\n${read('laravel.csv').replaceAll(',', ';').replaceAll('User', 'Usuário')};;\n`, 'latin1')],
  ['capitals and spaces in the header', read('mysql.tsv').replace(/.*/, (header) => header.toUpperCase().replaceAll('_', ' '))],
  ['keys that went through form decoding', read('laravel.csv').replaceAll('+', ' ')],
  ['JSON text in a column', `id,subscription\n${clean.map(({ id, ...rest }) => `${id},"${JSON.stringify(rest).replaceAll('"', '""')}"\n`).join('')}`],
  ['an object around the rows', JSON.stringify({ count: 3, subscriptions: clean }, null, 2)],
  ["PHP's escaped slashes", read('browser.json').replaceAll('/', '\\/')],
);

async function dryRun(content, args = []) {
  const outcome = await pushfan(['send', tempFile('input', Buffer.from(content)), '--dry-run', ...args]);
  return { ...outcome, results: byIndex(parseNdjson(outcome.stdout)) };
}

test('every file reads as clean.ndjson does', async () => {
  assert.equal(names.length, 6);
  for (const [label, content] of files) {
    const { status, stderr, results } = await dryRun(content);
    assert.equal(status, 0, `${label}: ${stderr}`);
    assert.deepEqual(results.map(({ id, endpoint, keys }) => ({ id, endpoint, keys })), clean, label);
  }
});

test('every file can be uploaded to a draft', async (t) => {
  const server = await startServer(t);
  const { id } = await server.submit({ message: { payload: 'hello' }, draft: true });
  for (const [label, content] of files) {
    const { status, text } = await server.call('POST', `/v1/jobs/${id}/subscriptions`, Buffer.from(content));
    assert.ok(status < 300, `${label}: ${text}`);
  }
  assert.deepEqual(
    (await server.results(id)).map((row) => [row.status, row.id, row.endpoint]),
    files.flatMap(() => clean.map((row) => ['pending', row.id, row.endpoint])),
  );
});

test('among bad rows the good one is sent, and each mistake is named', async (t) => {
  const service = await startPushService(t);
  const { status, results } = await send([], { input: read(MIXED).replaceAll('https://localhost:8443', service.origin) });
  const mistakes = {
    'keys swapped': /^line 1: .*swapped/,
    'base64 twice': /^line 2: p256dh .*twice/,
    'key cut short': /^line 3: p256dh .*cut short/,
    'off the curve': /^line 4: p256dh .*curve/,
    'broken line': /^line 5: not valid JSON/,
    good: null,
    'null keys': /keys/,
    'shortened by a console': /^line 8: endpoint.*ellipsis/,
    'bare token': /^line 9: endpoint.*token/,
    'line break': /^line 10: endpoint.*line break/,
  };
  assert.equal(status, 1);
  assert.deepEqual(results.map((row) => row.id), Object.keys(mistakes));
  for (const row of results) {
    assert.equal(row.status, mistakes[row.id] ? 'invalid' : 'accepted', row.id);
    if (mistakes[row.id]) assert.match(row.detail, mistakes[row.id]);
  }
  assert.equal(service.pushes.length, 1);
});

test("a table's own payloads and codings reach the browser", async (t) => {
  const service = await startPushService(t);
  const extras = ['"Grüße, ""Zoë""",,', ',AP8=,aesgcm', 'NULL,,NULL'];
  const rows = subscriptions(service.origin, 3).map(({ endpoint, keys }, i) => `${endpoint},${keys.auth},${keys.p256dh},${extras[i]}`);
  const input = utf16(['\ufeffendpoint,auth,p256dh,payload,payload_base64,content_encoding', ...rows].join('\r\n'));
  const { status, stderr } = await send([], { input });
  assert.equal(status, 0, stderr);
  assert.deepEqual(
    service.pushes.sort((a, b) => a.n - b.n).map((push) => [push.headers['content-encoding'], decrypt(push)]),
    [['aes128gcm', Buffer.from('Grüße, "Zoë"')], ['aesgcm', Buffer.from([0, 255])], ['aes128gcm', Buffer.from('hello')]],
  );
});

test('a code page that matters is asked for, not guessed', async (t) => {
  const content = Buffer.from(`id,endpoint\nZoë,${clean[0].endpoint}\n`, 'latin1');
  const [refused] = (await dryRun(content)).results;
  assert.match(refused.detail, /^line 2: id is not UTF-8.*--charset/);
  assert.equal((await dryRun(content, ['--charset', 'windows-1252'])).results[0].id, 'Zoë');

  const server = await startServer(t);
  const { id } = await server.submit({ message: {}, draft: true });
  await server.call('POST', `/v1/jobs/${id}/subscriptions`, content, { 'content-type': 'text/csv; charset=windows-1252' });
  assert.deepEqual((await server.results(id)).map((row) => row.id), ['Zoë']);
});

test('a file that cannot be read as a whole sends nothing, and its fault is named', async (t) => {
  const service = await startPushService(t);
  const array = JSON.stringify(subscriptions(service.origin, 3000), null, 1);
  const unreadable = [
    [array.slice(0, -100), /line \d+: .*cut short/],
    [gzipSync(array).subarray(0, -4), /gzip data ends too soon/],
    [`1,${service.origin}/push/1\n`, /no header/],
    ['PK\x03\x04', /workbook/],
  ];
  const server = await startServer(t);
  const { id } = await server.submit({ message: {}, draft: true });
  for (const [input, cause] of unreadable) {
    const { status, stderr } = await send([], { input });
    assert.equal(status, 2, stderr);
    assert.match(stderr, cause);
    const response = await server.call('POST', `/v1/jobs/${id}/subscriptions`, Buffer.from(input));
    assert.equal(response.status, 400, response.text);
    assert.match(response.json.detail, cause);
  }
  assert.equal((await server.job(id)).total, 0);
  assert.equal(service.pushes.length, 0);
});
