// Servers that say exactly what a test tells them to, including what no well-behaved library would.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer as createTcpServer } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';

import { localhost } from './certificates.mjs';

/** Listens on loopback until the test `t` ends. `service.connections` counts what it has accepted. */
export async function listen(t, server, { host = '127.0.0.1', port = 0 } = {}) {
  const service = { server, connections: 0, sockets: new Set() };
  server.on('connection', (socket) => {
    service.connections++;
    service.sockets.add(socket.on('error', () => {}).on('close', () => service.sockets.delete(socket)));
  });
  await once(server.listen(port, host), 'listening');
  t.after(() => {
    server.close();
    service.sockets.forEach((socket) => socket.destroy());
  });
  const bound = server.address().port;
  return Object.assign(service, { port: bound, origin: `https://localhost:${bound}` });
}

export const startTcp = (t, onSocket = (socket) => socket.resume(), where = {}) => listen(t, createTcpServer(onSocket), where);

/** `onSocket(socket, number)` gets each connection after its handshake, numbered from 1. */
export function startTls(t, protocol, onSocket) {
  const options = { cert: readFileSync(localhost.cert), key: readFileSync(localhost.key), ALPNProtocols: [protocol] };
  let count = 0;
  const server = createTlsServer(options, (socket) => onSocket(socket.setNoDelay().on('error', () => {}), ++count));
  return listen(t, server);
}

/** `onRequest(socket, {connection, nth})` follows each whole HTTP/1.1 request; both count from 1. */
export function startRawHttp1(t, onRequest) {
  return startTls(t, 'http/1.1', (socket, connection) => {
    let input = '';
    let nth = 0;
    socket.setEncoding('latin1').on('data', (text) => {
      input += text;
      const head = /^[^]*?content-length: (\d+)[^]*?\r\n\r\n/i.exec(input);
      if (head && input.length >= head[0].length + Number(head[1])) {
        input = input.slice(head[0].length + Number(head[1]));
        onRequest(socket, { connection, nth: ++nth });
      }
    });
  });
}

const [DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE] = [0, 1, 3, 4, 6, 7, 8];
const [END_STREAM, ACK, END_HEADERS] = [1, 1, 4];
const SETTING_IDS = { maxStreams: 3, window: 4 };
const PREFACE_LENGTH = 24;

const u32 = (value) => Buffer.from([value >>> 24, value >>> 16, value >>> 8, value]);

function http2Peer(socket, number) {
  const frame = (type, flags, id, ...parts) => {
    const payload = Buffer.concat(parts);
    socket.write(Buffer.concat([u32(payload.length).subarray(1), Buffer.from([type, flags]), u32(id), payload]));
  };
  const setting = ([name, value]) => [Buffer.from([0, SETTING_IDS[name]]), u32(value)];
  return {
    socket,
    number,
    frame,
    settings: (values) => frame(SETTINGS, 0, 0, ...Object.entries(values).flatMap(setting)),
    reply: (id, code = 201, { end = true } = {}) =>
      frame(HEADERS, END_HEADERS | (end ? END_STREAM : 0), id, Buffer.from(`\x08\x03${code}`)),
    data: (id, bytes) => frame(DATA, 0, id, Buffer.from(bytes)),
    reset: (id, error) => frame(RST_STREAM, 0, id, u32(error)),
    goaway: (lastId, text = '') => frame(GOAWAY, 0, 0, u32(lastId), u32(0), Buffer.from(text)),
  };
}

/**
 * Speaks HTTP/2 frame by frame, without decoding headers. `onConnection(peer)` must send the first settings.
 * `onRequest(peer, id, nth)` follows each request's HEADERS. `service.pings` counts the client's PINGs.
 */
export async function startRawHttp2(t, { onConnection = (peer) => peer.settings({ maxStreams: 100 }), onRequest }) {
  const service = await startTls(t, 'h2', (socket, number) => {
    const peer = http2Peer(socket, number);
    let input = Buffer.alloc(0);
    let at = PREFACE_LENGTH;
    let nth = 0;
    onConnection(peer);
    socket.on('data', (bytes) => {
      input = Buffer.concat([input, bytes]);
      while (input.length >= at + 9 && input.length >= at + 9 + input.readUIntBE(at, 3)) {
        const [length, type, flags, id] = [input.readUIntBE(at, 3), input[at + 3], input[at + 4], input.readUInt32BE(at + 5)];
        at += 9 + length;
        if (type === PING) service.pings++;
        if (!socket.writable) return;
        if (type === SETTINGS && !(flags & ACK)) peer.frame(SETTINGS, ACK, 0);
        if (type === DATA && length > 0) peer.frame(WINDOW_UPDATE, 0, 0, u32(length));
        if (type === HEADERS) onRequest(peer, id, ++nth);
      }
    });
  });
  return Object.assign(service, { pings: 0 });
}
