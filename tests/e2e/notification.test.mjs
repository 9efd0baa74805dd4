// Notifications go out as Declarative Web Push, in each subscriber's language.
import assert from 'node:assert/strict';
import test from 'node:test';

import { ndjson, parseNdjson, pushfan, tempFile } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { send, startServer } from './lib/pushfan.mjs';

const navigate = 'https://example.com/grüße?a=1';
const received = (service) => service.pushes.splice(0).sort((a, b) => a.n - b.n).map((push) => JSON.parse(decrypt(push)));
const declared = (notification) => ({ web_push: 8030, notification });

test('every member arrives, and those that Safari has moved are in both places', async (t) => {
  const [service, server] = await Promise.all([startPushService(t), startServer(t)]);
  const notification = {
    title: 'Hello 🔔', navigate, body: '"Quoted"\n', dir: 'ltr', lang: 'en', tag: 'news', icon: 'data:image/png;base64,AA==',
    image: 'https://example.com/i.png', badge: 'https://example.com/b.png', vibrate: [100, 50], timestamp: 1700000000000, renotify: true,
    silent: false, requireInteraction: true, data: { a: [1.5, null] }, actions: [{ action: 'read', title: 'Read', navigate }], mutable: true, app_badge: 3,
  };
  const { id } = await server.submit({ message: { notification }, subscriptions: subscriptions(service.origin, 1) });
  const job = await server.finished(id);
  assert.deepEqual(received(service), [{ ...declared(notification), mutable: true, app_badge: 3 }]);
  assert.deepEqual(job.message, { notification, ttl: 86400 });
});

test('each row gets its language, then its wider language, then none: in a file, on a server, in a list and in a retry', async (t) => {
  const [service, server] = await Promise.all([startPushService(t), startServer(t)]);
  const notification = { title: 'Hello', body: 'News', navigate };
  const translations = { de: { title: 'Hallo' }, 'de-AT': { title: 'Servus', body: null } };
  const rows = subscriptions(service.origin, 6).map((row, n) => ({ ...row, lang: ['de_at', 'de-CH-1996', 'del', 'fr', undefined, 'de'][n] }));
  const german = declared({ ...notification, title: 'Hallo', lang: 'de' });
  const expected = [declared({ title: 'Servus', navigate, lang: 'de-AT' }), german, ...Array(3).fill(declared(notification)), german];
  const args = ['--title', 'Hello', '--body', 'News', '--url', navigate, '--translations', tempFile('translations.json', JSON.stringify(translations, null, 2))];

  for (const where of [[], ['--server', server.url]]) {
    const { status, stderr } = await send([...rows.slice(0, 5), { ...rows[5], payload: { own: true } }], { args: [...args, ...where] });
    assert.equal(status, 0, stderr);
    assert.deepEqual(received(service), [...expected.slice(0, 5), { own: true }]);
  }
  const dry = await pushfan(['send', '--dry-run', ...args], { input: ndjson(rows) });
  assert.deepEqual(parseNdjson(dry.stdout).map((row) => row.translation), ['de-AT', 'de', undefined, undefined, undefined, 'de']);

  await server.call('PUT', '/v1/lists/news', {});
  await server.call('POST', '/v1/lists/news/subscriptions', ndjson(rows));
  const { id } = await server.submit({ message: { translations, notification }, audience: { list: 'news' } });
  assert.deepEqual((await server.finished(id)).message.translations, translations);
  assert.deepEqual(received(service), expected);

  await server.finished((await server.call('POST', `/v1/jobs/${id}/retry`, { status: ['accepted'] })).json.id);
  assert.deepEqual(received(service), expected);
});

test('what a browser would drop is refused at submission', async (t) => {
  const server = await startServer(t);
  const good = { title: 'Hi', navigate };
  const overhead = Buffer.byteLength(JSON.stringify(declared({ ...good, body: '' })));
  const full = { ...good, body: 'x'.repeat(3993 - overhead) };
  const refusals = [
    [{ notification: { title: 'Hi' } }, /navigate is required/],
    [{ notification: { ...good, title: ' ' } }, /title must be a string that is not empty/],
    [{ notification: { ...good, navigate: '/news' } }, /navigate must be a whole URL/],
    [{ notification: { ...good, navigate: 'javascript:alert(1)' } }, /navigate must be a whole URL/],
    [{ notification: { ...good, url: navigate } }, /no member "url"; the link is "navigate"/],
    [{ notification: { ...good, require_interaction: true } }, /did you mean "requireInteraction"/],
    [{ notification: { ...good, silent: 'true' } }, /silent must be true or false/],
    [{ notification: { ...good, app_badge: -1 } }, /app_badge must be a whole number/],
    [{ notification: { ...good, renotify: true } }, /renotify needs a tag/],
    [{ notification: { ...good, silent: true, vibrate: [1] } }, /cannot vibrate/],
    [{ notification: { ...good, actions: [{ action: 'a', title: 'A' }] } }, /actions: navigate is required/],
    [{ notification: { ...full, body: `${full.body}x` } }, /3994 bytes, over the limit/],
    [{ notification: good, payload: 'x' }, /not both/],
    [{ payload: 'x', translations: { de: {} } }, /translations need a notification/],
    [{ notification: full, translations: { de: { title: 'Hallo' } } }, /translations: de: as a payload it is \d+ bytes/],
    [{ notification: good, translations: { de: { title: null } } }, /translations: de: title is required/],
    [{ notification: good, translations: { de: 'Hallo' } }, /translations: de: it must be an object/],
    [{ notification: good, translations: { de: {}, DE: {} } }, /given twice/],
    [{ notification: good, translations: { 'de!': {} } }, /language tag/],
    [{ notification: good, translations: Object.fromEntries([...'abcdef'].map((c) => [c + c, { body: c.repeat(3000) }])) }, /translations.*16 KiB/],
  ];
  await server.submit({ message: { notification: full }, draft: true });
  for (const [message, cause] of refusals) {
    const { status, json } = await server.call('POST', '/v1/jobs', { message, draft: true });
    assert.ok(status === 400 || status === 413, `${cause}: ${status}`);
    assert.match(json.detail, cause);
  }

  const file = tempFile('notification.json', { ...good, tag: 'a' });
  const flags = [
    [['--title', 'Hi'], /--url/],
    [['--title', 'Hi', '--url', navigate, '--payload', 'x'], /not both/],
    [['--notification', file, '--icon', 'icon.png'], /icon must be a whole URL/],
  ];
  for (const [args, cause] of flags) {
    const { status, stderr } = await pushfan(['send', '--dry-run', ...args]);
    assert.equal(status, 2);
    assert.match(stderr, cause);
  }
  assert.equal((await pushfan(['send', '--dry-run', '--notification', file, '--title', 'Other'])).status, 0);
});
