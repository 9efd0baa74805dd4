// The form that sends one push, to a pasted subscription or to this browser.
import { get, onlyResult, post } from './client.js';
import { badge, byId, element, show } from './view.js';

/** @typedef {{name: string, public_key: string}} Identity */

const form = byId('test-push');
const outcome = byId('test-outcome');
const workerPolicy = window.trustedTypes?.createPolicy('service-worker', { createScriptURL: () => 'service-worker.js' });
const workerUrl = workerPolicy?.createScriptURL('') ?? 'service-worker.js';

/** @type {Identity[]} */
let identities = [];
let sending = false;

export async function refreshIdentities() {
  ({ identities } = await get('v1/identities'));
  const names = identities.map(({ name }) => name).sort((a, b) => (b === 'default') - (a === 'default'));
  show(form.elements.identity, names.map((name) => element('option', { 'data-key': name }, name)));
  form.elements.identity.closest('label').hidden = names.length < 2;
}

function pastedSubscription() {
  try {
    return JSON.parse(form.elements.subscription.value);
  } catch {
    form.elements.subscription.focus();
    throw new Error('Paste a subscription as JSON: what JSON.stringify(subscription) gives in the browser.');
  }
}

/** @param {Identity} identity */
async function browserSubscription(identity) {
  if (!isSecureContext) throw new Error('Browsers allow push only on https or localhost.');
  if (!navigator.serviceWorker || !window.PushManager) throw new Error('This browser has no Web Push.');
  if ((await Notification.requestPermission()) !== 'granted') throw new Error('Allow notifications for this page first.');

  await navigator.serviceWorker.register(workerUrl);
  const { pushManager } = await navigator.serviceWorker.ready;
  const key = Uint8Array.from(atob(identity.public_key.replaceAll('-', '+').replaceAll('_', '/')), (c) => c.charCodeAt(0));
  // A subscription is tied to the key it was made with.
  const existing = await pushManager.getSubscription();
  if (existing && String(new Uint8Array(existing.options.applicationServerKey)) !== String(key)) await existing.unsubscribe();
  return pushManager.subscribe({ userVisibleOnly: true, applicationServerKey: key });
}

/** @param {boolean} toBrowser */
async function send(toBrowser) {
  const identity = identities.find(({ name }) => name === form.elements.identity.value);
  const subscription = toBrowser ? await browserSubscription(identity) : pastedSubscription();
  const { id } = await post('v1/jobs', {
    identity: identity.name,
    priority: 'high',
    message: { payload: form.elements.payload.value, ttl: 60, urgency: 'high' },
    subscriptions: [subscription],
  });
  // Whoever is testing wants to hear of the first fault, not to sit through its retries.
  for (;;) {
    const job = await get(`v1/jobs/${id}?wait=1`);
    const { status, code, reason, detail, attempts } = await onlyResult(id);
    if (status === 'pending' && attempts === 0) continue;
    const advice = status === 'pending' ? 'It will be tried again.' : job.reasons[0]?.advice;
    const words = status === 'accepted' ? ['The push service took it.'] : [detail ?? reason, advice];
    return [
      badge(status, code ? `${status} · ${code}` : status),
      ...words.filter(Boolean).map((sentence) => ` ${sentence.replace(/\.?$/, '.')}`),
      ' ',
      element('a', { href: `#job/${id}` }, 'See the job'),
    ];
  }
}

/** @param {() => void} refresh brings the whole page up to date */
export function setUpTestPush(refresh) {
  form.addEventListener('submit', async (event) => {
    event.preventDefault();
    if (sending) return;
    sending = true;
    show(outcome, 'Sending…');
    show(outcome, await send(event.submitter.value === 'browser').catch((error) => element('span', { class: 'error' }, error.message)));
    sending = false;
    refresh();
  });
}
