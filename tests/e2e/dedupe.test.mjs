// With dedupe, the first row of each endpoint is sent, however the rows arrive.
import assert from 'node:assert/strict';
import test from 'node:test';

import { startPostgres } from './lib/postgres.mjs';
import { ndjson } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { send, startServer } from './lib/pushfan.mjs';

const message = { payload: 'hello' };

/** Results must be accepted for each endpoint's first row, and cancelled for the rest; each browser gets one push. */
function check(rows, results, service) {
  const seen = new Set();
  const expected = rows.map(({ endpoint }) => (seen.has(endpoint) ? 'cancelled duplicate' : seen.add(endpoint) && 'accepted null'));
  assert.deepEqual(results.map((row) => `${row.status} ${row.reason}`), expected);
  assert.equal(service.pushes.splice(0).length, seen.size);
}

/** Many batches, some of which are all repeats. */
function repeating(service, count) {
  const distinct = subscriptions(service.origin, 40);
  return Array.from({ length: count }, (_, i) => distinct[i === count - 1 ? 39 : (i * 7) % 39]);
}

test('send --dedupe, here and on a server', async (t) => {
  const [service, server] = await Promise.all([startPushService(t), startServer(t)]);
  const rows = repeating(service, 100);
  for (const where of [[], ['--server', server.url]]) {
    const { status, stderr, results } = await send(rows, { args: ['--payload', 'hello', '--dedupe', ...where] });
    assert.equal(status, 0, stderr);
    check(rows, results, service);
  }
});

for (const store of ['SQLite', 'PostgreSQL']) {
  test(`a job's dedupe may follow its rows, and a draft's covers all its uploads, on ${store}`, async (t) => {
    const service = await startPushService(t);
    const config = store === 'PostgreSQL' ? { store: (await startPostgres(t)).url } : {};
    const server = await startServer(t, { config });
    const rows = repeating(service, 9500);

    const key = { 'idempotency-key': 'once' };
    const job = await server.submit({ message, subscriptions: rows, dedupe: true }, key);
    assert.deepEqual([job.dedupe, job.counts.cancelled, job.state === 'draft'], [true, 9460, false]);
    assert.equal((await server.submit({ message, subscriptions: rows, dedupe: true }, key)).id, job.id);
    await server.finished(job.id);
    check(rows, await server.results(job.id), service);

    const draft = await server.submit({ message, dedupe: true, draft: true, subscriptions: rows.slice(0, 10) });
    for (const part of [rows.slice(10, 3000), rows.slice(3000)]) await server.call('POST', `/v1/jobs/${draft.id}/subscriptions`, ndjson(part));
    const starts = await Promise.all([1, 2].map(() => server.call('POST', `/v1/jobs/${draft.id}/start`)));
    assert.deepEqual(starts.map(({ status }) => status), [200, 200]);
    const { counts } = await server.finished(draft.id);
    assert.deepEqual([counts.accepted, counts.cancelled], [40, 9460]);
    check(rows, await server.results(draft.id), service);

    const keyless = { endpoint: rows[0].endpoint };
    const shadowed = await server.submit({ message, dedupe: true, subscriptions: [keyless, rows[0]] });
    await server.finished(shadowed.id);
    assert.deepEqual((await server.results(shadowed.id)).map((row) => row.status), ['invalid', 'accepted']);
  });
}
