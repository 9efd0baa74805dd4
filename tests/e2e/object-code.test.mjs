// Valgrind cannot run AVX-512, so these read the machine code of the kernels for the ways that a vector, which holds
// secrets, could choose an address or a branch.
import assert from 'node:assert/strict';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';

import { PUSHFAN, run, SANITIZE, tempFile } from './lib/process.mjs';

const LEAKS = {
  // It may skip the memory of the lanes that the mask leaves out.
  'a masked load or store': /\(.*\{%k[1-7]\}/,
  'addresses from a vector': /\([^)]*%[xyz]mm/,
  'a load or store masked by a vector': /^vp?maskmov/,
  'flags or bits from a vector': /^(kortest|ktest|vptest\b|vtestp|vp?movmsk)/,
};

async function disassemble(file) {
  const { status, stdout, stderr } = await run('objdump', ['--disassemble', '--no-show-raw-insn', file]);
  assert.equal(status, 0, stderr);
  return stdout.match(/(?<=^ *[0-9a-f]+:\t).*/gm);
}

const leaksIn = (code) => code.flatMap((line) => Object.keys(LEAKS).filter((kind) => LEAKS[kind].test(line)).map((kind) => `${kind}: ${line}`));

describe('the object code', { skip: process.arch !== 'x64' || Boolean(SANITIZE) }, () => {
  // Each has an instruction that shows it to be the vector code.
  const KERNELS = {
    'p256/ifma': /^vpmadd52/,
    'p256/ifma_wide': /^vpmadd52/,
    'p256/avx512': /^vpmuludq.*zmm/,
    'p256/avx2': /^vpmuludq.*ymm/,
    'webpush/ece_lanes_avx512': /^vpaddd.*zmm/,
    'webpush/ece_lanes_avx2': /^vpaddd.*ymm/,
  };
  for (const [source, sign] of Object.entries(KERNELS)) {
    test(`of ${source}.c lets no lane choose an address or a branch`, async () => {
      const code = await disassemble(join(dirname(PUSHFAN), `CMakeFiles/pf_${dirname(source)}.dir/src/${source}.c.o`));
      assert.ok(code.some((line) => sign.test(line)));
      assert.deepEqual(leaksIn(code), []);
    });
  }

  test('is caught with a planted leak of each kind', async () => {
    const planted = [
      'vmovdqa64 64(%rsi), %zmm0{%k1}',
      'vpblendmq (%rsi), %zmm1, %zmm0{%k2}',
      'vmovdqa64 %zmm0, (%rsi){%k1}',
      'vpgatherqq %ymm2, (%rsi,%ymm1,8), %ymm0',
      'vpmaskmovq (%rsi), %ymm1, %ymm0',
      'kortestw %k1, %k1',
      'vpmovmskb %ymm0, %eax',
    ];
    const source = tempFile('planted.s', [...planted, 'vpblendmq %zmm2, %zmm1, %zmm0{%k2}', ''].join('\n'));
    assert.equal((await run('as', [source, '-o', `${source}.o`])).status, 0);
    assert.equal(leaksIn(await disassemble(`${source}.o`)).length, planted.length);
  });
});
