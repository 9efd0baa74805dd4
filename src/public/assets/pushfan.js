// pushfan's browser kit, for the page. Loaded as pushfan.js?list=NAME, it makes every [data-pushfan] button subscribe and
// unsubscribe; for anything more, import `connect`.

/**
 * `install` means iOS outside a Home Screen app, where there is no push until the site has been added there.
 * @typedef {'unsupported' | 'install' | 'denied' | 'unsubscribed' | 'subscribed'} State
 *
 * @typedef {object} Options
 * @property {string} list
 * @property {string} [worker] The service worker to register. By default the page's own, or else /sw.js.
 * @property {string | null} [token] Who is logged in: a token, or null for nobody. Left out, the user stays as it is.
 * @property {string} [lang] In place of the browser's language.
 * @property {boolean} [adopt] Take a subscription that this browser has from before the kit as one to this list.
 *
 * What this browser has told the server.
 * @typedef {object} Memory
 * @property {PushSubscriptionJSON} subscription
 * @property {number} at
 * @property {string[]} [tags]
 * @property {string | null} [user]
 * @property {boolean} [loggingOut] The server has yet to hear of it.
 */

const DAY_MS = 24 * 3600 * 1000;
const TIMEOUT_MS = 20_000;
const STORAGE_PREFIX = 'pushfan:';

/** @type {Record<State, string>} */
export const explanations = {
  unsupported: 'This browser cannot show notifications from this site.',
  install: 'To get notifications, tap Share, then “Add to Home Screen”, and open this site from its new icon.',
  denied: 'Notifications from this site are blocked. Allow them in your browser’s settings.',
  unsubscribed: 'Get notifications',
  subscribed: 'Stop notifications',
};

/** @param {string} text */
const fromBase64url = (text) => Uint8Array.from(atob(text.replace(/-/g, '+').replace(/_/g, '/')), (c) => c.charCodeAt(0));

/** @param {string} token */
const userOf = (token) => String(JSON.parse(new TextDecoder().decode(fromBase64url(token.split('.')[1] ?? ''))).sub);

/** @returns {State | null} What keeps this browser from subscribing. */
function obstacle() {
  if ('serviceWorker' in navigator && 'PushManager' in window && 'Notification' in window) {
    return Notification.permission === 'denied' ? 'denied' : null;
  }
  // An iPad calls itself a Mac, but has a touch screen.
  const ios = /iPhone|iPad|Macintosh/.test(navigator.userAgent) && navigator.maxTouchPoints > 0;
  return ios && isSecureContext && !matchMedia('(display-mode: standalone)').matches ? 'install' : 'unsupported';
}

/**
 * @param {string} path
 * @param {object} [body] Sent as plain text, which needs no preflight.
 */
async function call(path, body) {
  const response = await fetch(new URL(path, import.meta.url), {
    method: body ? 'POST' : 'GET',
    body: body && JSON.stringify(body),
    credentials: 'omit',
    referrerPolicy: 'strict-origin',
    keepalive: Boolean(body),
    signal: AbortSignal.timeout?.(TIMEOUT_MS),
  });
  const answer = await response.json().catch(() => ({}));
  if (!response.ok) throw new Error(`pushfan: ${answer.detail ?? `status ${response.status}`}`);
  return answer;
}

/**
 * @param {ServiceWorkerRegistration} registration
 * @returns {Promise<PushManager>}
 */
function whenActive(registration) {
  const worker = registration.installing ?? registration.waiting;
  return new Promise((resolve, reject) => {
    const check = () => {
      if (registration.active) resolve(registration.pushManager);
      else if (!worker || worker.state === 'redundant') reject(new Error('pushfan: the service worker did not start'));
    };
    worker?.addEventListener('statechange', check);
    check();
  });
}

/** One list, as this browser sees it. It fires `change` after each call that may have changed its state. */
export class Subscriber extends EventTarget {
  /** @type {Options} */
  #options;
  /** @type {Promise<unknown>} */
  #queue = Promise.resolve();

  /** @param {Options} options */
  constructor(options) {
    super();
    this.#options = { ...options };
    /** Settles once this visit's registration, if one was due, is over. One that failed is tried at the next visit. */
    this.ready = this.refresh().catch((error) => console.warn(error));
  }

  /** @returns {Promise<State>} */
  async state() {
    const subscribed = async () => Notification.permission === 'granted' && this.#memory && (await this.#existing());
    return obstacle() ?? ((await subscribed()) ? 'subscribed' : 'unsubscribed');
  }

  /** The public tags that this browser last chose. */
  get tags() {
    return this.#memory?.tags ?? [];
  }

  /** @returns {Promise<string[]>} The tags that visitors may choose. */
  async publicTags() {
    return (await call(this.#path)).public_tags;
  }

  /**
   * Call it straight from a click: browsers refuse to ask otherwise. Call it again to change the tags.
   * @param {{tags?: string[]}} [choices]
   */
  async subscribe({ tags } = {}) {
    const granted = !obstacle() && (await Notification.requestPermission()) === 'granted';
    return this.#inTurn(async () => granted && this.#register(tags));
  }

  unsubscribe() {
    return this.#inTurn(() => this.#leave());
  }

  /** @param {string} token */
  login(token) {
    this.#options.token = token;
    return this.refresh();
  }

  /** The browser stays subscribed, as nobody. If the server cannot be reached, it is told at the next visit. */
  logout() {
    this.#options.token = null;
    const memory = this.#memory;
    if (memory) this.#memory = { ...memory, loggingOut: true };
    return this.refresh();
  }

  /** Registers again if the subscription or the user has changed, or a day has passed. It never asks the visitor. */
  refresh() {
    return this.#inTurn(async () => {
      const memory = this.#memory;
      if (obstacle() === 'denied' && memory) return this.#leave();
      if (obstacle() || Notification.permission !== 'granted') return;
      const current = (await this.#existing())?.toJSON();
      if (!memory) return current && this.#options.adopt && this.#register();

      const { token } = this.#options;
      const sameUser = !memory.loggingOut && (token === undefined || (token && userOf(token)) === memory.user);
      const sameSubscription = current?.endpoint === memory.subscription.endpoint && current?.keys?.auth === memory.subscription.keys?.auth;
      if (!sameUser || !sameSubscription || Math.abs(Date.now() - memory.at) >= DAY_MS) await this.#register();
    });
  }

  get #path() {
    return `lists/${encodeURIComponent(this.#options.list)}`;
  }

  /** @returns {Memory | null} */
  get #memory() {
    try {
      return JSON.parse(localStorage.getItem(STORAGE_PREFIX + this.#options.list) ?? 'null');
    } catch {
      return null;
    }
  }

  set #memory(memory) {
    const key = STORAGE_PREFIX + this.#options.list;
    if (memory) localStorage.setItem(key, JSON.stringify(memory));
    else localStorage.removeItem(key);
  }

  /**
   * One thing at a time, among tabs too.
   * @param {() => Promise<unknown>} work
   * @returns {Promise<State>}
   */
  async #inTurn(work) {
    const turn = this.#queue.then(() => (navigator.locks ? navigator.locks.request('pushfan', work) : work()));
    this.#queue = turn.catch(() => {});
    try {
      await turn;
      return await this.state();
    } finally {
      this.dispatchEvent(new Event('change'));
    }
  }

  async #existing() {
    const registration = await navigator.serviceWorker.getRegistration(this.#options.worker);
    return registration?.pushManager.getSubscription();
  }

  /** @param {string[]} [tags] */
  async #register(tags) {
    const { worker, lang = navigator.language } = this.#options;
    const { public_key } = await call(this.#path);
    const own = worker ? undefined : await navigator.serviceWorker.getRegistration();
    const pushManager = await whenActive(own ?? (await navigator.serviceWorker.register(worker ?? '/sw.js')));

    // A subscription is bound to one key for life, so after a rotation it is replaced.
    const applicationServerKey = fromBase64url(public_key);
    const existing = await pushManager.getSubscription();
    const memory = this.#memory;
    const replaces = memory?.subscription ?? existing?.toJSON();
    if (existing && new Uint8Array(existing.options.applicationServerKey ?? []).join() !== applicationServerKey.join()) {
      await existing.unsubscribe();
    }
    const subscription = (await pushManager.subscribe({ userVisibleOnly: true, applicationServerKey })).toJSON();

    const token = this.#options.token ?? (memory?.loggingOut ? null : this.#options.token);
    const { timeZone } = Intl.DateTimeFormat().resolvedOptions();
    await call(`${this.#path}/subscribe`, {
      subscription,
      public_key,
      replaces,
      tags,
      last_tags: memory?.tags,
      token,
      lang: /^[a-z][\w-]{0,34}$/i.test(lang) ? lang : undefined,
      tz: /^[a-z][\w/+-]{0,63}$/i.test(timeZone ?? '') ? timeZone : undefined,
    });
    // A subscription from before the kit may have a user whom it does not know of.
    const before = replaces ? memory?.user : null;
    const user = token === undefined ? before : token && userOf(token);
    const loggingOut = token !== null && this.#memory?.loggingOut && !memory?.loggingOut;
    this.#memory = { subscription, at: Date.now(), tags: tags ?? memory?.tags, user, loggingOut };
  }

  async #leave() {
    const existing = obstacle() ? null : await this.#existing();
    const subscription = this.#memory?.subscription ?? existing?.toJSON();
    if (!subscription) return;
    // The site's other lists share the browser's one subscription. Ending it stops the pushes even with no server.
    const own = STORAGE_PREFIX + this.#options.list;
    const shared = Object.keys(localStorage).some((key) => key.startsWith(STORAGE_PREFIX) && key !== own);
    const ended = !shared && (await existing?.unsubscribe().catch(() => false));
    await call(`${this.#path}/unsubscribe`, { subscription }).catch((error) => {
      if (!ended) throw error;
    });
    this.#memory = null;
  }
}

/**
 * Call it on every page, so that each visit keeps the subscription fresh.
 * @param {Options} options
 */
export const connect = (options) => new Subscriber(options);

/**
 * Makes a button show the state and change it. Its attributes data-subscribed, data-install and so on replace the texts.
 * @param {Subscriber} subscriber
 * @param {HTMLButtonElement} button
 */
export function bindButton(subscriber, button) {
  const { dataset } = button;
  dataset.unsubscribed ??= button.textContent?.trim() || explanations.unsubscribed;
  const show = async () => {
    const state = await subscriber.state();
    dataset.state = state;
    button.textContent = dataset[state] ?? explanations[state];
    button.disabled = state !== 'subscribed' && state !== 'unsubscribed';
  };
  subscriber.addEventListener('change', show);
  button.addEventListener('click', () => {
    const tags = dataset.tags?.split(/[\s,]+/).filter(Boolean);
    const change = dataset.state === 'subscribed' ? subscriber.unsubscribe() : subscriber.subscribe({ tags });
    button.disabled = true;
    change.catch(async (error) => {
      console.error(error);
      await show();
      button.textContent = dataset.failed ?? 'That did not work. Try again';
    });
  });
  show();
}

const query = new URL(import.meta.url).searchParams;
const list = query.get('list');
if (list) {
  const meta = document.querySelector('meta[name="pushfan-token"]');
  const token = meta ? meta.getAttribute('content') || null : undefined;
  const subscriber = connect({ list, token, worker: query.get('worker') ?? undefined, adopt: query.has('adopt') });
  for (const button of document.querySelectorAll('button')) {
    if ('pushfan' in button.dataset) bindButton(subscriber, button);
  }
}
