// Running `pushfan load`.
import assert from 'node:assert/strict';

import { authority } from './certificates.mjs';
import { PUSHFAN, start } from './process.mjs';

export const words = (text) => text.split(' ').filter(Boolean);
export const target = (service) => ['--target', `${service.origin}/push/{n}`];
export const begin = (...args) => start(PUSHFAN, ['load', '--json', '--ca-file', authority.ca, '--drain', '100s', ...args.flat()]);

export async function finish(running) {
  const status = await running.wait();
  assert.notEqual(running.stdout, '', running.stderr);
  return { status, stderr: running.stderr, ...JSON.parse(running.stdout) };
}

export const load = (service, flags, ...more) => finish(begin(target(service), words(flags), more));
