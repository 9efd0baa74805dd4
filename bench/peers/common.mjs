// A peer is run as: PROGRAM ROWS.ndjson PAYLOAD KEYS.json CA.pem. It sends the payload to every row, connecting to
// 127.0.0.1 whatever the host, verifies TLS, and prints "N accepted".
import { readFileSync } from 'node:fs';

/** @typedef {{endpoint: string, keys: {p256dh: string, auth: string}}} Row */

const [rowsText, payloadBytes, keysText, caBytes] = process.argv.slice(2).map((path) => readFileSync(path));

export const payload = payloadBytes;
export const ca = caBytes;
/** @type {{publicKey: string, privateKey: string}} */
export const keys = JSON.parse(keysText.toString());
export const subject = 'mailto:ops@example.com';

/** @type {import('node:net').LookupFunction} */
export const lookup = (host, options, done) =>
  options.all ? done(null, [{ address: '127.0.0.1', family: 4 }]) : done(null, '127.0.0.1', 4);

/** @type {(concurrency: number, send: (row: Row) => Promise<number>) => Promise<never>} `send` gives the status. */
export async function sendAll(concurrency, send) {
  const lines = rowsText.toString().trimEnd().split('\n').values();
  let accepted = 0;
  const work = async () => {
    for (const line of lines) if ((await send(JSON.parse(line))) < 300) accepted++;
  };
  await Promise.all(Array.from({ length: concurrency }, work));
  console.log(`${accepted} accepted`);
  process.exit(0);
}
