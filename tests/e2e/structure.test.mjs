// The source depends one way: between modules, and between the files of each.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';

import { PUSHFAN, ROOT, run } from './lib/process.mjs';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');

/** Files that really call each other back, under the header that says so and why. */
const CALLING_BACK = { 'http_client/conn.h': 'http_client: conn.c http1.c http2.c' };

test('modules include only those that CMakeLists.txt puts beneath them', () => {
  const beneath = { cli: [] };
  for (const [, name, needs] of read('CMakeLists.txt').matchAll(/^pushfan_module\((\w+) (.*)\)/gm)) {
    beneath[name] = [name, ...(needs.match(/(?<=\bpf_)\w+/g) ?? []).flatMap((need) => beneath[need])];
  }
  beneath.cli = Object.keys(beneath);
  for (const module of readdirSync(join(ROOT, 'src'))) {
    for (const file of readdirSync(join(ROOT, 'src', module)).filter((name) => /\.[ch]$/.test(name))) {
      const source = read(`src/${module}/${file}`);
      for (const [, used] of source.matchAll(/^#include "(\w+)\//gm)) assert.ok(beneath[module].includes(used), `${module}/${file} uses ${used}`);
      if (['p256', 'webpush'].includes(module)) assert.doesNotMatch(source, /<uv\.h>|<unistd\.h>|base\/(file|mailbox)\.h/, file);
    }
  }
});

/** For each C file of a module, the others whose functions or data its object file names. */
async function usesWithin(module) {
  const files = readdirSync(join(ROOT, 'src', module)).filter((name) => name.endsWith('.c'));
  const folder = join(dirname(PUSHFAN), 'CMakeFiles', module === 'cli' ? 'pushfan.dir' : `pf_${module}.dir`, 'src', module);
  const { status, stdout, stderr } = await run('nm', ['--extern-only', '--portability', '--print-file-name', ...files.map((file) => `${file}.o`)], { cwd: folder });
  assert.equal(status, 0, stderr);

  const symbols = [...stdout.matchAll(/^(\S+)\.o: (\S+) (\w)/gm)].map(([, file, name, kind]) => ({ file, name, defined: kind !== 'U' }));
  const homes = new Map(symbols.filter(({ defined }) => defined).map(({ name, file }) => [name, file]));
  const uses = new Map(files.map((file) => [file, new Set()]));
  for (const { file, name, defined } of symbols) if (!defined && homes.has(name)) uses.get(file).add(homes.get(name));
  return uses;
}

/** The groups of files in which each leads to every other. */
function circlesIn(uses) {
  const reach = new Map([...uses].map(([file, used]) => [file, new Set(used)]));
  for (const reached of reach.values()) for (const file of reached) uses.get(file).forEach((next) => reached.add(next));
  const circles = [...reach].map(([file, reached]) => [...reached].filter((other) => reach.get(other).has(file)).sort().join(' '));
  return [...new Set(circles)].filter(Boolean);
}

test('no files call each other in a circle, unless their header says that they do', async () => {
  assert.deepEqual(circlesIn(new Map(Object.entries({ a: ['b'], b: ['c'], c: ['a', 'd'], d: [] }))), ['a b c']);
  assert.ok((await usesWithin('api')).get('router.c').has('routes.c'));

  const found = [];
  for (const module of readdirSync(join(ROOT, 'src'))) {
    found.push(...circlesIn(await usesWithin(module)).map((files) => `${module}: ${files}`));
  }
  assert.deepEqual(found.sort(), Object.values(CALLING_BACK).sort());
  for (const header of Object.keys(CALLING_BACK)) assert.match(read(`src/${header}`), /call each other/, header);
});
