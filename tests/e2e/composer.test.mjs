// The dashboard's composer, in Chromium. SCREENSHOTS=FOLDER keeps pictures of it.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';

import { pick } from './lib/checks.mjs';
import { launchChromium } from './lib/chromium.mjs';
import { makeList } from './lib/lists.mjs';
import { until } from './lib/process.mjs';
import { SITE, startPublic } from './lib/public.mjs';
import { decrypt, startPushService, subscriptions } from './lib/push-service.mjs';

const TITLE = 'Kick-off <img src=x onerror="document.title=1">';

test('the composer counts, previews, tests, confirms, sends and schedules, and the job shows its engagement', async (t) => {
  const server = await startPublic(t);
  const service = await startPushService(t);
  const labels = [{ user: 'me' }, { tags: ['sport'], lang: 'de-AT' }, { tags: ['sport'] }, { tags: ['sport', 'muted'] }];
  await makeList(server, 'news', subscriptions(service.origin, 4).map((row, n) => ({ ...row, ...labels[n] })));
  const page = await (await launchChromium(t, { timezoneId: 'Europe/Vienna', viewport: { width: 1200, height: 900 } })).newPage();
  const faults = [];
  const questions = [];
  page.on('pageerror', (error) => faults.push(error.message));
  page.on('console', (message) => /Content Security Policy|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on('request', (request) => new URL(request.url()).origin === server.url || faults.push(request.url()));
  page.on('dialog', (dialog) => (questions.push(dialog.message()) === 1 ? dialog.dismiss() : dialog.accept()));
  const screenshot = (name) => process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`) });
  const composer = page.getByRole('dialog', { name: 'New notification' });
  const fill = async (values) => {
    for (const [label, value] of Object.entries(values)) await composer.getByLabel(label, { exact: true }).fill(value);
  };
  const press = (name) => composer.getByRole('button', { name, exact: true }).click();
  const jobs = async () => (await server.call('GET', '/v1/jobs')).json.jobs;

  await page.goto(server.url);
  await page.getByRole('button', { name: 'New notification' }).click();
  await composer.getByText('4 subscriptions').waitFor();
  await fill({ Tags: 'sport &&' });
  await composer.locator('#audience-count .error').waitFor();
  await fill({ Tags: 'sport && !muted', Title: TITLE, Text: 'The final starts at eight.', Link: `${SITE}/live`, Image: `${SITE}/final.jpg` });
  await composer.getByText('2 subscriptions').waitFor();
  await press('Add a translation');
  await fill({ Language: 'de', 'Its title': 'Anstoß', 'Test user': 'nobody' });
  assert.deepEqual(await composer.locator('#previews strong').allTextContents(), [TITLE, 'Anstoß']);

  await press('Send a test');
  await composer.getByText('nobody has no subscription').waitFor();
  await fill({ 'Test user': 'me' });
  await press('Send a test');
  await composer.getByText('accepted for 1 of 1 subscription').waitFor();
  await composer.getByLabel('Count what is shown and clicked').check();
  await screenshot('composer');

  await press('Send…');
  await until(() => questions.length === 1);
  assert.deepEqual([questions[0], (await jobs()).length], [`Send “${TITLE}” to 2 subscriptions of news, now?`, 2]);
  await press('Send…');
  await until(() => service.pushes.length === 3);
  const sent = service.pushes.sort((a, b) => a.n - b.n).map((push) => JSON.parse(decrypt(push)).notification);
  assert.deepEqual(sent.map(({ title, body, image }) => [title, body, image]), [TITLE, 'Anstoß', TITLE].map((title) => [title, 'The final starts at eight.', `${SITE}/final.jpg`]));
  await server.visit(sent[1].navigate);
  await page.locator('#job dd', { hasText: '1 (50%)' }).nth(1).waitFor();
  await screenshot('engagement');
  await page.keyboard.press('Escape');
  await page.locator('#jobs').getByText('1 shown · 1 clicked').waitFor();

  async function schedule(when) {
    const before = (await jobs()).length;
    await page.getByRole('button', { name: 'New notification' }).click();
    await composer.getByText('4 subscriptions').waitFor();
    await composer.getByLabel('When').selectOption(when);
    await fill({ Title: 'Later', Link: SITE, Time: '2099-01-31T09:00' });
    await screenshot('phone');
    await press('Send…');
    await page.locator('#job').getByText('scheduled').first().waitFor();
    await screenshot('scheduled');
    await page.keyboard.press('Escape');
    assert.equal((await jobs()).length, before + 1);
    return (await jobs())[0];
  }
  await page.setViewportSize({ width: 390, height: 1200 });
  assert.equal((await schedule('at')).send_at, '2099-01-31T08:00:00.000Z');
  assert.deepEqual(pick(await schedule('local'), 'send_at', 'send_at_local', 'tz'), { send_at: null, send_at_local: '2099-01-31T09:00', tz: 'Europe/Vienna' });
  assert.match(questions.at(-1), /on Jan 31, 2099, 9:00\sAM in each one's time zone \(Europe\/Vienna if unknown\)\?$/);
  await page.locator('#jobs').getByText(/9:00\sAM, local time/).waitFor();
  assert.deepEqual([faults, await page.title()], [[], 'pushfan']);
});
