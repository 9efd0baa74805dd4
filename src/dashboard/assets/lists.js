// The lists of subscribers, and the dialog for one of them, which the address's fragment opens.
import { download, get } from './client.js';
import { setUpDialog } from './dialog.js';
import { badge, byId, count, date, definitions, element, show } from './view.js';

/** @typedef {{date: string, added: number, removed: number, pruned: number, active: number}} Day */
/**
 * @typedef {object} List
 * @property {string} name
 * @property {string} identity
 * @property {string[]} sites
 * @property {string[]} public_tags
 * @property {string} created_at
 * @property {{active: number, gone: number}} counts
 * @property {{name: string, count: number}[]} tags
 * @property {Day[]} growth
 * @property {string[]} warnings
 */

const PAGE_LISTS = 6;
const DAYS_SHOWN = 30;
const DAY_MS = 86_400_000;
const DETAILS_LIFETIME_MS = 30_000;
const dayNames = new Intl.DateTimeFormat(undefined, { month: 'short', day: 'numeric', timeZone: 'UTC' });

/** The cursors of the pages before this one and of this one. */
let cursors = [''];
let nextCursor = null;
/** @type {Map<string, {list: List, readAt: number}>} */
let known = new Map();

const openListName = () => /^#list\/([\w.-]+)$/.exec(location.hash)?.[1];
/** @param {number} change */
const signed = (change) => `${change < 0 ? '−' : '+'}${count(Math.abs(change))}`;
/** @param {Day} day */
const net = ({ added, removed, pruned }) => added - removed - pruned;

/**
 * The last days, oldest first. The server gives only those on which something changed.
 * @param {List} list
 * @param {number} now by the server's clock
 * @returns {Day[]}
 */
function lastDays({ growth, counts }, now) {
  const days = [];
  for (let age = 0, active = counts.active; age < DAYS_SHOWN; age++) {
    const name = new Date(now - age * DAY_MS).toISOString().slice(0, 10);
    days.unshift({ added: 0, removed: 0, pruned: 0, ...growth.find((day) => day.date === name), date: name, active });
    active -= net(days[0]);
  }
  return days;
}

/**
 * A column for the size at each day's end, topped by what was lost that day.
 * @param {Day[]} days
 * @param {string} style
 */
function growthChart(days, style) {
  const top = Math.max(1, ...days.map(({ active, removed, pruned }) => active + removed + pruned));
  const columns = days.map((day, i) => {
    const part = (tone, from, size) =>
      size > 0 && element('rect', { class: tone, x: i + 0.1, width: 0.8, y: 100 * (1 - (from + size) / top), height: (100 * size) / top });
    const { active, added, removed, pruned } = day;
    const story = `${day.date}: ${count(active)} active; ${count(added)} added, ${count(removed)} removed, ${count(pruned)} pruned`;
    const fresh = Math.min(added, active);
    const parts = [part('kept', 0, active - fresh), part('added', active - fresh, fresh), part('lost', active, removed + pruned)];
    return element('g', {}, element('title', {}, story), parts);
  });
  const label = `Size over ${DAYS_SHOWN} days, from ${count(days[0].active - net(days[0]))} to ${count(days.at(-1).active)}`;
  const frame = { class: `growth ${style}`, viewBox: `0 0 ${DAYS_SHOWN} 100`, preserveAspectRatio: 'none', role: 'img', 'aria-label': label };
  return element('svg', frame, columns);
}

/** @param {Day[]} days */
const netOver = (days) => days.reduce((sum, day) => sum + net(day), 0);

/**
 * @param {List} list
 * @param {number} now
 */
function listItem(list, now) {
  const days = lastDays(list, now);
  const headline = [
    element('strong', {}, list.name),
    list.warnings.length > 0 && badge('paused', 'warning'),
    element('span', { class: 'quiet' }, `${signed(netOver(days.slice(-7)))} in 7 days`),
    element('span', { class: 'progress' }, `${count(list.counts.active)} active`),
  ];
  const tags = list.tags.slice(0, 4).map(({ name }) => element('li', {}, name));
  const link = element('a', { href: `#list/${list.name}` }, [
    element('div', { class: 'headline' }, headline),
    growthChart(days, 'small'),
    element('ul', { class: 'tags' }, tags),
  ]);
  return element('li', { 'data-key': list.name }, link);
}

/**
 * Tags and growth cost more to read than counts, so they are read again only when those have moved, or now and then.
 * @param {Pick<List, 'name' | 'counts'>} summary
 */
async function withDetails({ name, counts }) {
  const last = known.get(name);
  const same = last?.list.counts.active === counts.active && last.list.counts.gone === counts.gone;
  if (same && Date.now() - last.readAt < DETAILS_LIFETIME_MS) return last;
  const list = await getList(name);
  return list && { list, readAt: Date.now() };
}

/**
 * @param {string} name
 * @returns {Promise<?List>}
 */
const getList = (name) =>
  get(`v1/lists/${name}`).catch((error) => {
    if (error.status !== 404) throw error;
    return null;
  });

/** @param {number} now */
async function refreshPage(now) {
  const cursor = cursors.at(-1);
  const { lists, next_cursor } = await get(`v1/lists?${new URLSearchParams({ limit: PAGE_LISTS, cursor })}`);
  const entries = (await Promise.all(lists.map(withDetails))).filter(Boolean);
  if (cursor !== cursors.at(-1)) return;

  known = new Map(entries.map((entry) => [entry.list.name, entry]));
  nextCursor = next_cursor;
  const empty = element('li', { class: 'empty' }, 'No lists yet. Make one with ', element('code', {}, 'pushfan lists create'), '.');
  show(byId('lists'), entries.map(({ list }) => listItem(list, now)), !entries.length && empty);
  byId('list-paging').hidden = !nextCursor && cursors.length === 1;
  byId('previous-lists').ariaDisabled = cursors.length === 1;
  byId('next-lists').ariaDisabled = !nextCursor;
}

/**
 * @param {List} list
 * @param {number} now
 */
function listDetails(list, now) {
  const days = lastDays(list, now);
  const sum = (name) => count(days.reduce((total, day) => total + day[name], 0));
  const figures = definitions({ Active: count(list.counts.active), 'Gone, and still kept': count(list.counts.gone), [`In ${DAYS_SHOWN} days`]: signed(netOver(days)) });
  const facts = definitions({ Identity: list.identity, Created: date(list.created_at), Sites: list.sites.join(', '), 'Public tags': list.public_tags.join(', ') });
  const tags = list.tags.map((tag) => element('li', { 'data-key': tag.name }, tag.name, ' ', element('span', { class: 'quiet' }, count(tag.count))));
  const button = (action, text) => element('button', { 'data-key': action }, text);
  return [
    element('dl', { class: 'figures', 'data-key': 'figures' }, figures),
    ...list.warnings.map((warning) => element('p', { class: 'warning' }, badge('paused', 'warning'), ` ${warning}`)),
    element('h3', {}, 'Size by day'),
    growthChart(days, 'large'),
    element('div', { class: 'axis quiet' }, element('span', {}, dayNames.format(new Date(days[0].date))), element('span', {}, 'today (UTC)')),
    element('ul', { class: 'legend', 'data-key': 'legend' }, [
      element('li', { class: 'added' }, `${sum('added')} added`),
      element('li', { class: 'lost' }, `${sum('removed')} removed, ${sum('pruned')} pruned`),
    ]),
    tags.length > 0 && element('h3', {}, 'Tags'),
    tags.length > 0 && element('ul', { class: 'tags', 'data-key': 'tags' }, tags),
    element('dl', { class: 'facts', 'data-key': 'facts' }, facts),
    element('div', { class: 'actions', 'data-key': 'actions' }, button('csv', 'Export as CSV'), button('ndjson', 'Export as NDJSON')),
  ];
}

/** @param {number} now */
async function refreshDialog(now) {
  const name = openListName();
  if (!name) return byId('list').close();
  const list = await getList(name);
  if (name !== openListName()) return;
  show(byId('list-title'), `List ${name}`);
  show(byId('list-body'), list ? listDetails(list, now) : element('p', { class: 'empty' }, 'There is no such list.'));
  if (!byId('list').open) byId('list').showModal();
}

/** @param {number} now by the server's clock */
export const refreshLists = (now) => Promise.all([refreshPage(now), refreshDialog(now)]);

/** @param {() => void} refresh brings the whole page up to date */
export function setUpLists(refresh) {
  const turnTo = (pages) => {
    cursors = pages;
    nextCursor = null;
    refresh();
  };
  byId('previous-lists').addEventListener('click', () => cursors.length > 1 && turnTo(cursors.slice(0, -1)));
  byId('next-lists').addEventListener('click', () => nextCursor && turnTo([...cursors, nextCursor]));

  const exportAs = (format) => download(`v1/lists/${openListName()}/subscriptions?format=${format}`, `${openListName()}.${format}`);
  setUpDialog('list', exportAs, refresh);
}
