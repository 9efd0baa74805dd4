// Running programs and waiting on conditions. Whatever is started or created here is cleaned up at exit.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../../..', import.meta.url));
export const PUSHFAN = process.env.PUSHFAN ?? join(ROOT, 'build/pushfan');
/** The sanitizers that the program under test was built with, or ''. */
export const SANITIZE = process.env.SANITIZE ?? '';

const DEADLINE_MS = 120_000;
const SANITIZER_REPORT = /(ERROR|WARNING): \w+Sanitizer|runtime error:|Assertion .* failed/;

// No proxy or pushfan setting of the developer's may reach a test.
const cleanEnv = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^PUSHFAN|_proxy$/i.test(name)));
cleanEnv.PATH += ':/usr/sbin';

const cleanups = [];
process.on('exit', () => cleanups.reverse().forEach((cleanup) => cleanup()));
// A signal, or output that nobody reads any more, would otherwise end the process without its cleanups.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));
process.stdout.prependListener('error', () => process.exit(1));

export function tempDir() {
  const dir = mkdtempSync(join(tmpdir(), 'pushfan-test-'));
  cleanups.push(() => rmSync(dir, { recursive: true, force: true, maxRetries: 5 }));
  return dir;
}

/** Writes text, bytes or a JSON value (which is also YAML) to a new file, and returns its path. */
export function tempFile(name, content) {
  const path = join(tempDir(), name);
  const raw = typeof content === 'string' || Buffer.isBuffer(content);
  writeFileSync(path, raw ? content : JSON.stringify(content), { mode: 0o600 });
  return path;
}

/** Resolves with the first truthy value of `condition`. The deadline only keeps a broken test from hanging. */
export async function until(condition, what = String(condition), deadlineMs = DEADLINE_MS) {
  for (const end = Date.now() + deadlineMs; Date.now() < end; await pause(10)) {
    const value = await condition();
    if (value) return value;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/**
 * Starts a program. `stdout` and `stderr` grow as it runs; `exited` gives its exit code or signal, and rejects on a
 * sanitizer's report. Pass `input: null` to keep stdin open. A child left running does not keep the tests alive.
 */
export function start(program, args, { env = {}, input = '', cwd = tempDir(), ...options } = {}) {
  const child = spawn(program, args.map(String), { env: { ...cleanEnv, ...env }, cwd, detached: true, ...options });
  const running = { child, stdout: '', stderr: '', over: false };
  cleanups.push(() => {
    try {
      if (!running.over) process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It ended just now.
    }
  });
  for (const name of ['stdout', 'stderr']) child[name]?.setEncoding('utf8').on('data', (text) => (running[name] += text));
  child.stdin?.on('error', () => {});
  if (input !== null) child.stdin?.end(input);
  for (const handle of [child, ...child.stdio]) handle?.unref?.();

  running.exited = once(child, 'close').then(([code, signal]) => {
    running.over = true;
    assert.doesNotMatch(running.stderr, SANITIZER_REPORT);
    return code ?? signal;
  });
  running.wait = async (deadlineMs = DEADLINE_MS) => {
    let timer;
    const late = new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Error(`${program} did not exit:\n${running.stderr}`)), deadlineMs);
    });
    return Promise.race([running.exited, late]).finally(() => clearTimeout(timer));
  };
  running.stop = (signal = 'SIGTERM') => {
    child.kill(signal);
    return running.wait();
  };
  /** Resolves with the match, once stdout or stderr has one. */
  running.says = (pattern) =>
    until(() => {
      const match = pattern.exec(running.stderr) ?? pattern.exec(running.stdout);
      assert.ok(match || !running.over, `${program} ended without saying ${pattern}:\n${running.stderr}`);
      return match;
    }, `${program} to say ${pattern}`);
  return running;
}

/** Runs a program to its end. */
export async function run(program, args, { deadlineMs, ...options } = {}) {
  const running = start(program, args, options);
  const status = await running.wait(deadlineMs);
  return { status, stdout: running.stdout, stderr: running.stderr };
}

export const pushfan = (args, options) => run(PUSHFAN, args, options);

export const ndjson = (rows) => rows.map((row) => `${JSON.stringify(row)}\n`).join('');
export const parseNdjson = (text) => text.split('\n').filter(Boolean).map((line) => JSON.parse(line));

/** A loopback port for a program that cannot pick its own. It lies below those that the kernel hands to clients. */
export async function freePort() {
  for (;;) {
    const port = 10_000 + ((process.pid * 61 + (freePort.calls = (freePort.calls ?? 0) + 1)) % 20_000);
    const server = createServer().listen(port, '127.0.0.1');
    if (await once(server, 'listening').catch(() => false)) {
      await once(server.close(), 'close');
      return port;
    }
  }
}

export function portIsOpen(port) {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect').then(() => Boolean(socket.destroy()), () => false);
}

/** Stops an HTTP server, with its open connections. */
export function closeServer(server) {
  server.close();
  server.closeAllConnections();
}
