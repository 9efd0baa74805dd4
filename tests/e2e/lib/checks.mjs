// Small helpers for judging results.

/** How many items give each key: tally(results, (result) => result.status) is like {accepted: 9, gone: 1}. */
export function tally(items, keyOf = (result) => result.status) {
  const counts = {};
  for (const item of items) counts[keyOf(item)] = (counts[keyOf(item)] ?? 0) + 1;
  return counts;
}

export const pick = (object, ...names) => Object.fromEntries(names.map((name) => [name, object[name]]));

/** Lets a scripted service hold its replies: `await gate.passage` blocks until `open()`. */
export function newGate() {
  const gate = {};
  gate.close = () => (gate.passage = new Promise((resolve) => (gate.open = () => resolve())));
  gate.close();
  return gate;
}
