// Private PostgreSQL servers on loopback.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { chownSync, existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { freePort, run, start, tempDir } from './process.mjs';

export const PASSWORD = 's3cret-for-tests';

// Debian and Ubuntu keep the server's programs off the PATH.
const VERSIONS = '/usr/lib/postgresql';
const newest = existsSync(VERSIONS) && readdirSync(VERSIONS).sort((a, b) => b - a)[0];
const tool = (name) => (newest ? join(VERSIONS, newest, 'bin', name) : name);

// PostgreSQL refuses to run as root.
const idOfNobody = (flag) => Number(execFileSync('id', [flag, 'nobody']));
export const owner = process.getuid() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : {};

export function ownedDir() {
  const dir = tempDir();
  if (owner.uid) chownSync(dir, owner.uid, owner.gid);
  return dir;
}

async function runIn(cwd, program, args) {
  const { status, stdout, stderr } = await run(program, args, { cwd, ...owner });
  assert.equal(status, 0, stderr);
  return stdout.trim();
}

/** A data folder for servers to copy, since initdb is slow. */
let template;

async function makeTemplate() {
  const dir = ownedDir();
  writeFileSync(join(dir, 'password'), PASSWORD);
  const login = ['-U', 'pushfan', '-A', 'scram-sha-256', '--pwfile=password'];
  await runIn(dir, tool('initdb'), ['-D', 'data', '--no-sync', '--no-locale', '-E', 'UTF8', ...login]);
  return join(dir, 'data');
}

/** A URL that names each of these servers. */
export const urlOf = (...servers) =>
  `postgresql://pushfan:${PASSWORD}@${servers.map(({ port }) => `127.0.0.1:${port}`).join(',')}/postgres`;

/**
 * Runs PostgreSQL until the test `t` ends. `settings` go over its defaults, and over `fsync: off`. With `standbyOf`, it
 * replicates that server. `crash()` stops it without a checkpoint, and `launch()` starts it again.
 */
export async function startPostgres(t, { settings = {}, standbyOf, launcher = [] } = {}) {
  const dir = ownedDir();
  const port = await freePort();
  if (standbyOf) {
    await runIn(dir, tool('pg_basebackup'), ['-d', standbyOf.url, '-D', 'data', '-R', '--no-sync', '--checkpoint=fast']);
  } else {
    await runIn(dir, 'cp', ['-a', await (template ??= makeTemplate()), 'data']);
  }
  const all = { listen_addresses: '127.0.0.1', port, unix_socket_directories: '', fsync: 'off', ...settings };
  const flags = Object.entries(all).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  const [program, ...args] = [...launcher, tool('postgres'), '-D', 'data', ...flags];

  const postgres = {
    port,
    url: urlOf({ port }),
    sql: (text) => runIn(dir, tool('psql'), ['-XAt', '-d', postgres.url, '-c', text]),
    crash: () => postgres.process.stop('SIGQUIT'),
    async launch() {
      postgres.process = start(program, args, { cwd: dir, ...owner });
      await postgres.process.says(/ready to accept/);
    },
  };
  await postgres.launch();
  t.after(postgres.crash);
  return postgres;
}
