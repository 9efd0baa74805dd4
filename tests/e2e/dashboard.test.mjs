// The dashboard, in headless Chromium.
/* global document, window, PushManager */
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';

import { jobFor, unsentRows } from './lib/api.mjs';
import { launchChromium, watchNotifications } from './lib/chromium.mjs';
import { makeList } from './lib/lists.mjs';
import { parseNdjson, until } from './lib/process.mjs';
import { decrypt, startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { startServer, vapid } from './lib/pushfan.mjs';

const MARKUP = '<img src=x onerror="document.title=1">';

test('the dashboard', async (suite) => {
  const browser = await launchChromium(suite);
  const answer = ({ n, attempt }) => ({ 70: attempt === 1 ? 500 : 201, 1: 410, 2: 410, 3: { code: 400, body: JSON.stringify({ message: MARKUP }) } })[n];
  const service = await startPushService(suite, { answer });

  /** Fails the test if the page throws, breaks its security policy, or asks another server for anything. */
  async function open(t, server, prepare = () => {}) {
    const page = await browser.newPage();
    const faults = [];
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
    page.on('request', (request) => new URL(request.url()).origin === server.url || faults.push(request.url()));
    t.after(async () => {
      await page.close();
      assert.deepEqual(faults, []);
    });
    await prepare(page);
    await page.goto(server.url);
    return page;
  }
  async function download(page, name) {
    const [file] = await Promise.all([page.waitForEvent('download'), page.getByRole('button', { name }).click()]);
    return readFileSync(await file.path(), 'utf8');
  }

  await suite.test('follows a job live, explains its failures, and gives its results', async (t) => {
    const server = await startServer(t);
    const page = await open(t, server);
    await page.getByText('No jobs yet').waitFor();
    const job = await server.finished((await server.submit(jobFor(service, 10))).id);

    await page.getByText('7 accepted').waitFor();
    await page.getByRole('img', { name: /peak is [1-9]/ }).waitFor();
    await page.getByRole('row', { name: new RegExp(`${service.origin} up \\d × h2 .* in 12 h`) }).waitFor();
    assert.deepEqual(await page.locator('.jobs rect').evaluateAll((parts) => parts.map((part) => part.getAttribute('width'))), ['70%', '20%', '10%']);

    await page.getByRole('link', { name: job.id }).click();
    for (const { reason, advice } of job.reasons) await page.locator('.reasons li', { hasText: reason }).getByText(advice).waitFor();
    assert.equal(await page.locator('.reasons li').count(), 2);
    assert.equal(parseNdjson(await download(page, 'Results as NDJSON')).length, 10);
    assert.deepEqual((await download(page, 'Gone list')).match(/\bu\d+/g), ['u1', 'u2']);

    await page.setViewportSize({ width: 340, height: 700 });
    const fits = () => [document.documentElement, document.querySelector('dialog[open]')].every((box) => box.scrollWidth <= box.clientWidth);
    await page.waitForFunction(fits);
    const background = () => page.evaluate(() => window.getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: 'dark' });
    assert.notEqual(await background(), light);

    await server.process.stop();
    await page.getByText('The server cannot be reached').waitFor();
  });

  await suite.test('opens with the past on its chart, and starts and retries a job that it shows by name', async (t) => {
    const server = await startServer(t, { config: { retry: { max_attempts: 1 } } });
    await server.finished((await server.submit(jobFor(service, 1))).id);
    await until(async () => (await server.call('GET', '/v1/stats/history')).json.samples.at(-1).accepted === 1);
    const subscriptions = [3, 70, 71].map((n) => subscription(service.origin, n));
    await server.submit({ name: MARKUP, message: { payload: 'Doors open at 8' }, draft: true, subscriptions });
    const page = await open(t, server);
    const press = (name) => page.once('dialog', (question) => question.accept()).getByRole('button', { name }).click();
    await page.getByRole('img', { name: /peak is [1-9]/ }).waitFor();

    await page.getByRole('link', { name: MARKUP }).click();
    await page.getByRole('dialog').getByText('Doors open at 8').waitFor();
    await press('Start job');
    await page.locator('.reasons li', { hasText: 'bad_request' }).locator('.example', { hasText: `u3 localhost:${service.port} · 400 · ${MARKUP}` }).waitFor();
    await page.locator('.reasons li', { hasText: 'server_error' }).locator('.example', { hasText: 'u70' }).waitFor();
    await press('Retry 1 failed');
    await page.getByRole('dialog').getByText('an earlier job').waitFor();
    await page.getByRole('dialog').getByText('1 accepted').waitFor();
    assert.equal(await page.locator('main img, dialog img').count(), 0);
  });

  await suite.test("follows a list's size, growth and tags, and exports it", async (t) => {
    const server = await startServer(t);
    const page = await open(t, server);
    await page.getByText('No lists yet').waitFor();
    const list = await makeList(server, 'news', unsentRows(5).map((row, n) => ({ ...row, tags: n < 2 ? 'all,sport' : 'all' })));
    await page.getByRole('link', { name: /news \+5 in 7 days 5 active.* all sport/ }).click();
    await list.erase({ endpoint: unsentRows(1)[0].endpoint });

    const dialog = page.getByRole('dialog', { name: 'List news' });
    await dialog.getByRole('img', { name: 'Size over 30 days, from 0 to 4' }).waitFor();
    await dialog.getByText('1 removed, 0 pruned', { exact: true }).waitFor();
    assert.deepEqual(await dialog.locator('.tags li').allTextContents(), ['all 4', 'sport 1']);
    assert.equal((await download(page, 'Export as CSV')).trim().split('\n').length, 5);
  });

  await suite.test('shows what holds a job back, and pauses and resumes the job and its push service', async (t) => {
    let busy = true;
    const limiting = await startPushService(t, { answer: () => (busy ? { code: 429, headers: { 'retry-after': 600 } } : 201) });
    const server = await startServer(t);
    await makeList(server, 'news', subscriptions(limiting.origin, 200));
    const { id } = await server.submit({ message: {}, audience: { list: 'news', tags: '!muted' } });
    const page = await open(t, server);
    await page.getByRole('link', { name: id }).click();
    await page.getByRole('dialog').getByText('news · !muted').waitFor();
    await page.locator('.waiting li', { hasText: `paused${limiting.origin}` }).waitFor();
    await page.getByRole('button', { name: 'Pause job' }).click();
    await page.getByRole('button', { name: 'Resume job' }).click();
    await page.getByRole('button', { name: 'Pause job' }).waitFor();
    await page.getByRole('button', { name: 'Close' }).click();

    busy = false;
    await page.getByRole('cell', { name: /^default paused/ }).waitFor();
    await page.once('dialog', (question) => question.accept()).getByRole('button', { name: `Resume ${limiting.origin}` }).click();
    await page.getByText('200 accepted').waitFor();
  });

  await suite.test('is worked by keyboard, and keeps the focus while it refreshes', async (t) => {
    const server = await startServer(t);
    const { id } = await server.submit({ message: {}, draft: true, subscriptions: unsentRows(3) });
    const page = await open(t, server);
    const focused = () => page.evaluate(() => document.activeElement.matches('a, button') && document.activeElement.textContent);
    const tabTo = (text) => until(() => page.keyboard.press('Tab').then(async () => String(await focused()).includes(text)));

    await tabTo(id);
    const newer = await server.submit({ message: {}, draft: true });
    await page.getByText(newer.id).waitFor();
    await page.keyboard.press('Enter');
    await page.getByRole('dialog', { name: id }).waitFor();
    await tabTo('Cancel job');
    page.once('dialog', (question) => question.accept());
    await page.keyboard.press('Enter');
    await page.getByRole('dialog').getByText('3 cancelled').waitFor();
    await page.keyboard.press('Escape');
    await page.getByRole('dialog').waitFor({ state: 'hidden' });
    assert.ok((await focused()).includes(id));

    for (let i = 0; i < 7; i++) await server.submit({ message: {}, draft: true });
    await page.getByRole('button', { name: 'Older' }).click();
    await page.getByRole('link', { name: id }).waitFor();
    await page.getByLabel('Show jobs in this state').selectOption('running');
    await page.getByText('No job is running').waitFor();
  });

  await suite.test('asks for the token, and then uses it for downloads too', async (t) => {
    const server = await startServer(t, { config: { api: { tokens: ['right'] } }, token: 'right' });
    const { id } = await server.submit({ message: {}, draft: true, subscriptions: unsentRows(2) });
    const page = await open(t, server);
    const enter = (token) => page.getByLabel('API token').fill(token).then(() => page.keyboard.press('Enter'));

    await enter('wrong');
    await page.getByText('did not take that token').waitFor();
    await enter('right');
    await page.getByRole('link', { name: id }).click();
    assert.equal((await download(page, 'Results as CSV')).trim().split('\n').length, 3);
    await page.getByRole('button', { name: 'Close' }).click();
    await page.getByRole('button', { name: 'Forget token' }).click();
    await page.getByLabel('API token').waitFor();
  });

  await suite.test("sends a test push to a pasted subscription, and shows a service's words as text", async (t) => {
    const server = await startServer(t);
    const page = await open(t, server);
    const send = async (text, outcome) => {
      await page.getByLabel('Subscription').fill(text);
      await page.getByRole('button', { name: 'Send', exact: true }).click();
      await page.locator('#test-outcome').getByText(outcome).waitFor();
    };
    await page.getByLabel('Message').fill('Grüße');
    await send('{', 'Paste a subscription as JSON');
    await send(JSON.stringify(subscription(service.origin, 50)), 'accepted · 201');
    assert.equal(String(decrypt(service.pushes.at(-1))), 'Grüße');
    await send('{"endpoint": "nonsense"}', 'invalid');
    await send(JSON.stringify(subscription(service.origin, 3)), 'rejected · 400');
    assert.ok((await page.locator('#test-outcome').textContent()).includes(MARKUP));
    assert.equal(await page.locator('main img').count(), 0);
    page.removeAllListeners('console');
    await assert.rejects(page.evaluate((markup) => (document.body.innerHTML = markup), MARKUP), /TrustedHTML/);
  });

  // Chromium can subscribe only at Google's service, so the test answers for it, and hands the push to the worker.
  await suite.test('sends a test push to this very browser', async (t) => {
    const server = await startServer(t);
    await browser.grantPermissions(['notifications'], { origin: server.url });
    const page = await open(t, server, (blank) =>
      blank.addInitScript((mine) => {
        PushManager.prototype.getSubscription = async () => null;
        PushManager.prototype.subscribe = async ({ applicationServerKey }) => {
          window.subscribedWith = [...applicationServerKey];
          return mine;
        };
      }, subscription(service.origin, 60)),
    );
    await page.getByRole('button', { name: 'Send to this browser' }).click();
    await page.getByText('accepted · 201').waitFor();
    assert.equal(Buffer.from(await page.evaluate(() => window.subscribedWith)).toString('base64url'), vapid.publicKey);

    const devtools = await browser.newCDPSession(page);
    let registrationId;
    devtools.on('ServiceWorker.workerRegistrationUpdated', ({ registrations }) => (registrationId ??= registrations[0]?.registrationId));
    await devtools.send('ServiceWorker.enable');
    await until(() => registrationId);
    const notifications = await watchNotifications(browser, server.url);
    await devtools.send('ServiceWorker.deliverPushMessage', { origin: server.url, registrationId, data: String(decrypt(service.pushes.at(-1))) });
    const shown = async () => (await notifications())[0]?.[1].body;
    assert.equal(await until(shown), 'Hello from pushfan');
  });
});
