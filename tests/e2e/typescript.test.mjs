// Types that are generated from the API's description take the manual's own examples.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'node:test';

import openapiTS, { astToString } from 'openapi-typescript';

import { ROOT, run, tempDir } from './lib/process.mjs';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const description = JSON.parse(read('src/api/assets/openapi.json'));

/** Each curl command of the manual that has a JSON body, with the operation that it calls. */
function examples() {
  const pages = ['README.md', ...readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md')).map((name) => `docs/${name}`)];
  const commands = pages.flatMap((page) => [...read(page).replaceAll('\\\n', ' ').matchAll(/curl ([^\n]*?) (?:-d|--json) '(\{[^']*\})'/g)]);
  return commands.flatMap(([, words, body]) => {
    const url = /\/v1\/[^\s"'?]*/.exec(words)?.[0];
    const path = url && Object.keys(description.paths).find((name) => new RegExp(`^${name.replace(/{\w+}/g, '[^/]+')}$`).test(url));
    return url ? [{ path, method: /-X (\w+)/.exec(words)?.[1].toLowerCase() ?? 'post', body }] : [];
  });
}

test("the manual's requests compile under tsc --strict, and mistakes do not", async () => {
  const found = examples();
  assert.ok(found.length >= 5);
  const source = `
    import type { components, paths } from './api';
    type Schemas = components['schemas'];
    ${found.map(({ path, method, body }, i) => `export const example${i}: NonNullable<paths['${path}']['${method}']['requestBody']>['content']['application/json'] = ${body};`).join('\n')}

    declare const browser: PushSubscription;
    export const alert: Schemas['NewJob'] = {
      message: { payload: { title: 'Hello', data: { unread: 3 } } },
      subscriptions: [browser.toJSON(), { id: 7, endpoint: 'https://…', expirationTime: null, payload: { title: 'Hi' } }],
    };
    export const gone = (job: Schemas['Job']): number => job.counts.gone;
    // @ts-expect-error: a job needs a message
    export const bare: Schemas['NewJob'] = { subscriptions: [] };
    // @ts-expect-error: a payload is no number
    export const numeric: Schemas['Message'] = { payload: 1 };
  `;
  const cwd = tempDir();
  writeFileSync(join(cwd, 'api.ts'), astToString(await openapiTS(description)));
  writeFileSync(join(cwd, 'examples.ts'), source);
  const tsc = [join(ROOT, 'node_modules/typescript/bin/tsc'), '--strict', '--noEmit', '--skipLibCheck', '--lib', 'es2020,dom', 'examples.ts'];
  const { status, stdout } = await run(process.execPath, tsc, { cwd });
  assert.equal(status, 0, stdout);
});
