// Sending to lists, and pruning them, on both stores.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { assertProblem, metric } from './lib/api.mjs';
import { newGate } from './lib/checks.mjs';
import { idsOf, makeList } from './lib/lists.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { parseNdjson, pushfan, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscriptions } from './lib/push-service.mjs';
import { newVapidKey, startServer, vapid } from './lib/pushfan.mjs';

const message = { payload: 'hello' };
const oldKey = newVapidKey();
const identities = { old: { key_file: oldKey.file, subject: 'mailto:old@example.com' } };

/** Registered long ago, unless `labels(n)` says otherwise. */
const subscribers = (service, count, labels = () => {}, first = 0) =>
  subscriptions(service.origin, count, first).map((row, i) => ({ ...row, seen_at: '2020-01-01T00:00:00Z', ...labels(first + i) }));
const reached = (service) => service.pushes.splice(0).map(({ n }) => n).sort((a, b) => a - b);

function driver(server) {
  async function ended(id) {
    const job = await server.finished(id);
    assert.ok(job.finished_at);
    return job;
  }
  const send = async (audience, rest) => ended((await server.submit({ message, audience, ...rest })).id);
  return { ended, send };
}

for (const kind of ['SQLite', 'PostgreSQL']) {
  test(`audiences on ${kind}`, async (suite) => {
    const store = kind === 'SQLite' ? 'sqlite' : (await startPostgres(suite)).url;
    const server = await startServer(suite, { config: { store, identities, retry: { max_attempts: 2 } } });
    const { ended, send } = driver(server);

    await suite.test('all that is given must hold, and results carry id and user', async (t) => {
      const service = await startPushService(t);
      const labels = (n) => ({
        user: n < 99 ? `p${n % 10}` : null,
        tags: n % 2 ? 'odd' : 'even',
        ...(n < 20 && { seen_at: new Date().toISOString().slice(0, 10) }),
        ...(n === 3 && { state: 'gone' }),
        ...(n === 5 && { identity: 'old', encoding: 'aesgcm' }),
      });
      await makeList(server, 'news', subscribers(service, 100, labels));

      const job = await send({ list: 'news' });
      assert.deepEqual([job.total, job.counts.accepted, job.audience, job.resolving], [99, 99, { list: 'news' }, false]);
      for (const push of service.pushes) assert.deepEqual([String(decrypt(push)), readToken(push).key], ['hello', (push.n === 5 ? oldKey : vapid).publicKey]);
      assert.equal(new Set(reached(service)).size, 99);
      const results = await server.results(job.id);
      assert.deepEqual(results.map(({ index }) => index), [...Array(99).keys()]);
      for (const { id, user } of results) assert.equal(user, labels(Number(id.slice(1))).user);
      assert.match((await server.call('GET', `/v1/jobs/${job.id}/results?format=csv`)).text, /^index,.*,user\r\n(.*\r\n)*\d+,u42,.*,p2\r\n/);

      await send({ list: 'news', users: ['p3', 'p4', 'p3', 'nobody'], tags: '!even', seen_within: '2d' });
      assert.deepEqual(reached(service), [13]);
      assert.equal((await send({ list: 'news', users: [] })).total, 0);
      const crowd = Array.from({ length: 10_000 }, (_, n) => `p${n + 9}`);
      assert.equal((await send({ list: 'news', users: crowd })).counts.accepted, 9);
    });

    await suite.test('a draft and a scheduled job take the list as it is when they start', async (t) => {
      const service = await startPushService(t);
      const list = await makeList(server, 'later', subscribers(service, 2));
      const draft = await server.submit({ message, audience: { list: 'later' }, draft: true });
      const never = await server.submit({ message, audience: { list: 'later' }, send_at: '2099-01-01T00:00:00Z' });
      assert.deepEqual([draft.total, draft.resolving, never.total, never.state], [0, true, 0, 'scheduled']);
      assertProblem(await server.call('POST', `/v1/jobs/${draft.id}/subscriptions`, subscribers(service, 1)[0]), 409, /audience/);
      assert.ok((await server.call('POST', `/v1/jobs/${never.id}/cancel`)).json.finished_at);

      await list.erase({ endpoint: `${service.origin}/push/0` });
      await list.import(subscribers(service, 1, undefined, 2));
      await server.call('POST', `/v1/jobs/${draft.id}/start`);
      assert.equal((await ended(draft.id)).total, 2);
      assert.deepEqual(reached(service), [1, 2]);

      const sendAt = Date.now() + 300;
      assert.equal((await send({ list: 'later' }, { send_at: new Date(sendAt).toISOString() })).counts.accepted, 2);
      assert.ok(service.pushes.every(({ at }) => at >= sendAt));
    });

    await suite.test('whoever leaves while a job runs is not sent it', async (t) => {
      const gate = newGate();
      const service = await startPushService(t, { answer: ({ attempt }) => (attempt === 1 ? gate.passage.then(() => 500) : 201) });
      const list = await makeList(server, 'leaving', subscribers(service, 6, (n) => ({ user: `p${n}`, tags: 'a' })));
      const { id } = await server.submit({ message, audience: { list: 'leaving', users: [0, 1, 2, 3, 4, 5].map((n) => `p${n}`), tags: '!muted' } });
      await until(() => service.pushes.length === 6);
      await list.erase({ user: 'p0' });
      await list.patch({ user: 'p1' }, { state: 'gone' });
      await list.patch({ user: 'p2' }, { add_tags: ['muted'] });
      await list.patch({ user: 'p3' }, { user: 'someone else' });
      await list.patch({ user: 'p4' }, { remove_tags: ['a'] });
      reached(service);
      gate.open();

      await ended(id);
      assert.deepEqual(reached(service), [4, 5]);
      assert.deepEqual(idsOf(await server.results(id, '?status=cancelled&reason=left_audience')), ['u0', 'u1', 'u2', 'u3']);
    });

    await suite.test('a retry checks membership again', async (t) => {
      let broken = true;
      const service = await startPushService(t, { answer: ({ n }) => (broken && n < 3 ? 500 : 201) });
      const list = await makeList(server, 'again', subscribers(service, 5, (n) => ({ user: `p${n}` })));
      const first = await send({ list: 'again' });
      const retry = async () => ended((await server.call('POST', `/v1/jobs/${first.id}/retry`)).json.id);
      broken = false;
      reached(service);
      await list.erase({ user: 'p1' });
      await list.import(subscribers(service, 1, undefined, 9));

      const second = await retry();
      assert.deepEqual([second.total, second.counts.cancelled, reached(service)], [3, 1, [0, 2]]);
      assert.deepEqual((await server.results(second.id)).map(({ user }) => user).sort(), ['p0', 'p1', 'p2']);
      await list.delete();
      assert.deepEqual([(await retry()).counts.cancelled, reached(service)], [3, []]);
    });

    await suite.test('only believable gone prunes, and the pruned can come back', async (t) => {
      const gate = newGate();
      const answer = ({ n }) => ({ 0: 410, 1: 404, 2: 410, 3: gate.passage.then(() => 410), 4: 403, 5: 500, 6: 400 })[n];
      const [healthy, lying, lone] = await Promise.all([answer, () => 410, () => 410].map((one) => startPushService(t, { answer: one })));
      const rows = subscribers(healthy, 12, (n) => n === 2 && { seen_at: undefined });
      const placeholder = { ...rows[0], id: 'placeholder', endpoint: 'https://permanently-removed.invalid/1' };
      const list = await makeList(server, 'pruned', [...rows, placeholder, ...subscribers(lying, 30, undefined, 100), ...subscribers(lone, 1, undefined, 200)]);
      const { id } = await server.submit({ message, audience: { list: 'pruned' } });
      await until(() => healthy.pushes.some(({ n }) => n === 3));
      await list.register({ endpoint: rows[3].endpoint });
      gate.open();
      assert.equal((await ended(id)).counts.gone, 36);

      const { warnings, growth } = await until(() => list.show().then((shown) => shown.warnings.length > 0 && shown));
      assert.ok(warnings[0].startsWith(`${lying.origin} called too many`));
      assert.deepEqual([idsOf(await list.export({ state: 'gone' })), growth[0].pruned], [['placeholder', 'u0', 'u1'], 3]);
      await until(async () => (await metric(server, 'pushfan_list_pruning_refused_total')) === 1);
      assert.equal(await metric(server, 'pushfan_list_pruned_total'), 3);

      assert.equal((await list.import(rows)).gone, 2);
      await list.register({ endpoint: rows[0].endpoint });
      await list.patch({ state: 'gone', endpoint: rows[1].endpoint }, { state: 'active' });
      assert.deepEqual(idsOf(await list.export({ state: 'gone' })), ['placeholder']);
    });

    await suite.test('a wrong key for part of a list prunes none of that part', async (t) => {
      const service = await startPushService(t, { answer: (push) => (push.n === 59 || readToken(push).key === oldKey.publicKey ? 410 : 201) });
      const list = await makeList(server, 'rotating', subscribers(service, 60, (n) => n < 20 && { identity: 'old' }));
      const { stderr } = await pushfan(['send', '--server', server.url, '--payload', 'hi', '--list', 'rotating']);
      assert.match(stderr, /21 gone.*The list prunes these/);
      const { warnings } = await until(() => list.show().then((shown) => shown.counts.gone > 1 || shown.warnings.length > 0 ? shown : false));
      assert.deepEqual([idsOf(await list.export({ state: 'gone' })), warnings.length], [['u59'], 1]);
    });
  });
}

test('audiences', async (suite) => {
  const token = 'admin-0123456789abcdef';
  const keys = { shop: { token: 'shop-0123456789abcdef', scopes: ['send'], identities: ['old'] } };
  const server = await startServer(suite, { token, config: { identities, api: { tokens: [token], keys }, jobs: { max_backlog: 100 } } });
  const service = await startPushService(suite);
  const { send } = driver(server);
  await makeList(server, 'news', subscribers(service, 3, (n) => ({ user: `p${n}`, tags: n ? 'a' : '' })));

  await suite.test('a mistake never widens one', async () => {
    for (const [job, status, detail] of [
      [{ audience: { list: 'news', user: 'p1' } }, 400, /no member "user"/],
      [{ audience: { list: 'news', users: null } }, 400, /audience.users: it must be an array/],
      [{ audience: { list: 'news', users: [null] } }, 400, /each must be a string/],
      [{ audience: { list: 'news', users: Array(10_001).fill('a') } }, 400, /at most 10000/],
      [{ audience: { list: 'news', tags: '' } }, 400, /audience.tags: bad tag expression at position 1/],
      [{ audience: { list: 'news', seen_within: '90' } }, 400, /such as 90d/],
      [{ audience: {} }, 400, /no "list"/],
      [{ audience: { list: 'olds' } }, 404, /no list "olds"/],
      [{ audience: { list: 'news' }, subscriptions: [] }, 400, /not both/],
      [{ audience: { list: 'news' }, identity: 'old' }, 400, /has the list's, "default"/],
    ]) {
      assertProblem(await server.call('POST', '/v1/jobs', { message, ...job }), status, detail);
    }
    assert.deepEqual((await server.call('GET', '/v1/jobs')).json.jobs, []);
  });

  await suite.test('a repeated submission sends once', async () => {
    const submit = async () => (await server.call('POST', '/v1/jobs?wait=120', { message, audience: { list: 'news' } }, { 'idempotency-key': 'once' })).json;
    assert.equal((await submit()).id, (await submit()).id);
    assert.deepEqual(reached(service), [0, 1, 2]);
  });

  await suite.test("a limited key sends only to its own lists, and only as its own identities", async () => {
    const submit = (list) => server.call('POST', '/v1/jobs?wait=120', { message, audience: { list } }, { authorization: `Bearer ${keys.shop.token}` });
    assertProblem(await submit('news'), 404, /no list "news"/);
    const list = await makeList(server, 'shop', subscribers(service, 1), { identity: 'old' });
    assert.deepEqual([(await submit('shop')).json.identity, service.pushes.splice(0).map((push) => readToken(push).key)], ['old', [oldKey.publicKey]]);
    await list.patch({}, { identity: 'default' });
    assertProblem(await submit('shop'), 403, /identity of their own/);
  });

  await suite.test("a limited key's job keeps that limit when its list changes before it starts", async () => {
    const asShop = { authorization: `Bearer ${keys.shop.token}` };
    const list = await makeList(server, 'moving', subscribers(service, 3, (n) => ({ user: `p${n}` })), { identity: 'old' });
    const [first, second] = await Promise.all([0, 1].map(() => server.submit({ message, audience: { list: 'moving' }, draft: true }, asShop)));
    async function reachedBy({ id }) {
      await server.call('POST', `/v1/jobs/${id}/start`, undefined, asShop);
      const { total } = await server.finished(id);
      assert.equal(total, service.pushes.length);
      return reached(service);
    }
    await list.patch({ user: 'p0' }, { identity: 'default' });
    assert.deepEqual(await reachedBy(first), [1, 2]);
    await list.patch({ user: 'p1' }, { identity: 'old' });
    await list.put({ identity: 'default' });
    assert.deepEqual(await reachedBy(second), [1]);
  });

  await suite.test('a list larger than the backlog is sent in steps, each subscription once', async () => {
    const padded = (n) => ({ endpoint: `${service.origin}/push/${n}/${'x'.repeat(3500)}` });
    await makeList(server, 'large', subscribers(service, 700, padded));
    const job = await send({ list: 'large' });
    assert.deepEqual(reached(service), [...Array(700).keys()]);
    assert.deepEqual((await server.results(job.id)).map(({ index }) => index), [...Array(700).keys()]);
  });

  await suite.test('rows that wait in memory for a stream are checked again too', async (t) => {
    const gate = newGate();
    const slow = await startPushService(t, { answer: () => gate.passage, settings: { maxConcurrentStreams: 1 } });
    const node = await startServer(t, { config: { origins: { [slow.origin]: { max_connections: 1, max_streams: 1 } } } });
    const list = await makeList(node, 'waiting', subscribers(slow, 10));
    const { id } = await node.submit({ message, audience: { list: 'waiting' } });
    await until(() => slow.pushes.length === 1);
    await list.delete();
    await until(async () => (await node.job(id)).counts.cancelled >= 9);
    gate.open();
    assert.deepEqual([(await node.finished(id)).counts.accepted, slow.pushes.length], [1, 1]);
  });

  await suite.test('send --list', async () => {
    const sendTo = (...args) => pushfan(['send', '--server', server.url, '--payload', 'hi', ...args], { env: { PUSHFAN_TOKEN: token } });
    const sent = await sendTo('--list', 'news', '--user', 'p0', '--user', 'p1', '--tags', 'a', '--name', 'Alert');
    assert.equal(sent.status, 0, sent.stderr);
    assert.deepEqual([parseNdjson(sent.stdout).map(({ user }) => user), reached(service)], [['p1'], [1]]);

    const scheduled = await sendTo('--list', 'news', '--send-at', '2099-01-01T00:00:00Z');
    assert.deepEqual([scheduled.status, JSON.parse(scheduled.stdout).state], [0, 'scheduled']);
    assert.match((await sendTo('--list', 'news', '--tags', 'a', '--dry-run')).stderr, /2 subscriptions/);
    for (const [args, complaint] of [
      [['--user', 'p1'], /--user needs --list/],
      [['--list', 'news', 'file.csv'], /not both/],
      [['--list', 'news', '--tags', 'a b'], /--tags: .*position 3/],
      [['--list', 'news', '--send-at', 'tomorrow'], /--send-at takes/],
    ]) {
      const { status, stderr } = await sendTo(...args);
      assert.deepEqual([status, complaint.test(stderr)], [2, true], stderr);
    }
    assert.deepEqual(reached(service), []);
  });
});
