// Follows a page of the manual as its reader would, in one folder and as if in one shell.
import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';

import { PUSHFAN, ROOT, run, start, tempDir, until } from './process.mjs';

const SERVER = /pushfan (serve|sink)|http\.server/;
const CHANGES_SOMETHING = / -[dX] |--data-binary|node |pushfan /;

/** The page's code blocks. One that follows the words "as `NAME`:" has that `file`. */
export function blocks(page) {
  const text = readFileSync(join(ROOT, page), 'utf8');
  return [...text.matchAll(/(?:as `([\w.]+)`:\n\n)?```(\w*)\n([^]*?)```/g)].map(([, file, language, code]) => ({ file, language, code }));
}

export const snippets = (page, wanted) => blocks(page).filter(({ language }) => language === wanted).map(({ code }) => code);

/**
 * Gives `cwd`, and `steps`: a function for each file to save and each `sh` block to run. A `text` block is what the
 * block before it must print. `ports` maps the page's ports to the test's.
 */
export function follow(t, page, { ports = {}, env = {} } = {}) {
  const cwd = tempDir();
  mkdirSync(join(cwd, 'build'));
  symlinkSync(PUSHFAN, join(cwd, 'build/pushfan'));
  const options = { cwd, env: { PATH: [join(cwd, 'build'), dirname(process.execPath), process.env.PATH].join(':'), PYTHONUNBUFFERED: '1', ...env } };

  /** The block's last line is the server. */
  async function startServer(code) {
    const server = start('bash', ['-ec', code.replace(/.+\n$/, 'exec env $&')], options);
    t.after(() => server.stop());
    await server.says(/listening on|Serving HTTP/);
  }

  async function shell(code) {
    const script = `set -o pipefail -a; touch .variables; . ./.variables\n${code}export -p > .variables`;
    const { status, stdout, stderr } = await run('bash', ['-ec', script], options);
    assert.equal(status, 0, `${code}${stdout}${stderr}`);
    return stdout;
  }

  /** A command that only looks is repeated, since work such as pruning goes on in the background. */
  async function expect(code, output) {
    let printed = await shell(code);
    if (!CHANGES_SOMETHING.test(code)) {
      await until(async () => printed === output || (printed = await shell(code)) === output, code, 30_000).catch(() => {});
    }
    assert.equal(printed, output, code);
  }

  const steps = blocks(page).flatMap(({ file, language, code: written }, i, all) => {
    const code = written.replace(/\b\d{4}\b/g, (port) => ports[port] ?? port);
    if (file) return () => writeFileSync(join(cwd, file), code);
    if (language !== 'sh') return [];
    if (SERVER.test(code)) return () => startServer(code);
    return all[i + 1]?.language === 'text' ? () => expect(code, all[i + 1].code) : () => shell(code);
  });
  return { cwd, steps };
}
