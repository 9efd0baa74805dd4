// The throughput chart: rates worked out from the server's counters, by the server's clock.
import { count, element, show } from './view.js';

/** @typedef {{time: number, accepted: number, requests: number}} Reading */
/** @typedef {{time: number, accepted: number, failed: number}} Rates */

const SPAN_MS = 300_000;
const MARGIN = { left: 40, top: 6, bottom: 20 };
const compact = new Intl.NumberFormat('en', { notation: 'compact' });

/** @type {?Reading} */
let last = null;
/** @type {Rates[]} */
let history = [];

/**
 * @param {Reading} reading
 * @returns {number} pushes accepted each second since the last reading
 */
export function record(reading) {
  // Counters fall only when the server has restarted.
  if (last && reading.requests >= last.requests && reading.time > last.time) {
    const seconds = (reading.time - last.time) / 1000;
    // The counters move in steps, so a short interval would show a spike.
    if (seconds < 0.8) return history.at(-1)?.accepted ?? 0;
    const accepted = Math.max(0, reading.accepted - last.accepted) / seconds;
    const failed = Math.max(0, (reading.requests - last.requests) / seconds - accepted);
    history.push({ time: reading.time, accepted, failed });
  }
  last = reading;
  history = history.filter(({ time }) => time >= reading.time - SPAN_MS && time <= reading.time);
  return history.at(-1)?.accepted ?? 0;
}

/**
 * Whether seconds have been missed: the page is new, or was hidden, or the server was away.
 * @param {number} now
 */
export const hasGap = (now) => !last || Math.abs(now - last.time) > 5000;

/** @param {{time: string, accepted: number, requests: number}[]} samples the server's own, to replace what was recorded */
export function replay(samples) {
  last = null;
  history = [];
  for (const sample of samples) record({ ...sample, time: Date.parse(sample.time) });
}

/**
 * A round top for the axis, whose half is round too.
 * @param {number} peak
 */
function axisTop(peak) {
  const power = 10 ** Math.floor(Math.log10(Math.max(peak, 10)));
  return power * [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= peak);
}

/** @param {HTMLElement} container */
export function drawChart(container) {
  const { clientWidth: width, clientHeight: height } = container;
  const peak = Math.max(0, ...history.flatMap(({ accepted, failed }) => [accepted, failed]));
  const top = axisTop(peak);
  // A server that has only just started gets a closer look.
  const span = [60_000, 120_000].find((ms) => !history.length || last.time - history[0].time <= ms) ?? SPAN_MS;
  const x = (age) => width - ((width - MARGIN.left) * age) / span;
  const y = (rate) => MARGIN.top + (height - MARGIN.top - MARGIN.bottom) * (1 - rate / top);

  const grid = [0, top / 2, top].flatMap((rate) => [
    element('line', { x1: MARGIN.left, x2: width, y1: y(rate), y2: y(rate) }),
    element('text', { x: MARGIN.left - 8, y: y(rate) + 4, 'text-anchor': 'end' }, compact.format(rate)),
  ]);
  const times = [[span, 'start'], [span / 2, 'middle'], [0, 'end']].map(([age, anchor]) =>
    element('text', { x: x(age), y: height - 2, 'text-anchor': anchor }, age ? `${age < 60_000 ? `${age / 1000} s` : `${age / 60_000} min`} ago` : 'now'),
  );
  const series = (name) => {
    const points = history.map((rates) => `${x(last.time - rates.time).toFixed(1)},${y(rates[name]).toFixed(1)}`).join(' ');
    const floor = `${x(last.time - history.at(-1).time)},${y(0)} ${x(last.time - history[0].time)},${y(0)}`;
    const shapes = [element('polygon', { points: `${points} ${floor}` }), element('polyline', { points })];
    return element('g', { class: name, 'data-key': name }, shapes);
  };
  const label = `Pushes each second over the last ${span / 1000} seconds; the peak is ${count(peak)}`;
  const lines = history.length > 1 && [history.some(({ failed }) => failed >= 0.5) && series('failed'), series('accepted')];
  show(container, element('svg', { role: 'img', 'aria-label': label }, grid, times, lines));
}
