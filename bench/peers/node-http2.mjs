// As fast as a Node.js sender reasonably gets: HTTP/2, one token and one session for each origin, and lean crypto.
import { createCipheriv, createECDH, createHmac, randomBytes } from 'node:crypto';
import { connect } from 'node:http2';
import { createSecureContext } from 'node:tls';

import * as webpush from 'web-push';

import { ca, keys, lookup, payload, sendAll, subject } from './common.mjs';

const secureContext = createSecureContext({ ca });
const ecdh = createECDH('prime256v1');
const plaintext = Buffer.concat([payload, Buffer.of(2)]);
const RECORD_SIZE_AND_KEY_LENGTH = Buffer.of(0, 0, 16, 0, 65);

/** @type {(key: Buffer, ...parts: (Buffer | string)[]) => Buffer} */
const hmac = (key, ...parts) => parts.reduce((mac, part) => mac.update(part), createHmac('sha256', key)).digest();

/** @param {import('./common.mjs').Row} row */
function encrypt(row) {
  const theirs = Buffer.from(row.keys.p256dh, 'base64url');
  const ours = ecdh.generateKeys();
  const secret = ecdh.computeSecret(theirs);
  const salt = randomBytes(16);
  const prk = hmac(salt, hmac(hmac(Buffer.from(row.keys.auth, 'base64url'), secret), 'WebPush: info\0', theirs, ours, '\x01'));
  const key = hmac(prk, 'Content-Encoding: aes128gcm\0\x01').subarray(0, 16);
  const cipher = createCipheriv('aes-128-gcm', key, hmac(prk, 'Content-Encoding: nonce\0\x01').subarray(0, 12));
  return Buffer.concat([salt, RECORD_SIZE_AND_KEY_LENGTH, ours, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

/** @type {Map<string, {session: import('node:http2').ClientHttp2Session, authorization: string}>} */
const origins = new Map();

/** @param {string} origin */
function open(origin) {
  const { Authorization } = webpush.getVapidHeaders(origin, subject, keys.publicKey, keys.privateKey, 'aes128gcm');
  const entry = { session: connect(origin, { secureContext, lookup }), authorization: Authorization };
  origins.set(origin, entry);
  return entry;
}

await sendAll(100, (row) => {
  const split = row.endpoint.indexOf('/', 8);
  const origin = row.endpoint.slice(0, split);
  const { session, authorization } = origins.get(origin) ?? open(origin);
  const body = encrypt(row);
  const headers = { ':method': 'POST', ':path': row.endpoint.slice(split), authorization, ttl: 86400 };
  return new Promise((resolve, reject) => {
    const stream = session.request({ ...headers, 'content-encoding': 'aes128gcm', 'content-length': body.length });
    stream.on('response', (reply) => resolve(Number(reply[':status']))).on('error', reject);
    stream.resume().end(body);
  });
});
