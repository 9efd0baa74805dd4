// A newcomer's mistakes get advice that helps, in words that fit the terminal.
import assert from 'node:assert/strict';
import test from 'node:test';

import { PUSHFAN, pushfan, run } from './lib/process.mjs';
import { startPushService, subscriptions } from './lib/push-service.mjs';
import { configFile, send, startServer } from './lib/pushfan.mjs';

test("other tools' names get their equal, and a word that is not close gets no guess", async (t) => {
  const commands = [
    [['generate-vapid-keys'], /pushfan keygen/],
    [['send-notification'], /pushfan send FILE/],
    [['sned'], /did you mean send\?/],
    [['send', '--vapid-pvtkey=x'], /--vapid-key FILE/],
    [['send', '--vapid-subject=x'], /--subject/],
    [['send', '--endpoint=x'], /from a file or standard input/],
    [['send', '--data', 'x'], /--payload TEXT/],
    [['send', '--date', 'x'], /--date; see pushfan send --help/],
    [['serve', '--port', '1'], /--listen/],
    [['check-config', '--config', configFile({ port: 1 })], /port: unknown key; .* listen/],
    [['check-config', '--config', configFile({ colour: 1 })], /colour: unknown key; docs/],
  ];
  for (const [args, advice] of commands) assert.match((await pushfan(args)).stderr, advice, args.join(' '));

  const env = { PUSHFAN_VAPID_PRIVATE_KEY: 'x', PUSHFAN_COLOUR: 'x' };
  const checked = await pushfan(['check-config', '--config', configFile()], { env });
  assert.match(checked.stdout + checked.stderr, /PUSHFAN_VAPID_PRIVATE_KEY .* PUSHFAN_IDENTITIES_DEFAULT_KEY/);
  assert.match(checked.stdout + checked.stderr, /PUSHFAN_COLOUR is not a setting and is ignored"?}?\n/);

  const server = await startServer(t);
  const jobs = [
    [{ message: { title: 'x' } }, /no member "title"; put it/],
    [{ message: {}, data: {} }, /no member "data"; .*"payload"/],
    [{ message: {}, subscription: {} }, /"subscriptions": \[/],
    [{ message: {}, vapidDetails: {} }, /"identity"/],
  ];
  for (const [job, advice] of jobs) assert.match((await server.call('POST', '/v1/jobs', job)).json.detail, advice);
});

test('what is legal, and likely a mistake, gets a warning', async (t) => {
  const [service, server] = await Promise.all([startPushService(t), startServer(t)]);
  const warned = async (args, env) => {
    const { status, stderr } = await send(subscriptions(service.origin, 1), { args, env });
    assert.equal(status, 0, stderr);
    return stderr;
  };
  assert.match(await warned(['--payload', '@message.json']), /--payload-file/);
  assert.match(await warned(['--payload', '{title:Hi}']), /not valid JSON/);
  assert.match(await warned(['--subject', 'mailto:mailto:ops@example.com']), /scheme twice/);
  assert.match(await warned([], { PUSHFAN_SERVER: server.url }), /sent from here/);

  const warnings = async (job) => (await server.submit({ message: {}, draft: true, ...job })).warnings.join();
  assert.match(await warnings({ send_at: '2001-01-01T00:00:00Z' }), /send_at is long past/);
  assert.match(await warnings({ message: { payload: '{"title": "Hi"' } }), /not valid JSON/);
  assert.equal(await warnings({ send_at: Date.now() / 1000 - 5 }), '');
  for (const payload of ['@ann wrote to you.', '[urgent] Call me', '{name}, hello', ' {"a": [1]}\n']) assert.equal(await warnings({ message: { payload } }), '');
});

test('tables, advice and errors fit the terminal, with every word whole', async (t) => {
  const [service, server] = await Promise.all([startPushService(t, { answer: () => 403 }), startServer(t)]);
  const name = 'The May newsletter, for everyone who asked for it';
  const { id } = await server.submit({ name, message: {}, subscriptions: subscriptions(service.origin, 1) });
  const [{ advice }] = (await server.finished(id)).reasons;
  const shown = async (columns, command) => {
    const { stdout } = await run('script', ['-qec', `stty cols ${columns}; ${PUSHFAN} ${command}`, '/dev/null'], { env: { PUSHFAN_SERVER: server.url } });
    for (const line of stdout.split('\r\n')) assert.ok([...line].length < columns, `${columns} columns: ${line}`);
    return stdout.replace(/\s+/g, ' ');
  };
  for (const columns of [45, 80, 160]) {
    assert.match(await shown(columns, 'jobs list'), new RegExp(`${id} done .*${name}`));
    assert.ok((await shown(columns, `jobs show ${id}`)).includes(advice));
    assert.match(await shown(columns, 'send --vapid-pvtkey'), /give the private key in a file, with --vapid-key FILE/);
  }
});
