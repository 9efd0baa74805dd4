// What `cmake --install` lays down works outside the checkout.
import assert from 'node:assert/strict';
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { before, describe, test } from 'node:test';

import { PUSHFAN, ROOT, run, SANITIZE, tempDir } from './lib/process.mjs';

describe('an installed pushfan', { skip: Boolean(SANITIZE) }, () => {
  const prefix = tempDir();
  const env = { LD_LIBRARY_PATH: join(prefix, 'lib'), PKG_CONFIG_PATH: join(prefix, 'lib/pkgconfig') };
  async function shell(command, cwd = tempDir()) {
    const { status, stdout, stderr } = await run('bash', ['-euc', command], { env: { ...env, prefix, ROOT }, cwd });
    assert.equal(status, 0, stdout + stderr);
    return stdout;
  }
  before(() => shell(`cmake --install '${dirname(PUSHFAN)}' --prefix "$prefix"`));

  test('runs its demo', async () => {
    assert.match(await shell('"$prefix/bin/pushfan" demo --count 50'), /decrypted \d+ messages/);
  });

  test('has a library that exports exactly its public headers', async () => {
    const headers = readdirSync(join(prefix, 'include/pushfan')).map((name) => readFileSync(join(prefix, 'include/pushfan', name), 'utf8'));
    const declared = headers.join('').match(/(?<=^PF_API [^(]*)pf_\w+(?=\()/gm);
    const exported = await shell('nm -D --defined-only --format=just-symbols "$prefix/lib/libpushfan.so"');
    assert.deepEqual(exported.trim().split('\n').sort(), declared.sort());
    assert.doesNotMatch(await shell('readelf -d "$prefix/lib/libpushfan.so"'), /libuv|sqlite|libpq|nghttp2/);
  });

  test('builds the example through pkg-config and through CMake', async () => {
    const dir = tempDir();
    copyFileSync(join(ROOT, 'examples/encrypt.c'), join(dir, 'encrypt.c'));
    writeFileSync(
      join(dir, 'CMakeLists.txt'),
      `cmake_minimum_required(VERSION 3.22)
      project(user C)
      find_package(pushfan 0.1 REQUIRED)
      add_executable(by-cmake encrypt.c)
      target_link_libraries(by-cmake pushfan::pushfan)`,
    );
    await shell('cc encrypt.c $(pkg-config --cflags --libs pushfan) -o by-pkg-config', dir);
    await shell('cmake -G Ninja -DCMAKE_PREFIX_PATH="$prefix" . && ninja', dir);
    for (const program of ['by-pkg-config', 'by-cmake']) {
      assert.match((await run(join(dir, program), [], { env })).stderr, /usage/i);
    }
  });

  test('has a man page and completion for its commands and flags', async () => {
    assert.match(readFileSync(join(prefix, 'share/man/man1/pushfan.1'), 'utf8'), /\.SS pushfan jobs results ID[^]*\\-\\-status/);
    const complete = (...words) =>
      shell(`. "$prefix/share/bash-completion/completions/pushfan"
        COMP_WORDS=(pushfan ${words.join(' ')}) COMP_CWORD=${words.length}; _pushfan; echo "\${COMPREPLY[*]}"`);
    assert.equal(await complete('ke'), 'keygen\n');
    assert.equal(await complete('jobs', 'r'), 'results resume resume-origin retry\n');
    assert.equal(await complete('send', 'rows.csv', '--payl'), '--payload --payload-file\n');
  });
});
