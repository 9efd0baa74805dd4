// `pushfan load` against nginx and a scripted service. Times are checked only in the direction that slowness cannot break.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { setTimeout as pause } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';

import { authority } from './lib/certificates.mjs';
import { newGate, tally } from './lib/checks.mjs';
import { launchChromium } from './lib/chromium.mjs';
import { startNginx } from './lib/judges.mjs';
import { begin, finish, load, target, words } from './lib/load.mjs';
import { freePort, ndjson, PUSHFAN, pushfan, start, tempDir, tempFile, until } from './lib/process.mjs';
import { decrypt, readToken, startPushService, subscription, subscriptions } from './lib/push-service.mjs';
import { configFile, vapid } from './lib/pushfan.mjs';
import { startTcp } from './lib/raw-service.mjs';

for (const [protocol, logged, length] of [
  ['http2', 'HTTP/2.0', '--requests 1000'],
  ['http1', 'HTTP/1.1', '--requests 1000'],
  ['auto', 'HTTP/2.0', '--duration 500ms'],
]) {
  test(`counts equal nginx's log over ${logged}, with ${length}`, async (t) => {
    const server = 'keepalive_requests 100000; location ~ 7$ { return 410; } location ~ 3$ { return 503; } location / { return 201; }';
    const nginx = await startNginx(t, { server });
    const result = await load(nginx, `${length} --warmup 200ms --threads 2 --connections 4 --payload-size 100 --protocol ${protocol}`);
    const total = result.sent + result.warmup.sent;
    await until(() => nginx.log().length >= total);

    const codes = {};
    for (const [code, version, size] of nginx.log().map(words)) {
      assert.deepEqual([version, size], [logged, '203']);
      codes[code] = (codes[code] ?? 0) + 1;
    }
    assert.equal(nginx.log().length, total);
    for (const [code, count] of Object.entries(codes)) {
      assert.equal((result.codes[code] ?? 0) + (result.warmup.codes[code] ?? 0), count);
    }
    assert.ok(result.connections <= 4);
  });
}

test('--requests sends exactly that many, each once, even with a warm-up before', async (t) => {
  const nginx = await startNginx(t, { server: 'keepalive_requests 100000; return 201;' });
  const result = await load(nginx, '--requests 1501 --threads 3 --warmup 50ms');
  assert.deepEqual([result.status, result.sent, result.codes, result.errors], [0, 1501, { 201: 1501 }, 0]);
  await until(() => nginx.log().length === 1501 + result.warmup.sent);
  assert.deepEqual(Object.keys(result.latency_ms), ['min', 'mean', 'p50', 'p90', 'p99', 'p999', 'max']);
});

test('a set rate sends its exact count, and never early', async (t) => {
  const service = await startPushService(t);
  const began = Date.now();
  const result = await load(service, '--rate 200 --duration 1s --threads 2 --ttl 1000 --urgency high --topic t');
  assert.deepEqual([result.sent, result.codes], [200, { 201: 200 }]);
  assert.ok(result.rate <= 200 && Math.abs(result.rate * result.duration_s - 200) < 1, `${result.rate}`);
  assert.equal(new Set(service.pushes.map((push) => push.n)).size, 200);
  for (const push of service.pushes) assert.ok(push.at - began >= push.n * 5 - 1);

  const [push] = service.pushes;
  assert.equal(readToken(push).claims.aud, service.origin);
  assert.deepEqual([push.headers.urgency, push.headers.topic, push.body.length], ['high', 't', 256 + 103]);
});

test('steps and ramps are reported one by one', async (t) => {
  const result = await load(await startPushService(t), '--steps 100:400ms,300:400ms --ramp 200ms');
  assert.deepEqual(result.steps.map((step) => [step.set_rate, step.sent]), [[100, 30], [300, 100]]);
});

test('latency is at least a known delay, and thresholds set the exit status', async (t) => {
  const service = await startPushService(t, { answer: (push) => pause(101, push.n % 10 ? 201 : 500) });
  const failed = await load(service, '--rate 200 --requests 40 --max-p99 99ms --max-error-rate 9% --min-rate 201');
  assert.ok(failed.latency_ms.min >= 100, `${failed.latency_ms.min}`);
  assert.deepEqual([failed.status, failed.error_rate, failed.reasons], [1, 0.1, { server_error: 4 }]);
  assert.deepEqual(failed.checks, { max_p99: false, max_error_rate: false, min_rate: false });

  const passed = await load(service, '--requests 40 --max-p99 2m --max-error-rate 0.1 --min-rate 0.1');
  assert.deepEqual([passed.status, passed.passed], [0, true]);
});

test('a frozen service shows in p99, though only one request was kept waiting', async (t) => {
  const service = await startPushService(t, { answer: (push) => (push.n === 10 ? pause(1001, 201) : 201) });
  const result = await load(service, '--rate 200 --duration 1500ms --connections 1 --streams 1');
  assert.deepEqual([result.sent, result.threads, service.connections], [300, 1, 1]);
  assert.ok(result.latency_ms.p99 >= 950 && result.latency_ms.p50 >= 200, JSON.stringify(result.latency_ms));
});

for (const duration of ['20ms', '400ms']) {
  test(`a run of ${duration} that ends before its first connection opens names a bottleneck`, async (t) => {
    const result = await load(await startTcp(t), `--rate 1000000 --duration ${duration} --drain 0 --threads 1`);
    assert.deepEqual([result.sent, Object.keys(result.reasons)], [0, ['unfinished']]);
    assert.match(result.bottleneck, /^(connecting|cpu)$/);
  });
}

test('what an impossible rate never sent counts as errors', async (t) => {
  const result = await load(await startNginx(t), '--rate 50000000 --duration 1s --drain 0 --threads 1');
  assert.equal(result.accepted + result.errors, 50_000_000);
  assert.ok(result.reasons.unfinished > 49_000_000 && result.latency_ms.p99 >= 900, JSON.stringify(result.latency_ms));
  assert.notEqual(result.bottleneck, null);
});

test('refusals neither slow the load nor bring retries, unless those are asked for', async (t) => {
  const service = await startPushService(t, { answer: (push) => (push.n % 2 ? { code: 429, headers: { 'retry-after': 3600 } } : 503) });
  const result = await load(service, '--rate 1000 --requests 400');
  assert.deepEqual([result.codes, service.pushes.length], [{ 429: 200, 503: 200 }, 400]);
  assert.deepEqual([result.status, result.checks, result.accepted_rate], [1, { accepted: false }, 0]);

  const flaky = await startPushService(t, { answer: (push) => (push.attempt === 1 ? 503 : 201) });
  const retried = await load(flaky, '--requests 20 --max-attempts 2 --config', configFile());
  assert.deepEqual([retried.sent, retried.codes, retried.accepted, retried.errors], [40, { 201: 20, 503: 20 }, 20, 0]);
});

test('subscriptions are used in turn, with the configured key, and can decrypt what they get', async (t) => {
  const services = [await startPushService(t), await startPushService(t, { http1: true })];
  const rows = [...subscriptions(services[0].origin, 3), { endpoint: 'nonsense' }, subscription(services[1].origin, 3)];
  const file = tempFile('subscriptions.ndjson', ndjson(rows));
  const result = await finish(begin('--subscriptions', file, '--config', configFile(), words('--requests 20 --payload-size 5')));
  assert.deepEqual([result.codes, ...services.map((service) => service.pushes.length)], [{ 201: 20 }, 15, 5]);
  assert.match(result.stderr, /bad rows left out: 1/);
  for (const push of services.flatMap((service) => service.pushes)) {
    assert.deepEqual([decrypt(push).toString(), readToken(push).key], ['xxxxx', vapid.publicKey]);
  }

  const guarded = await finish(begin('--subscriptions', file, '--requests', 4));
  assert.deepEqual([guarded.status, guarded.reasons], [1, { blocked_address: 4 }]);
});

test('headers are added to those configured, and sizes keep to their weights', async (t) => {
  const service = await startPushService(t);
  const config = configFile({ origins: { [service.origin]: { headers: { 'x-kept': 'yes', 'x-tenant': 'old' } } } });
  await load(service, '--requests 20 --payload-size 0:1,100:7,3993:2 --config', config, '--header', 'X-Tenant: new', '--header', 'Authorization: Bearer tk');
  assert.deepEqual(tally(service.pushes, (push) => push.body.length), { 0: 2, 203: 14, 4096: 4 });
  assert.deepEqual(tally(service.pushes, ({ headers }) => [headers['x-kept'], headers['x-tenant'], headers.authorization].join()), { 'yes,new,Bearer tk': 20 });

  const file = tempFile('keyless.ndjson', ndjson([{ endpoint: `${service.origin}/push/1` }, subscription(service.origin, 2)]));
  const mixed = await finish(begin('--subscriptions', file, '--config', configFile(), '--requests', 2));
  assert.deepEqual([mixed.accepted, mixed.errors], [1, 1]);
});

test('public services are refused without the flag', async (t) => {
  // The name and the resolver are both on loopback, so nothing could leave this machine if the guard failed.
  const origin = 'https://fcm.googleapis.com';
  const service = await startPushService(t, { tls: authority.issue('DNS:fcm.googleapis.com') });
  const origins = { [origin]: { connect_to: `127.0.0.1:${service.port}` } };
  const common = ['--config', configFile({ origins, network: { resolver: `127.0.0.1:${await freePort()}` } }), '--requests', 2];
  const file = tempFile('subscriptions.ndjson', ndjson([subscription(service.origin, 0), subscription(origin, 1)]));

  for (const audience of [target({ origin }), ['--subscriptions', file]]) {
    const { status, stderr } = await pushfan(['load', ...audience, ...common]);
    assert.equal(status, 2);
    assert.match(stderr, /fcm\.googleapis\.com is a public push service.*--allow-public-services/);
  }
  assert.equal(service.connections, 0);
  assert.equal((await finish(begin(target({ origin }), common, '--allow-public-services'))).sent, 2);
});

test('an unreachable or untrusted target ends the run and says why', async (t) => {
  const closed = await load({ origin: `http://127.0.0.1:${await freePort()}` }, '--duration 1h');
  assert.deepEqual([closed.status, closed.sent, Object.keys(closed.reasons)], [1, 0, ['connect']]);

  const { status, stdout } = await pushfan(['load', ...target(await startPushService(t)), ...words('--rate 50 --duration 1h')]);
  assert.equal(status, 1);
  assert.match(stdout, /tls × \d+: .*certificate/);

  const untrusted = await finish(start(PUSHFAN, ['load', '--json', ...target(await startPushService(t))]));
  assert.deepEqual([Object.keys(untrusted.reasons), untrusted.bottleneck], [['tls'], null]);
});

for (const pace of ['', '--rate 100']) {
  test(`a service that restarts gets the load again (${pace || 'flat out'})`, async (t) => {
    const port = await freePort();
    const before = await startPushService(t, { port });
    const running = begin(target(before), words(`--duration 1h --ttl 86400 --threads 1 --streams 10 ${pace}`));
    await until(() => before.pushes.length > 0);
    before.close();
    await running.says(/is down/);

    const after = await startPushService(t, { port });
    await until(() => after.pushes.length > 10);
    running.child.kill('SIGINT');
    assert.ok((await finish(running)).reasons.connect > 0);
  });
}

test('--connections is not held to the soft limit on open files', async (t) => {
  const gate = newGate();
  const service = await startPushService(t, { http1: true, answer: () => gate.passage });
  const flags = [...target(service), '--ca-file', authority.ca, ...words('--json --requests 40 --connections 40 --threads 1')];
  const running = start('sh', ['-c', 'ulimit -Sn 48 && exec "$@"', 'sh', PUSHFAN, 'load', '--timeout', '1h', ...flags]);
  await until(() => service.pushes.length === 40);
  gate.open();
  assert.deepEqual((await finish(running)).codes, { 201: 40 });
});

test('what falls due while a service is stalled takes no memory', async (t) => {
  const service = await startPushService(t, { answer: () => false });
  const running = begin(target(service), words('--rate 10000000 --duration 1h --connections 1 --streams 10'));
  const residentKib = () => Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`/proc/${running.child.pid}/status`, 'utf8'))[1]);
  await until(() => service.pushes.length === 10);
  const before = residentKib();
  await pause(500);
  const growth = residentKib() - before;
  await running.stop('SIGKILL');
  assert.ok(growth < 10_000, `${growth} KiB`);
});

for (const pace of ['', '--rate 1000']) {
  test(`Ctrl-C reports so far, with what a stalled service still holds (${pace || 'flat out'})`, async (t) => {
    const service = await startPushService(t, { answer: (push) => push.n < 5 && 201 });
    const running = begin(target(service), words(`--duration 1h --connections 1 --streams 10 ${pace}`));
    await until(() => service.pushes.length === 15);
    running.child.kill('SIGINT');
    const result = await finish(running);
    assert.deepEqual([result.interrupted, result.codes], [true, { 201: 5 }]);
    assert.ok(result.reasons.unfinished >= 10, JSON.stringify(result.reasons));
  });
}

test('mistakes in the flags stop it before anything is sent', async (t) => {
  const service = await startPushService(t);
  for (const [flags, message] of [
    ['--subscriptions x', /either --target/],
    ['--rate 0', /--rate takes/],
    ['--duration 0', /--duration/],
    ['--payload-size 3994', /0 to 3993/],
    ['--payload-size 10:0,20', /whole weights/],
    ['--header TTL:5', /ttl: pushfan controls/],
    ['--header secret', /takes "Name: value"\n/],
    ['--header a:1 --header A:2', /given twice/],
    ['--start-at 2020-01-01T00:00:00Z', /still to come/],
    ['--browsers 5', /needs --receivers/],
    ['--max-lost 1%', /needs a run with --receivers/],
    ['--find-capacity --steps 1,2', /cannot go with --steps/],
    ['merge a.json', /but not --target/],
    ['--protocol h3', /auto, http1 or http2/],
    ['--max-error-rate 5', /such as 1% or 0\.01/],
    ['--report missing/report.html', /cannot write/],
  ]) {
    const { status, stderr } = await pushfan(['load', ...target(service), ...words(flags)]);
    assert.equal(status, 2);
    assert.match(stderr, message);
  }
  assert.equal(service.connections, 0);
});

test('the report stands alone in a browser, and keeps a reply as text', async (t) => {
  const body = 'x & y < "z" <img src=a onerror=alert(1)>';
  const service = await startPushService(t, { answer: (push) => (push.n % 4 ? 201 : { code: 400, body }) });
  const file = join(tempDir(), 'report.html');
  const result = await load(service, '--rate 200 --duration 600ms --max-error-rate 1% --report', file);
  assert.doesNotMatch(readFileSync(file, 'utf8'), /\/push\//);

  const page = await (await launchChromium(t)).newPage();
  const requests = [];
  page.on('request', (request) => requests.push(request.url()));
  await page.goto(pathToFileURL(file).href);
  assert.equal(requests.length, 1);
  assert.equal(await page.locator('dd').first().textContent(), '120');
  assert.match(await page.locator('.note.bad').textContent(), /error rate was 25%/);
  assert.equal((await page.locator('td.text').textContent()).trim(), result.details.bad_request);
  assert.match(result.details.bad_request, /x & y/);
  assert.equal(await page.locator('img').count(), 0);
  const drawn = await page.locator('svg').evaluateAll((charts) => charts.map((chart) => chart.querySelector('.line:last-of-type').getAttribute('d')));
  assert.equal(drawn.length, 4);
  for (const path of drawn) assert.match(path, /^(M[\d. ]+h0(L[\d. ]+)*)+$/);

  const background = () => page.locator('body').evaluate((element) => element.computedStyleMap().get('background-color').toString());
  const light = await background();
  await page.emulateMedia({ colorScheme: 'dark' });
  assert.notEqual(await background(), light);
});
