// The store among what operators put around it: change capture, TLS proxies, poolers, backups and other programs.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { TLSSocket } from 'node:tls';

import { authority, localhost } from './lib/certificates.mjs';
import { newGate } from './lib/checks.mjs';
import { ownedDir, owner, PASSWORD, startPostgres, urlOf } from './lib/postgres.mjs';
import { freePort, pushfan, run, start, tempDir, until } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, startServer } from './lib/pushfan.mjs';

const serveUntilRefused = (store, env) => pushfan(['serve', '--config', configFile({ store }), '--listen', '127.0.0.1:0'], { env });

/** Sends a job through a node that is then stopped, and gives the node's log. */
async function sendThrough(t, store, { rows = 3, env, whileUp } = {}) {
  const service = await startPushService(t);
  const node = await startServer(t, { config: { store, threads: 1 }, env });
  const { id } = await node.submit({ message: {}, subscriptions: subscriptions(service.origin, rows) });
  assert.equal((await node.finished(id)).counts.accepted, rows);
  await whileUp?.(node, id);
  assert.equal(await node.process.stop(), 0);
  assert.doesNotMatch(node.process.stderr, /store is failing/);
}

const RECORD = 16_384;

/** Ends TLS, and cuts each long answer so that it ends with a full record: more than libpq then has room for. */
async function startTlsProxy(t, postgres) {
  const credentials = { isServer: true, cert: readFileSync(localhost.cert), key: readFileSync(localhost.key) };
  const proxy = createServer(async (socket) => {
    await once(socket.on('error', () => {}), 'data');
    socket.write('S');
    const client = new TLSSocket(socket, credentials).setNoDelay();
    const server = connect(postgres.port, '127.0.0.1').setNoDelay();
    client.on('error', () => {}).on('close', () => server.destroy()).pipe(server);
    let held = Buffer.alloc(0);
    let written = Promise.resolve();
    server.on('error', () => {}).on('close', () => client.end());
    server.on('data', (bytes) => {
      held = Buffer.concat([held, bytes]);
      // An answer ends with a step of the login, a notification, or "ready for query".
      let whole = 0;
      for (let at = 0, next; at + 5 <= held.length && (next = at + 1 + held.readUInt32BE(at + 1)) <= held.length; at = next) {
        if ('RAZ'.includes(String.fromCharCode(held[at]))) whole = next;
      }
      for (const piece of [held.subarray(0, whole % RECORD), held.subarray(whole % RECORD, whole)]) {
        if (piece.length > 0) written = written.then(() => new Promise((resolve) => client.write(piece, resolve)));
      }
      held = held.subarray(whole);
    });
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  t.after(() => void proxy.close());
  return urlOf(proxy.address());
}

async function startPgBouncer(t, postgres, settings) {
  const dir = ownedDir();
  const port = await freePort();
  writeFileSync(join(dir, 'users'), `"pushfan" "${PASSWORD}"\n`);
  const lines = ['[databases]', `postgres = host=127.0.0.1 port=${postgres.port}`, '[pgbouncer]', 'listen_addr = 127.0.0.1'];
  lines.push(`listen_port = ${port}`, 'unix_socket_dir =', 'auth_type = plain', 'auth_file = users', ...settings);
  writeFileSync(join(dir, 'pgbouncer.ini'), `${lines.join('\n')}\n`);
  const running = start('pgbouncer', ['pgbouncer.ini'], { cwd: dir, ...owner });
  t.after(() => running.stop('SIGKILL'));
  await running.says(/process up/);
  return urlOf({ port });
}

test('with PostgreSQL', async (outer) => {
  const postgres = await startPostgres(outer, { settings: { wal_level: 'logical' } });

  await outer.test('every table has a replica identity, so a publication of all of them stops nothing', async (t) => {
    await postgres.sql('CREATE PUBLICATION everything FOR ALL TABLES');
    await sendThrough(t, postgres.url);
    const unidentified = await postgres.sql(`SELECT relname FROM pg_class c
      WHERE relnamespace = 'pushfan'::regnamespace AND relkind = 'r' AND relreplident <> 'f'
      AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND (indisprimary OR indisreplident))`);
    assert.equal(unidentified, '');
  });

  await outer.test("verify-full trusts the system's roots and no others, and full TLS records stall nothing", async (t) => {
    const store = `${await startTlsProxy(t, postgres)}?sslmode=verify-full`;
    const env = { HOME: tempDir(), SSL_CERT_FILE: authority.ca };
    assert.match((await serveUntilRefused(store, { ...env, SSL_CERT_FILE: '' })).stderr, /certificate verify failed/);
    const whileUp = async (node) => {
      for (let i = 0; i < 8; i++) await node.submit({ message: { payload: 'x'.repeat(3000) }, draft: true });
      assert.equal((await node.call('GET', '/v1/jobs?limit=8')).status, 200);
    };
    await sendThrough(t, store, { env, rows: 300, whileUp });
    await sendThrough(t, store.replace('sslmode=verify-full', 'sslrootcert=system'), { env });
  });

  await outer.test('PgBouncer works in session mode, and in transaction mode is refused before anything leaks', async (t) => {
    await sendThrough(t, await startPgBouncer(t, postgres, ['pool_mode = session']));
    for (const rotation of [0, 1]) {
      const url = await startPgBouncer(t, postgres, ['pool_mode = transaction', `server_round_robin = ${rotation}`]);
      const psql = (sql) => run('psql', ['-XAt', '-d', url, '-c', sql]);
      await Promise.all([1, 2, 3].map(() => psql('SELECT pg_sleep(0.1)')));
      const { status, stderr } = await serveUntilRefused(url);
      assert.notEqual(status, 0);
      assert.match(stderr, /pooler in transaction mode.*pool_mode = session/);
      for (let i = 0; i < 3; i++) assert.equal((await psql('SHOW enable_seqscan')).stdout, 'on\n');
    }
  });

  await outer.test('a node whose submissions are held up says that it is not ready, and still reads and sends', async (t) => {
    const gate = newGate();
    const service = await startPushService(t, { answer: () => gate.passage });
    const node = await startServer(t, { config: { store: postgres.url, cluster: { lease_timeout: '10m' } } });
    const job = { message: {}, subscriptions: subscriptions(service.origin, 1) };
    const { id } = await node.submit(job);
    const locker = start('psql', ['-XAt', '-d', postgres.url], { input: null });
    locker.child.stdin.write('BEGIN; LOCK pushfan.job_specs IN SHARE MODE;\n');
    await locker.says(/LOCK TABLE/);

    const held = node.submit(job);
    const { text } = await until(async () => {
      const reply = await node.call('GET', '/readyz');
      return reply.status === 503 && reply;
    });
    assert.match(text, /the store is slow/);
    assert.equal((await node.call('POST', '/v1/jobs', job)).status, 503);
    gate.open();
    await node.finished(id);

    locker.child.stdin.end();
    await node.finished((await held).id);
    assert.equal((await node.call('GET', '/readyz')).status, 200);
  });
});

test('a backup ends while a job is sending, and a server restored from it sends the rest', async (t) => {
  let endless = true;
  const service = await startPushService(t, { answer: ({ n }) => (endless && n >= 100 ? 500 : 201) });
  const config = { retry: { max_attempts: 100, base_delay: '50ms' } };
  const first = await startServer(t, { config });
  const { id } = await first.submit({ message: {}, subscriptions: subscriptions(service.origin, 120) });
  await until(async () => (await first.job(id)).counts.accepted === 100);

  const folder = tempDir();
  const copy = join(folder, 'copy.db');
  const backup = (...args) => pushfan(['backup', copy, '--data-dir', first.dataDir, ...args]);
  let outcome;
  backup().then((ended) => (outcome = ended));
  while (!outcome) await first.submit({ message: {}, draft: true });
  assert.deepEqual([outcome.status, outcome.stderr], [0, '']);
  assert.equal(statSync(copy).mode & 0o077, 0);
  assert.match((await backup()).stderr, /already exists/);
  assert.match((await pushfan(['backup', join(folder, 'other.db'), '--data-dir', folder])).stderr, /cannot read .*pushfan\.db/);
  assert.deepEqual(readdirSync(folder), ['copy.db']);
  await first.process.stop();

  const dataDir = tempDir();
  copyFileSync(copy, join(dataDir, 'pushfan.db'));
  endless = false;
  const second = await startServer(t, { config, dataDir });
  assert.equal((await second.finished(id)).counts.accepted, 120);
  assert.equal(service.pushes.filter(({ n }) => n < 100).length, 100);
});
