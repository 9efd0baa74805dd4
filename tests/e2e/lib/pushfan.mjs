// Driving pushfan as its users do.
import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';

import { authority } from './certificates.mjs';
import { ndjson, parseNdjson, PUSHFAN, pushfan, start, tempDir, tempFile } from './process.mjs';

/** A VAPID key made by Node: its PEM `file`, and its `publicKey` in base64url. */
export function newVapidKey() {
  const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  return {
    file: tempFile('vapid.pem', pair.privateKey.export({ type: 'pkcs8', format: 'pem' })),
    publicKey: pair.publicKey.export({ type: 'spki', format: 'der' }).subarray(-65).toString('base64url'),
  };
}

export const vapid = newVapidKey();

/** A config file that trusts the test authority, allows loopback and retries quickly. Sections are merged. */
export function configFile({ network, retry, identities, ...rest } = {}) {
  return tempFile('pushfan.yaml', {
    identities: { default: { key_file: vapid.file, subject: 'mailto:ops@example.com' }, ...identities },
    network: { ca_file: authority.ca, allow_private: true, ...network },
    retry: { base_delay: '20ms', max_delay: '200ms', ...retry },
    ...rest,
  });
}

export const byIndex = (results) => results.sort((a, b) => a.index - b.index);

/** Runs `pushfan send` on these rows, and adds `results`, in input order, to its outcome. */
export async function send(rows, { args = ['--payload', 'hello'], config, ...options } = {}) {
  const outcome = await pushfan(['send', '--config', configFile(config), ...args], { input: ndjson(rows), ...options });
  return { ...outcome, results: byIndex(parseNdjson(outcome.stdout)) };
}

/** Runs `pushfan serve` until the test `t` ends. Pass an earlier server's `dataDir` to restart it. */
export async function startServer(t, { config, dataDir = tempDir(), args = [], token, launcher = [], ...options } = {}) {
  const configPath = typeof config === 'string' ? config : configFile(config);
  const [program, ...rest] = [...launcher, PUSHFAN, 'serve', '--config', configPath, '--data-dir', dataDir];
  const running = start(program, [...rest, '--listen', '127.0.0.1:0', ...args], options);
  t.after(async () => running.over || assert.equal(await running.stop(), 0, running.stderr));
  const [, url] = await running.says(/listening on (https?:\/\/[^\s"]+:\d+)/);

  /** Sends an object as JSON and anything else as it is. Gives `{status, headers, text, json}`. */
  async function call(method, path, body, headers = {}) {
    const isJson = body?.constructor === Object;
    const response = await fetch(url + path, {
      method,
      body: isJson ? JSON.stringify(body) : body,
      duplex: 'half',
      headers: {
        ...(isJson && { 'content-type': 'application/json' }),
        ...(token && { authorization: `Bearer ${token}` }),
        ...headers,
      },
    });
    const text = await response.text();
    const json = /[/+]json/.test(response.headers.get('content-type')) && text ? JSON.parse(text) : undefined;
    return { status: response.status, headers: response.headers, text, json };
  }
  async function expect(status, ...request) {
    const response = await call(...request);
    assert.equal(response.status, status, response.text);
    return response;
  }
  return {
    url,
    dataDir,
    configPath,
    process: running,
    call,
    submit: async (job, headers) => (await expect(202, 'POST', '/v1/jobs', job, headers)).json,
    job: async (id) => (await expect(200, 'GET', `/v1/jobs/${id}`)).json,
    results: async (id, query = '') => byIndex(parseNdjson((await expect(200, 'GET', `/v1/jobs/${id}/results${query}`)).text)),
    async finished(id) {
      const { json } = await expect(200, 'GET', `/v1/jobs/${id}?wait=120`);
      assert.equal(json.counts.pending, 0, JSON.stringify(json));
      return json;
    },
  };
}
