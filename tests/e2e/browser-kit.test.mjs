// The browser kit in Chromium. With no push service in reach, a stand-in subscribes, and pushes come through DevTools.
/* global PushManager, window */
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer, request as forward } from 'node:http';
import { join } from 'node:path';
import test from 'node:test';

import jwt from 'jsonwebtoken';

import { pick } from './lib/checks.mjs';
import { launchChromium, watchNotifications } from './lib/chromium.mjs';
import { makeList } from './lib/lists.mjs';
import { closeServer, ROOT, run, until } from './lib/process.mjs';
import { declarative, SECRET, startPublic } from './lib/public.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';
import { newVapidKey } from './lib/pushfan.mjs';

test('the kit passes tsc --strict', async () => {
  const check = async (file, lib) => {
    const flags = ['--noEmit', '--allowJs', '--checkJs', '--strict', '--skipLibCheck', '--typeRoots', 'none', '--target', 'es2022', '--module', 'es2022', '--lib', lib];
    const { status, stdout } = await run(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), ...flags, join(ROOT, 'src/public/assets', file)]);
    assert.equal(status, 0, stdout);
  };
  await Promise.all([check('pushfan.js', 'es2022,dom,dom.iterable'), check('pushfan-sw.js', 'es2022,webworker')]);
});

/** examples/browser, with /push/ passed on. `site.head` goes into its page, and `site.calls` lists the POSTs. */
async function serveExample(t, server) {
  const site = { head: '', calls: [], down: false };
  const http = createServer((request, response) => {
    const { url, method, headers } = request;
    if (url.startsWith('/push/')) {
      if (method === 'POST') site.calls.push(url);
      if (site.down && url.includes('/lists/')) return response.writeHead(502).end();
      return request.pipe(forward(server.publicUrl + url.slice(5), { method, headers }, (reply) => reply.pipe(response.writeHead(reply.statusCode, reply.headers))).on('error', () => response.destroy()));
    }
    const [name, type] = { '/sw.js': ['sw.js', 'text/javascript'], '/manifest.json': ['manifest.json', 'application/json'] }[url] ?? ['index.html', 'text/html'];
    response.writeHead(200, { 'content-type': type }).end(readFileSync(join(ROOT, 'examples/browser', name), 'utf8').replace('</head>', `${site.head}</head>`));
  });
  await once(http.listen(0, '127.0.0.1'), 'listening');
  t.after(() => closeServer(http));
  return Object.assign(site, { origin: `http://127.0.0.1:${http.address().port}` });
}

/** Like the real one, it keeps a subscription across visits, and refuses a second key. */
function replacePushManager(devices) {
  const current = () => {
    const { n, key } = JSON.parse(localStorage.device ?? '{}');
    const unsubscribe = async () => delete localStorage.device;
    return key ? { options: { applicationServerKey: new Uint8Array(key).buffer }, toJSON: () => devices[n], unsubscribe } : null;
  };
  PushManager.prototype.getSubscription = async () => current();
  PushManager.prototype.subscribe = async ({ applicationServerKey }) => {
    if (!current()) localStorage.device = JSON.stringify({ n: (localStorage.made = Number(localStorage.made ?? 0) + 1), key: [...applicationServerKey] });
    if (new Uint8Array(current().options.applicationServerKey).join() !== applicationServerKey.join()) throw new Error('another key');
    return current();
  };
}

test('the kit in Chromium', async (suite) => {
  const next = newVapidKey();
  const server = await startPublic(suite, {}, { config: { identities: { next: { key_file: next.file } } } });
  const service = await startPushService(suite);
  const site = await serveExample(suite, server);
  const { origin } = site;
  const list = await makeList(server, 'news', null, { sites: [origin], public_tags: ['sport'] });
  const devices = subscriptions(service.origin, 9).map((row) => pick(row, 'endpoint', 'keys'));
  const context = await launchChromium(suite, { locale: 'de-AT', timezoneId: 'Europe/Vienna' });
  await context.grantPermissions(['notifications'], { origin });
  const page = await context.newPage();
  await page.addInitScript(replacePushManager, devices);
  const devtools = await context.newCDPSession(page);
  let registrationId;
  devtools.on('ServiceWorker.workerRegistrationUpdated', ({ registrations }) => (registrationId ??= registrations[0]?.registrationId));
  await devtools.send('ServiceWorker.enable');

  const withKit = (code) => page.evaluate(`import('/push/pushfan.js').then(({ connect }) => ${code})`);
  /** Gives the number of registrations that the visit made. */
  async function visit(token) {
    site.head = token === undefined ? '' : `<meta name="pushfan-token" content="${token}">`;
    site.calls.length = 0;
    await page.goto(origin);
    await page.evaluate(() => navigator.locks.request('pushfan', () => {}));
    return site.calls.length;
  }
  const ageByADay = () => page.evaluate(() => {
    const memory = JSON.parse(localStorage['pushfan:news']);
    localStorage['pushfan:news'] = JSON.stringify({ ...memory, at: memory.at - 86_400_000 });
  });
  const stored = async () => (await list.export()).map(({ endpoint, user, tags }) => [Number(endpoint.at(-1)), user ?? null, ...(tags ?? [])]);

  await suite.test('subscribes on a click, and registers again only when something has changed or a day has passed', async () => {
    assert.equal(await visit(), 0);
    await page.getByRole('button', { name: 'Get notifications' }).click();
    await page.getByRole('button', { name: 'Stop notifications' }).waitFor();
    const [first] = await list.export();
    assert.deepEqual(pick(first, 'lang', 'tz'), { lang: 'de-AT', tz: 'Europe/Vienna' });
    assert.equal(await withKit("connect({ list: 'news' }).subscribe({ tags: ['sport'] })"), 'subscribed');

    const token = jwt.sign({ sub: 'änn', tags: ['vip'], aud: 'news' }, SECRET, { expiresIn: '1h' });
    assert.deepEqual([await visit(''), await visit(token), await visit(token), await visit()], [0, 1, 0, 0]);
    await ageByADay();
    assert.equal(await visit(), 1);
    assert.ok((await list.export())[0].seen_at > first.seen_at);

    await page.evaluate(() => delete localStorage.device);
    await visit();
    assert.deepEqual(await stored(), [[2, 'änn', 'sport', 'vip']]);

    // As for a visitor who returns after the list has erased their dead endpoint.
    await list.erase({ user: 'änn' });
    await ageByADay();
    await visit(token);
    assert.deepEqual(await stored(), [[2, 'änn', 'sport', 'vip']]);
  });

  await suite.test('follows a rotation of the key', async () => {
    await list.patch({ state: 'any' }, { identity: 'default' });
    await list.put({ identity: 'next' });
    await until(async () => (await server.visit('/lists/news', null, {})).json.public_key === next.publicKey);
    await ageByADay();
    await visit();
    assert.deepEqual(await stored(), [[3, 'änn', 'sport', 'vip']]);
    assert.equal(Buffer.from(JSON.parse(await page.evaluate('localStorage.device')).key).toString('base64url'), next.publicKey);
  });

  await suite.test('clears the user at logout, even if the server hears of it only at the next visit', async () => {
    site.down = true;
    await assert.rejects(withKit("connect({ list: 'news' }).logout()"), /502/);
    site.down = false;
    assert.deepEqual([await visit(), await visit(), await stored()], [1, 0, [[3, null, 'sport']]]);
  });

  const notifications = await watchNotifications(context, origin);
  async function deliver(payload) {
    const before = (await notifications()).length;
    const data = typeof payload === 'string' ? payload : JSON.stringify(payload);
    await devtools.send('ServiceWorker.deliverPushMessage', { origin, registrationId: await until(() => registrationId), data });
    return until(async () => (await notifications())[before]);
  }

  await suite.test('shows every member, and always something, but never JSON', async () => {
    const picture = `${origin}/none.png`;
    const members = { body: 'Today', dir: 'ltr', lang: 'de', tag: 'a', icon: picture, image: picture, badge: picture, vibrate: [9], timestamp: 5, renotify: true, silent: false, requireInteraction: true };
    const [title, options] = await deliver(declarative({ title: 'Sale', navigate: origin, ...members, data: { id: 7 }, actions: [{ action: 'a', title: 'A', navigate: origin }] }));
    assert.deepEqual([title, pick(options, ...Object.keys(members)), options.data.id, options.actions[0].title], ['Sale', members, 7, 'A']);

    const cases = [
      [{ title: 'Old', body: 'style', url: '/x' }, 'Old'],
      [declarative({ title: 'Odd', navigate: 'javascript:1', dir: 'sideways' }), 'Odd'],
      ['[News] Hello', '[News] Hello'],
      [JSON.stringify('{"title": "Twice"}'), 'Twice'],
      ...['', '{"id": 7}', '{"title": "cut', '[1]', 'null'].map((payload) => [payload, '127.0.0.1']),
    ];
    for (const [payload, expected] of cases) assert.equal((await deliver(payload))[0], expected);
  });

  await suite.test('counts what is shown and clicked, and opens or focuses its page', async () => {
    const payload = declarative({ title: 'Sale', navigate: `${origin}/sale`, actions: [{ action: 'home', title: 'Home', navigate: `${origin}/` }] });
    const send = async () => {
      const job = await server.finished((await server.submit({ audience: { list: 'news' }, track: true, message: { payload } })).id);
      const counted = (shown, clicked) => until(async () => JSON.stringify((await server.job(job.id)).engagement) === JSON.stringify({ shown, clicked }));
      return { counted, text: decrypt(service.pushes.at(-1)).toString() };
    };
    const { counted, text } = await send();
    const [, { data }] = await deliver(text);
    await counted(1, 0);

    // Only a person's click lets a worker open or focus a window, so those two calls are noted.
    const click = (action) => context.serviceWorkers()[0].evaluate(([action, data]) => new Promise((resolve) => {
      globalThis.clients.openWindow = async (url) => resolve(['open', url]);
      globalThis.WindowClient.prototype.focus = async function () {
        resolve(['focus', this.url]);
        return this;
      };
      globalThis.dispatchEvent(Object.assign(new Event('notificationclick'), { action, notification: { data, close() {} }, waitUntil() {} }));
    }), [action, data]);
    assert.deepEqual([await click(''), await click('home')], [['open', `${origin}/sale`], ['focus', `${origin}/`]]);
    await counted(1, 1);

    // Safari runs no worker, and goes to `navigate`.
    const declared = await send();
    await page.goto(JSON.parse(declared.text).notification.navigate);
    assert.equal(page.url(), `${origin}/sale`);
    await declared.counted(1, 1);
    assert.deepEqual(await context.cookies(), []);
  });

  await suite.test("unsubscribes, and ends the browser's subscription with its last list", async () => {
    const other = await makeList(server, 'other', null, { sites: [origin], identity: 'next' });
    await until(async () => (await server.visit('/lists/other', null, {})).status === 200);
    await withKit("connect({ list: 'other' }).subscribe()");
    await page.getByRole('button', { name: 'Stop notifications' }).click();
    await page.getByRole('button', { name: 'Get notifications' }).waitFor();
    assert.deepEqual([await visit(), await list.count(), await withKit("connect({ list: 'other' }).state()")], [0, 0, 'subscribed']);
    await withKit("connect({ list: 'other' }).unsubscribe()");
    assert.deepEqual([await other.count(), await page.evaluate('localStorage.device')], [0, undefined]);
  });

  await suite.test('adopts an earlier subscription only when told to, and leaves the list once notifications are blocked', async () => {
    await withKit("connect({ list: 'news' }).subscribe()");
    await page.evaluate(() => delete localStorage['pushfan:news']);
    assert.equal(await withKit("connect({ list: 'news' }).refresh()"), 'unsubscribed');
    assert.deepEqual([await withKit("connect({ list: 'news', adopt: true }).refresh()"), await list.count()], ['subscribed', 1]);

    await page.evaluate(() => Object.defineProperty(window.Notification, 'permission', { value: 'denied' }) && null);
    assert.deepEqual([await withKit("connect({ list: 'news' }).refresh()"), await list.count()], ['denied', 0]);
  });

  await suite.test("explains iOS's Home Screen rule", async () => {
    await page.addInitScript(() => {
      delete window.PushManager;
      Object.defineProperties(navigator, { userAgent: { value: 'iPhone' }, maxTouchPoints: { value: 5 } });
    });
    await visit();
    await page.getByRole('button', { name: /Add to Home Screen/, disabled: true }).waitFor();
  });
});
