// Building and updating elements. Strings only ever become text nodes and attribute values, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

const SVG_TAGS = new Set(['svg', 'g', 'rect', 'line', 'text', 'polygon', 'polyline', 'title']);

/** @param {string} id */
export const byId = (id) => document.getElementById(id);

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Child | Child[])} children
 */
export function element(tag, attributes, ...children) {
  const node = SVG_TAGS.has(tag) ? document.createElementNS('http://www.w3.org/2000/svg', tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, String(value));
  node.append(...children.flat().filter(Boolean));
  return node;
}

/** @param {Node} node */
const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ''}`;

/**
 * @param {Node} node
 * @param {Node} model
 */
function update(node, model) {
  if (node.nodeType === Node.TEXT_NODE) {
    if (node.data !== model.data) node.data = model.data;
    return;
  }
  for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  show(node, [...model.childNodes]);
}

/**
 * Makes `parent` hold these children, changing only what differs, so that focus and selection survive each refresh.
 * Nodes are matched by tag and `data-key`, in order.
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function show(parent, ...children) {
  const models = children.flat().filter(Boolean).map((child) => (typeof child === 'string' ? new Text(child) : child));
  const spare = [...parent.childNodes];
  const nodes = models.map((model) => {
    const at = spare.findIndex((node) => identity(node) === identity(model));
    if (at < 0) return model;
    update(spare[at], model);
    return spare.splice(at, 1)[0];
  });
  spare.forEach((node) => node.remove());
  nodes.forEach((node, i) => parent.childNodes[i] === node || parent.insertBefore(node, parent.childNodes[i] ?? null));
}

/**
 * @param {string} tone a status or a state
 * @param {string} [text]
 */
export const badge = (tone, text = tone) => element('span', { class: `badge ${tone}` }, text);

/** @param {Record<string, Child>} entries terms and their values; those with no value are left out */
export const definitions = (entries) =>
  Object.entries(entries)
    .filter(([, value]) => value)
    .map(([term, value]) => element('div', { 'data-key': term }, element('dt', {}, term), element('dd', {}, value)));

const wholeNumbers = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const dateParts = { month: 'short', day: 'numeric', hour: '2-digit', minute: '2-digit' };
const dates = new Intl.DateTimeFormat(undefined, dateParts);
const datesWithYear = new Intl.DateTimeFormat(undefined, { ...dateParts, year: 'numeric' });

/** @param {number} value */
export const count = (value) => wholeNumbers.format(value);

/** @param {?string} time in RFC 3339 */
export const date = (time) => time && (new Date(time).getFullYear() === new Date().getFullYear() ? dates : datesWithYear).format(new Date(time));

/** @param {string} time without an offset. It is shown as it is, even if this browser's own clocks skip it. */
export const localDate = (time) => new Date(`${time}Z`).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short', timeZone: 'UTC' });

/** @param {number} seconds */
export function duration(seconds) {
  if (seconds < 1) return `${Math.max(0, Math.round(seconds * 1000))} ms`;
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  return seconds < 48 * 3600 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

/** @param {?number} perSecond */
export const rate = (perSecond) => perSecond && `${perSecond < 10 ? perSecond.toPrecision(2) : count(perSecond)}/s`;
