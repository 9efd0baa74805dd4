// The dialog in which a notification to a list is written, tried and sent.
import { get, request } from './client.js';
import { byId, count, date, element, localDate, show } from './view.js';

/** @typedef {{title?: string, body?: string}} Texts */

const COUNT_DELAY_MS = 300;
const MAX_LISTS = 1000;
const MAX_ZONE_LEAD_MS = 14 * 3600_000;
const MAX_ZONE_LAG_MS = 12 * 3600_000;

const dialog = byId('composer');
const form = byId('composer-form');
const fields = form.elements;
let countTimer;
let sending = false;
/** The same until the form changes, so that sending again after a lost answer makes no second job. */
let idempotencyKey = '';

/** @param {string} name */
const valueOf = (name) => fields[name].value.trim();
/** @param {object} members */
const withoutEmpty = (members) => Object.fromEntries(Object.entries(members).filter(([, value]) => value));
/** @param {number} total */
const subscribers = (total) => `${count(total)} ${total === 1 ? 'subscription' : 'subscriptions'}`;
const audience = () => withoutEmpty({ list: valueOf('list'), tags: valueOf('tags'), seen_within: valueOf('seen_within') });

/** @returns {[string, Texts][]} */
const translations = () =>
  [...byId('translations').children].map((row) => {
    const [lang, title, body] = [...row.querySelectorAll('input')].map((input) => input.value.trim());
    return [lang, withoutEmpty({ title, body })];
  });

function message() {
  const notification = withoutEmpty({ title: valueOf('title'), body: valueOf('body'), navigate: valueOf('navigate'), image: valueOf('image') });
  const all = translations();
  const repeated = all.find(([lang], i) => all.findIndex(([other]) => other.toLowerCase() === lang.toLowerCase()) < i);
  if (repeated) throw new Error(`There are two translations for ${repeated[0]}.`);
  return { notification, ...(all.length > 0 && { translations: Object.fromEntries(all) }) };
}

/**
 * @param {string} time
 * @returns {{members: object, words: string}}
 */
function localTiming(time) {
  const tz = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const utc = Date.parse(`${time}Z`);
  if (utc + MAX_ZONE_LAG_MS < Date.now()) throw new Error('That time has passed everywhere.');
  const late = utc - MAX_ZONE_LEAD_MS < Date.now() ? ', and at once where that has passed' : '';
  return { members: { send_at_local: time, tz }, words: `on ${localDate(time)} in each one's time zone (${tz} if unknown)${late}` };
}

/** @returns {{members: object, words: string}} */
function timing() {
  const time = valueOf('time');
  if (valueOf('when') === 'now') return { members: {}, words: 'now' };
  if (valueOf('when') === 'local') return localTiming(time);
  if (new Date(time) < Date.now()) throw new Error('That time has passed.');
  return { members: { send_at: new Date(time).toISOString() }, words: `on ${date(time)}` };
}

/** @returns {Promise<number>} */
async function countAudience() {
  const { list, ...filters } = audience();
  return (await get(`v1/lists/${list}/count?${new URLSearchParams(filters)}`)).count;
}

async function showCount() {
  const asked = JSON.stringify(audience());
  const answer = valueOf('list')
    ? await countAudience().then(subscribers, (error) => element('span', { class: 'error' }, error.message))
    : 'There is no list yet. Make one with: pushfan lists create NAME';
  if (asked === JSON.stringify(audience())) show(byId('audience-count'), answer);
}

/** @param {string} url */
const hostOf = (url) => /^https?:\/\/([^/?#]+)/i.exec(url)?.[1];

/** The page may load nothing from other servers, so an image is only named. A test send shows it. */
function showPreviews() {
  const image = valueOf('image').split(/[?#]/)[0].split('/').at(-1);
  /** @param {[string, Texts]} translation */
  const preview = ([lang, { title = valueOf('title'), body = valueOf('body') }]) =>
    element('li', {}, [
      element('span', { class: 'quiet' }, [hostOf(valueOf('navigate')) ?? 'your site', lang].filter(Boolean).join(' · ')),
      element('strong', { dir: 'auto' }, title || 'Title'),
      body && element('p', { dir: 'auto' }, body),
      valueOf('image') && element('div', { class: 'picture quiet' }, `Image: ${image || valueOf('image')}`),
    ]);
  show(byId('previews'), [['', {}], ...translations()].map(preview));
}

function onChange() {
  idempotencyKey = crypto.getRandomValues(new Uint32Array(4)).join('-');
  fields.time.disabled = valueOf('when') === 'now';
  showPreviews();
}

function addTranslation() {
  const field = (label, attributes) => element('label', {}, label, element('input', { autocomplete: 'off', dir: 'auto', ...attributes }));
  const remove = element('button', { type: 'button', class: 'plain' }, 'Remove');
  const row = element('div', { class: 'translation' }, field('Language', { required: '', placeholder: 'de' }), field('Its title', { required: '' }), field('Its text'), remove);
  remove.addEventListener('click', () => {
    row.remove();
    onChange();
  });
  byId('translations').append(row);
  row.querySelector('input').focus();
  onChange();
}

/**
 * @param {object} job
 * @param {string} [query]
 * @param {Record<string, string>} [headers]
 */
const submit = async (job, query = '', headers = {}) => (await request(`v1/jobs${query}`, { method: 'POST', body: JSON.stringify(job), headers })).json();

async function sendTest() {
  const user = valueOf('user');
  if (!user) throw new Error('Name the user whose devices get the test.');
  show(byId('composer-outcome'), 'Sending the test…');
  const test = { name: 'Test', audience: { list: valueOf('list'), users: [user] }, priority: 'high', message: { ...message(), ttl: 300 } };
  const { total, counts, finished_at } = await submit(test, '?wait=15');
  if (finished_at && total === 0) throw new Error(`The user ${user} has no subscription in this list.`);
  show(byId('composer-outcome'), `The test was accepted for ${count(counts.accepted)} of ${subscribers(total)}${finished_at ? '' : ' so far'}.`);
}

async function send() {
  const { members, words } = timing();
  const job = { name: [...valueOf('title')].slice(0, 200).join(''), audience: audience(), message: message(), track: fields.track.checked, ...members };
  const headers = { 'idempotency-key': idempotencyKey };
  const total = await countAudience();
  if (total === 0 && words === 'now') throw new Error('Nobody is in this audience.');
  if (!confirm(`Send “${job.name}” to ${subscribers(total)} of ${job.audience.list}, ${words}?`)) return;
  const { id } = await submit(job, '', headers);
  form.reset();
  show(byId('translations'));
  dialog.close();
  location.hash = `job/${id}`;
}

/** @param {() => Promise<void>} action */
async function attempt(action) {
  if (sending) return;
  sending = true;
  show(byId('composer-outcome'));
  await action().catch((error) => show(byId('composer-outcome'), element('span', { class: 'error' }, error.message)));
  sending = false;
}

async function open() {
  onChange();
  dialog.showModal();
  const { lists } = await get(`v1/lists?limit=${MAX_LISTS}`);
  show(fields.list, lists.map(({ name }) => element('option', { 'data-key': name }, name)));
  await showCount();
}

export function setUpComposer() {
  byId('compose').addEventListener('click', () => attempt(open));
  byId('add-translation').addEventListener('click', addTranslation);
  byId('send-test').addEventListener('click', () => form.reportValidity() && attempt(sendTest));
  byId('audience').addEventListener('input', () => {
    show(byId('audience-count'), 'Counting…');
    clearTimeout(countTimer);
    countTimer = setTimeout(showCount, COUNT_DELAY_MS);
  });
  form.addEventListener('input', onChange);
  form.addEventListener('submit', (event) => {
    event.preventDefault();
    attempt(send);
  });
}
