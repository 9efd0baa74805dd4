// The page: signing in, and refreshing every part of it each second while it is visible.
import { drawChart, hasGap, record, replay } from './chart.js';
import { get, request, token } from './client.js';
import { setUpComposer } from './composer.js';
import { refreshJobs, setUpJobs } from './jobs.js';
import { refreshLists, setUpLists } from './lists.js';
import { refreshIdentities, setUpTestPush } from './test-push.js';
import { badge, byId, count, definitions, duration, element, rate, show } from './view.js';

/**
 * @typedef {object} Origin
 * @property {string} origin
 * @property {string} state
 * @property {?string} protocol
 * @property {number} connections
 * @property {number} in_flight
 * @property {number} queued
 * @property {?number} rate_limit
 * @property {?string} paused_until
 * @property {{identity: string, rate_limit: ?number, paused_until: ?string}[]} [limits]
 * @property {?string} token_expires_at
 * @property {?string} last_fault
 * @property {?number} mean_latency_ms
 */

const REFRESH_MS = 1000;
const ORIGINS_SHOWN = 25;

let timer;
let refreshing = false;
let refreshAgain = false;

/**
 * @param {string} tone
 * @param {string} text
 */
function showHealth(tone, text) {
  byId('health').className = `badge ${tone}`;
  show(byId('health'), text);
}

/** @param {{time: string, results: Record<string, number>, requests: number, retries: number, backlog: ?object}} stats */
function showStats(stats) {
  const { results, backlog } = stats;
  const accepted = record({ time: Date.parse(stats.time), accepted: results.accepted, requests: stats.requests });
  showHealth(stats.ready ? 'ready' : 'down', stats.ready ? 'ready' : 'not ready');
  show(byId('about'), `${stats.version} · ${stats.threads} ${stats.threads === 1 ? 'worker' : 'workers'} · ${stats.crypto}`);
  const figures = {
    'Accepted a second': count(accepted),
    'Accepted since start': count(results.accepted),
    'Retries since start': count(stats.retries),
    'Rows pending': backlog ? count(backlog.rows) : '–',
    'Jobs running': backlog ? count(backlog.jobs) : '–',
    'Oldest running for': backlog?.jobs ? duration(backlog.age_seconds) : '–',
  };
  show(byId('figures'), definitions(figures));
  drawChart(byId('chart'));
}

/**
 * @param {{origins: Origin[], total: number}} listing
 * @param {number} now by the server's clock
 */
function showOrigins({ origins, total }, now) {
  if (!total) return show(byId('origins'), element('p', { class: 'empty' }, 'No pool is open. One appears with the first push.'));
  const left = (time) => duration((Date.parse(time) - now) / 1000);
  const limitItem = ({ identity, rate_limit, paused_until }) =>
    element('div', {}, element('span', { class: 'quiet' }, `${identity} `), Date.parse(paused_until) > now ? `paused ${left(paused_until)}` : rate(rate_limit));
  /** @type {Record<string, (origin: Origin) => import('./view.js').Child | import('./view.js').Child[]>} */
  const columns = {
    Origin: ({ origin }) => element('code', {}, origin),
    State: ({ origin, state, paused_until }) => [
      badge(state, Date.parse(paused_until) > now ? `${state} ${left(paused_until)}` : state),
      state !== 'up' && element('button', { class: 'plain', 'data-key': origin, 'aria-label': `Resume ${origin}` }, 'Resume'),
    ],
    Connections: ({ connections, protocol }) => count(connections) + (protocol ? ` × ${protocol}` : ''),
    'In flight': ({ in_flight }) => count(in_flight),
    Queued: ({ queued }) => count(queued),
    'Rate limit': ({ rate_limit, limits = [] }) => (limits.length > 0 ? limits.map(limitItem) : rate(rate_limit)),
    Latency: ({ mean_latency_ms: ms }) => ms && duration(ms / 1000),
    'Token expires': ({ token_expires_at: time }) => time && (Date.parse(time) > now ? `in ${left(time)}` : 'expired'),
    'Last fault': ({ last_fault }) => last_fault,
  };
  const row = (origin) => {
    const cells = Object.entries(columns).map(([label, cell]) => element('td', { 'data-label': label }, cell(origin) || '–'));
    return element('tr', { 'data-key': origin.origin }, cells);
  };
  // They come busiest first, an order that would have the rows jump about.
  const shown = origins.slice(0, ORIGINS_SHOWN).sort((a, b) => a.origin.localeCompare(b.origin));
  const head = element('thead', {}, element('tr', {}, Object.keys(columns).map((label) => element('th', { scope: 'col' }, label))));
  show(
    byId('origins'),
    element('table', {}, head, element('tbody', {}, shown.map(row))),
    total > shown.length && element('p', { class: 'quiet' }, `The busiest ${shown.length} of ${count(total)}.`),
  );
}

/** @param {'sign-in' | 'dashboard'} view */
function switchTo(view) {
  byId('sign-in').hidden = view !== 'sign-in';
  byId('dashboard').hidden = view !== 'dashboard';
  byId('sign-out').hidden = view !== 'dashboard' || !token.get();
}

/** @param {string} [trouble] */
function showTrouble(trouble) {
  byId('trouble').hidden = !trouble;
  show(byId('trouble'), trouble);
}

function askForToken() {
  show(byId('sign-in-error'), token.get() && 'The server did not take that token.');
  token.forget();
  byId('job').close();
  byId('list').close();
  byId('composer').close();
  showHealth('draft', 'locked');
  showTrouble();
  switchTo('sign-in');
  byId('sign-in').elements.token.focus();
}

/** @returns {Promise<boolean>} whether to go on refreshing */
async function load() {
  try {
    const stats = await get('v1/stats');
    const now = Date.parse(stats.time);
    if (hasGap(now)) replay((await get('v1/stats/history')).samples);
    switchTo('dashboard');
    showStats(stats);
    const origins = get('v1/origins').then((listing) => showOrigins(listing, now));
    await Promise.all([origins, refreshJobs(), refreshLists(now), refreshIdentities()]);
    showTrouble();
  } catch (error) {
    if (error.status === 401) {
      askForToken();
      return false;
    }
    if (error.status === 0) showHealth('down', 'unreachable');
    showTrouble(`${error.message}. What is shown may be out of date; trying again.`);
  }
  return true;
}

async function refresh() {
  clearTimeout(timer);
  refreshAgain = refreshing;
  if (refreshing || document.hidden) return;
  refreshing = true;
  const goOn = await load();
  refreshing = false;
  if (goOn) timer = setTimeout(refresh, refreshAgain ? 0 : REFRESH_MS);
}

byId('sign-in').addEventListener('submit', (event) => {
  event.preventDefault();
  // A header cannot hold just any character, and a token with a stray one should be refused like any wrong token.
  token.set(event.target.elements.token.value.trim().replace(/[^ -~]/g, '?'));
  event.target.reset();
  refresh();
});
byId('sign-out').addEventListener('click', () => {
  token.forget();
  location.reload();
});
byId('origins').addEventListener('click', async ({ target }) => {
  const origin = target.closest('button')?.dataset.key;
  if (!origin || !confirm(`Lift the pauses and learnt limits of ${origin}? It may well ask for them again.`)) return;
  const failure = await request('v1/origins/resume', { method: 'POST', body: JSON.stringify({ origin }) }).then(() => '', (error) => error.message);
  show(byId('origins-error'), failure);
  refresh();
});
document.addEventListener('visibilitychange', refresh);
addEventListener('hashchange', refresh);
addEventListener('resize', () => drawChart(byId('chart')));
setUpComposer();
setUpJobs(refresh);
setUpLists(refresh);
setUpTestPush(refresh);
refresh();
