// visitors.mjs PORT COUNT subscribes to the list "news" at a public listener on loopback, as fast as it answers.
import assert from 'node:assert/strict';
import { createECDH, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';

const CONNECTIONS = 128;

const [port, count] = process.argv.slice(2).map(Number);
const keys = { p256dh: createECDH('prime256v1').generateKeys('base64url'), auth: randomBytes(16).toString('base64url') };
const padding = randomBytes(150).toString('base64url');
/** @type {number[]} */
const times = [];
let next = 0;

async function visit() {
  const socket = connect(port, '127.0.0.1');
  while (next < count) {
    const endpoint = `https://o0.push.localhost:1/push?${next++}-`.padEnd(200, padding);
    const body = JSON.stringify({ subscription: { endpoint, keys }, tags: ['sport'], lang: 'de-AT', tz: 'Europe/Vienna' });
    const began = performance.now();
    socket.write(`POST /lists/news/subscribe HTTP/1.1\r\nhost: x\r\norigin: https://example.com\r\ncontent-length: ${body.length}\r\n\r\n${body}`);
    assert.match(String(await once(socket, 'data')), /^HTTP\/1.1 204/);
    times.push(performance.now() - began);
  }
  socket.destroy();
}

console.error('begun');
const began = performance.now();
await Promise.all(Array.from({ length: CONNECTIONS }, visit));
const seconds = (performance.now() - began) / 1000;
console.log(JSON.stringify({ seconds, p99: times.sort((a, b) => a - b)[Math.floor(0.99 * (count - 1))] }));
