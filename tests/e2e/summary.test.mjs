// The summary line of scripts/test is true, and no failure hides behind its quiet.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';

import { ROOT, run, tempDir, tempFile } from './lib/process.mjs';

/** Runs these commands, and then test files with these contents, as scripts/test would. */
function summarise(commands, ...sources) {
  const files = sources.map((source) => tempFile('a.test.mjs', `import { describe, test } from 'node:test';\n${source}`));
  const script = `unset NODE_TEST_CONTEXT; . scripts/tally.sh; begin_tally "$0"; ${commands}
    tallied node --test --test-reporter=./tests/e2e/lib/reporter.mjs "$@"; end_tally`;
  return run('bash', ['-euo', 'pipefail', '-c', script, join(tempDir(), 'tally'), ...files], { cwd: ROOT });
}

test('passes and skips are added up, and only the skips are named', async () => {
  const { status, stdout } = await summarise(
    'echo 5 0 1 >>"$TEST_TALLY"',
    `describe('suite', () => { test('one', () => {}); test('two', () => {}); }); test('three', { skip: 'no such CPU' }, () => {});`,
  );
  assert.equal(stdout, '..\nSKIPPED: three (no such CPU)\n7 passed, 0 failed, 2 skipped\n');
  assert.equal(status, 0);
});

test('a failed test, a file that cannot load and a runner that crashes each count once, and the rest still run', async () => {
  const { status, stdout } = await summarise(
    'tallied false',
    `describe('suite', () => { test('bad', () => { throw new Error('first cause'); }); test('good', () => {}); });`,
    `throw new Error('second cause');`,
  );
  assert.match(stdout, /FAILED: bad .*\nError: first cause/);
  assert.match(stdout, /second cause/);
  assert.match(stdout, /\n1 passed, 3 failed, 0 skipped\n$/);
  assert.equal(status, 1);
});
