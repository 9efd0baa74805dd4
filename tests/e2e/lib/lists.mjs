// Working with a server's lists.
import assert from 'node:assert/strict';

import { ndjson, parseNdjson } from './process.mjs';

const NDJSON = { 'content-type': 'application/x-ndjson' };

/** The routes of one list. Filters are objects, and each call asserts that it succeeded. */
export function listOn(server, name) {
  async function call(method, suffix, filter, body, headers) {
    const response = await server.call(method, `/v1/lists/${name}${suffix}?${new URLSearchParams(filter)}`, body, headers);
    assert.ok(response.status < 300, response.text);
    return response;
  }
  const json = async (...request) => (await call(...request)).json;
  return {
    name,
    put: (settings = {}) => json('PUT', '', {}, settings),
    show: () => json('GET', ''),
    delete: () => call('DELETE', ''),
    register: (row) => json('POST', '/subscriptions', {}, row),
    import: (rows) => json('POST', '/subscriptions', {}, Array.isArray(rows) ? ndjson(rows) : rows, NDJSON),
    exportText: async (filter) => (await call('GET', '/subscriptions', filter)).text,
    /** In the order of their endpoints. */
    export: async (filter) => parseNdjson((await call('GET', '/subscriptions', filter)).text).sort((a, b) => (a.endpoint < b.endpoint ? -1 : 1)),
    count: async (filter) => (await json('GET', '/count', filter)).count,
    patch: (filter, change) => json('PATCH', '/subscriptions', filter, change),
    erase: async (filter) => (await json('DELETE', '/subscriptions', filter)).deleted,
  };
}

export async function makeList(server, name, rows, settings) {
  const list = listOn(server, name);
  await list.put(settings);
  if (rows) assert.equal((await list.import(rows)).created, rows.length);
  return list;
}

export const idsOf = (rows) => rows.map(({ id }) => id).sort();
