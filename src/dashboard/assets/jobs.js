// The list of jobs, and the dialog for one of them, which the address's fragment opens.
import { download, get, post } from './client.js';
import { setUpDialog } from './dialog.js';
import { badge, byId, count, date, definitions, duration, element, localDate, rate, show } from './view.js';

/** @typedef {import('./client.js').Job} Job */
/** @typedef {{index: number, id: ?string, user?: string, endpoint: ?string, code: ?number, detail: ?string}} Result */

const PAGE_JOBS = 8;
const EXAMPLES = 3;
const FINAL_STATUSES = ['accepted', 'gone', 'invalid', 'rejected', 'failed', 'expired', 'cancelled'];

const dialog = byId('job');
/** The cursors of the pages before this one and of this one. */
let cursors = [''];
let nextCursor = null;
/** @type {?Job} The one in the dialog. */
let openJob = null;
/** @type {Map<string, {rows: Result[], asking: boolean}>} Its example rows, by the query that gives them. */
const examples = new Map();

const openJobId = () => /^#job\/([\w-]+)$/.exec(location.hash)?.[1];

/** @param {Job} job */
function outcomeBar({ counts, total, engagement }) {
  let at = 0;
  const parts = FINAL_STATUSES.filter((status) => counts[status] > 0).map((status) => {
    const share = (100 * counts[status]) / total;
    at += share;
    return element('rect', { class: status, x: `${at - share}%`, width: `${share}%`, height: '100%' });
  });
  const statuses = [...FINAL_STATUSES, 'pending'].filter((status) => counts[status] > 0);
  return [
    element('svg', { class: 'bar', 'aria-hidden': 'true' }, parts),
    element('ul', { class: 'legend' }, [
      ...statuses.map((status) => element('li', { class: status }, `${count(counts[status])} ${status}`)),
      engagement && element('li', { class: 'engagement' }, `${count(engagement.shown)} shown · ${count(engagement.clicked)} clicked`),
    ]),
  ];
}

/** @param {Job} job */
function progress({ counts, total, finished_at, resolving, started_at }) {
  if (resolving) return element('span', { class: 'progress' }, started_at ? `${count(total)} rows so far` : 'rows chosen when it starts');
  const rows = `${count(total)} ${total === 1 ? 'row' : 'rows'}`;
  const percent = Math.floor((100 * (total - counts.pending)) / total);
  return element('span', { class: 'progress' }, finished_at || !total ? rows : `${percent}% of ${rows}`);
}

/** @param {Job} job */
const sendTime = ({ send_at, send_at_local }) => (send_at_local ? `${localDate(send_at_local)}, local time` : date(send_at));

/** @param {Job} job */
function nextZone({ zones = [] }) {
  const later = zones.filter(({ starts_at }) => Date.parse(starts_at) > Date.now());
  return later.length > 0 ? `${date(later[0].starts_at)}, for ${count(later[0].pending)} of ${count(later.reduce((sum, { pending }) => sum + pending, 0))} waiting` : null;
}

/** @param {Job} job */
function jobItem(job) {
  const when = job.state === 'scheduled' ? `for ${sendTime(job)}` : date(job.created_at);
  const note = [when, job.audience && `to ${job.audience.list}`, job.retry_of && 'a retry', job.topic, job.priority !== 'normal' && `${job.priority} priority`].filter(Boolean).join(' · ');
  const headline = [badge(job.state), job.name ? element('strong', {}, job.name) : element('code', {}, job.id), element('span', { class: 'quiet' }, note), progress(job)];
  const link = element('a', { href: `#job/${job.id}` }, element('div', { class: 'headline' }, headline), outcomeBar(job));
  return element('li', { 'data-key': job.id }, link);
}

function listQuery() {
  const state = byId('job-state').value;
  return new URLSearchParams({ limit: PAGE_JOBS, cursor: cursors.at(-1), ...(state && { state }) }).toString();
}

async function refreshList() {
  const query = listQuery();
  const { jobs, next_cursor } = await get(`v1/jobs?${query}`);
  if (query !== listQuery()) return;

  const state = byId('job-state').value;
  const empty = state ? `No job is ${state}.` : 'No jobs yet. Send a test push, or POST one to /v1/jobs.';
  nextCursor = next_cursor;
  show(byId('jobs'), jobs.map(jobItem), !jobs.length && element('li', { class: 'empty' }, empty));
  byId('paging').hidden = !nextCursor && cursors.length === 1;
  byId('newer').ariaDisabled = cursors.length === 1;
  byId('older').ariaDisabled = !nextCursor;
}

/**
 * Those found so far. More are looked for in the background, since a rare reason can take a while to find in a large job.
 * @param {string} id
 * @param {Job['reasons'][0]} group
 */
function examplesOf(id, { status, reason, count: rows }) {
  const path = `v1/jobs/${id}/results?${new URLSearchParams({ status, ...(reason && { reason }), limit: EXAMPLES, format: 'json' })}`;
  const found = examples.get(path) ?? { rows: [], asking: false };
  examples.set(path, found);
  if (!found.asking && found.rows.length < Math.min(rows, EXAMPLES)) {
    found.asking = true;
    const take = ({ results }) => {
      found.rows = results;
      if (openJob?.id === id) drawDialog();
    };
    // A failure is tried again with the next refresh.
    get(path).then(take, () => {}).finally(() => (found.asking = false));
  }
  return found.rows;
}

/** @param {Result} result An endpoint's path is a secret, so only its host is shown. */
function exampleItem({ index, id, user, endpoint, code, detail }) {
  const story = [user && `user ${user}`, /^https?:\/\/([^/?#]+)/.exec(endpoint)?.[1], code, detail].filter(Boolean).join(' · ');
  return element('div', { class: 'example' }, element('code', {}, id ?? `row ${index}`), ' ', element('span', { class: 'quiet' }, story));
}

/**
 * @param {string} id
 * @param {Job['reasons'][0]} group
 */
function reasonItem(id, group) {
  const { status, reason, count: rows, advice } = group;
  const total = element('strong', { class: 'progress' }, count(rows));
  const headline = element('div', { class: 'headline' }, badge(status), reason && element('code', {}, reason), total);
  return element('li', { 'data-key': `${status} ${reason}` }, headline, advice && element('p', {}, advice), examplesOf(id, group).map(exampleItem));
}

/** @param {Job['waiting'][0]} wait */
function waitingItem({ origin, cause, rows, rate_limit, paused_until }) {
  const limits = [cause === 'origin_rate' && 'its configured rate', rate(rate_limit), paused_until && `until ${date(paused_until)}`];
  const headline = [
    badge(cause === 'origin_rate' ? 'running' : cause, cause === 'origin_rate' ? 'paced' : cause),
    element('code', {}, origin),
    element('span', { class: 'quiet' }, limits.filter(Boolean).join(' · ')),
    element('strong', { class: 'progress' }, count(rows)),
  ];
  return element('li', { 'data-key': origin }, element('div', { class: 'headline' }, headline));
}

/** @param {Job['audience']} audience */
function audienceText(audience) {
  if (!audience) return null;
  const { list, user_count: users, tags, seen_within } = audience;
  const parts = [users !== undefined && `${count(users)} ${users === 1 ? 'user' : 'users'}`, tags, seen_within && `seen within ${seen_within}`];
  return element('span', {}, element('a', { href: `#list/${list}` }, list), parts.filter(Boolean).map((part) => ` · ${part}`).join(''));
}

/** @param {Job['message']} message */
function messageText({ payload, payload_base64, notification }) {
  if (notification) return JSON.stringify(notification);
  if (payload_base64) return `In base64: ${payload_base64}`;
  return typeof payload === 'object' && payload ? JSON.stringify(payload) : payload;
}

/** @param {Job} job */
const rowsToRetry = ({ finished_at, counts }) => (finished_at ? counts.failed + counts.expired : 0);

/** @param {Job} job */
function jobDetails(job) {
  const button = (action, text, style = '') => element('button', { 'data-key': action, class: style }, text);
  const reasons = [...job.reasons].sort((a, b) => b.count - a.count).map((group) => reasonItem(job.id, group));
  const message = messageText(job.message);
  const share = (part) => `${count(part)} (${Number(((100 * part) / Math.max(job.counts.accepted, part, 1)).toFixed(1))}%)`;
  const facts = definitions({
    Audience: audienceText(job.audience),
    Shown: job.engagement && share(job.engagement.shown),
    Clicked: job.engagement && share(job.engagement.clicked),
    'Retry of': job.retry_of && element('a', { href: `#job/${job.retry_of}` }, 'an earlier job'),
    Created: date(job.created_at),
    'Send at': sendTime(job),
    'Zone if unknown': job.tz,
    'Next zone': nextZone(job),
    Took: job.started_at && job.finished_at && duration((Date.parse(job.finished_at) - Date.parse(job.started_at)) / 1000),
    Identity: job.identity,
    Priority: job.priority,
    'Time to live': job.ttl ? duration(job.ttl) : 'one attempt',
    Topic: job.topic,
    'Rate limit': job.rate && `${job.rate}/s`,
  });
  return [
    element('div', { class: 'headline' }, badge(job.state), progress(job)),
    ...outcomeBar(job),
    message && element('pre', { class: 'message' }, message),
    element('dl', { class: 'facts' }, facts),
    ...job.warnings.map((warning) => element('p', { class: 'warning' }, badge('paused', 'warning'), ` ${warning}`)),
    job.waiting.length > 0 && element('h3', { 'data-key': 'waiting' }, 'Rows held back, by push service'),
    job.waiting.length > 0 && element('ul', { class: 'waiting', 'data-key': 'waiting' }, job.waiting.map(waitingItem)),
    reasons.length > 0 && element('h3', {}, 'Not accepted, by reason'),
    reasons.length > 0 && element('ul', { class: 'reasons', 'data-key': 'reasons' }, reasons),
    element('div', { class: 'actions', 'data-key': 'actions' }, [
      job.state === 'draft' && button('start', 'Start job', 'primary'),
      ['running', 'scheduled'].includes(job.state) && button('pause', 'Pause job'),
      job.state === 'paused' && button('resume', 'Resume job', 'primary'),
      rowsToRetry(job) > 0 && button('retry', `Retry ${count(rowsToRetry(job))} failed or expired`, 'primary'),
      button('csv', 'Results as CSV'),
      button('ndjson', 'Results as NDJSON'),
      job.counts.gone > 0 && button('gone', 'Gone list as CSV'),
      !['done', 'cancelled'].includes(job.state) && button('cancel', 'Cancel job', 'danger'),
    ]),
  ];
}

function drawDialog() {
  const id = element('code', { class: openJob?.name ? 'quiet' : '' }, openJob?.id ?? openJobId());
  show(byId('job-title'), `${openJob?.name ?? 'Job'} `, id);
  show(byId('job-body'), openJob ? jobDetails(openJob) : element('p', { class: 'empty' }, 'There is no such job. It may have been erased.'));
}

async function refreshDialog() {
  const id = openJobId();
  if (!id) return dialog.close();
  const job = await get(`v1/jobs/${id}`).catch((error) => {
    if (error.status !== 404) throw error;
    return null;
  });
  if (id !== openJobId()) return;
  if (id !== openJob?.id) examples.clear();
  openJob = job;
  drawDialog();
  if (!dialog.open) dialog.showModal();
}

/** @type {Record<string, (id: string) => Promise<unknown> | false>} */
const actions = {
  csv: (id) => download(`v1/jobs/${id}/results?format=csv`, `${id}-results.csv`),
  ndjson: (id) => download(`v1/jobs/${id}/results`, `${id}-results.ndjson`),
  gone: (id) => download(`v1/jobs/${id}/results?status=gone&format=csv`, `${id}-gone.csv`),
  start: (id) => confirm(`Send this job to ${openJob.audience ? `the list ${openJob.audience.list}` : `${count(openJob.counts.pending)} rows`}?`) && post(`v1/jobs/${id}/start`),
  retry: async (id) => {
    if (confirm(`Send this again to ${count(rowsToRetry(openJob))} rows, as a new job?`)) location.hash = `job/${(await post(`v1/jobs/${id}/retry`)).id}`;
  },
  pause: (id) => post(`v1/jobs/${id}/pause`),
  resume: (id) => post(`v1/jobs/${id}/resume`),
  cancel: (id) => confirm('Cancel this job? What has not been sent will never be.') && post(`v1/jobs/${id}/cancel`),
};

export const refreshJobs = () => Promise.all([refreshList(), refreshDialog()]);

/** @param {() => void} refresh brings the whole page up to date */
export function setUpJobs(refresh) {
  const turnTo = (pages) => {
    cursors = pages;
    nextCursor = null;
    refresh();
  };
  byId('job-state').addEventListener('change', () => turnTo(['']));
  byId('newer').addEventListener('click', () => cursors.length > 1 && turnTo(cursors.slice(0, -1)));
  byId('older').addEventListener('click', () => nextCursor && turnTo([...cursors, nextCursor]));
  setUpDialog('job', (action) => actions[action](openJobId()), refresh);
}
