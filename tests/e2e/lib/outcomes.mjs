// Checks on what `send` returned.
import assert from 'node:assert/strict';

/** Asserts that there are `count` results and that each has the `expected` members. A RegExp must match. */
export function assertEvery({ results, stderr }, count, expected) {
  assert.equal(results.length, count, stderr);
  for (const result of results) {
    for (const [name, value] of Object.entries(expected)) {
      const agrees = value instanceof RegExp ? value.test(result[name]) : result[name] === value;
      assert.ok(agrees, `${name} is not ${value} in ${JSON.stringify(result)}`);
    }
  }
}

export const FIRST_TRY = { status: 'accepted', attempts: 1 };
