// Known subscriptions, wrapped in random layouts, must come back exactly. LAYOUTS=5000 makes it a longer search.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import test from 'node:test';

import { parseNdjson, pushfan } from './lib/process.mjs';
import { subscriptions } from './lib/push-service.mjs';

const LAYOUTS = Number(process.env.LAYOUTS ?? 150);
const known = subscriptions('https://push.example.net', 2000);

function chooser(seed) {
  let draws = 0;
  const below = (n) => createHash('sha256').update(`${seed} ${draws++}`).digest().readUInt32LE() % n;
  const pick = (...choices) => choices[below(choices.length)];
  const shuffled = (object) => Object.fromEntries(Object.entries(object).map((entry) => [below(1000), entry]).sort(([a], [b]) => a - b).map(([, entry]) => entry));
  return { below, pick, shuffled };
}

const mapValues = (object, change) => Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));
const typed = (tags) => function wrap(value) {
  if (value === null) return tags.null;
  if (Array.isArray(value)) return tags.array(value.map(wrap));
  return typeof value === 'object' ? tags.object(mapValues(value, wrap)) : { [tags[typeof value]]: typeof value === 'number' ? String(value) : value };
};
const dynamo = typed({ null: { NULL: true }, array: (L) => ({ L }), object: (M) => ({ M }), string: 'S', number: 'N', boolean: 'BOOL' });
const firestore = typed({
  null: { nullValue: null },
  array: (values) => ({ arrayValue: { values } }),
  object: (fields) => ({ mapValue: { fields } }),
  string: 'stringValue',
  number: 'integerValue',
  boolean: 'booleanValue',
});

/** Gives the text of a file, and the rows that are in it. */
function layOut(seed) {
  const { below, pick, shuffled } = chooser(seed);
  // Some are longer than a row may be, and so have to be streamed.
  const rows = known.slice(0, below(12) === 0 ? 2000 : 1 + below(6));

  // What could be mistaken for an endpoint, a key or a secret, and is none.
  const decoys = {
    avatar_url: 'https://cdn.example.com/faces/1.png',
    session: known[999].keys.auth,
    author_id: known[998].keys.auth,
    vapid_public_key: known[997].keys.p256dh,
    agent: 'Mozilla/5.0 (X11; "Linux", x86_64)',
    prefs: { topics: [1, 2], note: '{not json' },
    active: true,
    deleted_at: null,
  };
  const noise = () => Object.fromEntries(Object.entries(decoys).filter(() => below(4) === 0));

  const names = [pick('endpoint', 'Endpoint', 'push_endpoint', 'url', 'address'), pick('p256dh', 'publicKey', 'userPublicKey', 'key'), pick('auth', 'authSecret', 'push_auth', 'userAuthToken')];
  const keysIn = pick(null, 'keys', 'credentials');
  const alphabet = pick('base64url', 'base64');
  const own = noise();
  let make = ({ endpoint, keys }) => {
    const pair = { [names[1]]: keys.p256dh, [names[2]]: keys.auth };
    const spelt = mapValues(pair, (key) => Buffer.from(key, 'base64url').toString(alphabet));
    return shuffled({ ...own, [names[0]]: endpoint, ...(keysIn ? { [keysIn]: spelt } : spelt) });
  };
  for (let depth = below(4); depth > 0; depth--) {
    const [inner, name, extra] = [make, pick('subscription', 'data', 'push', 'payload', 'browser', '_source', 'value'), noise()];
    const encode = pick((value) => value, (value) => value, JSON.stringify);
    make = (row) => shuffled({ ...extra, [name]: encode(inner(row)) });
  }

  const [grouping, listName, extra] = [pick('none', 'none', 'list', 'map'), pick('subscriptions', 'devices', 'webPush'), noise()];
  const encodeList = pick((value) => value, JSON.stringify);
  const records = [];
  const expected = [];
  for (let at = 0; at < rows.length; ) {
    const group = rows.slice(at, (at += grouping === 'none' ? 1 : 1 + below(3)));
    const id = `r${records.length}`;
    if (grouping === 'none') records.push({ id, ...make(group[0]) });
    else records.push(shuffled({ id, ...extra, [listName]: encodeList(grouping === 'list' ? group.map(make) : Object.fromEntries(group.map((row) => [row.id, make(row)]))) }));
    expected.push(...group.map((row) => ({ ...row, id: grouping === 'map' ? row.id : id })));
  }

  const stored = pick((record) => record, (record) => record, (record) => dynamo(record).M, (record) => firestore(record).mapValue);
  const indent = pick(0, 0, 2);
  const wrapped = (value) => {
    for (let depth = below(3); depth > 0; depth--) value = shuffled({ count: 3, next: 'https://api.example.com/page/2', [pick('Items', 'rows', 'hits', 'export')]: value });
    return JSON.stringify(value, null, indent);
  };
  const table = (delimiter) => {
    const columns = Object.keys(records[0]);
    const cell = (value) => `"${(value === null ? '' : typeof value === 'object' ? JSON.stringify(value) : String(value)).replaceAll('"', '""')}"`;
    return [columns, ...records.map((record) => columns.map((name) => record[name]))].map((cells) => `${cells.map(cell).join(delimiter)}\r\n`).join('');
  };
  const text = pick(
    () => records.map((record) => `${JSON.stringify(stored(record), null, indent)}\n`).join(''),
    () => records.map((record) => `${JSON.stringify(JSON.stringify(record))}\n`).join(''),
    () => wrapped(records.map(stored)),
    () => wrapped(Object.fromEntries(records.map(({ id, ...rest }) => [id, rest]))),
    () => table(pick(',', ';', '\t')),
  )();
  return { text, expected };
}

test('subscriptions in random layouts come back exactly, with their ids', async () => {
  for (let seed = Number(process.env.SEED ?? 0); seed < LAYOUTS; seed++) {
    const { text, expected } = layOut(seed);
    const { status, stdout, stderr } = await pushfan(['send', '--dry-run', '--payload', 'Hello'], { input: text });
    const found = parseNdjson(stdout).map(({ id, endpoint, keys, payload }) => ({ id, endpoint, keys, ...(payload && { payload }) }));
    const label = `seed ${seed}\n${text.slice(0, 1500)}\n${stdout.slice(0, 600)}\n${stderr}`;
    assert.equal(status, 0, label);
    assert.deepEqual(found, expected, label);
  }
});
