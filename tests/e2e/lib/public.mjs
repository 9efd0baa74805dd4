// A server with its public listener, called as a browser would.
import { freePort } from './process.mjs';
import { startServer } from './pushfan.mjs';

export const SECRET = 'a-secret-for-tests-of-32-letters';
export const SITE = 'https://example.com';

/** Adds `publicUrl`, and `visit(path, body, headers)`, which POSTs if there is a body and follows no redirect. */
export async function startPublic(t, settings = {}, { config, ...options } = {}) {
  const listen = settings.listen ?? `127.0.0.1:${await freePort()}`;
  const publicUrl = `http://${listen}`;
  const own = { listen, url: publicUrl, secret: SECRET, push_hosts: ['localhost'], client_rate: 0, ...settings };
  const server = await startServer(t, { config: { ...config, public: own }, ...options });

  async function visit(path, body, headers = { origin: SITE }, method = body ? 'POST' : 'GET') {
    const sent = body?.constructor === Object ? JSON.stringify(body) : body;
    const response = await fetch(new URL(path, publicUrl), { method, body: sent, headers, redirect: 'manual', duplex: 'half' });
    const text = await response.text();
    const json = /json/.test(response.headers.get('content-type')) && text ? JSON.parse(text) : undefined;
    return { status: response.status, headers: response.headers, text, json };
  }
  return { ...server, listen, publicUrl, visit };
}

export const declarative = (notification, rest) => ({ web_push: 8030, notification, ...rest });
