// The real ntfy, as somebody else's push service: on loopback, with no upstream server and no files of the system's.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';

import { freePort, portIsOpen, ROOT, start, tempDir, tempFile, until } from './process.mjs';

const NTFY = process.env.NTFY ?? join(ROOT, 'build-tools/ntfy');

/** For a test's `skip` option. */
export const noNtfy = !existsSync(NTFY) && 'needs ntfy, which scripts/get-ntfy fetches from a Debian mirror';

/** Settings that lift the limits on one address, which are 30 subscribers and a burst of 60 requests. */
export const UNLIMITED = {
  'visitor-request-limit-exempt-hosts': '127.0.0.1',
  'visitor-subscription-limit': 1_000_000,
  'global-topic-limit': 1_000_000,
};

/** Runs ntfy over plain HTTP until the test `t` ends. `settings` are keys of its server.yml. */
export async function startNtfy(t, settings = {}, launcher = []) {
  const port = await freePort();
  const origin = `http://127.0.0.1:${port}`;
  const config = {
    'listen-http': `127.0.0.1:${port}`,
    'base-url': origin,
    'enable-metrics': true,
    // Its default cache, in memory, answers 500 when two pushes come at once.
    'cache-file': join(tempDir(), 'cache.db'),
    'cache-startup-queries': 'pragma journal_mode = WAL; pragma synchronous = normal;',
    ...settings,
  };
  // Its variables would override the file.
  const env = Object.fromEntries(Object.keys(process.env).filter((name) => name.startsWith('NTFY_')).map((name) => [name]));
  const [program, ...args] = [...launcher, NTFY, 'serve', '--config', tempFile('server.yml', config)];
  const running = start(program, args, { env });
  t.after(() => running.stop());
  await until(async () => running.over || (await portIsOpen(port)), 'ntfy to listen');
  assert.ok(!running.over, running.stderr);

  const get = async (path) => (await fetch(origin + path)).text();
  return {
    port,
    origin,
    process: running,
    /** The endpoint that a UnifiedPush app would be given. */
    endpoint: (topic) => `${origin}/${topic}?up=1`,
    /** The bodies that it holds for a topic, oldest first. This counts as a request against its limits. */
    async bodies(topic) {
      const events = (await get(`/${topic}/json?poll=1`)).split('\n').filter(Boolean).map((line) => JSON.parse(line));
      assert.deepEqual(events.filter((event) => event.error), []);
      return events.map((event) => Buffer.from(event.message, event.encoding === 'base64' ? 'base64' : 'utf8'));
    },
    /** Its own count of the messages that it accepted. */
    published: async () => Number(/^ntfy_messages_published_success (\S+)$/m.exec(await get('/metrics'))[1]),
  };
}
