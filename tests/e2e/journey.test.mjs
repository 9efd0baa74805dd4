// The README and docs/browser.md, followed as written, in a real Firefox with the sink as its push service.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';

import jwt from 'jsonwebtoken';
import { WebSocket } from 'ws';
import { parse } from 'yaml';

import { loopbackOnly, userJs } from '../firefox-receiver/prefs.mjs';
import { pick } from './lib/checks.mjs';
import { startNginx } from './lib/judges.mjs';
import { listOn } from './lib/lists.mjs';
import { follow, snippets } from './lib/manual.mjs';
import { closeServer, freePort, run, start, tempDir, until } from './lib/process.mjs';
import { SECRET } from './lib/public.mjs';
import { startServer } from './lib/pushfan.mjs';
import { startSink } from './lib/sink.mjs';

/** Drives one tab by WebDriver BiDi, so that clicks are real ones. */
async function startFirefox(t, pushUrl) {
  const nowhere = createServer((_, response) => response.writeHead(404).end());
  await once(nowhere.listen(0, '127.0.0.1'), 'listening');
  t.after(() => closeServer(nowhere));
  const profile = tempDir();
  const prefs = {
    ...loopbackOnly(nowhere.address().port),
    'intl.accept_languages': 'de-AT, en',
    'remote.prefs.recommended': false,
    'alerts.useSystemBackend': false,
  };
  writeFileSync(join(profile, 'user.js'), snippets('docs/sink.md', 'js')[0].replace('ws://127.0.0.1:8444/', pushUrl) + userJs(prefs));
  const program = ['firefox-esr', 'firefox'].find((name) => !spawnSync(name, ['--version']).error);
  const env = { HOME: profile, TMPDIR: profile, TZ: 'Europe/Vienna', MOZ_CRASHREPORTER_DISABLE: '1', MOZ_DISABLE_NONLOCAL_CONNECTIONS: '1' };
  const firefox = start(program, ['--headless', '--no-remote', '--profile', profile, '--remote-debugging-port', '0', 'about:blank'], { env });
  t.after(() => firefox.stop('SIGKILL'));
  const socket = new WebSocket(`${(await firefox.says(/BiDi listening on (\S+)\n/))[1]}/session`).on('error', () => {});
  await once(socket, 'open');

  const replies = [];
  socket.on('message', (frame) => replies.push(JSON.parse(frame)));
  let sent = 0;
  async function command(method, params) {
    const id = ++sent;
    socket.send(JSON.stringify({ id, method, params }));
    const reply = await until(() => replies.find((one) => one.id === id), method);
    assert.equal(reply.type, 'success', JSON.stringify(reply));
    return reply.result;
  }
  await command('session.new', { capabilities: { alwaysMatch: { acceptInsecureCerts: true } } });
  const [{ context }] = (await command('browsingContext.getTree', {})).contexts;
  const evaluate = async (expression) => (await command('script.evaluate', { expression, target: { context }, awaitPromise: true })).result;
  return {
    visit: (url) => command('browsingContext.navigate', { context, url, wait: 'complete' }),
    value: async (expression) => (await evaluate(expression))?.value,
    async click(selector) {
      const element = pick(await evaluate(`document.querySelector('${selector}')`), 'sharedId');
      const actions = [{ type: 'pointerMove', x: 0, y: 0, origin: { type: 'element', element } }, { type: 'pointerDown', button: 0 }, { type: 'pointerUp', button: 0 }];
      await command('input.performActions', { context, actions: [{ type: 'pointer', id: 'mouse', actions }] });
    },
  };
}

test('in Firefox, a visitor subscribes, is shown a campaign and an alert, unsubscribes, and gets nothing more', async (t) => {
  const sink = await startSink(t, ['--browser-listen', '127.0.0.1:0']);
  const launching = startFirefox(t, (await sink.process.says(/browsers connect to (\S+)/))[1]);
  const root = tempDir();
  chmodSync(root, 0o755);
  const ours = { '127.0.0.1:8040': `127.0.0.1:${await freePort()}`, YOUR_SECRET: SECRET };
  const manual = (language) => snippets('docs/browser.md', language).map((text) => Object.entries(ours).reduce((done, pair) => done.replaceAll(...pair), text));

  const nginx = await startNginx(t, { server: `root ${root}; types { text/html html; text/javascript js; } ${manual('nginx')[0]}` });
  ours['https://example.com'] = nginx.origin;
  const settings = { ...parse(manual('yaml')[0]).public, push_hosts: [new URL(sink.origin).hostname] };
  const server = await startServer(t, { config: { public: settings, network: { ca_file: sink.caFile } } });
  ours['http://127.0.0.1:8030'] = server.url;
  const shell = async (command) => JSON.parse((await run('bash', ['-ec', command])).stdout);
  const [makeList, sendCampaign] = manual('sh');
  const [tags, meta] = manual('html');
  const [worker, signing] = manual('js');
  const token = new Function('jwt', 'secret', `return ${signing}`)(jwt, SECRET);
  await shell(makeList);
  writeFileSync(join(root, 'index.html'), `<!doctype html>${tags}`);
  writeFileSync(join(root, 'account.html'), `<!doctype html>${meta.replace('TOKEN', token)}${tags}`);
  writeFileSync(join(root, 'sw.js'), worker);

  const firefox = await launching;
  const browsers = async () => (await sink.stats()).browsers;
  const buttonSays = (state) => until(async () => (await firefox.value("document.querySelector('button').dataset.state")) === state, state);
  const titles = "navigator.serviceWorker.ready.then((own) => own.getNotifications()).then((all) => all.map(({ title }) => title).join())";
  async function assertShown({ id }, title) {
    await until(async () => (await firefox.value(titles)).includes(title), title);
    await until(async () => (await server.job(id)).engagement.shown === 1);
  }
  const list = listOn(server, 'news');

  await firefox.visit(nginx.origin);
  await buttonSays('unsubscribed');
  // Firefox starts its push client late; a subscribe() made before then never settles.
  await until(async () => (await browsers()).connected === 1);
  await firefox.click('button');
  await buttonSays('subscribed');
  const [subscription] = await list.export();
  assert.deepEqual(pick(subscription, 'lang', 'tz'), { lang: 'de-AT', tz: 'Europe/Vienna' });
  await assertShown(await shell(sendCampaign), 'Wir sind auf Sendung');

  await firefox.visit(`${nginx.origin}/account.html`);
  await until(async () => (await list.count({ user: '42', tags: 'premium' })) === 1);
  const alert = (user, title) =>
    server.submit({ audience: { list: 'news', users: [user] }, track: true, message: { notification: { title, navigate: nginx.origin } } });
  assert.equal((await server.finished((await alert('43', 'For another')).id)).total, 0);
  await assertShown(await alert('42', 'Your order has shipped'), 'Your order has shipped');

  await firefox.click('button');
  await buttonSays('unsubscribed');
  const last = await shell(sendCampaign);
  await until(async () => (await server.job(last.id)).finished_at);
  assert.deepEqual([(await server.job(last.id)).total, await list.count({ state: 'gone' })], [0, 1]);
  assert.deepEqual(pick(await browsers(), 'relayed', 'undecryptable'), { relayed: 2, undecryptable: 0 });
  assert.equal(await firefox.value('navigator.serviceWorker.ready.then((own) => own.pushManager.getSubscription()).then(String)'), 'null');

  await t.test("the README's first notification is shown", async (readme) => {
    const [api, kit, site] = [await freePort(), await freePort(), await freePort()];
    const env = {
      PUSHFAN_LISTEN: `127.0.0.1:${api}`,
      PUSHFAN_SERVER: `127.0.0.1:${api}`,
      PUSHFAN_PUBLIC_PUSH_HOSTS: new URL(sink.origin).hostname,
      PUSHFAN_NETWORK_CA_FILE: sink.caFile,
      PUSHFAN_NETWORK_ALLOW_PRIVATE: 'true',
    };
    const [serve, makeSite, send] = follow(readme, 'README.md', { env, ports: { 8030: api, 8040: kit, 3000: site } }).steps;
    await serve();
    await makeSite();
    await firefox.visit(`http://localhost:${site}`);
    await buttonSays('unsubscribed');
    await firefox.click('button');
    await buttonSays('subscribed');
    await send();
    await until(async () => (await firefox.value(titles)) === 'Hello', 'the notification');
  });
});
