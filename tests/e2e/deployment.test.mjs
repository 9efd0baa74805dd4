// The Kubernetes manifests and the manual's nginx block.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { request } from 'node:https';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';

import { Deployment } from 'kubernetes-models/apps/v1/Deployment';
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1/PodDisruptionBudget';
import { ConfigMap } from 'kubernetes-models/v1/ConfigMap';
import { Service } from 'kubernetes-models/v1/Service';
import { parse, parseAllDocuments } from 'yaml';

import { unsentRows } from './lib/api.mjs';
import { authority } from './lib/certificates.mjs';
import { startNginx } from './lib/judges.mjs';
import { startPostgres } from './lib/postgres.mjs';
import { ndjson, parseNdjson, PUSHFAN, ROOT, start, tempDir, until } from './lib/process.mjs';
import { startServer, vapid } from './lib/pushfan.mjs';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const manual = read('docs/operations.md');
// Kubernetes reads YAML 1.1, in which 0440 is octal.
const documents = parseAllDocuments(read('docker/kubernetes.yaml'), { version: '1.1' }).map((document) => document.toJS());
const manifests = Object.fromEntries(documents.map((document) => [document.kind, document]));
const pod = manifests.Deployment.spec.template;
const [container] = pod.spec.containers;

/** The schema allows unknown keys, so a misspelt one shows only in that the validator never looks at it. */
function unknownKeys(Model, manifest) {
  const unread = new Set();
  const watch = (value, path) => {
    if (typeof value !== 'object') return value;
    const copy = Array.isArray(value) ? [] : {};
    for (const [key, inner] of Object.entries(value)) copy[key] = watch(inner, `${path}/${key}`);
    Object.keys(copy).forEach((key) => unread.add(`${path}/${key}`));
    return new Proxy(copy, { get: (target, key) => (unread.delete(`${path}/${String(key)}`), target[key]) });
  };
  Model.prototype.validate.call(watch(manifest, ''));
  return [...unread];
}

test("the manifests fit Kubernetes' schema, and each other", () => {
  const models = { ConfigMap, Deployment, Service, PodDisruptionBudget };
  for (const manifest of documents) assert.deepEqual(unknownKeys(models[manifest.kind], manifest), []);
  assert.deepEqual(unknownKeys(Service, { ...manifests.Service, spec: { selecter: {} } }), ['/spec/selecter']);
  assert.throws(() => unknownKeys(Service, { ...manifests.Service, spec: { ports: [{ port: 'api' }] } }), /integer/);

  for (const selector of [manifests.Deployment.spec.selector.matchLabels, manifests.PodDisruptionBudget.spec.selector.matchLabels, manifests.Service.spec.selector]) {
    assert.deepEqual(selector, pod.metadata.labels);
  }
  const [port] = container.ports;
  assert.equal(manifests.Service.spec.ports[0].targetPort, port.name);
  assert.ok(read('docker/Dockerfile').includes(`PUSHFAN_LISTEN=0.0.0.0:${port.containerPort}`));
  const drainSeconds = Number(/^(\d+)s$/.exec(parse(manifests.ConfigMap.data['pushfan.yaml']).drain_timeout)[1]);
  assert.ok(pod.spec.terminationGracePeriodSeconds > container.lifecycle.preStop.sleep.seconds + drainSeconds);
});

test("a node set up as the manifests say passes its probes, and only readiness follows the database", async (t) => {
  const postgres = await startPostgres(t);
  const root = tempDir();
  const inRoot = (value) => value.replaceAll(/(?<=^|\s)\/(etc|run)\//g, `${root}$&`);
  const secrets = { store_url: `${postgres.url}\n`, api_token: `${'a'.repeat(64)}\n`, vapid_key: readFileSync(vapid.file, 'utf8') };
  assert.deepEqual(manual.match(/(?<=--from-file=)\w+/g).sort(), Object.keys(secrets).sort());

  for (const { name, mountPath } of container.volumeMounts) {
    const { configMap, secret } = pod.spec.volumes.find((volume) => volume.name === name);
    mkdirSync(root + mountPath, { recursive: true });
    for (const [file, content] of Object.entries(configMap ? manifests.ConfigMap.data : secret ? secrets : {})) {
      writeFileSync(join(root, mountPath, file), inRoot(content), { mode: secret?.defaultMode });
    }
  }
  const env = Object.fromEntries(container.env.map(({ name, value }) => [name, inRoot(value)]));
  const node = start(PUSHFAN, ['serve'], { env: { ...env, PUSHFAN_LISTEN: '127.0.0.1:0', PUSHFAN_DATA_DIR: `${root}/data` } });
  t.after(() => node.stop('SIGKILL'));
  const [, url] = await node.says(/listening on (http:[^"]+)/);
  const probe = async (kind) => (await fetch(url + container[`${kind}Probe`].httpGet.path)).status;

  assert.deepEqual([await probe('startup'), await probe('liveness'), await probe('readiness')], [200, 200, 200]);
  const identities = await fetch(`${url}/v1/identities`, { headers: { authorization: `Bearer ${secrets.api_token.trim()}` } });
  assert.equal((await identities.json()).identities[0].public_key, vapid.publicKey);
  assert.doesNotMatch(node.stderr.replace(/.*\.subject: .*/, ''), /"warn"/);
  await postgres.crash();
  await until(async () => (await probe('readiness')) === 503);
  assert.equal(await probe('liveness'), 200);
});

test("the manual's nginx block passes large uploads as they come, and links keep its path", async (t) => {
  const token = 'b'.repeat(64);
  const server = await startServer(t, { token, config: { api: { tokens: [token] } } });
  const block = /```nginx\n([^]*?)```/.exec(manual)[1];
  const nginx = await startNginx(t, { server: block.replace('http://127.0.0.1:8030', server.url) });

  function open(method, path, headers = { authorization: `Bearer ${token}` }) {
    const outgoing = request(new URL(path, nginx.origin), { method, headers, ca: readFileSync(authority.ca), agent: false });
    const answer = once(outgoing, 'response').then(async ([response]) => ({ status: response.statusCode, headers: response.headers, text: await text(response) }));
    return { outgoing, answer };
  }
  function call(method, path, body, headers) {
    const { outgoing, answer } = open(method, path, headers);
    outgoing.setHeader('content-type', 'application/json').end(body && JSON.stringify(body));
    return answer;
  }
  assert.equal((await call('GET', '/pushfan/v1/jobs', undefined, {})).status, 401);
  assert.match((await call('GET', '/pushfan/')).text, /<title>/);

  const { location } = (await call('POST', '/pushfan/v1/jobs', { message: {}, draft: true })).headers;
  assert.match(location, /^\/pushfan\/v1\/jobs\/./);
  const rows = ndjson(unsentRows(12_000));
  assert.ok(rows.length > 2 ** 21, "it must be over nginx's default limit");
  const upload = open('POST', `${location}/subscriptions`);
  upload.outgoing.end(rows);
  assert.equal((await upload.answer).status, 200);

  // pushfan answers this before its end, which it could not if nginx waited for the whole body.
  const endless = open('POST', '/pushfan/v1/jobs', {});
  endless.outgoing.on('error', () => {}).write('{');
  assert.equal((await endless.answer).status, 401);
  endless.outgoing.destroy();

  await call('POST', `${location}/cancel`);
  assert.equal(JSON.parse((await call('GET', `${location}?wait=60`)).text).counts.cancelled, 12_000);
  const page = await call('GET', `${location}/results?limit=2`);
  const next = await call('GET', /^<(.*)>/.exec(page.headers.link)[1]);
  assert.deepEqual(parseNdjson(next.text).map(({ index }) => index), [2, 3]);
});
