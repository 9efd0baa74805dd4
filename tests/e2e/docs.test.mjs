// The manual's examples run, and it agrees with the tree. journey.test.mjs has the examples that need a browser.
import assert from 'node:assert/strict';
import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { tally } from './lib/checks.mjs';
import { follow, snippets } from './lib/manual.mjs';
import { freePort, parseNdjson, ROOT } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { vapid } from './lib/pushfan.mjs';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');

test("the README's send to a file works as written", async (t) => {
  const service = await startPushService(t);
  const env = { PUSHFAN_NETWORK_CA_FILE: authority.ca, PUSHFAN_NETWORK_ALLOW_PRIVATE: 'true' };
  const { cwd, steps } = follow(t, 'README.md', { env });
  const lines = subscriptions(service.origin, 3).map(({ id, endpoint, keys }) => [id, endpoint, keys.p256dh, keys.auth].join());
  writeFileSync(join(cwd, 'subscriptions.csv'), ['id,endpoint,p256dh,auth', ...lines].join('\n'));
  copyFileSync(vapid.file, join(cwd, 'vapid.pem'));

  assert.equal(steps.length, 4);
  await steps[3]();
  const first = parseNdjson(readFileSync(join(cwd, 'results.ndjson'), 'utf8')).find(({ index }) => index === 0);
  assert.deepEqual({ ...first, endpoint: 'https://…' }, JSON.parse(snippets('README.md', 'json')[0]));
  assert.deepEqual(tally(service.pushes, (push) => decrypt(push).toString()), { '{"title": "Hello"}': 3 });
});

for (const page of ['docs/newsletter.md', 'docs/alerts.md']) {
  test(`${page} works as written, and prints what it says`, async (t) => {
    const { steps } = follow(t, page, { ports: { 8030: await freePort(), 8443: await freePort() } });
    assert.ok(steps.length > 10);
    for (const step of steps) await step();
  });
}

test('every link in the manual leads somewhere, and the README leads to every page', () => {
  const pages = readdirSync(join(ROOT, 'docs')).filter((name) => name.endsWith('.md')).map((name) => `docs/${name}`);
  for (const page of ['README.md', ...pages]) {
    assert.ok(page === 'README.md' || read('README.md').includes(`(${page})`), page);
    for (const [, file, anchor] of read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)) {
      const target = file ? join(dirname(page), file) : page;
      assert.ok(existsSync(join(ROOT, target)), `${page} links to ${target}`);
      const slugs = () => read(target).match(/(?<=^#+ ).*/gm).map((title) => title.toLowerCase().replace(/[^\w -]/g, '').replaceAll(' ', '-'));
      assert.ok(!anchor || slugs().includes(anchor), `${page} links to ${target}#${anchor}`);
    }
  }
});
