// Keeping subscriptions in lists, on both stores.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';

import { assertProblem, metric, openRequest, unsentRows } from './lib/api.mjs';
import { idsOf, listOn, makeList } from './lib/lists.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { ndjson, parseNdjson, pushfan, tempFile, until } from './lib/process.mjs';
import { startServer } from './lib/pushfan.mjs';

const random = (...seed) => createHash('sha256').update(seed.join()).digest().readUInt32BE() / 2 ** 32;
const NOTHING = { created: 0, updated: 0, invalid: 0, gone: 0, errors: [] };
const counted = ({ created, updated, invalid, gone, errors }) => ({ created, updated, invalid, gone, errors });
const OLD = '2020-01-01T00:00:00.000Z';

for (const kind of ['SQLite', 'PostgreSQL']) {
  test(`lists on ${kind}`, async (suite) => {
    const postgres = kind === 'PostgreSQL' && (await startPostgres(suite));
    const config = { store: postgres ? postgres.url : 'sqlite' };
    const server = await startServer(suite, { config });

    await suite.test('are made, changed, paged through and deleted', async () => {
      const settings = { sites: ['https://Example.com/', 'http://localhost:3000'], public_tags: ['sport', 'art'] };
      assert.equal((await server.call('PUT', '/v1/lists/a', settings)).status, 201);
      const { status, json } = await server.call('PUT', '/v1/lists/a', { public_tags: ['art'] });
      assert.deepEqual([status, json.identity, json.sites, json.public_tags], [200, 'default', ['https://example.com', 'http://localhost:3000'], ['art']]);

      assert.equal((await server.call('PUT', '/v1/lists/b')).status, 201);
      const page = async (query) => (await server.call('GET', `/v1/lists?limit=1${query}`)).json;
      const first = await page('');
      const second = await page(`&cursor=${first.next_cursor}`);
      assert.deepEqual([first.lists[0].name, second.lists[0].name, second.next_cursor], ['a', 'b', null]);

      const list = listOn(server, 'a');
      await list.import(unsentRows(300).map((row) => ({ ...row, user: row.id, tags: 'x' })));
      assert.equal(await metric(server, 'pushfan_list_subscriptions{list="a",state="active"}'), 300);
      await list.delete();
      assertProblem(await server.call('GET', '/v1/lists/a/count'), 404, /no list "a"/);
      assert.deepEqual((await list.put()).counts, { active: 0, gone: 0 });
      assert.deepEqual(await list.export(), []);
      const left = 'SELECT (SELECT count(*) FROM pushfan.list_buckets) + (SELECT count(*) FROM pushfan.list_index)';
      if (postgres) await until(async () => (await postgres.sql(left)) === '0');
    });

    await suite.test('an upsert keeps what it leaves out, and clears what it gives as null', async () => {
      const list = await makeList(server, 'upserts');
      const [row] = unsentRows(1);
      const labels = { user: 'ann', tags: ['b', 'a', 'b'], lang: 'de-AT', tz: 'Europe/Vienna', encoding: 'aesgcm' };
      assert.deepEqual(counted(await list.register({ ...row, ...labels })), { ...NOTHING, created: 1 });
      assert.deepEqual(counted(await list.register({ endpoint: row.endpoint, user: null, lang: 'fr' })), { ...NOTHING, updated: 1 });
      const [{ created_at, seen_at, ...stored }] = await list.export();
      assert.deepEqual(stored, { ...row, ...labels, user: null, tags: ['a', 'b'], lang: 'fr', identity: null, state: 'active' });
      assert.ok(seen_at >= created_at);
      assert.deepEqual([await list.count({ user: 'ann' }), await list.count({ endpoint: row.endpoint })], [0, 1]);
    });

    await suite.test("what a browser put in a registration's endpoint, keys or subscription sets no label", async () => {
      const list = await makeList(server, 'forwarded');
      const [honest, other] = unsentRows(2).map(({ endpoint, keys }) => ({ endpoint, keys }));
      const hidden = { ...other, tags: ['vip'], user: 'boss' };
      for (const within of [hidden, JSON.stringify(hidden), [hidden, hidden]]) {
        for (const sent of [{ endpoint: within }, { endpoint: within, keys: { p256dh: '', auth: '' } }, { endpoint: '', keys: within }, { ...honest, keys: { p256dh: within, auth: within } }]) {
          const { created, invalid } = await list.register({ ...sent, user: 'ann' });
          assert.deepEqual([created, invalid], [0, 1], JSON.stringify(sent));
        }
      }
      for (const name of ['subscription', 'endpoint']) {
        for (const padding of ['x'.repeat(300_000), Array(30_000).fill('padding')]) {
          const { created, invalid } = await list.register({ [name]: [hidden, { padding }, hidden], user: 'ann' });
          assert.deepEqual([created, invalid], [0, 1], name);
        }
      }
      await list.register({ subscription: { ...hidden, ...honest, more: hidden }, user: 'ann' });
      assert.deepEqual((await list.export()).map(({ endpoint, user, tags }) => [endpoint, user, tags]), [[honest.endpoint, 'ann', []]]);
      assert.equal((await list.import([{ subscription: hidden }])).created, 1);
      assert.equal(await list.count({ tags: 'vip' }), 1);
    });

    await suite.test('importing twice is harmless, and only a registration brings back what has gone', async () => {
      const rows = unsentRows(100).map((row) => ({ ...row, seen_at: OLD }));
      const list = await makeList(server, 'twice', rows);
      await list.patch({ endpoint: rows[0].endpoint }, { state: 'gone' });
      const before = await list.export({ state: 'any' });
      assert.deepEqual(counted(await list.import(rows)), { ...NOTHING, updated: 100, gone: 1 });
      assert.deepEqual(counted(await list.import(unsentRows(1))), { ...NOTHING, updated: 1, gone: 1 });
      assert.deepEqual(await list.export({ state: 'any' }), before);

      assert.deepEqual(counted(await list.register(unsentRows(1)[0])), { ...NOTHING, updated: 1 });
      assert.deepEqual([await list.count(), idsOf(await list.export({ seen_within: '1h' }))], [100, ['u0']]);
      const [{ added, removed, pruned, active }] = (await list.show()).growth;
      assert.deepEqual({ added, removed, pruned, active }, { added: 101, removed: 1, pruned: 0, active: 100 });
    });

    await suite.test('a file too large for memory changes nothing unless all of it is read, and its last word counts', async () => {
      const list = await makeList(server, 'large');
      const rows = unsentRows(2600).map((row) => ({ ...row, endpoint: `${row.endpoint}/${'x'.repeat(3000)}`, user: 'early' }));
      const file = gzipSync(ndjson([...rows, ...rows.slice(0, 50).map((row) => ({ ...row, user: 'late' }))]), { level: 1 });
      assertProblem(await server.call('POST', '/v1/lists/large/subscriptions', file.subarray(0, -100)), 400, /gzip/);
      const { outgoing } = openRequest(`${server.url}/v1/lists/large/subscriptions`, { method: 'POST' });
      outgoing.write(ndjson(rows.slice(0, 100)), () => outgoing.destroy());

      assert.deepEqual(counted(await list.import(file)), { ...NOTHING, created: 2600, updated: 50 });
      assert.deepEqual(idsOf(await list.export({ user: 'late' })), idsOf(rows.slice(0, 50)));
      assert.equal(await list.count({ user: 'early' }), 2550);
    });

    await suite.test('filters select what a naive evaluator does, through changes', async () => {
      const shares = { news: 0.8, de: 0.4, at: 0.1, muted: 0.05, rare: 0.01 };
      const names = Object.keys(shares);
      let rows = unsentRows(1500).map((row, n) => ({
        ...row,
        user: `p${n % 400}`,
        tags: names.filter((name) => random(n, name) < shares[name]),
        state: random(n, 'state') < 0.05 ? 'gone' : 'active',
      }));
      const list = await makeList(server, 'filters', rows);

      const invent = (seed, depth) => {
        const choice = Math.floor(random(seed, 'kind') * (depth ? 5 : 1));
        const [left, right] = [0, 1].map((side) => () => invent(`${seed}.${side}`, depth - 1));
        const name = () => names[Math.floor(random(seed, 'name') * names.length)];
        return [name, () => `!${left()}`, () => `${left()} && ${right()}`, () => `${left()} || ${right()}`, () => `(${left()})`][choice]();
      };
      // JavaScript gives these operators the same precedence.
      const naive = ({ tags, user, state = 'active' }) => {
        const matches = new Function(...names, `return ${tags}`);
        return (row) => [row.state, 'any'].includes(state) && (!user || row.user === user) && matches(...names.map((name) => row.tags.includes(name)));
      };
      for (let round = 0; round < 40; round++) {
        const filter = { tags: invent(round, 3), ...[{}, { state: 'any' }, {}, { state: 'gone' }, { user: `p${round}` }][round % 5] };
        const expected = rows.filter(naive(filter));
        assert.deepEqual(idsOf(await list.export(filter)), idsOf(expected), JSON.stringify(filter));
        assert.equal(await list.count(filter), expected.length, JSON.stringify(filter));
        const narrow = { tags: `(${filter.tags}) && at`, state: 'any' };
        const chosen = rows.filter(naive(narrow));
        if (round === 30) {
          assert.equal(await list.erase(narrow), chosen.length);
          rows = rows.filter((row) => !chosen.includes(row));
        } else if (round % 4 === 0) {
          const [added, removed] = round % 8 ? ['rare', 'muted'] : ['muted', 'rare'];
          assert.equal((await list.patch(narrow, { add_tags: [added], remove_tags: [removed], user: 'p34' })).updated, chosen.length);
          for (const row of chosen) Object.assign(row, { user: 'p34', tags: [added, ...row.tags.filter((name) => name !== removed)] });
        }
      }
      const { counts, tags } = await list.show();
      const countOf = (name) => rows.filter(naive({ tags: name })).length;
      assert.deepEqual(counts, { active: countOf('true'), gone: rows.length - countOf('true') });
      assert.deepEqual(Object.fromEntries(tags.map(({ name, count }) => [name, count])), Object.fromEntries(names.filter(countOf).map((name) => [name, countOf(name)])));
    });

    await suite.test('registrations that come at once are all kept', async (t) => {
      const nodes = postgres ? [server, await startServer(t, { config })] : [server];
      const lists = await Promise.all(['one', 'two'].map((name) => makeList(server, name)));
      const register = (row, n) => listOn(nodes[(n >> 1) % nodes.length], lists[n % 2].name).register({ ...row, user: 'same', tags: 'all' });
      const answers = await Promise.all([...unsentRows(60), ...unsentRows(60)].map(register));
      assert.equal(answers.filter(({ created }) => created).length, 60);
      for (const list of lists) assert.deepEqual([await list.count({ tags: 'all' }), await list.count({ user: 'same' })], [30, 30]);
    });

    await suite.test('what has gone is erased after keep_gone, and nothing else is', async (t) => {
      const brief = await startServer(t, { config: { ...config, lists: { keep_gone: '1ms' } } });
      const list = await makeList(brief, 'brief', unsentRows(50).map((row, n) => ({ ...row, state: n < 5 ? 'gone' : 'active' })));
      await until(async () => (await list.count({ state: 'gone' })) === 0);
      assert.deepEqual(idsOf(await list.export({ state: 'any' })), idsOf(unsentRows(45, 5)));
    });
  });
}

test('lists', async (suite) => {
  const server = await startServer(suite);

  await suite.test('an export imports again without loss, and is text to a spreadsheet', async () => {
    const users = ['+4912345', "'=1", "'; DROP TABLE lists; --", 'a,"b";=c', 'Jürgen', '@x', '007'];
    const rows = unsentRows(users.length).map((row, n) => ({
      ...row,
      id: `-${n}`,
      endpoint: `${row.endpoint}?a=b;=c,+d`,
      keys: { ...row.keys, auth: `-${row.keys.auth.slice(1)}` },
      user: users[n],
      ...(n % 2 && { tags: ['@home', 'ü'], lang: 'de', tz: 'Etc/GMT+1', identity: 'old', encoding: 'aesgcm', state: 'gone', created_at: OLD }),
    }));
    const list = await makeList(server, 'original', [...rows, { endpoint: 'https://localhost:1/no-keys' }]);
    for (const user of users) assert.equal(await list.count({ user, state: 'any' }), 1, user);
    for (const format of ['ndjson', 'csv']) {
      const text = await list.exportText({ format, state: 'any' });
      const copy = await makeList(server, format);
      await copy.import(text);
      assert.deepEqual(await copy.export({ state: 'any' }), await list.export({ state: 'any' }));
      if (format === 'csv') assert.doesNotMatch(text, /(^|,"|;)"?[=+@-]/m);
    }
  });

  await suite.test('bad rows are counted and explained, and the rest are imported', async () => {
    const list = await makeList(server, 'mixed');
    const [a, b, c] = unsentRows(3);
    const answer = await list.import([a, { ...b, tags: ['two words'] }, { ...c, user: 'a\nb' }, ...Array(30).fill({ endpoint: 'nonsense' })]);
    assert.deepEqual([answer.created, answer.invalid, answer.errors.length], [1, 32, 20]);
    assert.deepEqual(answer.errors.slice(0, 3).map(({ index, id, reason }) => [index, id, reason]), [[1, 'u1', 'bad_row'], [2, 'u2', 'bad_row'], [3, null, 'bad_endpoint']]);
    assert.match(answer.errors[0].detail, /"two words" may have only/);
  });

  await suite.test('mistakes are refused with their cause, and change nothing', async () => {
    const list = await makeList(server, 'strict', unsentRows(2));
    const rows = '/v1/lists/strict/subscriptions';
    for (const [method, path, body, status, detail] of [
      ['PUT', '/v1/lists/no%20spaces', {}, 400, /list's name/],
      ['PUT', `/v1/lists/${'a'.repeat(65)}`, {}, 400, /1 to 64/],
      ['PUT', '/v1/lists/new', { identity: 'nobody' }, 400, /"nobody" is not configured/],
      ['PUT', '/v1/lists/new', { site: [] }, 400, /no member "site"; this takes identity, sites and public_tags/],
      ['PUT', '/v1/lists/new', { sites: ['https://example.com/blog'] }, 400, /sites: a site is an origin/],
      ['POST', '/v1/lists/new/subscriptions', unsentRows(1)[0], 404, /make it first/],
      ['DELETE', rows, undefined, 400, /say which/],
      ['DELETE', `${rows}?user=`, undefined, 400, /a user has 1 to/],
      ['DELETE', `${rows}?tags=`, undefined, 400, /position 1/],
      ['DELETE', `${rows}?endpoint=`, undefined, 400, /endpoint is empty/],
      ['DELETE', `${rows}?users=ann`, undefined, 400, /unknown query parameter/],
      ['GET', `${rows}?tags=a+%26%26+(b`, undefined, 400, /position 8/],
      ['GET', `${rows}?seen_within=90`, undefined, 400, /such as 90d/],
      ['PATCH', rows, { tags: ['a'] }, 400, /no member "tags"/],
      ['PATCH', rows, { add_tags: ['a,b'] }, 400, /add_tags: the tag "a,b"/],
      ['PATCH', rows, { add_tags: ['a'], remove_tags: ['a'] }, 400, /both added and removed/],
      ['PATCH', rows, '[', 400, /not JSON/],
    ]) {
      assertProblem(await server.call(method, path, body), status, detail);
    }
    const hundred = Array.from({ length: 100 }, (_, n) => `t${n}`);
    await list.patch({ endpoint: unsentRows(1)[0].endpoint }, { add_tags: hundred });
    assert.deepEqual(await list.patch({}, { add_tags: ['more'] }), { updated: 1, invalid: 1 });
  });

  await suite.test('the command line does all of it', async () => {
    const lists = (...args) => pushfan(['lists', ...args, '--server', server.url]);
    const output = async (...args) => {
      const { status, stdout, stderr } = await lists(...args);
      assert.equal(status, 0, stderr);
      return parseNdjson(stdout);
    };
    assert.deepEqual((await output('create', 'cli', '--site', 'https://example.com', '--public-tag', 'a,b'))[0].public_tags, ['a', 'b']);
    const lines = unsentRows(4).map(({ endpoint, keys }, n) => [endpoint, keys.p256dh, keys.auth, `a+${n % 2}`, '"de, news"'].join());
    const file = tempFile('export.csv', ['endpoint,p256dh,auth,user_id,tags', ...lines].join('\n'));
    const [imported] = await output('import', 'cli', file);
    assert.deepEqual(counted(imported), { ...NOTHING, created: 4 });
    assert.match(imported.notes.join(), /user_id/);
    assert.equal((await lists('import', 'cli', tempFile('bad.ndjson', '{"endpoint": "nonsense"}'))).status, 1);
    assert.deepEqual(await output('tag', 'cli', '--user', 'a+1', '--add', 'muted', '--remove', 'de'), [{ updated: 2, invalid: 0 }]);
    assert.deepEqual(await output('count', 'cli', '--tags', 'news && !muted'), [2]);
    await listOn(server, 'cli').patch({ tags: 'muted' }, { state: 'gone' });
    assert.deepEqual(await output('restore', 'cli'), [{ updated: 2, invalid: 0 }]);
    assert.equal((await lists('remove', 'cli')).status, 2);
    assert.deepEqual(await output('remove', 'cli', '--user', 'a+0'), [{ deleted: 2 }]);
    assert.deepEqual((await output('export', 'cli')).map(({ tags }) => tags), Array(2).fill(['muted', 'news']));
    assert.equal((await output('list')).find(({ name }) => name === 'cli').counts.active, 2);
    await output('delete', 'cli');
    assert.match((await lists('show', 'cli')).stderr, /404: there is no list "cli"/);
  });
});
