// A horizontal bar chart as SVG, readable on light and dark pages.

/** @typedef {{label: string, value: number, low: number, high: number, ours: boolean}} Bar */

const [WIDTH, LABELS, ROW, HEADING] = [760, 190, 24, 34];

/** @type {(text: string) => string} */
const escape = (text) => text.replace(/[&<>]/g, (character) => `&#${character.charCodeAt(0)};`);

/** @type {(title: string, groups: {title: string, bars: Bar[]}[]) => string} */
export function drawChart(title, groups) {
  const most = Math.max(...groups.flatMap(({ bars }) => bars.map((bar) => bar.high)));
  const x = (/** @type {number} */ value) => Math.round(LABELS + (value / most) * (WIDTH - LABELS - 80));
  const parts = [`<text x="16" y="26" font-size="15" font-weight="600">${escape(title)}</text>`];
  let y = 30;
  for (const group of groups) {
    y += HEADING;
    parts.push(`<text x="16" y="${y - 8}" font-weight="600">${escape(group.title)}</text>`);
    for (const { label, value, low, high, ours } of group.bars) {
      parts.push(
        `<text x="${LABELS - 8}" y="${y + 14}" text-anchor="end">${escape(label)}</text>`,
        `<rect x="${LABELS}" y="${y}" width="${x(value) - LABELS}" height="18" fill="${ours ? '#2563eb' : '#9ca3af'}"/>`,
        `<path d="M${x(low)} ${y + 9}H${x(high)}" stroke="#111827"/>`,
        `<text x="${x(high) + 6}" y="${y + 14}">${Math.round(value).toLocaleString('en-US')}</text>`,
      );
      y += ROW;
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 12}" role="img" font-family="sans-serif" font-size="13" fill="#111827">
<title>${escape(title)}</title>
<rect width="100%" height="100%" rx="8" fill="#fff"/>
${parts.join('\n')}
</svg>
`;
}
