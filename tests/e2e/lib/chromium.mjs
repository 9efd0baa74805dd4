// Headless Chromium that can reach loopback and nothing else.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

import { chromium } from 'playwright-core';

import { tempDir, until } from './process.mjs';

const onPath = (name) => process.env.PATH.split(delimiter).map((dir) => join(dir, name));

/** Gives a Playwright browser context, with a profile of its own, that lasts until the test `t` ends. */
export async function launchChromium(t, { args = [], ...options } = {}) {
  const executablePath = process.env.CHROMIUM ?? ['chromium', 'chromium-browser', 'google-chrome'].flatMap(onPath).find(existsSync);
  if (!executablePath) throw new Error('Chromium is not on PATH; install it, or set CHROMIUM');
  const context = await chromium.launchPersistentContext(tempDir(), {
    executablePath,
    timeout: 120_000,
    args: [
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1',
      '--no-proxy-server',
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      ...args,
    ],
    ...options,
  });
  context.setDefaultTimeout(120_000);
  t.after(() => context.close());
  return context;
}

/**
 * Headless Chromium may have nowhere to display notifications, so they are noted on their way to the real call.
 * Gives a function that lists them as [title, options].
 */
export async function watchNotifications(context, origin) {
  const worker = await until(() => context.serviceWorkers().find((one) => one.url().startsWith(origin)));
  await until(() => worker.evaluate(() => globalThis.registration?.active?.state === 'activated'));
  await worker.evaluate(() => {
    const { registration } = globalThis;
    const show = registration.showNotification.bind(registration);
    globalThis.shown = [];
    registration.showNotification = async (title, options) => {
      await show(title, options);
      globalThis.shown.push([title, options]);
    };
  });
  return () => worker.evaluate('shown');
}
