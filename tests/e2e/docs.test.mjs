// The README's examples run, and the manual agrees with the tree.
import assert from 'node:assert/strict';
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';

import { authority } from './lib/certificates.mjs';
import { tally } from './lib/checks.mjs';
import { freePort, parseNdjson, PUSHFAN, ROOT, run, start, tempDir } from './lib/process.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');

test("the README's examples work as written", async (t) => {
  const service = await startPushService(t, { answer: ({ n }) => (n === 2 ? 410 : 201) });
  const address = `127.0.0.1:${await freePort()}`;
  const blocks = (language) => [...read('README.md').matchAll(new RegExp(`\`\`\`${language}\n([^]*?)\`\`\``, 'g'))].map((match) => match[1]);
  const [sending, serving, calling, ...others] = blocks('sh').map((block) => block.replaceAll('127.0.0.1:8030', address));
  assert.deepEqual(others, []);

  const cwd = tempDir();
  const env = { PUSHFAN_LISTEN: address, PUSHFAN_NETWORK_CA_FILE: authority.ca, PUSHFAN_NETWORK_ALLOW_PRIVATE: 'true' };
  const lines = subscriptions(service.origin, 3).map(({ id, endpoint, keys }) => [id, endpoint, keys.p256dh, keys.auth].join());
  writeFileSync(join(cwd, 'subscriptions.csv'), ['id,endpoint,p256dh,auth', ...lines].join('\n'));
  mkdirSync(join(cwd, 'build'));
  symlinkSync(PUSHFAN, join(cwd, 'build/pushfan'));
  const output = (name) => parseNdjson(readFileSync(join(cwd, name), 'utf8'));

  const sent = await run('bash', ['-ec', sending], { cwd, env });
  assert.equal(sent.status, 0, sent.stderr);
  assert.deepEqual({ ...output('results.ndjson')[0], endpoint: 'https://…' }, JSON.parse(blocks('json')[0]));

  const server = start('bash', ['-c', `exec env ${serving}`], { cwd, env });
  await server.says(/listening on/);
  assert.equal((await run('bash', ['-ec', calling], { cwd, env })).status, 0);
  assert.equal(await server.stop(), 0);
  assert.deepEqual(output('to-delete.ndjson').map(({ id }) => id), ['u2']);
  assert.deepEqual(tally(service.pushes, (push) => decrypt(push).toString()), { '{"title": "Hello"}': 3, Hello: 3 });
});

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
