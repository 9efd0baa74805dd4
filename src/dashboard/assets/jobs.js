// The list of jobs, and the dialog for one of them, which the address's fragment opens.
import { download, get, post } from './client.js';
import { badge, byId, count, date, definitions, duration, element, show } from './view.js';

/** @typedef {import('./client.js').Job} Job */

const PAGE_JOBS = 8;
const FINAL_STATUSES = ['accepted', 'gone', 'invalid', 'rejected', 'failed', 'expired', 'cancelled'];

const dialog = byId('job');
/** The cursors of the pages before this one and of this one. */
let cursors = [''];
let nextCursor = null;

const openJobId = () => /^#job\/([\w-]+)$/.exec(location.hash)?.[1];

/** @param {Job} job */
function outcomeBar({ counts, total }) {
  let at = 0;
  const parts = FINAL_STATUSES.filter((status) => counts[status] > 0).map((status) => {
    const share = (100 * counts[status]) / total;
    at += share;
    return element('rect', { class: status, x: `${at - share}%`, width: `${share}%`, height: '100%' });
  });
  const statuses = [...FINAL_STATUSES, 'pending'].filter((status) => counts[status] > 0);
  return [
    element('svg', { class: 'bar', 'aria-hidden': 'true' }, parts),
    element('ul', { class: 'legend' }, statuses.map((status) => element('li', { class: status }, `${count(counts[status])} ${status}`))),
  ];
}

/** @param {Job} job */
function progress({ counts, total, finished_at }) {
  const rows = `${count(total)} ${total === 1 ? 'row' : 'rows'}`;
  const percent = Math.floor((100 * (total - counts.pending)) / total);
  return element('span', { class: 'progress' }, finished_at || !total ? rows : `${percent}% of ${rows}`);
}

/** @param {Job} job */
function jobItem(job) {
  const when = job.state === 'scheduled' ? `for ${date(job.send_at)}` : date(job.created_at);
  const note = [when, job.topic, job.priority !== 'normal' && `${job.priority} priority`].filter(Boolean).join(' · ');
  const headline = [badge(job.state), element('code', {}, job.id), element('span', { class: 'quiet' }, note), progress(job)];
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

/** @param {Job['reasons'][0]} group */
function reasonItem({ status, reason, count: rows, advice }) {
  const total = element('strong', { class: 'progress' }, count(rows));
  const headline = element('div', { class: 'headline' }, badge(status), reason && element('code', {}, reason), total);
  return element('li', { 'data-key': `${status} ${reason}` }, headline, advice && element('p', {}, advice));
}

/** @param {Job} job */
function jobDetails(job) {
  const button = (action, text, style = '') => element('button', { 'data-key': action, class: style }, text);
  const reasons = [...job.reasons].sort((a, b) => b.count - a.count).map(reasonItem);
  const facts = definitions({
    Created: date(job.created_at),
    'Send at': date(job.send_at),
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
    element('dl', { class: 'facts' }, facts),
    ...job.warnings.map((warning) => element('p', { class: 'warning' }, badge('paused', 'warning'), ` ${warning}`)),
    reasons.length > 0 && element('h3', {}, 'Not accepted, by reason'),
    reasons.length > 0 && element('ul', { class: 'reasons', 'data-key': 'reasons' }, reasons),
    element('div', { class: 'actions', 'data-key': 'actions' }, [
      button('csv', 'Results as CSV'),
      button('ndjson', 'Results as NDJSON'),
      job.counts.gone > 0 && button('gone', 'Gone list as CSV'),
      !['done', 'cancelled'].includes(job.state) && button('cancel', 'Cancel job', 'danger'),
    ]),
  ];
}

async function refreshDialog() {
  const id = openJobId();
  if (!id) return dialog.close();
  const details = await get(`v1/jobs/${id}`).then(jobDetails, (error) => {
    if (error.status !== 404) throw error;
    return element('p', { class: 'empty' }, 'There is no such job. It may have been erased.');
  });
  if (id !== openJobId()) return;
  show(byId('job-title'), 'Job ', element('code', {}, id));
  show(byId('job-body'), details);
  if (!dialog.open) dialog.showModal();
}

/** @type {Record<string, (id: string) => Promise<unknown> | false>} */
const actions = {
  csv: (id) => download(`v1/jobs/${id}/results?format=csv`, `${id}-results.csv`),
  ndjson: (id) => download(`v1/jobs/${id}/results`, `${id}-results.ndjson`),
  gone: (id) => download(`v1/jobs/${id}/results?status=gone&format=csv`, `${id}-gone.csv`),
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
  addEventListener('hashchange', refresh);

  const leave = () => {
    history.replaceState(null, '', location.pathname);
    show(byId('job-error'));
  };
  // The close event comes a moment late, by when a refresh could have opened the dialog again.
  dialog.addEventListener('cancel', leave);
  dialog.addEventListener('submit', leave);
  byId('job-body').addEventListener('click', async ({ target }) => {
    const button = target.closest('button');
    if (!button) return;
    show(byId('job-error'));
    try {
      await actions[button.dataset.key](openJobId());
    } catch (error) {
      show(byId('job-error'), error.message);
    }
    refresh();
  });
}
