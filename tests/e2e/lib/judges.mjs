// nginx and nghttpd, as other people's servers, on loopback.
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { localhost } from './certificates.mjs';
import { freePort, portIsOpen, start, tempDir, until } from './process.mjs';

async function listening(running, port) {
  await until(async () => running.over || (await portIsOpen(port)), `port ${port}`);
  if (running.over) throw new Error(running.stderr);
  return running;
}

/**
 * Runs nginx until the test `t` ends. `server` is the inside of its server block. `log()` gives a line for each request
 * answered. After changing `options`, call `reload()`; after `process.stop()`, `launch()` starts it again.
 */
export async function startNginx(t, overrides = {}) {
  const dir = tempDir();
  const port = await freePort();
  const options = {
    tls: localhost,
    http2: true,
    launcher: [],
    server: 'location / { return 201; }',
    logFormat: '$status $server_protocol $content_length $request_uri',
    ...overrides,
  };
  chmodSync(dir, 0o755);
  const configure = () =>
    writeFileSync(
      join(dir, 'nginx.conf'),
      `daemon off; pid nginx.pid; error_log stderr;
      events { worker_connections 4000; }
      http {
        ${['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${kind};`).join(' ')}
        log_format test '${options.logFormat}';
        access_log access.log test;
        server {
          listen 127.0.0.1:${port} ssl ${options.http2 ? 'http2' : ''};
          ssl_protocols ${options.protocols ?? 'TLSv1.2 TLSv1.3'};
          ssl_certificate ${options.tls.cert};
          ssl_certificate_key ${options.tls.key};
          ${options.server}
        }
      }`,
    );
  const nginx = {
    port,
    dir,
    options,
    origin: `https://localhost:${port}`,
    log: () => readFileSync(join(dir, 'access.log'), 'utf8').split('\n').slice(0, -1),
    async launch() {
      configure();
      const [program, ...args] = [...options.launcher, 'nginx', '-p', dir, '-e', 'stderr', '-c', 'nginx.conf'];
      nginx.process = await listening(start(program, args), port);
    },
    reload() {
      configure();
      nginx.process.child.kill('SIGHUP');
    },
  };
  await nginx.launch();
  t.after(() => nginx.process.stop());
  return nginx;
}

/** Runs nghttpd until the test `t` ends. It answers 200 to any request for /push, whatever the query. */
export async function startNghttpd(t, { launcher = [], tls = localhost } = {}) {
  const dir = tempDir();
  const port = await freePort();
  writeFileSync(join(dir, 'push'), '');
  const [program, ...rest] = [...launcher, 'nghttpd', '-a', '127.0.0.1', '-d', dir];
  const running = await listening(start(program, [...rest, port, tls.key, tls.cert]), port);
  t.after(() => running.stop());
  return { port, origin: `https://localhost:${port}`, process: running };
}
