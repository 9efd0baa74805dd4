// A DNS server on loopback, for `network.resolver`.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';

export const [A, AAAA] = [1, 28];
export const SERVFAIL = 2;
const NO_SUCH_NAME = 3;

function record(address) {
  const bytes = address === '::1' ? [...Array(15).fill(0), 1] : address.split('.').map(Number);
  const type = bytes.length === 4 ? A : AAAA;
  return { type, wire: Buffer.from([0xc0, 12, 0, type, 0, 1, 0, 0, 14, 16, 0, bytes.length, ...bytes]) };
}

/**
 * Runs until the test `t` ends. `lookUp(name, type)` gives, or resolves to, IPv4 addresses or '::1', which may be cached
 * for an hour; nothing, for a name that does not exist; SERVFAIL; or false, to stay silent.
 * `asked` lists the names of the A queries.
 */
export async function startNameServer(t, lookUp) {
  const asked = [];
  const socket = createSocket({ type: 'udp4', recvBufferSize: 1 << 22 }).on('message', async (query, from) => {
    const labels = [];
    let at = 12;
    for (; query[at] > 0; at += query[at] + 1) labels.push(query.toString('latin1', at + 1, at + 1 + query[at]));
    const [name, type] = [labels.join('.').toLowerCase(), query.readUInt16BE(at + 1)];
    if (type === A) asked.push(name);

    const found = (await lookUp(name, type)) ?? NO_SUCH_NAME;
    if (found === false) return;
    const [code, addresses] = Array.isArray(found) ? [0, found] : [found, []];
    const answers = addresses.map(record).filter((answer) => answer.type === type);
    const header = [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, answers.length, 0, 0, 0, 0];
    socket.send([Buffer.from(header), query.subarray(12, at + 5), ...answers.map(({ wire }) => wire)], from.port, from.address);
  });
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  t.after(() => socket.close());
  return { asked, resolver: `127.0.0.1:${socket.address().port}` };
}
