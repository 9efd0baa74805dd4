// What the scenarios share: pinning, input files, timing and tables. Servers come from the tests' own helpers.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { closeSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';

import { authority } from '../tests/e2e/lib/certificates.mjs';
import { startNghttpd } from '../tests/e2e/lib/judges.mjs';
import { ndjson, PUSHFAN, run, start, tempDir, tempFile } from '../tests/e2e/lib/process.mjs';
import { subscription } from '../tests/e2e/lib/push-service.mjs';
import { configFile } from '../tests/e2e/lib/pushfan.mjs';

/**
 * @typedef {{after(cleanup: () => unknown): void}} Scope
 * @typedef {{rows(count: number): number, runs: number, programs: string[], chart?: string, peers: string[][]}} Options
 * @typedef {{accepted: number, cpu: number, wall: number, mib: number}} Usage
 */

export const HOUR_MS = 3_600_000;
export const SENDER = ['taskset', '-c', '0'];
export const RECEIVER = ['taskset', '-c', '1'];
export const BOTH = ['taskset', '-c', '0,1'];
export const tls = authority.issue('DNS:localhost', 'DNS:*.push.localhost', 'IP:127.0.0.1');

const cpuFlags = readFileSync('/proc/cpuinfo', 'utf8');
const NEEDED_FLAGS = { ifma: /\bavx512ifma\b/, avx512: /\bavx512f\b/, avx2: /\bavx2\b/, openssl: /^/ };
/** The back ends that this CPU has, fastest first. */
export const BACK_ENDS = Object.entries(NEEDED_FLAGS).flatMap(([name, flag]) => (flag.test(cpuFlags) ? [name] : []));

/**
 * Runs `work`, then stops the servers that it started.
 * @template T
 * @param {(scope: Scope) => Promise<T>} work
 */
export async function withScope(work) {
  /** @type {(() => unknown)[]} */
  const cleanups = [];
  try {
    return await work({ after: (cleanup) => void cleanups.unshift(cleanup) });
  } finally {
    for (const cleanup of cleanups) await cleanup();
  }
}

/** @type {(scope: Scope, launcher?: string[]) => Promise<{port: number}>} */
export const startReceiver = (scope, launcher = RECEIVER) => startNghttpd(scope, { launcher, tls });

/** @type {(port: number, n: number, origins?: number, path?: string) => string} An endpoint of 200 bytes. */
export const endpoint = (port, n, origins = 1, path = '/push?') =>
  `https://o${n % origins}.push.localhost:${port}${path}${n}-`.padEnd(200, createHash('sha512').update(`${n}`).digest('base64url'));

/** @type {(port: number, count: number, origins?: number, route?: string) => string} */
export const rowsFile = (port, count, origins = 1, route = undefined) => writeRows(count, (n) => endpoint(port, n, origins, route));

/** @type {(count: number, endpointOf: (n: number) => string) => string} Writes subscriptions, and gives the file's path. */
export function writeRows(count, endpointOf) {
  const path = join(tempDir(), 'rows.ndjson');
  const file = openSync(path, 'w');
  for (let first = 0; first < count; first += 10_000) {
    const row = (/** @type {number} */ n) => ({ ...subscription('', n), endpoint: endpointOf(n) });
    writeSync(file, ndjson(Array.from({ length: Math.min(10_000, count - first) }, (_, i) => row(first + i))));
  }
  closeSync(file);
  return path;
}

/** @type {(size: number) => string} */
export const payloadFile = (size) => tempFile('payload', 'x'.repeat(size));

/** @type {(command: (string | number)[], options?: object) => Promise<string>} The output of a command that must succeed. */
export async function outputOf([program, ...args], options) {
  const { status, stdout, stderr } = await run(program, args, options);
  assert.equal(status, 0, stderr);
  return stdout;
}

/** The op/s of `openssl speed ecdhp256` on the sender's core. */
export async function opensslSpeed(seconds = 2) {
  const { stdout } = await run(SENDER[0], [...SENDER.slice(1), 'openssl', 'speed', '-seconds', seconds, 'ecdhp256']);
  return Number(/([\d.]+)\s*$/.exec(stdout)?.[1]);
}

/**
 * Runs a command under GNU time. `accepted` finds, in its output, how many messages were accepted.
 * @type {(command: (string | number)[], accepted: RegExp, options?: object) => Promise<Usage>}
 */
export async function measure(command, accepted, options = {}) {
  const report = join(tempDir(), 'time');
  const running = start('time', ['-f', '%U %S %e %M', '-o', report, ...command], options);
  assert.equal(await running.wait(HOUR_MS), 0, running.stderr);
  const [user, system, wall, kib] = readFileSync(report, 'utf8').split(' ').map(Number);
  const count = accepted.exec(running.stdout + running.stderr)?.[1].replaceAll(',', '');
  return { accepted: Number(count), cpu: user + system, wall, mib: kib / 1024 };
}

/**
 * Measures `pushfan send`, with its results written to a file.
 * @type {(rows: string, options?: {size?: number, config?: object, launcher?: string[], program?: string}) => Promise<Usage>}
 */
export async function measureSend(rows, { size = 256, config = {}, launcher = SENDER, program = PUSHFAN } = {}) {
  const resultsPath = join(tempDir(), 'results.ndjson');
  const results = openSync(resultsPath, 'w');
  const payload = size ? ['--payload-file', payloadFile(size)] : [];
  const command = [...launcher, program, 'send', rows, '--config', configFile(config), ...payload];
  return measure(command, /([\d,]+) accepted/, { stdio: ['ignore', results, 'pipe'] }).finally(() => {
    closeSync(results);
    rmSync(resultsPath);
  });
}

/**
 * Measures this build and the baseline, if there is one, in turn, so that a slow spell on the machine falls on both.
 * @template T
 * @param {Options} options
 * @param {(program: string) => Promise<T>} measureOne
 * @returns {Promise<T[][]>} The runs of each.
 */
export async function alternate({ programs, runs }, measureOne) {
  const results = programs.map(() => /** @type {T[]} */ ([]));
  for (let i = 0; i < runs; i++) {
    for (const [n, program] of programs.entries()) results[n].push(await measureOne(program));
  }
  return results;
}

/** @type {(options: Options) => string[]} Headings for `besideBaseline`. */
export const baselineHeadings = ({ programs }) => (programs.length > 1 ? ['The baseline', 'Ratio (range)'] : []);

/** @type {(values: number[][], digits?: number) => string[]} The baseline's median, and the ratios of the pairs of runs. */
export const besideBaseline = ([ours, theirs], digits = 2) =>
  theirs ? [median(theirs).toFixed(digits), theirs.includes(0) ? '' : spread(ours.map((value, i) => value / theirs[i]))] : [];

/** @type {(pid: number) => {cpu: number, mib: number}} What a running process has used so far. */
export function usageOf(pid) {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ');
  const kib = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  return { cpu: (Number(stat[11]) + Number(stat[12])) / 100, mib: Number(kib) / 1024 };
}

/** @type {(values: number[], share: number) => number} */
export const percentile = (values, share) => [...values].sort((a, b) => a - b)[Math.ceil(values.length * share) - 1];
/** @type {(values: number[]) => number} */
export const median = (values) => percentile(values, 0.5);
/** @type {(value: number) => string} */
export const whole = (value) => Math.round(value).toLocaleString('en-US');
/** @type {(values: number[], digits?: number) => string} The median, and the range. */
export const spread = (values, digits = 2) =>
  `${median(values).toFixed(digits)} (${Math.min(...values).toFixed(digits)}–${Math.max(...values).toFixed(digits)})`;

/** @type {(...headings: string[]) => (...cells: unknown[]) => void} Starts a table, and gives a way to add rows. */
export function table(...headings) {
  const row = (/** @type {unknown[]} */ ...cells) => console.log(`| ${cells.join(' | ')} |`);
  row(...headings);
  row(...headings.map((_, i) => (i ? '--:' : '---')));
  return row;
}
