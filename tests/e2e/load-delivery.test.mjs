// `pushfan load` with browsers, in search of capacity, and on several machines. The services are the sink, the real ntfy,
// and a scripted one on npm `ws`. No outcome depends on speed, so the tests run side by side.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as pause } from 'node:timers/promises';
import { WebSocketServer } from 'ws';

import { authority } from './lib/certificates.mjs';
import { pick, tally } from './lib/checks.mjs';
import { begin, finish, load, words } from './lib/load.mjs';
import { noNtfy, startNtfy, UNLIMITED } from './lib/ntfy.mjs';
import { freePort, PUSHFAN, pushfan, start, tempDir, tempFile, until } from './lib/process.mjs';
import { readToken, startPushService } from './lib/push-service.mjs';
import { configFile } from './lib/pushfan.mjs';
import { startSink } from './lib/sink.mjs';

const counts = (result) => pick(result.delivery, 'received', 'lost', 'repeated', 'undecryptable');
const sum = (values) => values.reduce((a, b) => a + b, 0);
const tile = (file, name) => new RegExp(`<dt>${name}<dd>([^<]*)`).exec(readFileSync(file, 'utf8'))[1];

/**
 * Speaks Mozilla's protocol. For the kth push, `relay(k, deliver)` decides what happens; `deliver(change, browser)` sends
 * it, with its body changed or to another browser. What is not acknowledged is sent again at the next hello.
 */
async function startRelay(t, relay, { origin } = {}) {
  const browsers = [];
  const service = await startPushService(t, {
    http1: true,
    answer(push) {
      const version = service.pushes.length - 1;
      relay(version, (change = (body) => body, n = push.n) => {
        const { channelID, socket, unacknowledged } = browsers[n % browsers.length];
        const data = change(Buffer.from(push.body)).toString('base64url');
        const text = JSON.stringify({ messageType: 'notification', channelID, version: `${version}`, data, headers: { encoding: 'aes128gcm' } });
        unacknowledged.set(`${version}`, text);
        service.sentAt.push(Date.now());
        socket.send(text, () => {});
      });
    },
  });
  new WebSocketServer({ server: service.server }).on('connection', (socket, request) => {
    let browser;
    const reply = (message) => socket.send(JSON.stringify({ status: 200, ...message }));
    socket.on('error', () => {}).on('message', (frame) => {
      const { messageType, uaid, channelID, key, updates } = JSON.parse(frame);
      if (messageType === 'hello') {
        browser = browsers[uaid] ?? browsers[browsers.push({ unacknowledged: new Map() }) - 1];
        Object.assign(browser, { socket, headers: request.headers });
        reply({ messageType, uaid: `${browsers.indexOf(browser)}` });
        browser.unacknowledged.forEach((text) => socket.send(text));
      } else if (messageType === 'register') {
        Object.assign(browser, { channelID, key });
        reply({ messageType, channelID, pushEndpoint: `${origin ?? service.origin}/push/${browsers.indexOf(browser)}` });
      } else {
        browser.unacknowledged.delete(updates[0].version);
        service.acks.push({ ...updates[0], at: Date.now() });
      }
    });
  });
  return Object.assign(service, { browsers, acks: [], sentAt: [], receivers: ['--receivers', `wss://localhost:${service.port}/`] });
}

describe('load', { concurrency: 4 }, () => {
  test('a search narrows in on a known cap', async (t) => {
    // Each trial numbers its pushes from 0, so this is a cap of 500 a second over the 300 ms of a long one.
    const service = await startPushService(t, { answer: (push) => (push.n < 150 ? 201 : 429) });
    const report = join(tempDir(), 'report.html');
    const result = await load(service, '--find-capacity --rate 1480 --duration 100ms --warmup 0 --max-p99 1h --threads 1 --report', report);
    const { rate, failed_rate, limited_by, confirmed, trials } = result.capacity;

    assert.ok(rate > 475 && rate <= 505 && failed_rate <= rate * 1.05, JSON.stringify(result.capacity));
    assert.deepEqual([result.status, limited_by, confirmed, result.steps[0].set_rate], [0, 'service', true, rate]);
    assert.ok(trials.every((trial) => trial.held || trial.accepted_rate < trial.rate));
    assert.match(result.stderr, new RegExp(`capacity +${rate} a second\\. At ${failed_rate} a second, the error rate was`));
    assert.match(readFileSync(report, 'utf8'), new RegExp(`Capacity:</b> ${rate} a second`));
  });

  test('a search gives up on a service that accepts nothing', async (t) => {
    const result = await load(await startPushService(t, { answer: () => 404 }), '--find-capacity --duration 50ms --warmup 0');
    assert.deepEqual([result.status, result.capacity.rate, result.capacity.trials.length], [1, null, 1]);
    const merged = await pushfan(['load', 'merge', tempFile('search.json', result)]);
    assert.deepEqual([merged.status, /is from --find-capacity/.test(merged.stderr)], [2, true]);
  });

  test('lost, repeated, damaged and misdirected pushes are each counted, and held to thresholds', async (t) => {
    const damage = (body) => body.fill(0, 100, 120);
    const service = await startRelay(t, (k, deliver) => {
      if (k % 10 === 0) return;
      if (k % 20 === 1) deliver();
      if (k === 2) deliver(damage);
      if (k === 3) return deliver(undefined, service.pushes[k].n + 1);
      deliver(k % 50 === 2 ? damage : undefined);
    });
    const report = join(tempDir(), 'report.html');
    const limits = '--max-lost 10% --max-repeated 5% --max-undecryptable 0 --max-delivery-p99 1h';
    const running = begin(service.receivers, words(`--browsers 7 --rate 500 --requests 100 --header x-tenant:a ${limits} --report`), report);
    await until(() => service.acks.length === 96);
    running.child.kill('SIGINT');
    const result = await finish(running);

    assert.deepEqual([result.accepted, counts(result)], [100, { received: 87, lost: 10, repeated: 6, undecryptable: 3 }]);
    assert.deepEqual([result.status, result.checks], [1, { max_delivery_p99: true, max_lost: true, max_repeated: false, max_undecryptable: false }]);
    assert.deepEqual(tally(service.acks, (ack) => ack.code), { 100: 92, 101: 4 });
    assert.deepEqual(['Received', 'Lost', 'Repeated', 'Undecryptable'].map((name) => tile(report, name)), ['87', '10', '6', '3']);
    for (const { key, headers } of service.browsers) {
      assert.deepEqual([key, headers['x-tenant'], headers['sec-websocket-protocol']], [readToken(service.pushes[0]).key, 'a', 'push-notification']);
    }
  });

  test('the time to delivery lies between when the service sent and when it heard the acknowledgement', async (t) => {
    const service = await startRelay(t, (k, deliver) => pause(201).then(() => deliver()));
    const result = await finish(begin(service.receivers, words('--browsers 5 --rate 200 --requests 40')));
    await until(() => service.acks.length === 40);

    const meanDue = Date.parse(result.started_at) + (39 / 2) * 5;
    const [least, most] = [service.sentAt, service.acks.map((ack) => ack.at)].map((times) => sum(times) / 40 - meanDue);
    const { min, mean } = result.delivery.latency_ms;
    assert.ok(min >= 200 && mean >= least - 2 && mean <= most + 2, `${least} <= ${mean} <= ${most}`);
    assert.deepEqual([result.status, counts(result)], [0, { received: 40, lost: 0, repeated: 0, undecryptable: 0 }]);
  });

  test('a browser that is cut off comes back as itself', async (t) => {
    const service = await startRelay(t, (k, deliver) => {
      if (k === 0) service.browsers[service.pushes[0].n].socket.terminate();
      deliver();
    });
    const result = await finish(begin(service.receivers, words('--browsers 2 --requests 10')));
    assert.deepEqual([result.delivery.received, result.delivery.lost, result.browsers.disconnections, service.browsers.length], [10, 0, 1, 2]);
  });

  test("the loss is the sink's own count, and offline browsers drain what waited", async (t) => {
    const sink = await startSink(t, ['--fault', 'lose=10%', '--redeliver-after', '1h']);
    const flags = '--browsers 20 --offline 25% --rate 1000 --requests 200 --encoding aesgcm --payload-size 16,3993 --threads 2';
    const running = begin('--receivers', sink.origin.replace('https', 'wss'), '--ca-file', sink.caFile, words(flags));
    const stats = await until(async () => {
      const now = await sink.stats();
      return now.accepted === 200 && now.browsers.waiting === 0 && now;
    });
    running.child.kill('SIGINT');
    const result = await finish(running);

    assert.deepEqual(counts(result), { received: stats.browsers.acknowledged, lost: stats.faults.lose, repeated: 0, undecryptable: 0 });
    const { offline, drained } = result.browsers;
    assert.ok(offline === 5 && drained <= 50 && drained >= 50 - stats.faults.lose, `${drained}`);
    assert.equal(sum(result.delivery_histogram.buckets.map(([, count]) => count)), result.delivery.received - drained);
  });

  test('a run in which nothing arrives fails', async (t) => {
    const result = await finish(begin((await startRelay(t, () => {})).receivers, words('--browsers 1 --requests 3 --drain 0')));
    assert.deepEqual([result.status, result.checks, result.delivery.lost], [1, { received: false }, 3]);
  });

  test("counts equal the real ntfy's own, with browsers that were offline", { skip: noNtfy }, async (t) => {
    const ntfy = await startNtfy(t, UNLIMITED);
    const flags = '--browsers 40 --offline 20% --rate 1000 --requests 200 --payload-size 16,256,3993 --connections 1';
    const result = await finish(begin('--receivers', `ntfy+${ntfy.origin}`, words(flags)));
    assert.deepEqual(counts(result), { received: await ntfy.published(), lost: 0, repeated: 0, undecryptable: 0 });
    assert.deepEqual([result.status, result.codes, result.delivery.received, result.browsers.drained], [0, { 200: 200 }, 200, 40]);
  });

  test("ntfy's limits on one address show as what they are", { skip: noNtfy }, async (t) => {
    const ntfy = await startNtfy(t, { 'visitor-request-limit-replenish': '1h', 'visitor-subscription-limit': 5 });
    const result = await finish(begin('--receivers', `ntfy+${ntfy.origin}`, words('--browsers 5 --requests 100 --connections 1')));
    const published = await ntfy.published();
    assert.deepEqual([result.codes, result.delivery.received], [{ 200: published, 429: 100 - published }, published]);

    const { status, stderr } = await pushfan(['load', '--receivers', `ntfy+${ntfy.origin}`, '--browsers', 6]);
    assert.deepEqual([status, /a browser could not connect.*visitor-subscription-limit/.test(stderr)], [2, true], stderr);
  });

  test("public services are refused on the browsers' side, and in the endpoints that they are given", async (t) => {
    // The names and the resolver are all on loopback, so nothing could leave this machine if the guard failed.
    const service = await startRelay(t, () => {}, { origin: 'https://updates.push.services.mozilla.com' });
    const hosts = ['push.services.mozilla.com', 'updates.push.services.mozilla.com', 'ntfy.sh'];
    const origins = Object.fromEntries(hosts.map((host) => [`https://${host}`, { connect_to: `127.0.0.1:${service.port}` }]));
    const config = configFile({ origins, network: { resolver: `127.0.0.1:${await freePort()}` } });

    for (const [url, host, connections] of [
      ['wss://push.services.mozilla.com/', hosts[0], 0],
      ['ntfy+https://ntfy.sh', hosts[2], 0],
      [`wss://127.0.0.1:${service.port}/`, hosts[1], 1],
    ]) {
      const { status, stderr } = await pushfan(['load', '--receivers', url, '--browsers', 1, '--config', config]);
      assert.deepEqual([status, service.connections], [2, connections]);
      assert.ok(stderr.includes(`${host} is a public push service`), stderr);
    }
  });

  test('mistakes with browsers stop it before it connects', async (t) => {
    const service = await startPushService(t);
    for (const [scheme, flags, message] of [
      ['https', '', /ws:\/\/ or wss:\/\//],
      ['wss', '--payload-size 0,100', /at least 16/],
      ['wss', '--offline-for 1s', /needs --offline/],
      ['ntfy+https', '--encoding aesgcm', /ntfy does not pass on/],
    ]) {
      const { status, stderr } = await pushfan(['load', '--receivers', `${scheme}://localhost:${service.port}`, ...words(flags)]);
      assert.deepEqual([status, message.test(stderr)], [2, true], stderr);
    }
    const short = start('sh', ['-c', 'ulimit -n 100 && exec "$@"', 'sh', PUSHFAN, 'load', '--receivers', `wss://localhost:${service.port}`]);
    assert.deepEqual([await short.wait(), /ulimit -Hn/.test(short.stderr), service.connections], [2, true, 0]);
  });

  test('runs that start at a set time merge into one, with the percentiles of all their pushes', async (t) => {
    const [near, far] = [await startRelay(t, (k, deliver) => deliver()), await startRelay(t, (k, deliver) => pause(151).then(() => deliver()))];
    const at = Date.now() + 700;
    const common = `--browsers 3 --duration 300ms --start-at ${new Date(at).toISOString()}`;
    const runs = [begin(near.receivers, words(`${common} --rate 300`)), begin(far.receivers, words(`${common} --rate 100 --max-delivery-p99 100ms`))];
    const parts = await Promise.all(runs.map(finish));
    assert.ok([...near.pushes, ...far.pushes].every((push) => push.at >= at));

    const files = runs.map((running) => tempFile('result.json', running.stdout));
    const report = join(tempDir(), 'report.html');
    const merge = (...args) => start(PUSHFAN, ['load', 'merge', '--json', ...args]);
    const all = await finish(merge(...files, '--report', report));
    assert.deepEqual([all.sent, all.delivery.received, all.browsers.count, all.steps[0].set_rate, tile(report, 'Received')], [120, 120, 6, 400, '120']);
    assert.equal(sum(all.timeline.map((point) => point.accepted)), 120);
    assert.deepEqual([all.status, all.checks], [1, { max_delivery_p99: false }]);

    const pooled = parts.flatMap((part) => part.delivery_histogram.buckets.flatMap(([us, count]) => Array(count).fill(us / 1000))).sort((a, b) => a - b);
    for (const [name, rank] of [['p50', 60], ['p90', 108]]) {
      assert.equal(all.delivery.latency_ms[name], Math.min(pooled[rank - 1], all.delivery.latency_ms.max));
    }
    assert.equal((await finish(merge(tempFile('all.json', all), '--max-delivery-p99', '1h'))).status, 0);

    const marked = { ...parts[0], target: '<img src=a>', plan: '<img src=a>\x1b[2J', payloads: '<img src=a>' };
    assert.doesNotMatch((await finish(merge(tempFile('marked.json', marked), '--report', report))).stderr, /\p{Cc}\[2J/u);
    assert.doesNotMatch(readFileSync(report, 'utf8'), /<img/);

    for (const [other, message] of [
      [files[0], /already given/],
      [tempFile('old.json', pick(parts[1], 'sent', 'latency_ms')), /from pushfan 0\.1\.0/],
      [tempFile('cut.json', { ...parts[1], histogram: null }), /cut\.json: is damaged/],
      [tempFile('flat.json', { ...parts[1], paced: false }), /flat out/],
    ]) {
      const refused = merge(files[0], other);
      assert.deepEqual([await refused.wait(), message.test(refused.stderr)], [2, true], refused.stderr);
    }
  });

  test('in a terminal of 45 columns every line fits, and every figure is whole', async (t) => {
    const service = await startRelay(t, (k, deliver) => deliver());
    const command = [PUSHFAN, 'load', ...service.receivers, '--ca-file', authority.ca, ...words('--browsers 2 --steps 20:1h,30:1h')];
    const running = start('script', ['-qec', `stty cols 45 && exec ${command.join(' ')}`, '/dev/null'], { input: null, env: { TERM: 'xterm', SHELL: '/bin/sh' } });
    await running.says(/delivery .*p50 [\d.]+ m?s, p99 [\d.]+ m?s\r/);
    running.child.stdin.write('\x03');
    await running.wait();

    const lines = running.stdout.replace(/\p{Cc}\[[\d?]*[A-Za-z]|\^C/gu, '').split(/[\r\n]+/);
    assert.deepEqual(lines.filter((line) => [...line].length >= 45 || /^ *m?s\b/.test(line)), []);
    const text = lines.join(' ').replace(/ +/g, ' ');
    assert.match(text, /\/s of 20 accepted .*2 connected, \d+ lost or late, 0 repeated, 0 undecryptable now /);
    assert.match(text, /p99\.9 [\d.]+ m?s, max [\d.]+ m?s .* step 2 set rate 30, /);
  });
});
