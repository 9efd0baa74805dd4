// send_at_local, on both stores. Each test's time has passed in Tokyo, and is hours away in Honolulu.
import assert from 'node:assert/strict';
import { test } from 'node:test';

import { assertProblem, metric, unsentRows } from './lib/api.mjs';
import { pick } from './lib/checks.mjs';
import { listOn, makeList } from './lib/lists.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { ndjson, pushfan, run, tempDir, until } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { startServer } from './lib/pushfan.mjs';

const HOUR_MS = 3600_000;
const [PAST, SOON, LATER] = ['Asia/Tokyo', 'Atlantic/Reykjavik', 'Pacific/Honolulu'];
const message = { payload: 'hello', ttl: 600 };
const FAR = '2099-01-31T09:00';

const inZones = (rows, zones) => rows.map((row, n) => ({ ...row, tz: zones[n % zones.length] }));
/** The time that Reykjavik's clocks show at `ms`. */
const localAt = (ms) => new Date(ms).toISOString().slice(0, 19);
const zonesOf = (job) => job.zones.map(({ starts_at, pending }) => [starts_at.slice(0, 16), pending]);
const reached = (service) => service.pushes.map(({ n }) => n).sort((a, b) => a - b);

async function testStore(kind, suite) {
  const postgres = kind === 'PostgreSQL' && (await startPostgres(suite));
  const config = { store: postgres ? postgres.url : 'sqlite', jobs: { max_backlog: 10_000 } };
  let server = await startServer(suite, { config });
  const sqlite = async (text) => (await run('sqlite3', ['-cmd', '.timeout 60000', `${server.dataDir}/pushfan.db`, text])).stdout;
  const sql = async (text) => parseInt(await (postgres ? postgres.sql(text.replace(/^UPDATE |FROM /g, '$&pushfan.')) : sqlite(text)));
  const act = async (id, action, body) => {
    const { status, text, json } = await server.call('POST', `/v1/jobs/${id}/${action}`, body);
    assert.ok(status < 300, text);
    return json;
  };
  const pendingIs = (id, count) => until(async () => (await server.job(id)).counts.pending === count);

  await suite.test('rows are grouped by instant, wherever in the job the time is given', async () => {
    const rows = [...inZones(unsentRows(60), ['Europe/Vienna', 'europe/paris', 'Asia/Calcutta', 'Mars/Olympus', '../UTC', undefined]), { endpoint: 'x', tz: PAST }];
    const timing = { send_at_local: FAR, tz: 'America/Phoenix' };
    const draft = await server.submit({ message, draft: true, ...timing });
    await act(draft.id, 'subscriptions', ndjson(rows.slice(0, 31)));
    await act(draft.id, 'subscriptions', ndjson(rows.slice(31)));
    const jobs = [await server.submit({ ...timing, message, subscriptions: rows }), await server.submit({ message, subscriptions: rows, ...timing }), await act(draft.id, 'start')];
    for (const job of jobs) {
      assert.deepEqual(pick(job, 'state', 'send_at', 'send_at_local', 'tz', 'warnings'), { state: 'scheduled', send_at: null, ...timing, warnings: [] });
      assert.deepEqual(zonesOf(job), [['2099-01-31T03:30', 10], ['2099-01-31T08:00', 20], ['2099-01-31T16:00', 30]]);
      assert.deepEqual(pick(await act(job.id, 'cancel'), 'started_at', 'zones'), { started_at: null, zones: [] });
      assert.deepEqual((await server.results(job.id)).map(({ index, id, status }) => [index, id, status]), rows.map(({ id }, n) => [n, id ?? null, id ? 'cancelled' : 'invalid']));
    }
  });

  await suite.test('hundreds of zones make a few dozen batches, and regrouping takes no more of the backlog', async () => {
    const zones = Intl.supportedValuesOf('timeZone');
    const rows = inZones(unsentRows(10_000), zones);
    const job = await server.submit({ message, subscriptions: rows, send_at_local: FAR });
    const batches = await sql('SELECT count(*) FROM queue');
    assert.ok(zones.length > 400 && job.zones.length > 30 && batches <= job.zones.length + 10, `${batches} batches`);
    assert.deepEqual([job.zones.reduce((sum, { pending }) => sum + pending, 0), await sql('SELECT backlog FROM totals'), await sql('SELECT count(*) FROM uploads')], [10_000, 10_000, 0]);
    assertProblem(await server.call('POST', '/v1/jobs', { message, subscriptions: rows.slice(0, 9), send_at_local: FAR }), 503, /backlog/);
    await server.call('DELETE', `/v1/jobs/${job.id}`);

    await makeList(server, 'world', rows.slice(0, 5000));
    const { id } = await server.submit({ message, audience: { list: 'world' }, send_at_local: localAt(Date.now() + 14 * HOUR_MS) });
    await until(async () => (await server.job(id)).total === 5000);
    assert.ok((await sql('SELECT count(*) FROM batches WHERE owner = (SELECT max(owner) FROM batches)')) <= 5000 / 100 + job.zones.length);
    await server.call('DELETE', `/v1/jobs/${id}`);
  });

  await suite.test('each zone starts at its time with a whole TTL, through a restart, for uploads and lists', async (t) => {
    const services = [await startPushService(t), await startPushService(t)];
    const [uploaded, listed] = services.map((service) => inZones(subscriptions(service.origin, 8), [PAST, SOON, LATER, undefined]));
    await makeList(server, 'news', listed);
    const soonMs = Math.ceil(Date.now() / 1000 + 1) * 1000;
    const job = { message, send_at_local: localAt(soonMs), tz: LATER };
    const jobs = [await server.submit({ ...job, subscriptions: uploaded }), await server.submit({ ...job, audience: { list: 'news' } })];
    await until(() => services.every(({ pushes }) => pushes.length >= 2));
    await server.process.stop();
    server = await startServer(suite, { config, dataDir: server.dataDir });
    for (const [i, service] of services.entries()) {
      await pendingIs(jobs[i].id, 4);
      assert.deepEqual(reached(service), [0, 1, 4, 5]);
      for (const push of service.pushes.filter(({ n }) => n % 4 === 1)) {
        assert.equal(decrypt(push).toString(), 'hello');
        assert.ok(push.at >= soonMs && 600 - Number(push.headers.ttl) <= (push.at - soonMs + 50) / 1000, `${push.headers.ttl} after ${push.at - soonMs} ms`);
      }
      const now = await server.job(jobs[i].id);
      assert.deepEqual([now.state, now.zones], ['running', [{ starts_at: new Date(soonMs + 10 * HOUR_MS).toISOString(), pending: 4 }]]);
    }
    assert.equal(await metric(server, 'pushfan_backlog_age_seconds'), 0);

    // A retry still waits for the zones that are to come.
    await act(jobs[0].id, 'cancel');
    const again = await act(jobs[0].id, 'retry', { status: ['cancelled'] });
    assert.deepEqual([again.state, zonesOf(again)], ['scheduled', [[localAt(soonMs + 10 * HOUR_MS).slice(0, 16), 4]]]);

    // The hours pass, and meanwhile somebody leaves the list.
    await listOn(server, 'news').erase({ endpoint: listed[2].endpoint });
    await act(jobs[1].id, 'pause');
    await sql('UPDATE queue SET start_ms = 0 WHERE paused = 1');
    await act(jobs[1].id, 'resume');
    assert.deepEqual([(await server.finished(jobs[1].id)).counts.cancelled, reached(services[1])], [1, [0, 1, 3, 4, 5, 6, 7]]);
  });

  await suite.test('a list job is scheduled until its first zone, though its rows are chosen', async () => {
    await makeList(server, 'west', inZones(unsentRows(3), [LATER]));
    const job = await server.submit({ message, audience: { list: 'west' }, send_at_local: localAt(Date.now() - HOUR_MS) });
    assert.deepEqual(pick(job, 'state', 'total', 'started_at', 'tz'), { state: 'scheduled', total: 3, started_at: null, tz: 'UTC' });
    assert.match(job.warnings.join(), /send_at_local is long past in the job's tz/);
    assert.deepEqual([(await act(job.id, 'pause')).state, (await act(job.id, 'resume')).state], ['paused', 'scheduled']);
    const far = await server.submit({ message, audience: { list: 'west' }, send_at_local: FAR });
    assert.deepEqual(pick(far, 'state', 'total', 'resolving'), { state: 'scheduled', total: 0, resolving: true });
  });

  await suite.test('rows that are chosen late, after downtime, get no new TTL', async (t) => {
    await makeList(server, 'first', inZones(subscriptions((await startPushService(t)).origin, 1), ['Pacific/Kiritimati']));
    const startMs = Math.ceil(Date.now() / 1000 + 0.3) * 1000;
    const { id, created_at } = await server.submit({ message, audience: { list: 'first' }, send_at_local: localAt(startMs + 14 * HOUR_MS) });
    await server.process.stop();
    await until(() => Date.now() > startMs);
    server = await startServer(suite, { config, dataDir: server.dataDir });
    assert.equal(Date.parse((await server.finished(id)).started_at), Math.max(startMs, Date.parse(created_at)));
  });

  await suite.test('zones that are sent together are judged together for pruning', async (t) => {
    const service = await startPushService(t, { answer: ({ n }) => (n === 0 ? 410 : 201) });
    const list = await makeList(server, 'east', subscriptions(service.origin, 30).map((row, n) => ({ ...row, tz: n ? PAST : 'Asia/Dubai', seen_at: '2020-01-01T00:00:00Z' })));
    await server.submit({ message, audience: { list: 'east' }, send_at_local: localAt(Date.now()) });
    await until(async () => (await list.count()) === 29);
  });

  await suite.test('one rate holds for all zones, and one zone expires without the others', async (t) => {
    const service = await startPushService(t);
    const rows = inZones(subscriptions(service.origin, 9), [PAST, 'Asia/Dubai', LATER]);
    const job = await server.submit({ message: { ttl: 1 }, rate: 0.01, dedupe: true, send_at_local: localAt(Date.now()), subscriptions: [...rows, { ...rows[0], tz: LATER }] });
    assert.match(job.warnings.join(), /At this rate/);
    await pendingIs(job.id, 3);
    const { counts, state } = await server.job(job.id);
    assert.ok(service.pushes.length <= 1);
    assert.deepEqual([state, counts.accepted + counts.expired, counts.cancelled], ['running', 6, 1]);
  });
}

// Side by side, since they mostly wait for the clock.
test('local times', { concurrency: true }, (t) => Promise.all(['SQLite', 'PostgreSQL'].map((kind) => t.test(`on ${kind}`, (suite) => testStore(kind, suite)))));

test('scheduled jobs together leave half of the backlog', async (t) => {
  const server = await startServer(t, { config: { jobs: { max_backlog: 40_000 } } });
  await makeList(server, 'west', inZones(unsentRows(21_000), [LATER]));
  const submit = () => server.submit({ message, audience: { list: 'west' }, send_at_local: localAt(Date.now()) });
  const first = await submit();
  await until(async () => (await server.job(first.id)).total > 20_000);
  const [second, third] = [await submit(), await submit()];

  // Jobs are resolved in turn, so the others have had their chance by the time that a later one is done.
  await makeList(server, 'east', inZones(subscriptions((await startPushService(t)).origin, 3000), [PAST]));
  await server.finished((await server.submit({ message, audience: { list: 'east' } })).id);
  assert.ok((await server.job(second.id)).total + (await server.job(third.id)).total < 10_000);
  await server.submit({ message, draft: true, subscriptions: unsentRows(5000) });
});

test('warnings count only the rows that share a TTL', async (t) => {
  const service = await startPushService(t);
  const server = await startServer(t, { config: { origins: { [service.origin]: { rate: 0.1 } } } });
  const warnings = async (zones) => (await server.submit({ message, rate: 0.1, send_at_local: FAR, subscriptions: inZones(unsentRows(100), zones) })).warnings.length;
  assert.deepEqual([await warnings([PAST, LATER]), await warnings([PAST, 'Asia/Seoul'])], [0, 1]);

  const { id } = await server.submit({ message, send_at_local: localAt(Date.now()), subscriptions: inZones(subscriptions(service.origin, 400), [PAST, LATER, LATER, LATER]) });
  const job = await until(async () => {
    const now = await server.job(id);
    return now.waiting.length > 0 && now;
  });
  assert.ok(job.waiting[0].rows <= 100);
  assert.match(job.warnings.join(), new RegExp(`of this job's ${job.waiting[0].rows} rows for it will expire`));
});

test('mistakes are named, and send hands the time over', async (t) => {
  const server = await startServer(t);
  const post = (to, timing) => to.call('POST', '/v1/jobs', { message, subscriptions: unsentRows(1), ...timing });
  assertProblem(await post(server, { send_at_local: `${FAR}Z` }), 400, /without an offset/);
  assertProblem(await post(server, { send_at_local: FAR, send_at: 5 }), 400, /not both/);
  assertProblem(await post(server, { send_at_local: FAR, tz: 'Europe/Atlantis' }), 400, /tz must be the name/);
  assertProblem(await post(server, { tz: PAST }), 400, /tz is for send_at_local/);
  assertProblem(await post(await startServer(t, { env: { TZDIR: tempDir() } }), { send_at_local: FAR }), 400, /package tzdata/);

  const send = (...args) => pushfan(['send', '--payload', 'x', ...args], { input: ndjson(inZones(unsentRows(2), [PAST, undefined])) });
  const { status, stdout, stderr } = await send('--server', server.url, '--send-at-local', FAR, '--tz', LATER);
  assert.equal(status, 0, stderr);
  assert.deepEqual(zonesOf(JSON.parse(stdout)), [['2099-01-31T00:00', 1], ['2099-01-31T19:00', 1]]);
  assert.match((await send('--send-at-local', FAR)).stderr, /needs --server/);
  assert.match((await send('--server', server.url, '--tz', PAST)).stderr, /--tz needs --send-at-local/);
});
