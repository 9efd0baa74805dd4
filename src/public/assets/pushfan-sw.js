// pushfan's browser kit, for the service worker: importScripts('/push/pushfan-sw.js'). It shows each push, and opens its
// page on a click. It declares no global, and leaves alone the notifications that it did not show.
(() => {
  /**
   * Set `self.pushfan` to one of these to change the defaults.
   * @typedef {object} Settings
   * @property {string} [title] For a push that has no text of its own.
   * @property {boolean} [onlyDeclarative] Leave other pushes to the worker's own handler.
   *
   * Where a click leads, and where to report it.
   * @typedef {{url: string, events?: string, receipt?: string}} Target
   *
   * @typedef {Record<string, any>} Members
   */
  const worker = /** @type {ServiceWorkerGlobalScope & {pushfan?: Settings}} */ (/** @type {unknown} */ (self));

  const REPORT_TIMEOUT_MS = 5000;
  const OPTIONS = ['body', 'dir', 'lang', 'tag', 'icon', 'image', 'badge', 'vibrate', 'timestamp', 'renotify', 'silent', 'requireInteraction'];
  const TRACKED_LINK = /^(.*)\/click\/([^/]+)\/[\w-]+\.([\w-]+)$/;

  /** @type {(value: unknown) => value is Members} */
  const isObject = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);

  /** @type {(value: unknown) => string} */
  const textOf = (value) => (typeof value === 'string' ? value.trim() : '');

  /**
   * Reads Declarative Web Push; the usual {"title", "body", "url"}, bare or under "notification"; or plain text.
   * @param {string} text
   * @returns {{message: Members, notification: Members}}
   */
  function read(text) {
    let message;
    try {
      message = JSON.parse(text);
    } catch {
      // Broken JSON and binary data are no more fit to be shown than whole JSON is.
      return { message: {}, notification: /^\s*(\{|\[\s*["[{])|\uFFFD/.test(text) ? {} : { title: text } };
    }
    if (typeof message === 'string') return read(message); // It was encoded twice.
    if (!isObject(message)) return { message: {}, notification: typeof message === 'object' ? {} : { title: String(message) } };
    return { message, notification: isObject(message.notification) ? message.notification : message };
  }

  /**
   * A tracked link holds its destination, so a click need not wait for the redirect, and can find a tab that is open.
   * @param {unknown} navigate
   * @param {boolean} tracked
   * @returns {Target}
   */
  function targetOf(navigate, tracked) {
    try {
      const [, base, receipt, encoded] = (tracked && TRACKED_LINK.exec(textOf(navigate))) || [];
      const url = new URL(encoded ? atob(encoded.replace(/-/g, '+').replace(/_/g, '/')) : textOf(navigate), worker.registration.scope);
      if (/^https?:$/.test(url.protocol)) return encoded ? { url: url.href, events: `${base}/events`, receipt } : { url: url.href };
    } catch {
      // It is no URL.
    }
    return { url: worker.registration.scope };
  }

  /**
   * @param {Target} target
   * @param {'shown' | 'clicked'} event
   */
  async function report({ events, receipt }, event) {
    if (!events) return;
    const signal = AbortSignal.timeout?.(REPORT_TIMEOUT_MS);
    await fetch(events, { method: 'POST', body: JSON.stringify({ receipt, event }), credentials: 'omit', signal }).catch(() => {});
  }

  /**
   * @param {Members} notification
   * @param {boolean} tracked
   */
  function optionsOf(notification, tracked) {
    /** @type {Members} */
    const options = Object.fromEntries(OPTIONS.map((name) => [name, notification[name] ?? undefined]));
    // Either pair would make the browser refuse the whole notification.
    if (!options.tag) delete options.renotify;
    if (options.silent) delete options.vibrate;

    const actions = Array.isArray(notification.actions) ? notification.actions.filter(isObject) : [];
    options.actions = actions.map(({ action, title, icon }) => ({ action, title, icon }));
    const main = notification.navigate ?? notification.url ?? notification.data?.url;
    const pushfan = {
      target: targetOf(main, tracked),
      actions: actions.map(({ action, navigate }) => ({ action, target: targetOf(navigate ?? main, tracked) })),
    };
    const { data } = notification;
    options.data = data === undefined || isObject(data) ? { ...data, pushfan } : { value: data, pushfan };
    return options;
  }

  /** @param {unknown} count */
  async function setBadge(count) {
    if (/^\d+$/.test(String(count))) await worker.navigator.setAppBadge?.(Number(count)).catch(() => {});
  }

  /** @param {{message: Members, notification: Members}} push */
  async function show({ message, notification }) {
    const title = textOf(notification.title) || worker.pushfan?.title || worker.location.hostname;
    const options = optionsOf(notification, message.tracked === true);
    const plain = { body: textOf(options.body), data: options.data };
    // A push that shows nothing can cost the subscription, so a bad member loses only the extras.
    await worker.registration
      .showNotification(title, { ...options, body: plain.body })
      .catch(() => worker.registration.showNotification(title, plain));
    await Promise.all([setBadge(message.app_badge ?? notification.app_badge), report(options.data.pushfan.target, 'shown')]);
  }

  /** @param {string} url */
  async function open(url) {
    const tabs = await worker.clients.matchAll({ type: 'window', includeUncontrolled: true });
    const focused = await tabs.find((tab) => tab.url === url)?.focus().catch(() => null);
    if (!focused) await worker.clients.openWindow(url);
  }

  worker.addEventListener('push', (event) => {
    // Safari has made a mutable declarative push into a notification already, and shows that unless we show another.
    if ('notification' in event && event.notification) return;
    const push = read(event.data?.text() ?? '');
    if (push.message.web_push === 8030 || !worker.pushfan?.onlyDeclarative) event.waitUntil(show(push));
  });

  worker.addEventListener('notificationclick', (event) => {
    /** @type {{target: Target, actions: {action: string, target: Target}[]} | undefined} */
    const ours = event.notification.data?.pushfan;
    if (!ours) return;
    const { target } = ours.actions.find(({ action }) => action === event.action) ?? ours;
    event.notification.close();
    event.waitUntil(Promise.allSettled([open(target.url), report(target, 'clicked')]));
  });
})();
