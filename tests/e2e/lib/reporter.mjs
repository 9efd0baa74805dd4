// The reporter of scripts/test: a dot for each test, then the skips and the failures. It adds to the tally too.
import { appendFileSync } from 'node:fs';
import { relative } from 'node:path';
import { inspect } from 'node:util';

const DOTS_IN_A_LINE = 100;

export default async function* report(events) {
  const skips = [];
  const failures = [];
  const stderrOf = new Map();
  let passed = 0;

  for await (const { type, data } of events) {
    const file = data?.file && relative('.', data.file.replace(/^file:\/\//, ''));
    // This is all that a file leaves if it cannot load.
    if (type === 'test:stderr') stderrOf.set(file, (stderrOf.get(file) ?? '') + data.message);
    if (type !== 'test:pass' && type !== 'test:fail') continue;

    const { error, type: kind } = data.details;
    if (data.skip || data.todo) {
      skips.push(`SKIPPED: ${data.name}${typeof data.skip === 'string' ? ` (${data.skip})` : ''}\n`);
    } else if (error && error.failureType !== 'subtestsFailed') {
      failures.push(`\nFAILED: ${data.name} (${file}:${data.line})\n${stderrOf.get(file) ?? ''}${inspect(error.cause ?? error)}\n`);
      stderrOf.delete(file);
    } else if (!error && kind !== 'suite') {
      yield ++passed % DOTS_IN_A_LINE ? '.' : '.\n';
    }
  }
  if (process.env.TEST_TALLY) appendFileSync(process.env.TEST_TALLY, `${passed} ${failures.length} ${skips.length}\n`);
  yield [passed % DOTS_IN_A_LINE ? '\n' : '', ...skips, ...failures].join('');
}
