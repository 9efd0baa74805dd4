// examples/browser in Chromium. With no push service in reach, pushes come in through the DevTools protocol.
/* global PushManager */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { basename, join } from 'node:path';
import test from 'node:test';

import { launchChromium, watchNotifications } from './lib/chromium.mjs';
import { closeServer, parseNdjson, pushfan, ROOT, until } from './lib/process.mjs';
import { subscription } from './lib/push-service.mjs';
import { vapid } from './lib/pushfan.mjs';

async function serveExample(t) {
  const server = createServer(async ({ url }, response) => {
    const body = await readFile(join(ROOT, 'examples/browser', basename(url) || 'index.html')).catch(() => null);
    response.writeHead(body ? 200 : 404, { 'content-type': url.endsWith('.js') ? 'text/javascript' : 'text/html' }).end(body);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => closeServer(server));
  return `http://127.0.0.1:${server.address().port}`;
}

/** Stands in for the calls that need the vendor's push service. The browser starts out subscribed under another key. */
function replacePushService(given) {
  const calls = (globalThis.calls = []);
  PushManager.prototype.getSubscription = async () => ({
    options: { applicationServerKey: new ArrayBuffer(65) },
    unsubscribe: async () => calls.push('unsubscribe'),
  });
  PushManager.prototype.subscribe = async ({ userVisibleOnly, applicationServerKey }) => {
    calls.push({ userVisibleOnly, key: [...applicationServerKey] });
    return given;
  };
}

test('the browser example subscribes under the given key, and shows what arrives', async (t) => {
  const origin = await serveExample(t);
  const context = await launchChromium(t);
  await context.grantPermissions(['notifications'], { origin });
  const page = await context.newPage();
  const given = subscription('https://localhost:8443', 1);
  await page.addInitScript(replacePushService, given);

  const devtools = await context.newCDPSession(page);
  let registrationId;
  devtools.on('ServiceWorker.workerRegistrationUpdated', ({ registrations }) => (registrationId ??= registrations[0]?.registrationId));
  await devtools.send('ServiceWorker.enable');

  // It subscribes under the given key, and shows what pushfan reads.
  await page.goto(origin);
  await page.getByRole('textbox').fill(vapid.publicKey);
  await page.getByRole('button').click();
  const shown = await until(() => page.getByRole('status').textContent());
  const key = [...Buffer.from(vapid.publicKey, 'base64url')];
  assert.deepEqual(await page.evaluate('calls'), ['unsubscribe', { userVisibleOnly: true, key }], shown);

  const [row] = parseNdjson((await pushfan(['send', '--dry-run'], { input: shown })).stdout);
  assert.deepEqual([row.status, row.endpoint, row.keys], ['pending', given.endpoint, given.keys]);

  // It shows a notification for JSON, for text and for no payload.
  const notifications = await watchNotifications(context, origin);
  await until(() => registrationId);
  const payloads = [JSON.stringify({ title: 'Sale', body: 'Today only', url: '/sale' }), 'Hello', ''];
  for (const [i, data] of payloads.entries()) {
    await devtools.send('ServiceWorker.deliverPushMessage', { origin, registrationId, data });
    await until(async () => (await notifications()).length > i);
  }
  assert.deepEqual((await notifications()).map(([title, { body = '', data }]) => [title, body, data.url]), [
    ['Sale', 'Today only', '/sale'],
    ['Hello', '', '/'],
    ['Something is new', '', '/'],
  ]);
});
