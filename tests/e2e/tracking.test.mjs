// Counting what is shown and clicked. Payloads are read by npm http_ece.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import jwt from 'jsonwebtoken';

import { assertProblem, startReceiver, unsentRows, WEBHOOK_SECRET } from './lib/api.mjs';
import { pick } from './lib/checks.mjs';
import { makeList } from './lib/lists.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { ndjson, pushfan, until } from './lib/process.mjs';
import { declarative, SECRET, SITE, startPublic } from './lib/public.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const notification = {
  title: 'Sale',
  navigate: `${SITE}/größe?a=1&b=2#top`,
  data: { navigate: SITE },
  actions: [{ action: 'cart', title: 'Cart', navigate: `${SITE}/cart` }],
};
const receiptOf = (link) => link.split('/').at(-2);
const report = (server, link, event) => server.visit('/events', { receipt: receiptOf(link), event });

async function sendTracked(t, server, rows, message = { payload: declarative(notification) }) {
  const service = await startPushService(t);
  const job = await server.finished((await server.submit({ message, track: true, subscriptions: rows(service.origin) })).id);
  return { job, texts: service.pushes.sort((a, b) => a.n - b.n).map((push) => decrypt(push).toString()) };
}

/** Reports are saved in order, so whatever was sent before the last that counts has been counted too. */
async function assertCounts(server, job, expected) {
  await until(async () => {
    const { shown, clicked } = (await server.job(job.id)).engagement;
    return shown >= expected.shown && clicked >= expected.clicked;
  });
  assert.deepEqual((await server.job(job.id)).engagement, expected);
}

test('each push counts once, and neither receipts nor links can be forged', async (t) => {
  const server = await startPublic(t);
  const { job, texts } = await sendTracked(t, server, (origin) => subscriptions(origin, 70));
  const sent = texts.map((text) => JSON.parse(text).notification);
  const links = sent.map(({ navigate }) => navigate);
  assert.deepEqual([job.engagement, new Set(links.map(receiptOf)).size], [{ shown: 0, clicked: 0 }, 70]);
  assert.deepEqual({ ...sent[0], navigate: notification.navigate, actions: [{ ...sent[0].actions[0], navigate: `${SITE}/cart` }] }, notification);

  const other = await sendTracked(t, server, (origin) => subscriptions(origin, 1), { payload: declarative({ title: 'x', navigate: 'https://other.example/' }) });
  const otherLink = JSON.parse(other.texts[0]).notification.navigate;
  const receipt = receiptOf(links[5]);
  const altered = [...receipt].map((c, i) => `${receipt.slice(0, i)}${c === '1' ? '2' : '1'}${receipt.slice(i + 1)}`);
  for (const forged of [...altered, `${other.job.id}.${receipt.split('.')[1]}`, '']) {
    assertProblem(await server.visit('/events', { receipt: forged, event: 'clicked' }), 403, /receipt/);
  }
  assertProblem(await report(server, links[5], 'bought'), 400, /event/);
  const elsewhere = Buffer.from('https://other.example/').toString('base64url');
  for (const forged of [links[5].replace(/[^.]*$/, elsewhere), links[5].replace(/[^/]*$/, otherLink.split('/').at(-1)), `${links[5]}A`, '/click/']) {
    assertProblem(await server.visit(forged), 404, /link/);
  }
  assert.equal((await server.visit(links[5], null, {}, 'HEAD')).status, 302);

  for (const n of [0, 0, 1, 63, 64]) assert.equal((await report(server, links[n], 'shown')).status, 204);
  await assertCounts(server, job, { shown: 4, clicked: 0 });
  for (const n of [0, 63]) await report(server, links[n], 'shown');
  await report(server, links[1], 'clicked');
  // As Safari does it.
  const followed = await Promise.all([links[1], links[2], sent[2].actions[0].navigate].map((link) => server.visit(link, null, {})));
  assert.deepEqual(followed.map(({ status, headers }) => [status, headers.get('location'), headers.get('set-cookie')]),
    [notification.navigate, notification.navigate, `${SITE}/cart`].map((url) => [302, new URL(url).href, null]));
  await assertCounts(server, job, { shown: 5, clicked: 2 });

  // A stop saves what has been reported, and a link outlives its job.
  await report(server, links[69], 'clicked');
  await server.process.stop();
  const again = await startPublic(t, { listen: server.listen }, { dataDir: server.dataDir });
  assert.deepEqual((await again.job(job.id)).engagement, { shown: 6, clicked: 3 });
  assert.equal((await again.call('DELETE', `/v1/jobs/${job.id}`)).status, 204);
  assert.equal((await again.visit(links[7])).status, 302);
  await report(again, otherLink, 'shown');
  await assertCounts(again, other.job, { shown: 1, clicked: 0 });
});

test('job actions, repeats and webhooks show the engagement, and listings give each job its own', async (t) => {
  const [service, receiver] = [await startPushService(t), await startReceiver(t)];
  const server = await startPublic(t, {}, { config: { webhooks: { secret: WEBHOOK_SECRET, allow_http: true, allow_private: true } } });
  const submit = (key) => server.submit({ message: { notification }, track: true, rate: 0.001, webhook_url: receiver.url, subscriptions: subscriptions(service.origin, 2) }, { 'idempotency-key': key });
  const job = await submit('first');
  await report(server, JSON.parse(decrypt(await until(() => service.pushes[0]))).notification.navigate, 'clicked');
  const counted = { shown: 1, clicked: 1 };
  await assertCounts(server, job, counted);

  assert.deepEqual((await submit('first')).engagement, counted);
  for (const action of ['start', 'pause', 'resume', 'cancel']) assert.deepEqual((await server.call('POST', `/v1/jobs/${job.id}/${action}`)).json.engagement, counted, action);
  assert.match((await until(() => receiver.calls[0])).body, /"engagement":\{"shown":1,"clicked":1\}/);
  const listed = async () => (await server.call('GET', '/v1/jobs')).json.jobs.map(({ engagement }) => engagement);
  assert.deepEqual(await listed(), [counted]);
  await submit('second');
  assert.deepEqual(await listed(), [{ shown: 0, clicked: 0 }, counted]);
});

test('tracking is off by default, and is refused where it cannot work or fit', async (t) => {
  const server = await startPublic(t);
  const submit = (to, payload, track = true) => to.call('POST', '/v1/jobs', { message: { payload }, track, draft: true, subscriptions: unsentRows(1) });
  assert.equal((await submit(server, declarative(notification), false)).json.engagement, undefined);
  assertProblem(await submit(await startServer(t), declarative(notification)), 400, /public.url/);
  for (const payload of ['Hello', { title: 'x' }, declarative({ title: 'x', navigate: '/sale' })]) assertProblem(await submit(server, payload), 400, /navigate/);
  await server.call('PUT', '/v1/lists/news');
  assertProblem(await server.call('POST', '/v1/jobs', { message: { payload: 'Hello' }, track: true, audience: { list: 'news' } }), 400, /navigate/);

  const input = ndjson(subscriptions((await startPushService(t)).origin, 1));
  const send = (...flags) => pushfan(['send', '--track', '--title', 'Sale', '--url', SITE, ...flags], { input });
  assert.match((await send()).stderr, /--track needs --server/);
  assert.equal((await send('--server', server.url)).status, 0);
  assert.equal((await server.call('GET', '/v1/jobs')).json.jobs[0].track, true);

  // The manual's sum, for a destination of 21 bytes.
  const sized = (length) => {
    const bare = { title: '', navigate: `${SITE}/a` };
    return declarative({ ...bare, title: 'x'.repeat(length - JSON.stringify(declarative(bare)).length) });
  };
  const largest = 3993 - (72 + server.publicUrl.length + 7 + 15);
  assertProblem(await submit(server, sized(largest + 1)), 413, /3994/);
  const translated = { notification: sized(200).notification, translations: { de: { title: sized(largest + 1).notification.title } } };
  assertProblem(await server.call('POST', '/v1/jobs', { message: translated, track: true, draft: true }), 413, /translations.de/);
  const own = [undefined, sized(200), sized(3993), 'Hello'];
  const { texts } = await sendTracked(t, server, (origin) => subscriptions(origin, 4).map((row, n) => ({ ...row, payload: own[n] })), { payload: sized(largest) });
  assert.deepEqual(texts.map((text) => [text.length, text.includes('/click/')]), [[3993, true], [200 + 3993 - largest, true], [3993, false], [5, false]]);
});

test('on PostgreSQL, two nodes count a push once, and share the cap on devices', async (t) => {
  const config = { store: (await startPostgres(t)).url };
  const nodes = [await startPublic(t, { max_devices: 2 }, { config }), await startPublic(t, { max_devices: 2 }, { config })];
  const { job, texts } = await sendTracked(t, nodes[0], (origin) => subscriptions(origin, 130));
  const links = texts.map((text) => JSON.parse(text).notification.navigate);
  for (const [n, link] of links.entries()) await Promise.all(nodes.map((node) => report(node, link, n % 2 ? 'clicked' : 'shown')));

  const list = await makeList(nodes[0], 'news', null, { sites: [SITE] });
  const token = jwt.sign({ sub: 'ann', aud: 'news' }, SECRET, { expiresIn: '1h' });
  await Promise.all(unsentRows(8).map((row, n) => nodes[n % 2].visit('/lists/news/subscribe', { subscription: pick(row, 'endpoint', 'keys'), token })));
  assert.deepEqual((await list.show()).counts, { active: 2, gone: 6 });

  await nodes[1].process.stop();
  await assertCounts(nodes[0], job, { shown: 130, clicked: 65 });
  await nodes[0].process.stop();
});
